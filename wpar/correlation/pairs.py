"""The outcome of one MP2 calculation with fixed thresholds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wpar.correlation.sites import Sites
from wpar.machine.arrays import Array


def spin_parts(direct: Array, exchange: Array) -> Array:
    """The opposite-spin and same-spin energies (..., 2) from Σ K_ab T_ab and Σ K_ab T_ba, with T = K/Δ."""
    return np.stack([-direct, exchange - direct], axis=-1)


@dataclass(frozen=True, eq=False)
class PairEnergies:
    """The near pairs by class, and the energy of all pairs, near and far. All are per cell."""

    pairs: Array  # (n, 5), as `Sites.representatives`
    ordered: Array  # (n,) how many ordered pairs of a cell each stands for
    energies: Array  # (n, 2) `spin_parts` of the whole class
    total: Array  # (2,)

    @staticmethod
    def of(sites: Sites, pairs: Array, energies: Array, total: Array) -> "PairEnergies":
        """From ordered pairs."""
        distinct, place = sites.classes(pairs)
        sums = np.column_stack([np.bincount(place, part) for part in energies.T])
        return PairEnergies(distinct, np.bincount(place), sums, total)

    def record(self) -> dict[str, Any]:
        return {name: values.tolist() for name, values in vars(self).items()}

    @staticmethod
    def from_record(record: dict[str, Any]) -> "PairEnergies":
        return PairEnergies(**{name: np.array(values) for name, values in record.items()})
