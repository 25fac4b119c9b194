import crystals
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from wpar.analysis.polarization import born_charges, dipole, dipole_change, displacements
from wpar.model.crystal import Crystal
from wpar.model.symmetry import space_group

HEXAGONAL = np.array([[3.0, 0, 0], [-1.5, 1.5 * 3**0.5, 0], [0, 0, 4.9]])


def fractional(rows, atoms):
    return crystals.crystal(rows, [(symbol, *np.array(place) @ rows) for symbol, *place in atoms])


WURTZITE = [
    ("Be", 1 / 3, 2 / 3, 0),
    ("Be", 2 / 3, 1 / 3, 0.5),
    ("O", 1 / 3, 2 / 3, 0.38),
    ("O", 2 / 3, 1 / 3, 0.88),
]
PEROVSKITE = [
    ("K", 0, 0, 0),
    ("Mg", 0.5, 0.5, 0.5),
    ("F", 0, 0.5, 0.5),
    ("F", 0.5, 0, 0.5),
    ("F", 0.5, 0.5, 0),
]
HELIX = [("Se", 0.22, 0, 1 / 3), ("Se", 0, 0.22, 2 / 3), ("Se", -0.22, -0.22, 0)]
ZIGZAG = [("F", 0, 0, 0), ("H", 0.79, 0.47, 0), ("F", 2.16, 1.27, 0), ("H", 2.95, 0.8, 0)]
CASES = {
    "rock salt": (crystals.lithium_hydride(), 2),
    "diamond": (crystals.diamond(), 1),
    "wurtzite": (fractional(HEXAGONAL, WURTZITE), 8),
    "perovskite": (fractional(4 * np.eye(3), PEROVSKITE), 4),
    "helix": (fractional(HEXAGONAL, HELIX), 4),
    "zigzag chain": (crystals.crystal([[4.32, 0, 0]], ZIGZAG), 12),
    "triclinic": (fractional(HEXAGONAL + 0.1 * np.tri(3), [("Li", 0, 0, 0), ("H", 0.3, 0.4, 0.6)]), 12),
}


def bond_dipoles(crystal, positions):
    """A nonlinear dipole with the crystal's symmetry: charge flows along each pair as its length changes."""
    first, second, _, vectors = crystal.neighbours(9.0)
    moves = positions - crystal.positions
    vectors = vectors + moves[second] - moves[first]
    flows = (crystal.numbers[first] - crystal.numbers[second]) * np.exp(-np.linalg.norm(vectors, axis=1))
    return crystal.numbers @ positions + flows @ vectors


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4)
@given(seed=st.integers(0, 10**6))
def test_few_displacements_give_the_charges_of_all(name, seed):
    (given, most), rotation = CASES[name], Rotation.random(random_state=seed).as_matrix()
    crystal = Crystal(given.lattice @ rotation, given.numbers, given.positions @ rotation)
    units = np.eye(len(crystal.numbers))

    def change(atom, move):
        moved = crystal.positions + np.outer(units[atom], move)
        return bond_dipoles(crystal, moved) - bond_dipoles(crystal, crystal.positions)

    group = space_group(crystal)
    moves = displacements(group, 1e-3)
    charges = born_charges(group, moves, [change(*move) for move in moves])
    expected = [[(change(a, d) - change(a, -d)) / 2e-5 for d in 1e-5 * np.eye(3)] for a in range(len(units))]
    np.testing.assert_allclose(charges, np.swapaxes(expected, 1, 2), atol=2e-6)
    assert len(moves) <= most


def test_a_function_that_crosses_the_edge_changes_nothing():
    crystal = crystals.lithium_hydride()
    centres = crystal.positions + [0.01, 0, 0]
    across = centres + np.array([[0, 0, 0], [1, -2, 0]]) @ crystal.rows
    difference = dipole(crystal, across) - dipole(crystal, crystal.positions)
    np.testing.assert_allclose(dipole_change(crystal, difference), [-0.04, 0, 0], atol=1e-12)
