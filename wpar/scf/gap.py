"""The fundamental gap from the unfolded Fock blocks, searched between the mesh points too."""

import numpy as np

from wpar.arrays import Array, dagger
from wpar.model.blocks import LatticeBlocks
from wpar.model.crystal import Crystal
from wpar.model.lattice import padded, reduction
from wpar.model.symmetry import SpaceGroup
from wpar.parallel import Ranks

MOST_POINTS = 200
STARTS = 3
FINEST_STEP = 2e-3  # of a reciprocal lattice vector


def bloch_energies(fock: Array, overlap: Array) -> Array:
    """The eigenvalues (nk, K) of stacks F(k) and S(k)."""
    factor = np.linalg.inv(np.linalg.cholesky(overlap))
    return np.linalg.eigvalsh(factor @ fock @ dagger(factor))


def special_grid(crystal: Crystal, group: SpaceGroup) -> tuple[Array, Array]:
    """One k-point from each star of a grid with the zone's special points, and the grid's steps."""
    transform = reduction(crystal.lattice)
    lengths = np.linalg.norm(transform @ crystal.lattice, axis=1)
    for finest in (12, 6):
        divisions = np.select([lengths < 9, lengths < 20], [finest, 6], 2)
        steps = padded(
            np.pad(np.linalg.inv(transform).T, ((0, 0), (0, 3 - crystal.dimension))) / divisions[:, None]
        )
        points = np.indices((*divisions, 1, 1)[:3]).reshape(3, -1).T @ steps
        maps = np.unique(np.vstack([group.cell_maps, -group.cell_maps]), axis=0)
        stars = (np.rint(12 * points @ maps.swapaxes(1, 2)) % 12 @ [144, 12, 1]).min(axis=0)
        points = points[np.unique(stars, return_index=True)[1]]
        if len(points) <= MOST_POINTS:
            break
    return points, steps[: crystal.dimension] * np.where(divisions == 2, 0.5, 1.0)[:, None]


def fundamental_gap(
    crystal: Crystal,
    group: SpaceGroup,
    fock: LatticeBlocks,
    overlap: LatticeBlocks,
    occupied: int,
    ranks: Ranks,
) -> float:
    """The bottom of band N' + 1 less the top of band N'; negative if they overlap."""

    def edges(kpoints: Array) -> Array:
        """Two columns, both to be minimised."""
        return bloch_energies(fock.at(kpoints), overlap.at(kpoints))[:, occupied - 1 : occupied + 1] * [-1, 1]

    points, steps = special_grid(crystal, group)
    values = ranks.map(edges, points)
    best = np.argsort(values.round(9), axis=0, kind="stable")[:STARTS].ravel()
    edge = np.tile([0, 1], len(best) // 2)
    points, values, scale = points[best], values[best, edge], np.full(len(best), 0.5)
    diagonal = steps.sum(axis=0, keepdims=True)[: len(steps) - 1]
    moves = np.vstack([steps, diagonal, -steps, -diagonal])
    # A pattern search, since band edges are often degenerate and have no gradient.
    for _ in range(40):
        near_best = values < np.array([values[edge == side].min() for side in edge]) + 0.1 * scale
        active = np.flatnonzero(near_best & (scale * np.abs(steps).max() > FINEST_STEP))
        if not len(active):
            break
        trials = points[active, None] + scale[active, None, None] * moves
        found = ranks.map(edges, trials.reshape(-1, 3)).reshape(len(active), len(moves), 2)
        for n, where, energies in zip(active, trials, found, strict=True):
            lowest = energies[:, edge[n]].argmin()
            if energies[lowest, edge[n]] < values[n] - 1e-6:
                points[n], values[n] = where[lowest], energies[lowest, edge[n]]
            else:
                scale[n] /= 3
    return float(values[edge == 0].min() + values[edge == 1].min())
