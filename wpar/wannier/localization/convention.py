"""The cell, sign and order of the functions, which no criterion fixes."""

import numpy as np

from wpar.arrays import Array
from wpar.model.crystal import Crystal
from wpar.model.lattice import nearest_image
from wpar.wannier.moments import find_centres, spreads_about
from wpar.wannier.position import LowdinFrame

SAME_BOHR = 0.02
SAME_SPREAD = 2e-3  # relative
# No direction of a crystal is perpendicular to this one, so it orders equivalent centres.
SLANT = np.array([1.0, 0.318, 0.0577])


def home_atoms(crystal: Crystal, centres: Array) -> tuple[Array, Array]:
    """The atom nearest to each centre, the first on ties, and the cell that takes the centre there."""
    vectors = (centres[:, None] - crystal.positions).reshape(-1, 3)
    cells = nearest_image(crystal.lattice, vectors - SAME_BOHR * SLANT)
    distances = np.linalg.norm(vectors + cells @ crystal.rows, axis=1).reshape(len(centres), -1)
    atoms = (distances < distances.min(axis=1, keepdims=True) + SAME_BOHR).argmax(axis=1)
    return atoms, cells.reshape(len(centres), -1, 3)[np.arange(len(centres)), atoms]


def _signs(frame: LowdinFrame, functions: Array) -> Array:
    """The dominant s part is positive; without one, the first of the largest coefficients is."""
    basis = frame.basis
    spherical = [s.angular == 0 for z in basis.numbers for s in basis.shells[z] for _ in range(s.size)]
    values = frame.mesh.orbitals_from_k(functions)
    dominant = (values[:, spherical] ** 3).sum(axis=(0, 1))
    flat = values.reshape(-1, values.shape[2])
    first = (np.abs(flat) > 0.98 * np.abs(flat).max(axis=0)).argmax(axis=0)
    return np.sign(np.where(np.abs(dominant) > 1e-4, dominant, flat[first, np.arange(len(first))]))


def conventional(frame: LowdinFrame, functions: Array) -> Array:
    """Each function at an atom of the origin cell, with its sign; sorted by atom, spread and centre."""
    centres = find_centres(frame, functions, 1e-7)
    spreads = spreads_about(frame, functions, centres)
    atoms, cells = home_atoms(frame.crystal, centres)
    moved = functions * np.exp(-2j * np.pi * frame.mesh.kpoints @ cells.T)[:, None]
    rising = np.sort(spreads)
    level = np.searchsorted(rising[1:][np.diff(rising) > SAME_SPREAD * rising[1:]], spreads, side="right")
    along = ((centres + cells @ frame.crystal.rows - frame.crystal.positions[atoms]) @ SLANT).round(3)
    return (moved * _signs(frame, moved))[:, :, np.lexsort((-along, level, atoms))]
