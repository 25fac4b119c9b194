"""A smooth partition of unity among the atoms.

Atom A takes the share p_A / Σ_B p_B of each point, with p = exp(8/(r + 0.1) - 2r) and B running over
the infinite crystal. The first term clears the neighbours' cores from A's spheres; the second ends
the sum. In solids this converges faster with the angular degree than Becke's cells do.
"""

import numpy as np

from wpar.machine.arrays import Array
from wpar.machine.exponential import exp
from wpar.machine.jit import kernel
from wpar.machine.simd import load, maximum, splat, sqrt, store
from wpar.model.bins import Bins, Hits, nearby, room_for
from wpar.model.crystal import Crystal

DECAY = 2.0  # of p, per bohr
CORE, SOFTENING = 8.0, 0.1
LIGHT_ATOM = 0.55  # factor on p for H and He, which have no core to clear
BOX_BOHR = 1.5  # the points in such a cube share one search for atoms
LANES = 8


def margin(least: float) -> float:
    """How much farther than the nearest atom another may be and still have the `least` share of a point."""
    return float(-np.log(least * LIGHT_ATOM) / DECAY)


@kernel
def contenders(bins: Bins, point: Array, farther: float, centre: Array, hits: Hits) -> tuple[Hits, int]:
    """The atoms that may have a share in the box of a point, from its `centre`; `hits` grow as needed."""
    for x in range(3):
        centre[x] = (np.floor(point[x] / BOX_BOHR) + 0.5) * BOX_BOHR
    reach, radius, nearest, found = farther + BOX_BOHR * np.sqrt(3.0), 0.0, 3.0, 0
    while nearest + reach > radius or found > len(hits.point):
        if found > len(hits.point):
            hits = room_for(2 * found)
        radius = max(radius, nearest + reach)
        found, square = nearby(bins, np.int64(0), centre, radius, hits, np.int64(0)), radius**2
        for n in range(found if found <= len(hits.point) else 0):
            square = min(square, hits.vectors[n, 0] ** 2 + hits.vectors[n, 1] ** 2 + hits.vectors[n, 2] ** 2)
        nearest = np.sqrt(square) if found <= len(hits.point) else nearest - 1e-9
    count = 0
    for n in range(found):
        if (
            hits.vectors[n, 0] ** 2 + hits.vectors[n, 1] ** 2 + hits.vectors[n, 2] ** 2
            < (nearest + reach) ** 2
        ):
            hits.point[count] = hits.point[n]
            for x in range(3):
                hits.vectors[count, x] = hits.vectors[n, x]
            count += 1
    return hits, count


@kernel
def _shares(
    bins: Bins, factors: Array, points: Array, claims: Array, edges: Array, least: float, farther: float
) -> Array:
    """claims / Σ_B p_B, box by box. Every p is lowered by `least` times the largest, and ends at zero.

    That ends the sum and keeps the partition exact, which dropping small shares would not.
    """
    shares, hits, others = np.empty(len(points)), room_for(np.int64(0)), np.empty((0, LANES))
    centre, own = np.empty(3), np.zeros((5, LANES))
    for box in range(len(edges) - 1):
        hits, count = contenders(bins, points[edges[box]], farther, centre, hits)
        if count > len(others):
            others = np.empty((2 * count, LANES))
        for first in range(edges[box], edges[box + 1], LANES):
            lanes = min(LANES, edges[box + 1] - first)
            for lane in range(lanes):
                for x in range(3):
                    own[x, lane] = points[first + lane, x] - centre[x]
            largest = total = splat(own, 0.0)
            for n in range(count):
                a, b = load(own, 0) - hits.vectors[n, 0], load(own, 1) - hits.vectors[n, 1]
                c = load(own, 2) - hits.vectors[n, 2]
                distance = sqrt(a * a + b * b + c * c)
                claim = factors[hits.point[n]] * exp(CORE / (distance + SOFTENING) - DECAY * distance)
                store(others, n, claim)
                largest = maximum(largest, claim)
            for n in range(count):
                total += maximum(load(others, n) - least * largest, 0.0)
            store(own, 3, least * largest)
            store(own, 4, total)
            for lane in range(lanes):
                shares[first + lane] = (claims[first + lane] - own[3, lane]) / own[4, lane]
    return shares


def in_boxes(points: Array) -> tuple[Array, Array]:
    """The order of the points by their boxes, and where in it each box starts."""
    keys = np.floor(points / BOX_BOHR).astype(np.int64) @ [1 << 40, 1 << 20, 1]
    order = np.argsort(keys)
    return order, np.append(np.flatnonzero(np.diff(keys[order], prepend=keys.min(initial=0) - 1)), len(keys))


class Partition:
    def __init__(self, crystal: Crystal) -> None:
        self.bins = Bins.of(crystal.lattice, crystal.positions)
        self.factors = np.where(crystal.numbers <= 2, LIGHT_ATOM, 1.0)

    def claim(self, atom: int | Array, distance: float | Array) -> Array:
        return self.factors[atom] * np.exp(CORE / (distance + SOFTENING) - DECAY * distance)

    def shares(self, points: Array, claims: Array, least: float) -> Array:
        """Of atoms that have these `claims` on the `points`; not positive where they have none."""
        (order, edges), shares = in_boxes(points), np.empty(len(points))
        shares[order] = _shares(
            self.bins, self.factors, points[order], claims[order], edges, least, margin(least)
        )
        return shares
