"""The position operator for functions on a cyclic mesh.

In the Löwdin basis χ S^(-1/2), about any point c,

    r - c = X + a        |r - c|² = X² + X·a + a·X + m.

X is diagonal and holds the atoms' positions relative to c; a and m are cyclic and follow at each k
from the analytic dipole and second-moment integrals. The only approximation is to put each atom at
its image nearest to c. Löwdin coefficients are bounded and m ≥ a·a, so even a small mesh and a
nearly dependent basis give no negative spread for an optimiser to exploit.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wpar.arrays import Array, dagger
from wpar.fock.one_electron import OneElectron
from wpar.jit import kernel
from wpar.model.basis import Basis
from wpar.model.blocks import LatticeBlocks
from wpar.model.crystal import Crystal
from wpar.model.lattice import reduction
from wpar.model.mesh import Mesh
from wpar.parallel import Ranks

# Images whose distances differ by less share an atom, so that all is continuous in the geometry.
BLEND_BOHR = 1.0


@kernel
def _blend_images(
    points: Array, centres: Array, rows: Array, inverse: Array, shifts: Array, out: Array
) -> None:
    """`shifts` (s, 4) are superlattice vectors with their lengths, shortest first."""
    x, distances = np.empty(3), np.empty(len(shifts))
    for p in range(len(points)):
        for i in range(len(centres)):
            for axis in range(3):
                x[axis] = points[p, axis] - centres[i, axis]
            for row in range(len(rows)):
                turns = np.rint(x[0] * inverse[0, row] + x[1] * inverse[1, row] + x[2] * inverse[2, row])
                for axis in range(3):
                    x[axis] -= turns * rows[row, axis]
            own = least = distances[0] = np.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2)
            count = 1
            while count < len(shifts) and shifts[count, 3] < own + least + BLEND_BOHR:
                square = (x[0] + shifts[count, 0]) ** 2 + (x[1] + shifts[count, 1]) ** 2
                distances[count] = np.sqrt(square + (x[2] + shifts[count, 2]) ** 2)
                least = min(least, distances[count])
                count += 1
            total = along_x = along_y = along_z = square = 0.0
            for s in range(count):
                if distances[s] < least + BLEND_BOHR:
                    weight = (least + BLEND_BOHR - distances[s]) ** 2
                    total += weight
                    along_x += weight * shifts[s, 0]
                    along_y += weight * shifts[s, 1]
                    along_z += weight * shifts[s, 2]
                    square += weight * distances[s] ** 2
            out[p, 0, i] = x[0] + along_x / total
            out[p, 1, i] = x[1] + along_y / total
            out[p, 2, i] = x[2] + along_z / total
            out[p, 3, i] = square / total


def _roots(overlap: Array) -> Array:
    """S^(1/2) and S^(-1/2), (nk, 2, K, K)."""
    values, vectors = np.linalg.eigh(overlap)
    powers = values[:, None, None, :] ** np.array([0.5, -0.5])[:, None, None]
    return (vectors[:, None] * powers) @ dagger(vectors)[:, None]


def _connection(overlap: Array, slope: Array, dipole: Array) -> Array:
    """a = T' T⁻¹ + T⁻¹ (d - S'/2) T⁻¹, with T = S^(1/2) and so T T' + T' T = S'; (nk, 3, K, K)."""
    values, vectors = np.linalg.eigh(overlap[:, None])
    roots = np.sqrt(values)
    left, right, back = roots[..., :, None], roots[..., None, :], dagger(vectors)
    inner = back @ dipole @ vectors + (back @ slope @ vectors) * (0.5 * (left - right) / (left + right))
    return vectors @ (inner / (left * right)) @ back


@dataclass(frozen=True, eq=False)
class LowdinFrame:
    """The Löwdin basis on a mesh. Collective over `ranks` on the first use of each property."""

    crystal: Crystal
    basis: Basis
    integrals: OneElectron
    mesh: Mesh
    ranks: Ranks = Ranks()

    @cached_property
    def sites(self) -> Array:
        """The positions (N0, atoms, 3) of all atoms on the mesh."""
        return (self.mesh.cells @ self.crystal.rows)[:, None] + self.crystal.positions

    @cached_property
    def _overlap(self) -> Array:
        return self.mesh.bloch(self.integrals.overlap)

    @cached_property
    def _both_roots(self) -> Array:
        return self.ranks.map(_roots, self._overlap)

    @property
    def inverse_root(self) -> Array:
        """S^(-1/2), (nk, K, K)."""
        return self._both_roots[:, 1]

    def from_atomic(self, coefficients: Array) -> Array:
        """Löwdin coefficients (nk, K, n) from those of the atomic orbitals (N0, K, n)."""
        return self._both_roots[:, 0] @ self.mesh.orbitals_to_k(coefficients)

    def to_atomic(self, functions: Array) -> Array:
        return self.mesh.orbitals_from_k(self.inverse_root @ functions)

    def work(self, count: int) -> float:
        """The cost of taking `count` functions to k and back, with an operator; about 50 ns a unit."""
        return self.mesh.size * self.basis.size * count * (1 + self.basis.size / 50) + 2000

    def by_site(self, values: Array) -> Array:
        """Sum (N0, K, ...) over the functions of each atom."""
        return np.add.reduceat(values, self.basis.offsets[:-1], axis=1)

    def _pair_vector(self, axis: int) -> Array:
        """One component of v, from the atom of μ to the atom of ν in cell g; (cells, K, K)."""
        own = self.crystal.positions[self.basis.atom_of, axis]
        return (self.integrals.overlap.cells @ self.crystal.rows[:, axis])[:, None, None] + own - own[:, None]

    def _bloch(self, values: Array) -> Array:
        return self.mesh.bloch(LatticeBlocks(self.integrals.overlap.cells, values))

    @cached_property
    def connection(self) -> Array:
        """a(k), (nk, 3, K, K). The slope S' has the blocks v S."""
        overlap = self.integrals.overlap.values
        slope = np.stack([self._bloch(self._pair_vector(x) * overlap) for x in range(3)], axis=1)
        dipole = np.stack([self.mesh.bloch(blocks) for blocks in self.integrals.dipole], axis=1)
        return self.ranks.map(_connection, self._overlap, slope, dipole)

    def leakage(self, functions: Array) -> Array:
        """⟨m - a·a⟩ for each function: the squared norm of the part of r·w outside the basis."""
        atomic = self.inverse_root @ functions
        overlap, square = self.integrals.overlap.values, self.integrals.second_moment.values.copy()
        inside = np.zeros(functions.shape)
        for axis, dipole in enumerate(self.integrals.dipole):
            half = 0.5 * self._pair_vector(axis)
            square -= half**2 * overlap
            inside += np.abs(self.inverse_root @ (self._bloch(dipole.values - half * overlap) @ atomic)) ** 2
        whole = (atomic.conj() * (self._bloch(square) @ atomic)).real
        return self.mesh.weights @ (whole - inside).sum(axis=1)

    @cached_property
    def _superlattice(self) -> tuple[Array, Array, Array]:
        rows = self.mesh.superlattice(self.crystal)
        rows = reduction(rows) @ rows
        shifts = np.array(list(itertools.product(range(-2, 3), repeat=len(rows)))) @ rows
        lengths = np.linalg.norm(shifts, axis=1)
        order = np.argsort(lengths, kind="stable")
        return rows, np.ascontiguousarray(np.linalg.pinv(rows)), np.column_stack([shifts, lengths])[order]

    def offsets(self, points: Array, centres: Array) -> Array:
        """X and X² of `points` (..., 3) about each of `centres` (n, 3), as (..., 4, n)."""
        flat = np.ascontiguousarray(points).reshape(-1, 3)
        out = np.empty((len(flat), 4, len(centres)))
        _blend_images(flat, np.ascontiguousarray(centres), *self._superlattice, out)
        return out.reshape(*points.shape[:-1], 4, len(centres))
