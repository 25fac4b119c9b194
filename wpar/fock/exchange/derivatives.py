"""The derivatives of the exchange energy: one pass over the quartets that two densities give weight."""

from collections.abc import Generator, Sequence

import numpy as np

from wpar.fock.derivatives import Derivatives
from wpar.fock.ends import Ends
from wpar.fock.exchange.bounds import ENERGY_WEIGHT, ENTRY, Bounds
from wpar.fock.exchange.contract import Matrices
from wpar.fock.exchange.ledger import Couplings, Ledger
from wpar.fock.exchange.products import density_products
from wpar.fock.exchange.select import ENOUGH, Screen
from wpar.fock.exchange.sites import Walk
from wpar.fock.exchange.sums import Screening, Stretch, rounds
from wpar.fock.exchange.supply import Supply
from wpar.fock.term import Context
from wpar.integrals.chunks import PRECISIONS
from wpar.integrals.evaluate import packs
from wpar.integrals.pairs import Pairs
from wpar.integrals.slope_engine import SlopeEngine, by_ends
from wpar.integrals.slopes import with_slopes
from wpar.machine.arrays import Array
from wpar.model.links import as_links, distinct
from wpar.model.pair_blocks import PairBlocks

# The listing weighs a quartet by one density or by the product of two. Magnified so, only the product counts.
MAGNIFICATION = 2.0**10


class Differentiation:
    """Making it is collective. The densities are those of `Exchange.build`."""

    def __init__(
        self, context: Context, pairs: Pairs, screen: Screen, tasks: Array, unfolded: Sequence[PairBlocks]
    ) -> None:
        """The `screen` has the threshold for a quartet's energy."""
        offsets, ranks, shells = context.basis.offsets, context.ranks, pairs.shell_table
        screen = screen._replace(threshold=screen.threshold * ENERGY_WEIGHT * MAGNIFICATION**2)
        self._screen, self._tasks, self._ends = screen, tasks, Ends.of(context.crystal, pairs)
        supply, spins = Supply(offsets, ranks), len(unfolded)
        self._factor = -1 / (spins * MAGNIFICATION**2)
        at_home = [supply.at_home(each, spins * MAGNIFICATION) for each in unfolded]
        bounds = Bounds(shells, offsets, screen.threshold / float(screen.ceilings[0]) ** 2, ranks)
        bounds.update(at_home)
        self._now = Screening.of(bounds, screen, tasks, context.crystal, pairs, None)
        entries, self._couplings = self._now.walk.entries, Couplings(shells, offsets)
        links = distinct(
            as_links(shells.atom[entries["row"]], shells.atom[entries["shell"]], entries["cell"])
        )[0]
        self._couplings.begin_with(links)
        self._matrices = Matrices.of([supply.fetched(each, links) for each in at_home], np.zeros(1, np.int64))
        self._ledgers = {kind: Ledger(kind, len(tasks), screen.pairs, self._couplings) for kind in PRECISIONS}
        self._products = {kind: packs(0, kind) for kind in PRECISIONS}
        every = np.arange(len(pairs.shells))
        table = with_slopes(pairs, pairs.table, every, every, self._ends.vectors, ranks)
        self._engine = SlopeEngine(table, table, screen.interaction, 16 * ENOUGH)

    def _multiplied(self, chunks: Array, precision: type) -> Array:
        ledger, couplings, starts = self._ledgers[precision], self._couplings, self._matrices.density_starts
        ledger.enter(chunks, self._engine, self._now.box, None)
        if couplings.count > starts.shape[1]:  # links without a bound that matters get the block of zeros
            self._matrices = self._matrices._replace(
                density_starts=np.pad(starts, ((0, 0), (0, couplings.count)))
            )
        rows = int((chunks["ni"].astype(np.int64) * chunks["nj"] * chunks["nk"] * chunks["nl"]).sum())
        if rows > len(self._products[precision]):
            self._products[precision] = packs(2 * rows, precision)
        segments, known, out = (
            ledger.draft(),
            (self._screen.pairs, couplings.shells),
            self._products[precision],
        )
        scratch = ledger.scratch(segments, len(starts))
        density_products(ledger.records, segments, chunks, known, self._matrices, scratch, out)
        return out

    def steps(self) -> Generator[int, None, None]:
        """Yields the number of a task several times a second."""
        nothing = Walk(np.zeros_like(self._now.walk.first), np.zeros(0, ENTRY))
        whole = Stretch(0, len(self._tasks), nothing)
        for start, stop, arranged in rounds(self._screen, self._tasks, self._engine, whole, self._now):
            for precision, chunks in arranged.items():
                products = self._multiplied(chunks, precision)
                yield from (start for _ in self._engine.differentiating(chunks, products))
            yield stop

    def found(self) -> Derivatives:
        """This rank's skeleton, after all `steps`."""
        pulls = self._engine.pulls
        return self._ends.derivatives(*by_ends(pulls.bras, self._ends.vectors), pulls.strain) * self._factor
