"""The semi-local Kohn-Sham term, and the control of its grid's error."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from wpar.errors import ConvergenceError
from wpar.fock.density import SymmetricDensity
from wpar.fock.derivatives import Derivatives
from wpar.fock.term import Context
from wpar.fock.xc.differentiator import Differentiator
from wpar.fock.xc.functional import Functional
from wpar.fock.xc.grid import Grid
from wpar.fock.xc.integrator import Integrator, Lot
from wpar.fock.xc.quadrature import Resolution, cycle_resolution, finer_resolutions
from wpar.machine.arrays import Array
from wpar.model.pair_blocks import PairBlocks

REFINING, DIFFERENTIATING = "grid refinement", "exchange-correlation forces"
GRID_SHARE = 0.3  # of the accuracy, for the grid's estimated error
FASTEST_GAIN = 5.0  # a refinement that seems to gain more than this factor may be a coincidence


class Refinement(NamedTuple):
    """What the finest grids that were needed give."""

    shift: float  # of the energy, from the cycles' grid
    error: float
    derivatives: Derivatives | None  # this rank's skeleton for the whole term, not a shift
    force_error: float
    strain_error: float


def _remaining(changes: Sequence[Array] | Array) -> Array:
    """The error of the last grid, from the sizes of the changes up to it."""
    return np.maximum(changes[-1], changes[-2] / FASTEST_GAIN if len(changes) > 1 else 0.0)


class ExchangeCorrelation:
    """The semi-local part of a functional, as a `Term`.

    How fine a grid must be depends on the functional and on the density by orders of magnitude. So
    the cycles use a moderate grid, and `refine` measures what it misses at the end.
    """

    def __init__(self, context: Context, functional: Functional) -> None:
        self._context, self._functional = context, functional
        self._resolution = cycle_resolution(context.accuracy, context.s_min, functional.variables)
        with context.monitor.stage("integration grid"):
            self._grid = Grid(context)
            self._integrator = Integrator(context, functional, self._resolution)

    @cached_property
    def _lot(self) -> Lot:
        with self._context.monitor.stage("integration grid"):
            return self._integrator.lot(list(chain(*self._integrator.tasks(self._grid, "integration grid"))))

    def _total(self, part: float, operators: Sequence[PairBlocks] = ()) -> float:
        total, check = self._context.ranks.sum(np.array([part, sum(each.values.sum() for each in operators)]))
        if not np.isfinite(total + check):
            raise ConvergenceError(f"the functional {self._functional.name} is not finite at this density")
        return float(total)

    def __call__(self, densities: Sequence[SymmetricDensity]) -> tuple[float, tuple[PairBlocks, ...]]:
        energy, operators = self._integrator.integrate(
            self._lot, densities, "exchange-correlation term", True
        )
        return self._total(energy, operators), operators

    def _differentiated(
        self, resolution: Resolution, densities: Sequence[SymmetricDensity]
    ) -> tuple[float, Derivatives]:
        differentiator = Differentiator(self._context, self._functional, resolution)
        energy, skeleton = differentiator.differentiate(self._grid, densities, DIFFERENTIATING)
        return self._total(energy), skeleton

    def derivatives(self, densities: Sequence[SymmetricDensity]) -> Derivatives:
        """This rank's skeleton, on the cycles' grid. Collective."""
        return self._differentiated(self._resolution, densities)[1]

    def _energy(self, resolution: Resolution, densities: Sequence[SymmetricDensity]) -> float:
        if resolution is self._resolution:
            return self._total(self._integrator.integrate(self._lot, densities, REFINING, False)[0])
        integrator = Integrator(self._context, self._functional, resolution)
        lots = map(integrator.lot, integrator.tasks(self._grid, REFINING))
        return self._total(sum(integrator.integrate(lot, densities, REFINING, False)[0] for lot in lots))

    def _derivative_errors(self, skeletons: Sequence[Derivatives]) -> Array:
        """Of the last one's forces and strain derivative. Collective."""
        context = self._context
        changes = [(b + a * -1.0).whole(context.group, context.ranks) for a, b in pairwise(skeletons[-3:])]
        return _remaining([np.array([np.abs(c.gradient).max(), np.abs(c.strain).max()]) for c in changes])

    def refine(self, densities: Sequence[SymmetricDensity], goals: Sequence[float] = ()) -> Refinement:
        """A converged density on finer and finer grids; with derivatives, if their errors have `goals`.

        The SCF energy is stationary, so the density's own grid error enters it in second order only.
        """
        context, energies, skeletons = self._context, [], []
        error, errors = np.inf, np.full(2, np.inf if goals else 0.0)
        finer = finer_resolutions(self._resolution, context.accuracy / len(context.crystal.numbers))
        for resolution in (self._resolution, *finer):
            unsteady = error >= GRID_SHARE * context.accuracy
            if goals and np.any(errors > goals):
                with context.monitor.stage(DIFFERENTIATING):
                    energy, skeleton = self._differentiated(resolution, densities)
                    skeletons.append(skeleton)
                    errors = self._derivative_errors(skeletons) if len(skeletons) > 1 else errors
            elif unsteady:
                with context.monitor.stage(REFINING):
                    energy = self._energy(resolution, densities)
            if unsteady:  # so the energy is the same with forces as without
                energies.append(energy)
                error = float(_remaining(np.abs(np.diff(energies)))) if len(energies) > 2 else error
        found = Refinement(
            energies[-1] - energies[0], error, skeletons[-1] if goals else None, *errors.tolist()
        )
        self._report(found, len(energies) - 1, goals)
        return found

    def _report(self, found: Refinement, grids: int, goals: Sequence[float]) -> None:
        note, accuracy = self._context.monitor.note, self._context.accuracy
        note(f"{grids} finer grids change the energy by {found.shift:.2e} ± {found.error:.0e} hartree")
        rough = f"Warning: {self._functional.name} is too rough a function of the density"
        if found.error > accuracy:
            note(f"{rough} to be integrated within scf.accuracy = {accuracy:g} on the finest grid")
        if goals and GRID_SHARE * max(found.force_error / goals[0], found.strain_error / goals[1]) > 1:
            note(
                f"{rough} for accurate forces: the finest grid leaves {found.force_error:.0e} hartree/bohr, "
                f"and {found.strain_error:.0e} hartree in the strain derivative"
            )

    def grid_correction(self, densities: Sequence[SymmetricDensity]) -> tuple[float, float]:
        """What finer grids add to the energy of a converged density, and the error that remains."""
        return self.refine(densities)[:2]
