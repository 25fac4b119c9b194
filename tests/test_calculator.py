import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.io import read
from ase.units import Bohr, Hartree
from pyscf import gto, scf
from pyscf.pbc.gto import Cell
from running import mpirun

import wpar
from wpar.calculator import Wpar
from wpar.errors import InputError

KEYS = {"basis": "sto-3g", "mesh": [4], "accuracy": 1e-7}


def chain(bond=0.76):
    return Atoms("H2", [[0, 0, 0], [0, 0, bond]], cell=[9, 9, 2.2], pbc=(0, 0, 1))


def test_a_dilute_chain_has_the_molecules_energy_and_dipole_in_the_units_of_ase():
    atoms = Atoms("FH", [[0, 0, 0], [0.92, 0, 0]], cell=[0, 0, 30], pbc=(0, 0, 1))
    atoms.calc = Wpar(basis="sto-3g", mesh=[2], accuracy=1e-7)
    molecule = scf.RHF(gto.M(atom="F 0 0 0; H 0.92 0 0", basis="sto-3g", verbose=0)).run()
    assert atoms.get_potential_energy() == pytest.approx(molecule.e_tot * Hartree, abs=2e-4)
    dipole = molecule.dip_moment(unit="au", verbose=0) * Bohr
    np.testing.assert_allclose(atoms.get_dipole_moment()[:2], dipole[:2], atol=2e-4)
    with pytest.raises(PropertyNotImplementedError):
        atoms.get_forces()


def test_it_recalculates_only_after_a_change(tmp_path):
    atoms = chain()
    atoms.calc = calculator = Wpar(out=tmp_path / "out", **KEYS)
    energy, first = atoms.get_potential_energy(), calculator.result
    assert atoms.get_potential_energy() == energy and calculator.result is first
    atoms.write(tmp_path / "a.traj")
    assert read(tmp_path / "a.traj").get_potential_energy() == energy

    atoms.positions[1, 2] = 0.8
    expected = wpar.run(chain(0.8), verbose=False, **KEYS).energy_hartree
    assert atoms.get_potential_energy() == pytest.approx(expected * Hartree, abs=1e-5)
    assert wpar.load(tmp_path / "out").energy_hartree == pytest.approx(expected, abs=1e-7)
    calculator.set(basis="6-31g")
    assert atoms.get_potential_energy() < expected * Hartree - 0.1
    with pytest.raises(InputError, match="holds another calculation"):
        Wpar(out=tmp_path / "out", **KEYS).get_potential_energy(chain())


def test_the_energy_is_that_of_the_atoms_given_even_if_their_cell_is_reduced():
    single = Wpar(**KEYS).get_potential_energy(chain())
    double = Wpar(primitive=True, **KEYS).get_potential_energy(chain().repeat((1, 1, 2)))
    assert double == pytest.approx(2 * single, abs=1e-5)


def test_a_cell_and_atoms_give_one_energy():
    cell = Cell(a=np.diag([2.2, 9, 9]), atom="H 0 0 0; H 0.76 0 0", basis="sto-3g", dimension=1, verbose=0)
    found = wpar.run(cell.build(low_dim_ft_type="inf_vacuum"), mesh=[4], accuracy=1e-7, verbose=False)
    assert found.energy_hartree * Hartree == pytest.approx(
        Wpar(**KEYS).get_potential_energy(chain()), abs=1e-5
    )


def test_groups_of_ranks_solve_different_crystals_at_once():
    expected = [Wpar(**KEYS).get_potential_energy(chain(bond)) for bond in (0.7, 0.8)]
    script = f"""
from ase import Atoms
from mpi4py import MPI
from wpar.calculator import Wpar
group = MPI.COMM_WORLD.rank // 2
atoms = Atoms("H2", [[0, 0, 0], [0, 0, (0.7, 0.8)[group]]], cell=[9, 9, 2.2], pbc=(0, 0, 1))
atoms.calc = Wpar(comm=MPI.COMM_WORLD.Split(group), **{KEYS})
assert abs(atoms.get_potential_energy() - {expected}[group]) < 1e-5
assert atoms.calc.result.ranks == 2 - group
"""
    mpirun(script, 3)
