"""A guess at the Hessian from the geometry alone, as springs on bonds, angles and contacts.

It need only tell stiff motions from soft ones: in a molecular crystal they differ by a factor of 1000.
"""

import numpy as np
from ase.data import covalent_radii
from scipy import sparse

from wpar.machine.arrays import Array
from wpar.model.crystal import Crystal
from wpar.model.units import ANGSTROM_PER_BOHR

# In atomic units. The first gives the bulk moduli of diamond, silicon, MgO and NaCl within about 30%.
BOND = 2.5  # over the squared length, for a bond of order one
ANGLE = 0.12
SIDEWAYS = 0.004  # on each bond, in place of torsions and of bends out of a plane
CONTACT, STIFFEST_CONTACT = 0.002, 0.01
CONTACT_BOHR = 3.0  # beyond the covalent radii, as van der Waals radii are
BOND_DECAY_BOHR, CONTACT_DECAY_BOHR = 0.6, 0.8
LOOSEST = 5e-4  # holds an atom that has no neighbours
NOBLE_GASES = np.array([0, 2, 10, 18, 36, 54, 86, 118])


def _valences(numbers: Array) -> Array:
    """The electrons beyond the last closed shell, or short of the next, up to four."""
    return np.minimum(np.abs(numbers[:, None] - NOBLE_GASES).min(axis=1), 4)


def _orders(crystal: Crystal, first: Array, second: Array, excess: Array) -> Array:
    """Pauling's bond orders, cut down where an atom's sum exceeds its valence, as in an ionic crystal."""
    orders = np.exp(-excess / BOND_DECAY_BOHR)
    sums = np.bincount(first, orders, len(crystal.numbers))
    shares = np.minimum(_valences(crystal.numbers) / np.maximum(sums, 1e-12), 1.0)
    return orders * np.minimum(shares[first], shares[second])


def _changes(atoms: int, first: Array, second: Array, vectors: Array, directions: Array) -> sparse.csr_array:
    """A row for each pair: its vector's change along a direction, by the displacements and the strain."""
    axes, count = np.arange(3), len(first)
    columns = [
        3 * first[:, None] + axes,
        3 * second[:, None] + axes,
        np.tile(3 * atoms + np.arange(9), (count, 1)),
    ]
    values = [-directions, directions, (vectors[:, :, None] * directions[:, None]).reshape(count, 9)]
    places = np.repeat(np.arange(count), 15), np.hstack(columns).ravel()
    return sparse.csr_array((np.hstack(values).ravel(), places), shape=(count, 3 * atoms + 9))


def model_hessian(crystal: Crystal) -> Array:
    """By the 3N displacements and then the nine elements of the strain; positive definite."""
    atoms, radii = len(crystal.numbers), covalent_radii[crystal.numbers] / ANGSTROM_PER_BOHR
    first, second, _, vectors = crystal.neighbours(2 * radii.max() + CONTACT_BOHR + 3 * CONTACT_DECAY_BOHR)
    real = vectors.any(axis=1) & ~crystal.ghosts[first] & ~crystal.ghosts[second]
    first, second, vectors = first[real], second[real], vectors[real]
    lengths = np.linalg.norm(vectors, axis=1)
    units, excess = vectors / lengths[:, None], lengths - radii[first] - radii[second]
    orders = _orders(crystal, first, second, excess)

    def along(pairs: Array, directions: Array) -> sparse.csr_array:
        return _changes(atoms, first[pairs], second[pairs], vectors[pairs], directions)

    contacts = np.minimum(CONTACT * np.exp((CONTACT_BOHR - excess) / CONTACT_DECAY_BOHR), STIFFEST_CONTACT)
    stretches = BOND * orders / np.maximum(lengths, 2.4) ** 2 + contacts
    bonds = np.flatnonzero(orders > 0.1)
    # Each pair comes in both orders, hence the halves.
    springs = [(along(np.arange(len(first)), units), 0.5 * stretches)]
    springs += [
        (along(bonds, np.tile(e, (len(bonds), 1))), 0.5 * SIDEWAYS * orders[bonds]) for e in np.eye(3)
    ]

    one, other = bonds[np.array(np.nonzero(np.triu(first[bonds, None] == first[bonds], 1)))]
    bends = ANGLE * np.minimum(orders[one], 1.0) * np.minimum(orders[other], 1.0)

    def turning(pairs: Array, towards: Array) -> sparse.csr_array:
        """The change of each bond's unit vector along `towards`."""
        across = towards - units[pairs] * (towards * units[pairs]).sum(axis=1, keepdims=True)
        return along(pairs, across / lengths[pairs, None])

    # An angle is measured by its cosine. A straight one bends both ways, by the sum of its unit vectors.
    squared_sines = 1 - (units[one] * units[other]).sum(axis=1) ** 2
    cosines = turning(one, units[other]) + turning(other, units[one])
    springs.append((cosines, bends / np.maximum(squared_sines, 0.1)))
    for axis in np.eye(3):
        towards = np.tile(axis, (len(one), 1))
        springs.append((turning(one, towards) + turning(other, towards), bends * (squared_sines < 0.1)))

    hessian = LOOSEST * np.diag([1.0] * (3 * atoms) + [10.0 * atoms] * 9)
    for rows, constants in springs:
        hessian += (rows.T @ rows.multiply(constants[:, None])).toarray()
    return hessian
