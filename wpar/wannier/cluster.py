"""(F + λP₀) C = ε S C for occupied functions confined to a cluster of cells.

P₀ holds only the neighbours inside the cluster; with all of them the constraints leave no freedom.
The matrices are not cyclic, so each rank holds its rows of them in full.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from wpar.arrays import Array, dagger, hermitian_function, nearest_unitary
from wpar.errors import ConvergenceError
from wpar.wannier.eigensolver import Pencil
from wpar.wannier.solver import WannierSolver


class ClusterSolver:
    """Functions are arrays (N0, K, N') on the mesh that vanish outside the cluster."""

    def __init__(self, on_mesh: WannierSolver, cells: Array) -> None:
        self._on_mesh, self._space, mesh = on_mesh, on_mesh.space, on_mesh.space.mesh
        self._places, self._differences = mesh.index(cells), mesh.index(cells - cells[:, None])
        self._overlap = self._matrix(self._space.cyclic(self._space.overlap))
        self._mine = self._space.ranks.share(len(self._overlap))

    def _matrix(self, cyclic: Array) -> Array:
        return cyclic[self._differences].swapaxes(1, 2).reshape(len(self._places) * cyclic.shape[1], -1)

    def _on_cells(self, vectors: Array) -> Array:
        """From columns over the cluster's rows, orthonormalised within the cell."""
        vectors = vectors @ hermitian_function(vectors.T @ self._overlap @ vectors, lambda x: x**-0.5)
        functions = np.zeros((self._space.mesh.size, self._space.size, vectors.shape[1]))
        functions[self._places] = vectors.reshape(len(self._places), self._space.size, -1)
        return functions

    def _duals(self, functions: Array) -> Array:
        return self._space.coefficients(self._space.overlap @ self._space.orbitals(functions))

    def projected(self, functions: Array) -> Array:
        """The confined functions nearest to any on the mesh."""
        duals = self._duals(functions)[self._places].reshape(len(self._overlap), -1)
        return self._on_cells(cho_solve(cho_factor(self._overlap), duals))

    def step(self, cyclic_fock: Array, functions: Array, tolerance: float) -> Array:
        """The mean of `functions` and the eigenvectors; the whole step would overshoot the overlaps."""
        ranks, count = self._space.ranks, functions.shape[2]
        old, fock = functions[self._places].reshape(-1, count), self._matrix(cyclic_fock)
        translates = self._duals(functions)[self._differences.T].swapaxes(1, 2).reshape(len(old), -1)
        own, neighbours = translates[:, :count], translates[:, count:]
        energies, rotation = np.linalg.eigh(old.T @ fock @ old)
        shift = self._on_mesh.shift_above(energies)
        operator = fock + shift * (neighbours @ neighbours.T)
        lifted = operator - energies[-1] * self._overlap + (energies[-1] - energies[0] + 1) * (own @ own.T)
        try:
            factor = cho_factor(lifted, overwrite_a=True)
        except np.linalg.LinAlgError:
            raise ConvergenceError(
                "the cluster is too small to hold the functions; raise support.shells"
            ) from None
        rows, metric = operator[self._mine], self._overlap[self._mine]
        pencil = Pencil(
            operator=lambda vector: rows @ ranks.concatenate(vector),
            metric=lambda vector: metric @ ranks.concatenate(vector),
            preconditioner=lambda vector: cho_solve(factor, ranks.concatenate(vector), check_finite=False)[
                self._mine
            ],
            ceiling=shift,
        )
        _, vectors = self._on_mesh.eigensolver(pencil, (old @ rotation)[self._mine].T, tolerance)
        new = ranks.concatenate(vectors.T)
        return self._on_cells(old + new @ nearest_unitary(dagger(new) @ own))
