"""The dipole per cell from the Wannier centres."""

from wpar.arrays import Array
from wpar.model.crystal import Crystal


def dipole(crystal: Crystal, occupied_centres: Array) -> Array:
    """Of the nuclei and two electrons at each centre; defined up to lattice vectors. Atomic units."""
    return crystal.numbers @ crystal.positions - 2 * occupied_centres.sum(axis=0)
