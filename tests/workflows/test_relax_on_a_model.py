import json

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.filters import FrechetCellFilter
from ase.io import read
from ase.optimize import BFGS
from ase.units import GPa
from model_surface import Model, request, with_emt

from wpar.errors import ConvergenceError, InputError
from wpar.input.reader import read_problem
from wpar.model.symmetry import space_group
from wpar.model.units import EV_PER_HARTREE
from wpar.workflows.relax import relax


def alloy(seed=1):
    """Triclinic, with no symmetry."""
    atoms, random = bulk("Cu", a=3.7, cubic=True), np.random.default_rng(seed)
    atoms.symbols = "AlCuNiCu"
    atoms.set_cell(atoms.cell.array @ (np.eye(3) + random.normal(0, 0.03, (3, 3))), scale_atoms=True)
    atoms.positions += random.normal(0, 0.1, (4, 3))
    return atoms


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({"pressure": 12.0}, {"scalar_pressure": 12 * GPa}),
        ({"fixed_cell": True}, {"mask": [0] * 6}),
    ],
)
def test_it_finds_the_minimum_that_ases_filter_finds(tmp_path, ours, theirs):
    found, atoms = relax(request(alloy()), Model(tmp_path), **ours), with_emt(alloy())
    BFGS(cell := FrechetCellFilter(atoms, **theirs), logfile=None).run(1e-5)
    assert found.converged and found.steps < 25
    assert found.enthalpy_hartree * EV_PER_HARTREE == pytest.approx(cell.get_potential_energy(), abs=1e-6)
    np.testing.assert_allclose(found.to_ase().cell.cellpar(), atoms.cell.cellpar(), atol=5e-3)


def test_a_fixed_volume_leaves_an_even_pressure(tmp_path):
    atoms = with_emt(relax(request(alloy()), Model(tmp_path), fixed_volume=True).to_ase())
    stress = atoms.get_stress() / GPa
    assert atoms.get_volume() == pytest.approx(alloy().get_volume(), rel=1e-10) and abs(stress[0]) > 1
    np.testing.assert_allclose(stress, stress[0] * np.array([1, 1, 1, 0, 0, 0]), atol=5e-3)


def test_fixed_atoms_keep_their_fractions(tmp_path):
    atoms = with_emt(relax(request(alloy()), Model(tmp_path), fixed_atoms=True).to_ase())
    change = atoms.get_scaled_positions() - alloy().get_scaled_positions()
    np.testing.assert_allclose(change, change.round(), atol=1e-10)
    assert np.abs(atoms.get_stress()).max() < 5e-3 * GPa and np.abs(atoms.get_forces()).max() > 0.1


def test_the_space_group_stays_and_the_files_hold_the_structure(tmp_path):
    atoms = bulk("AlNi", "wurtzite", a=3.9, u=0.39)
    atoms.set_cell(atoms.cell.array[[1, 0, 2]])  # left-handed
    atoms.rotate(31, (1, 2, 3), rotate_cell=True)
    found = relax(request(atoms, title='a "β"\tb', xc="pbe"), Model(tmp_path), fixed_cell=True)
    record, again = json.loads((tmp_path / "relax.json").read_text()), read_problem(tmp_path / "relaxed.toml")
    assert record["space_group"] == "P6_3mc" == space_group(again.crystal).symbol
    assert [row[0] for row in record["atoms"]] == list(atoms.symbols) and record["steps"] > 2
    assert again.settings == found.problem.settings and again.basis == found.problem.basis
    np.testing.assert_allclose(again.crystal.positions, found.problem.crystal.positions, atol=1e-8)
    frames = read(tmp_path / "trajectory.extxyz", ":")
    np.testing.assert_allclose(frames[0].get_forces(), with_emt(atoms).get_forces(), atol=1e-6)
    np.testing.assert_allclose(frames[0].get_stress(), with_emt(atoms).get_stress(), atol=1e-6)
    for last in (frames[-1], read(tmp_path / "relaxed.cif")):
        energy = with_emt(last).get_potential_energy()
        assert energy == pytest.approx(record["energy_hartree"] * EV_PER_HARTREE, abs=1e-4)


def test_a_slab_with_a_held_layer_and_a_ghost(tmp_path):
    slab = fcc111("Cu", (1, 1, 4), a=3.7)
    rows = [
        [symbol, *xyz]
        for symbol, xyz in zip([*slab.symbols[:3], "ghost-Cu"], slab.positions.tolist(), strict=True)
    ]
    path = tmp_path / "slab.toml"
    path.write_text(f"[structure]\nlattice = {slab.cell[:2].tolist()}\natoms = {json.dumps(rows)}\n")
    found = relax(request(path), Model(tmp_path / "out"), hold=[1])
    heights = [row[3] for row in found.atoms]
    assert found.atoms[3][0] == "ghost-Cu" and heights[::3] == pytest.approx(slab.positions[::3, 2], abs=1e-9)
    atoms = with_emt(read(tmp_path / "out" / "relaxed.extxyz"))
    assert atoms.pbc.tolist() == [True, True, False] and len(atoms) == 3
    assert np.abs(atoms.get_forces()).max() < 1e-3 and np.abs(found.strain_derivative_hartree).max() < 1e-4
    assert read_problem(tmp_path / "out" / "relaxed.toml").crystal.ghosts.tolist() == [0, 0, 0, 1]


def test_a_chain_along_any_direction(tmp_path):
    chain = Atoms(
        "AlNi", [[0, 0, 0], [1.1, 1.9, 0.1]], cell=[[2.5, 0, 0], [0, 0, 0], [0, 0, 0]], pbc=(1, 0, 0)
    )
    upright = relax(request(chain), Model(tmp_path / "a"))
    chain.rotate(50, (1, 2, 3), rotate_cell=True)
    tilted = relax(request(chain), Model(tmp_path / "b"))
    assert tilted.energy_hartree == pytest.approx(upright.energy_hartree, abs=1e-8)
    assert np.abs(np.cross(tilted.lattice_angstrom[0], chain.cell[0])).max() < 1e-8
    assert np.abs(tilted.strain_derivative_hartree).max() < 1e-4


def test_it_resumes_on_the_same_path_and_goes_on_to_a_tighter_goal(tmp_path):
    whole = relax(request(alloy()), Model(tmp_path / "whole"))
    with pytest.raises(ConvergenceError, match="not relaxed in 3 steps"):
        relax(request(alloy()), Model(tmp_path), max_steps=3)
    assert not json.loads((tmp_path / "relax.json").read_text())["converged"]
    assert read_problem(tmp_path / "unfinished.toml") and not (tmp_path / "relaxed.toml").exists()
    (tmp_path / "geometries.wpar" / "step-003" / "point.json").write_text("{")
    assert relax(request(alloy()), model := Model(tmp_path)) == whole and model.solved[0] == "step-003"
    assert relax(request(alloy()), model := Model(tmp_path)) == whole and not model.solved
    tighter = relax(request(alloy(), accuracy=1e-11), model := Model(tmp_path))
    assert 1 < len(model.solved) < whole.steps and np.abs(tighter.forces_hartree_per_bohr).max() < 2e-7


def test_an_end_that_needs_a_larger_mesh_goes_on_with_it(tmp_path):
    class Shrinking(Model):
        def mesh_for(self, crystal):
            return (2, 2, 2) if crystal.measure > 85 else (3, 3, 3)

        def tension(self, mesh):
            return 1e-4 * (mesh[0] == 2)

    found = relax(request(bulk("Cu", a=3.8)), Shrinking(tmp_path))
    assert found.mesh == [3, 3, 3] and len(found.times_s) == found.steps + 2
    assert np.abs(with_emt(found.to_ase()).get_stress()).max() < 5e-3 * GPa


def test_the_folder_of_another_relaxation_is_refused_and_kept(tmp_path):
    relax(request(bulk("Cu", a=3.6)), Model(tmp_path))
    for source, options, cause in [
        (bulk("Cu", a=3.7), {}, "geometry"),
        (bulk("Cu", a=3.6), {"pressure": 1}, "pressure"),
    ]:
        with pytest.raises(InputError, match=f"holds another calculation: .*{cause} differs"):
            relax(request(source), Model(tmp_path), **options)
    assert (tmp_path / "relaxed.toml").exists()
    assert relax(request(bulk("Cu", a=3.7)), Model(tmp_path, fresh=True), fixed_cell=True).steps == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed_cell": True, "fixed_atoms": True}, "nothing to relax"),
        ({"pressure": 1.0}, "a slab has no volume"),
        ({"pressure": float("nan")}, "--pressure must lie between"),
        ({"hold": [3]}, "--hold must lie between 1 and 2"),
        ({"hold": ["a"]}, "--hold takes whole numbers"),
        ({"max_force": 0}, "--max-force must lie between"),
        ({"max_steps": 0}, "--max-steps must lie between"),
    ],
)
def test_unusable_options_are_refused_before_the_folder_is_made(tmp_path, options, words):
    with pytest.raises(InputError, match=words):
        relax(request(fcc111("Cu", (1, 1, 2))), Model(tmp_path / "out"), **options)
    assert not (tmp_path / "out").exists()
