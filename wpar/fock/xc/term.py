"""The semi-local Kohn-Sham term, and the control of its grid's error."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from wpar.errors import ConvergenceError
from wpar.fock.density import SymmetricDensity
from wpar.fock.derivatives import Derivatives
from wpar.fock.term import Context
from wpar.fock.xc.differentiator import Differentiator
from wpar.fock.xc.functional import Functional
from wpar.fock.xc.grid import Grid
from wpar.fock.xc.integrator import Integrator, Lot
from wpar.fock.xc.quadrature import cycle_resolution, finer_resolutions
from wpar.model.pair_blocks import PairBlocks

REFINING = "grid refinement"
GRID_SHARE = 0.3  # of the accuracy, for the grid's estimated error
FASTEST_GAIN = 5.0  # a refinement that seems to gain more than this factor may be a coincidence


class ExchangeCorrelation:
    """The semi-local part of a functional, as a `Term`.

    How fine a grid must be depends on the functional and on the density by orders of magnitude. So
    the cycles use a moderate grid, and `grid_correction` measures what it misses at the end.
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

    def derivatives(self, densities: Sequence[SymmetricDensity]) -> Derivatives:
        """This rank's skeleton, on the cycles' grid. Collective."""
        differentiator = Differentiator(self._context, self._functional, self._resolution)
        return differentiator.differentiate(self._grid, densities, "exchange-correlation forces")[1]

    def _energy(
        self, integrator: Integrator, lots: Iterable[Lot], densities: Sequence[SymmetricDensity]
    ) -> float:
        return self._total(sum(integrator.integrate(lot, densities, REFINING, False)[0] for lot in lots))

    def grid_correction(self, densities: Sequence[SymmetricDensity]) -> tuple[float, float]:
        """What finer grids add to the energy of a converged density, and the error that remains.

        The SCF energy is stationary, so the density's own grid error enters in second order only.
        """
        context = self._context
        with context.monitor.stage(REFINING):
            energies = [self._energy(self._integrator, [self._lot], densities)]
            error = np.inf
            for resolution in finer_resolutions(
                self._resolution, context.accuracy / len(context.crystal.numbers)
            ):
                integrator = Integrator(context, self._functional, resolution)
                lots = map(integrator.lot, integrator.tasks(self._grid, REFINING))
                energies.append(self._energy(integrator, lots, densities))
                changes = np.abs(np.diff(energies))
                if len(changes) > 1:
                    error = float(max(changes[-1], changes[-2] / FASTEST_GAIN))
                if error < GRID_SHARE * context.accuracy:
                    break
        shift = energies[-1] - energies[0]
        context.monitor.note(
            f"{len(energies) - 1} finer grids change the energy by {shift:.2e} ± {error:.0e} hartree"
        )
        if error > context.accuracy:
            context.monitor.note(
                f"Warning: {self._functional.name} is too rough a function of the density to be integrated "
                f"within scf.accuracy = {context.accuracy:g} on the finest grid"
            )
        return shift, error
