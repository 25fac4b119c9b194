"""The lattice sum of the potentials' non-local parts, about one atom of each orbit."""

import numpy as np

from wpar.fock.cores.projections import Neighbours, exponent_range, projections, radial_rule
from wpar.fock.term import Context
from wpar.integrals.orbits import Action, image_hashes
from wpar.integrals.shells import atomic_widths
from wpar.machine.arrays import Array
from wpar.machine.post import add_runs, packed_starts, spread_runs
from wpar.model.bins import Bins, around
from wpar.model.links import as_links, block_starts, distinct
from wpar.model.pair_blocks import PairBlocks

MARGIN = 8.0  # on the logarithm of the threshold, for the strength of a potential and the polynomials


class Cluster:
    """The sites that the potential of one atom reaches, and their functions' projections on it."""

    def __init__(self, context: Context, bins: Bins, centre: int, threshold: float) -> None:
        crystal, basis, self._context, self._threshold = context.crystal, context.basis, context, threshold
        potential, decay = crystal.potentials[crystal.numbers[centre]], MARGIN - np.log(threshold)
        exponents = exponent_range(potential)
        assert exponents is not None
        squares = decay * (atomic_widths(basis) + 1 / exponents[0])
        atoms, cells, vectors = around(bins, crystal.positions[[centre]], np.sqrt(squares.max()))[1]
        kept = np.flatnonzero((vectors**2).sum(axis=1) < squares[atoms])
        kept = kept[np.argsort(crystal.species[atoms[kept]], kind="stable")]
        self._atoms, self._cells, numbers = atoms[kept], cells[kept], crystal.species[atoms[kept]]

        own = [a for shell in basis.shells[basis.numbers[centre]] for a in shell.exponents]
        rule = radial_rule(exponents[1] + 2 * max(own), np.sqrt(decay / exponents[0]))
        neighbours = [
            Neighbours(basis.shells[z], vectors[kept[numbers == z]], rule[0], len(potential.channels) - 1)
            for z in np.unique(numbers)
        ]
        self._projections, self._signs = projections(potential, neighbours, rule, threshold)
        self._starts = packed_starts(np.diff(basis.offsets)[self._atoms])
        self._norms = np.sqrt(np.add.reduceat((self._projections**2).sum(axis=1), self._starts[:-1]))

        # Whole numbers name the sites' orbits about the centre, so all ranks deal out the pairs alike.
        fixing = np.flatnonzero(context.group.atom_maps[:, centre] == centre)
        spokes = as_links(np.full(len(kept), centre), self._atoms, self._cells)
        hashes = image_hashes(Action.of(context.group.subgroup(fixing)), spokes)[:, : len(fixing)]
        self._orbits = hashes.min(axis=1)
        copies = len(context.group.atom_maps[:, centre]) // len(fixing)
        members = len(fixing) // (hashes == hashes[:, :1]).sum(axis=1)
        self._weights = copies * members * (hashes[:, 0] == self._orbits)

    def skeleton(self, part: int, parts: int) -> PairBlocks:
        """One of so many parts of the potential of the centre's whole orbit."""
        offsets, orbits = self._context.basis.offsets, self._orbits
        sites = np.flatnonzero((self._weights > 0) & (orbits % parts == part))
        strong = self._norms[sites, None] * self._norms > self._threshold
        row, partner = np.nonzero(strong & (orbits <= orbits[sites, None]))
        site = sites[row]
        links, place = distinct(
            as_links(self._atoms[partner], self._atoms[site], self._cells[site] - self._cells[partner])
        )
        starts, functions = block_starts(links, offsets), np.diff(self._starts)
        values, edges = np.zeros(starts[-1]), np.searchsorted(row, np.arange(len(sites) + 1))
        for one, low, high in zip(sites, edges[:-1], edges[1:], strict=True):
            others = partner[low:high]
            other, within = spread_runs(functions[others])
            own = self._projections[self._starts[one] : self._starts[one + 1]] * self._signs
            blocks = self._projections[self._starts[others][other] + within] @ own.T
            blocks *= self._weights[one] * np.where(orbits[others] == orbits[one], 1, 2)[other, None]
            lengths = functions[others] * functions[one]
            add_runs(blocks.ravel(), packed_starts(lengths), values, starts[place[low:high]], lengths)
        return PairBlocks(links, values, offsets, self._context.ranks)


def _centres(context: Context) -> Array:
    crystal = context.crystal
    elements = [z for z, potential in crystal.potentials.items() if exponent_range(potential)]
    distinct_atoms = np.unique(context.group.atom_maps.min(axis=0))
    return distinct_atoms[
        np.isin(crystal.numbers[distinct_atoms], elements) & ~crystal.ghosts[distinct_atoms]
    ]


def nonlocal_part(context: Context, threshold: float) -> PairBlocks:
    """This rank's part of the skeleton, on any links. Collective."""
    crystal, ranks, centres = context.crystal, context.ranks, _centres(context)
    parts = -(-ranks.size // max(len(centres), 1))
    tasks = [(centre, part) for centre in centres.tolist() for part in range(parts)]
    bins = Bins.of(crystal.lattice, crystal.positions)
    found = [PairBlocks(np.zeros((0, 5), np.int64), np.zeros(0), context.basis.offsets, ranks)]
    for centre, part in ranks.work_through(
        tasks[ranks.share(len(tasks))], "core potentials", context.monitor
    ):
        found.append(Cluster(context, bins, centre, threshold).skeleton(part, parts))
        # Neighbouring centres have most links in common. Merging at each doubling keeps the cost linear.
        if sum(len(each.values) for each in found[1:]) > len(found[0].values):
            found = [PairBlocks.sum(found)]
    return PairBlocks.sum(found)
