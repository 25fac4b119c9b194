"""The figures of a converged run: its gap, and its energy on the finest grid and with dispersion."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wpar.fock.hamiltonian import Hamiltonian
from wpar.model.density import BlochDensity
from wpar.model.pair_blocks import PairBlocks
from wpar.scf.gap import fundamental_gap, no_gap
from wpar.scf.state import State
from wpar.scf.workbench import Workbench
from wpar.wannier.solver import LEAST_GAP


def checked_gap(bench: Workbench, focks: Sequence[PairBlocks], ample: float = np.inf) -> float | None:
    problem, system = bench.problem, bench.system
    if min(problem.occupations) == problem.basis.size:
        return None
    with bench.monitor.stage("gap"):
        channels = [
            (fock.pruned(1e-5 * system.s_min), n) for fock, n in zip(focks, problem.occupations, strict=True)
        ]
        overlap = system.integrals.overlap.pruned(1e-7 * system.s_min)
        gap = fundamental_gap(problem.crystal, system.group, channels, overlap, bench.monitor, ample)
    if gap < LEAST_GAP:
        raise no_gap(gap, len(focks))
    return gap


def corrected(
    hamiltonian: Hamiltonian, state: State, densities: Sequence[BlochDensity], error: float | None
) -> State:
    """With what the finest grid and the dispersion add to the cycle's energy and its `error`."""
    (shift, grid_error), dispersion = hamiltonian.finer_grids(densities), hamiltonian.dispersion
    error = None if error is None else error + grid_error + dispersion.error
    energy = state.energy + shift + dispersion.energy
    return replace(state, energy=energy, energy_error=error, dispersion=dispersion.energy)


def finished(
    bench: Workbench,
    hamiltonian: Hamiltonian,
    state: State,
    densities: Sequence[BlochDensity],
    focks: Sequence[PairBlocks],
    error: float | None,
) -> State:
    gap = checked_gap(bench, focks)
    return replace(corrected(hamiltonian, state, densities, error), screening={}, finished=True, gap=gap)
