"""F + λP₀ on the mesh, where P₀ projects on the given orbitals' translates in all other cells.

With P the projector over all cells, F + λP₀ = (F + λP) - λ (Sw)(Sw)ᵀ: a cyclic matrix and a term
of low rank. The penalty makes the problem stiff, and the preconditioner has the same two parts.
"""

from functools import partial

import numpy as np

from wpar.arrays import Array, dagger, nearest_unitary
from wpar.wannier.eigensolver import Eigensolver, Pencil
from wpar.wannier.space import Space


def pencil(
    space: Space, fock: Array, orbitals: Array, shift: float, resolvent: Array | None = None
) -> Pencil:
    """All arrays are local. `resolvent` is (F - σS)⁻¹ outside the orbitals' span, if they leave any."""
    duals = space.overlap @ orbitals
    cyclic = fock + shift * (duals @ dagger(duals))
    inverse = orbitals @ dagger(orbitals) / shift
    if resolvent is not None:
        complement = np.eye(space.size) - orbitals @ dagger(duals)
        inverse += complement @ resolvent @ dagger(complement)

    def apply(blocks: Array, rows: Array, factor: float, vector: Array) -> Array:
        return space.multiply(blocks, vector) + factor * space.ranks.sum(rows @ vector) @ rows

    return Pencil(
        operator=partial(apply, cyclic, space.to_rows(duals), -shift),
        metric=partial(space.multiply, space.overlap),
        preconditioner=partial(apply, inverse, space.to_rows(orbitals), 1.0),
        ceiling=shift,
    )


def pseudocanonical_start(
    space: Space, blocks: Array, orbitals: Array, shift: float
) -> tuple[Array, Array, Array]:
    """The eigenpairs within the span of the orbitals' translates, to first order in 1/λ.

    `blocks` is F among the orbitals. Returns the energies, the rotation within the cell, and the vectors.
    """
    on_site = space.on_site(blocks)
    energies, rotation = np.linalg.eigh(on_site)
    return energies, rotation, orbitals @ (rotation - (blocks - on_site) @ rotation / shift)


def solve_and_follow(
    space: Space, solver: Eigensolver, problem: Pencil, start: Array, orbitals: Array, tolerance: float
) -> Array:
    """The lowest eigenvectors, rotated within the cell to best overlap with `orbitals` and orthonormalised."""
    _, vectors = solver(problem, space.to_rows(start), tolerance)
    overlaps = space.ranks.sum(vectors @ space.to_rows(space.overlap @ orbitals).T)
    return space.orthonormalized(space.from_rows(nearest_unitary(overlaps).T @ vectors))
