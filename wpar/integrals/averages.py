"""Averages of lattice blocks over the space group and transposition, split over the ranks."""

from functools import cached_property

import numpy as np

from wpar.integrals.orbits import Action, Rotations, Turns, image_hashes, moved, to_representative, turned
from wpar.machine.arrays import Array
from wpar.machine.post import Plans
from wpar.machine.ranks import Ranks
from wpar.model.basis import Basis
from wpar.model.links import Meeting, block_starts, distinct, homes
from wpar.model.pair_blocks import PairBlocks
from wpar.model.strips import Strips
from wpar.model.symmetry import SpaceGroup


class Symmetry:
    """A group as it acts on the blocks of a basis."""

    def __init__(self, group: SpaceGroup, basis: Basis, ranks: Ranks) -> None:
        self.action, self.rotations = Action.of(group), Rotations.of(group, basis)
        self.offsets, self.ranks = basis.offsets, ranks
        self._plans = Plans()

    def representatives(self, links: Array) -> Array:
        """Which of the links represent their orbits."""
        return to_representative(self.action, links) == 0

    def at_home(self, links: Array) -> Array:
        """The representatives at home here, of whole orbits of which each rank brings a part. Collective."""
        links = links[self.representatives(links)]
        to = homes(links, self.ranks)
        counts = links.shape[1] * np.bincount(to, minlength=self.ranks.size)
        came = self.ranks.exchange(links[np.argsort(to, kind="stable")].ravel(), counts, np.int64)[0]
        return came.reshape(-1, links.shape[1])

    def whole(self, skeleton: PairBlocks) -> PairBlocks:
        """The totally symmetric, Hermitian part, with no link twice over all ranks. Collective."""
        folding = self._plans.get("whole", self.ranks, lambda links: Folding(self, links), skeleton.links)
        return folding.orbits.expanded(folding.orbits.averaged(folding.summed(skeleton.values)))


def _turns(sources: Array, starts: Array, chosen: Array, operations: Array, targets: Array) -> Turns:
    return Turns(sources[chosen, 0], sources[chosen, 1], operations.copy(), starts[chosen], targets)


class Orbits:
    """This rank's representative `links`, and the other members of their orbits."""

    def __init__(self, symmetry: Symmetry, links: Array) -> None:
        self._symmetry, self.links = symmetry, links
        self.starts = block_starts(links, symmetry.offsets)
        self._plans = Plans()
        hashes = image_hashes(symmetry.action, links)
        count = hashes.shape[1]
        fixed, operation = np.nonzero(hashes == hashes[:, :1])
        self._stabilisers = _turns(links, self.starts, fixed, operation, self.starts[fixed])
        self._order = count
        by_hash = np.argsort(hashes, axis=1, kind="stable")
        new = np.diff(np.take_along_axis(hashes, by_hash, axis=1), axis=1, prepend=-1) != 0
        self.orbit, self.operation = np.nonzero(new)[0].copy(), by_hash[new]  # of each member
        opposite = hashes[self.orbit, (self.operation + count // 2) % count]
        self._upper = hashes[self.orbit, self.operation] <= opposite

    def _members(self, chosen: Array | slice) -> tuple[Array, Turns, int]:
        orbit, operation = self.orbit[chosen], self.operation[chosen]
        links = moved(self._symmetry.action, self.links[orbit], operation)
        starts = block_starts(links, self._symmetry.offsets)
        return links, _turns(self.links, self.starts, orbit, operation, starts), starts[-1]

    @cached_property
    def _all(self) -> tuple[Array, Turns, int]:
        return self._members(slice(None))

    @cached_property
    def half(self) -> tuple[Strips, Turns]:
        """The plan for one member of each transposed two. Collective."""
        links, turns, _ = self._members(self._upper)
        return Strips(links, self._symmetry.offsets, self._symmetry.ranks), turns

    def averaged(self, sums: Array) -> Array:
        """A symmetric operator at the representatives, from the sums of a skeleton over their orbits."""
        total = turned(self._symmetry.rotations, self._stabilisers, sums, len(sums))
        total /= self._order
        return total

    def mean(self, half: Array) -> Array:
        """The symmetric part at the representatives, of a Hermitian operator that is given on `half`."""
        sums = turned(self._symmetry.rotations, self.half[1], half, self.starts[-1], back=True)
        counts = np.bincount(self.orbit, minlength=len(self.links))
        shares = counts / np.bincount(self.orbit[self._upper], minlength=len(self.links))
        sums *= np.repeat(shares, np.diff(self.starts))
        return self.averaged(sums)

    def expanded(self, values: Array) -> PairBlocks:
        """A symmetric operator on all members, from its blocks at the representatives."""
        (links, turns, size), symmetry = self._all, self._symmetry
        values = turned(symmetry.rotations, turns, values, size)
        return PairBlocks(links, values, symmetry.offsets, symmetry.ranks, self._plans)


class Folding:
    """Between the ranks' `links` and their `orbits`, each of which is at home on one rank. Collective."""

    def __init__(self, symmetry: Symmetry, links: Array) -> None:
        self._symmetry, self.links = symmetry, links
        operations = to_representative(symmetry.action, links)
        targets, place = distinct(moved(symmetry.action, links, operations))
        self.starts, reduced = (block_starts(each, symmetry.offsets) for each in (links, targets))
        self._turns = _turns(links, self.starts, np.arange(len(links)), operations, reduced[place])
        self._reduced_size = reduced[-1]
        self._meeting = Meeting(targets, symmetry.offsets, symmetry.ranks)
        self.orbits = Orbits(symmetry, self._meeting.links)

    def summed(self, values: Array) -> Array:
        """The sums over the orbits of all ranks' blocks, turned to the representatives."""
        return self._meeting.summed(turned(self._symmetry.rotations, self._turns, values, self._reduced_size))

    def fetched(self, values: Array) -> Array:
        """A symmetric operator at this rank's links, from its blocks at the representatives."""
        reduced = self._meeting.fetched(values)
        return turned(self._symmetry.rotations, self._turns, reduced, self.starts[-1], back=True)

    def skeleton(self, values: Array) -> PairBlocks:
        """The ranks' blocks as an equivalent skeleton on the representatives."""
        return PairBlocks(
            self.orbits.links, self.summed(values), self._symmetry.offsets, self._symmetry.ranks
        )
