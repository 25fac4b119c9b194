"""This rank's integrals: computed once and kept as far as the budget goes, the rest in every build."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from wpar.arrays import Array
from wpar.fock.distributions import Distributions
from wpar.fock.eri.boys import boys_table
from wpar.fock.eri.evaluate import Interaction, Quartets, Workspace, evaluate, packs
from wpar.fock.links import Links
from wpar.fock.simd import PACK_BYTES
from wpar.jit import kernel
from wpar.parallel import Ranks

# A quartet whose effect is below this many thresholds is computed and kept in single precision,
# which makes an error of about a hundredth of a threshold.
SINGLE_LIMIT = 3e4
PIECE_INTEGRALS = 1 << 22
_LEVELS = 8


class Piece(NamedTuple):
    """Integrals in chunks of one pack of quartets each."""

    sizes: Array  # (chunks, 4) functions of the four shells
    places: Array  # (chunks, 4, lanes); empty lanes have place 0 and zero integrals
    values: Array  # packs, chunk after chunk, last shell fastest

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self)


@dataclass
class Budget:
    """The bytes that this rank's stores may still take; the first to ask is served first."""

    left: float
    exceeded: bool = False


@dataclass
class Batch:
    """This rank's bras on one link that represents its orbit."""

    link: int
    orbit: int
    bras: Array
    pieces: list[Piece] | None = field(default_factory=list)  # None once the budget has run out


# select(bras, ket weights, first task, out) fills `out` with whole tasks and returns
# (tasks written, next task); task t is bra t // classes with the kets of class t % classes.
Select = Callable[[Array, Array, int, Quartets], tuple[int, int]]


@kernel
def _arrange(
    bras: Distributions, kets: Distributions, quartets: Quartets, tasks: int, limit: float
) -> tuple[Array, Array, Array]:
    """Order each task's quartets so that a pack holds similar ones, and cut them into chunks.

    Returns the order and the chunks of double and single precision: (bra, first, last, 0, 4 sizes).
    """
    total = quartets.first[tasks]
    order, keys = np.empty(total, np.int64), np.empty(total, np.int8)
    chunks = np.zeros((2, total // 8 + tasks, 8), np.int64)
    counts, starts = np.zeros(2, np.int64), np.empty(2 * _LEVELS + 2, np.int64)
    for task in range(tasks):
        bra, low, high = quartets.bra[task], quartets.first[task], quartets.first[task + 1]
        starts[:] = 0
        for q in range(low, high):
            ket = quartets.ket[q]
            effect, level = bras.bound[bra] * kets.bound[ket] * quartets.reach[q], 0
            while effect < limit and level < _LEVELS - 1:
                effect, level = 6 * effect, level + 1
            square = 0.0
            for x in range(3):
                square += (quartets.shift[q, x] + kets.centre[ket, x] - bras.centre[bra, x]) ** 2
            far = square > 28 * (1 / bras.widest[bra] + 1 / kets.widest[ket])
            keys[q] = 0 if level == 0 else level + _LEVELS * far
            starts[keys[q] + 2] += 1
        starts[0], starts[1] = low, low
        for key in range(2, len(starts)):
            starts[key] += starts[key - 1]
        for q in range(low, high):
            order[starts[keys[q] + 1]] = q
            starts[keys[q] + 1] += 1
        edges = (low, min(high, low + (starts[1] - low + 7) // 8 * 8), high)
        for precision in range(2):
            lanes = PACK_BYTES // 8 << precision
            for first in range(edges[precision], edges[precision + 1], lanes):
                chunk = chunks[precision, counts[precision]]
                chunk[0], chunk[1], chunk[2] = bra, first, min(first + lanes, edges[precision + 1])
                for end in range(2):
                    chunk[4 + end] = bras.classes.sizes[bras.kind[bra], end]
                    chunk[6 + end] = kets.classes.sizes[kets.kind[quartets.ket[low]], end]
                counts[precision] += 1
    return order, chunks[0, : counts[0]], chunks[1, : counts[1]]


def _buffer(capacity: int) -> Quartets:
    return Quartets(
        *(np.empty(capacity + 1, np.int64), np.zeros(capacity + 2, np.int64), np.empty(capacity, np.int32)),
        *(np.empty((capacity, 3)), np.empty(capacity), np.empty(capacity), np.zeros((capacity, 4), np.int32)),
    )


def deal(bras: Distributions, links: Links, ranks: Ranks) -> list[Batch]:
    """Deal the bras of the representative links to the ranks, in order of their likely cost."""
    orbits = dict(links.representatives())
    chosen = np.flatnonzero(np.isin(bras.link, list(orbits)))
    sizes = bras.classes.sizes[bras.kind[chosen]].prod(axis=1)
    cost = (sizes + 2) * np.sqrt(bras.bound[chosen] * np.diff(bras.first)[chosen]) * (bras.link[chosen] + 1)
    turn = np.arange(len(chosen)) % (2 * ranks.size)
    mine = np.sort(
        chosen[np.argsort(-cost, kind="stable")][np.minimum(turn, 2 * ranks.size - 1 - turn) == ranks.rank]
    )
    shared, first = np.unique(bras.link[mine], return_index=True)
    return [
        Batch(link, orbits[link], part)
        for link, part in zip(shared.tolist(), np.split(mine, first[1:]), strict=False)
    ]


class IntegralStore:
    def __init__(
        self, bras: Distributions, kets: Distributions, interaction: Interaction, budget: Budget
    ) -> None:
        self._bras, self._kets, self._interaction = bras, kets, interaction
        self._budget = budget
        # A short-range kernel is a small difference of two long-range ones, too small for singles.
        self._single_limit = SINGLE_LIMIT if abs(interaction.full + interaction.long_range) > 0.01 else 0.0
        self._quartets = _buffer(1 << 16)
        self._work: dict[type, Workspace] = {
            precision: Workspace.of(bras, kets, precision) for precision in (np.float64, np.float32)
        }
        self.computed = 0  # shell quartets so far

    def compute(self, bras: Array, weights: Array, select: Select) -> Iterator[Piece]:
        """The integrals of the quartets that `select` lists, in pieces of bounded size."""
        task = 0
        while task < len(bras) * len(self._kets.classes.order):
            written, following = select(bras, weights, task, self._quartets)
            if following == task:
                self._quartets = _buffer(2 * len(self._quartets.ket))
            task = following
            if written:
                self.computed += int(self._quartets.first[written])
                order, *both = _arrange(self._bras, self._kets, self._quartets, written, self._single_limit)
                for chunks, precision in zip(both, self._work, strict=True):
                    if len(chunks):
                        yield from self._evaluate(order, chunks, precision)

    def _evaluate(self, order: Array, chunks: Array, precision: type) -> Iterator[Piece]:
        rows = chunks[:, 4:].prod(axis=1)
        work = self._work[precision]
        lanes = work.weight.shape[1]
        cuts = np.flatnonzero(np.diff(rows.cumsum() * lanes // PIECE_INTEGRALS)) + 1
        for part, sizes in zip(np.split(chunks, cuts), np.split(rows, cuts), strict=True):
            part[:, 3] = sizes.cumsum() - sizes
            values, places = packs(int(sizes.sum()), precision), np.zeros((len(part), 4, lanes), np.uint32)
            inputs = (self._bras, self._kets, self._quartets, order, part, self._interaction)
            evaluate(*inputs, boys_table(precision), work, values, places)
            yield Piece(part[:, 4:].astype(np.uint8), places, values)

    def pieces(self, batch: Batch, links: Links, every: Select, added: Select | None) -> Iterator[Piece]:
        """All integrals of a batch. `added` lists the quartets that have joined since the last call."""
        if batch.pieces is None:
            yield from self.compute(batch.bras, links.partners(batch.link), every)
            return
        yield from list(batch.pieces)
        if added is None:
            return
        for piece in self.compute(batch.bras, links.partners(batch.link), added):
            yield piece
            if batch.pieces is not None:
                batch.pieces.append(piece)
                self._budget.left -= piece.nbytes
                if self._budget.left < 0:
                    self._budget.left += sum(kept.nbytes for kept in batch.pieces)
                    batch.pieces, self._budget.exceeded = None, True
