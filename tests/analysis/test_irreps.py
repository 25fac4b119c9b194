import numpy as np
import pytest
from ase.spacegroup import Spacegroup
from crystals_by_group import cell_of
from scipy.spatial.transform import Rotation

from wpar.analysis.irreps import species
from wpar.model.crystal import Crystal
from wpar.model.symmetry import snapped

# One space group for each point group, and for each of its two settings where it has them.
GROUPS = [1, 2, 4, 7, 14, 19, 33, 38, 62, 76, 81, 85, 92, 102, 113, 115, 136, 144, 146, 147, 149, 152]
GROUPS += [156, 157, 162, 164, 167, 173, 174, 176, 180, 186, 187, 189, 194, 198, 205, 212, 215, 221]


@pytest.mark.parametrize("number", GROUPS)
def test_general_positions_have_each_species_by_its_dimension(number):
    """They carry the regular representation, in any orientation and with any choice of rows."""
    random, group = np.random.default_rng(number), Spacegroup(number)
    fractions, kinds = group.equivalent_sites(random.random((3 if number < 195 else 2, 3)))
    lattice = cell_of(number) @ Rotation.random(random_state=number).as_matrix()
    rows = np.array([[0, 1, 0], [1, 1, 1], [0, 0, 1]]) @ lattice
    symbol, spaces = species(snapped(Crystal(rows, np.array(kinds) + 1, fractions @ lattice)))
    paired = symbol in ("4", "-4", "4/m", "3", "-3", "6", "-6", "6/m", "23", "m-3")
    squares = {"A": 1, "B": 1, "E": 2 if paired else 4, "T": 9}
    assert {k: v.shape[1] for k, v in spaces.items()} == {
        k: 3 * (max(kinds) + 1) * squares[k[0]] for k in spaces
    }
    columns = np.hstack(list(spaces.values()))
    np.testing.assert_allclose(columns.T @ columns, np.eye(3 * len(kinds) // len(group.subtrans)), atol=1e-8)


@pytest.mark.parametrize(("order", "symbol"), [(3, "-6m2"), (4, "4/mmm"), (5, None), (6, "6/mmm")])
def test_a_stack_of_rings_has_labels_only_with_an_axis_that_crystals_have(order, symbol):
    angles = 2 * np.pi * np.arange(order) / order + 0.3
    ring = np.column_stack([np.zeros(order), 3 * np.cos(angles), 3 * np.sin(angles)])
    assert species(Crystal(np.array([[5.0, 0, 0]]), np.ones(order, int), ring))[0] == symbol
