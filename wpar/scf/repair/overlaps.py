"""S(k) of many candidate bases, as sub-blocks of that of one pool of shells."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # which imports its linalg on first use

from wpar.integrals.one_electron import pair_integrals
from wpar.machine.arrays import Array
from wpar.machine.ranks import Ranks
from wpar.model.crystal import Crystal
from wpar.model.pair_blocks import PairBlocks
from wpar.model.symmetry import space_group
from wpar.scf.gap import special_grid
from wpar.scf.repair.channels import Channel, Choice, Shells, basis_of

# Above the rounding errors of S, so that it has a Cholesky factor however dependent the basis is.
REGULARISATION = 1e-8
BATCH = 10_000_000  # elements of S(k) that are summed over the lattice at once


def _factor(matrix: Array, shift: float) -> Array | None:
    """The Cholesky factor of matrix + shift, if that is positive. Overwrites the matrix."""
    matrix[np.diag_indices(len(matrix))] += shift
    factor, failed = scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix.T, lower=True, overwrite_a=True)
    return None if failed else factor


class Overlaps:
    """Questions go to the `watched` points of the special grid, at first those where S(k) is real."""

    def __init__(self, crystal: Crystal) -> None:
        self.crystal, self.numbers = crystal, tuple(map(int, crystal.species))
        self._group = space_group(crystal)
        self.kpoints = special_grid(crystal, self._group)[0]
        self.real = np.abs(2 * self.kpoints - np.rint(2 * self.kpoints)).max(axis=1) < 1e-9
        self.watched: list[int] = np.flatnonzero(self.real).tolist()
        self._pool: dict[Channel, Shells] = {}
        self._blocks: PairBlocks | None = None
        self._matrices: dict[int, Array] = {}

    def prepare(self, choices: Sequence[Choice]) -> None:
        """Integrate only if the pool lacks a shell of these."""
        pool = {key: tuple(dict.fromkeys(s for one in choices for s in one[key])) for key in choices[0]}
        if any(not set(shells) <= set(self._pool.get(key, ())) for key, shells in pool.items()):
            self._pool, self._matrices, self._blocks = pool, {}, None
            self._basis = basis_of(pool, self.numbers)
            self._blocks = pair_integrals(self.crystal, self._basis, Ranks(), self._group).overlap

    def _functions(self, choice: Choice) -> tuple[Array, Array]:
        """The places of a choice's functions in the pool, and that of each one's channel in the choice."""
        self.prepare([choice])
        keys, own = list(choice), {}
        for z, shells in self._basis.shells.items():
            labels = [keys.index((z, s.angular)) if s in choice[z, s.angular] else -1 for s in shells]
            own[z] = np.repeat(labels, [shell.size for shell in shells])
        channels = np.concatenate([own[z] for z in self.numbers])
        return np.flatnonzero(channels >= 0), channels[channels >= 0]

    def _each(self, points: Sequence[int], functions: Array) -> Iterator[tuple[int, Array]]:
        """A copy of the functions' S(k) at each point. That of the pool is kept at the watched ones."""
        assert self._blocks is not None
        length = max(1, BATCH // self._basis.size**2)
        for start in range(0, len(points), length):
            batch, found = points[start : start + length], dict(self._matrices)
            if missing := [point for point in batch if point not in found]:
                box = (slice(0, len(missing)), slice(0, self._basis.size))
                for point, matrix in zip(
                    missing, self._blocks.bloch(self.kpoints[missing], box), strict=True
                ):
                    found[point] = matrix.real.copy() if self.real[point] else matrix
                self._matrices = {point: found[point] for point in self.watched if point in found}
            yield from ((point, found[point][np.ix_(functions, functions)]) for point in batch)

    def _below(self, choice: Choice, least: float, points: Sequence[int]) -> Iterator[int]:
        matrices = self._each(points, self._functions(choice)[0])
        return (point for point, matrix in matrices if _factor(matrix, -least) is None)

    def passes(self, choice: Choice, least: float) -> bool:
        """Whether no eigenvalue at a watched point is below `least`."""
        for point in self._below(choice, least, self.watched):
            self.watched.sort(key=lambda other: other != point)  # the likeliest to fail next time
            return False
        return True

    def passes_elsewhere(self, choice: Choice, least: float) -> bool:
        """Likewise at the other points; the first to fail is watched from now on."""
        others = [point for point in range(len(self.kpoints)) if point not in self.watched]
        for point in self._below(choice, least, others):
            self.watched.insert(0, point)
            return False
        return True

    def redundancy(self, choice: Choice) -> dict[Channel, float]:
        """Each channel's part of the trace of S⁻¹, summed over the watched points.

        1/(S⁻¹)_μμ is the squared distance of function μ from the span of all others: what is lost with it.
        """
        functions, channels = self._functions(choice)
        diagonal = np.zeros(len(functions))
        for _, matrix in self._each(sorted(self.watched), functions):
            factor = _factor(matrix, REGULARISATION)
            assert factor is not None, "the overlap is not positive"
            inverse = scipy.linalg.get_lapack_funcs("trtri", (factor,))(factor, lower=True, overwrite_c=True)[
                0
            ]
            diagonal += (np.abs(inverse) ** 2).sum(axis=0)
        return dict(zip(choice, np.bincount(channels, diagonal, len(choice)).tolist(), strict=True))
