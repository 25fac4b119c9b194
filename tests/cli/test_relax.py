"""`wpar relax`, `phonons` and `elastic` with wpar's own forces. tests/workflows/ has their logic."""

import re
import time

import numpy as np
import pytest
from ase.data import atomic_masses
from inputs import saved
from jobs import result_in, tiny_input
from pyscf import gto, scf
from running import finish, kill, mpirun, run_cli, start
from scipy.optimize import minimize_scalar

import wpar
from wpar.cli.main import command
from wpar.input.reader import read_problem
from wpar.model.units import ANGSTROM_PER_BOHR

CHAIN = """\
[structure]
lattice = [[2.3, 0, 0]]
atoms = [["H", 0, 0, 0], ["H", 0.8, 0.25, 0]]
[basis]
name = "sto-3g"
"""


def passes(*arguments):
    assert command(list(map(str, arguments))) == 0


@pytest.mark.parametrize(
    ("pair", "length", "basis", "spin"),
    [(("F", "H"), 0.99, "3-21g", 0), (("N", "H"), 1.0, "sto-3g", 2), (("Cl", "H"), 1.25, "lanl2dz", 0)],
)
def test_a_dilute_chain_has_the_bond_and_the_spectrum_of_the_molecule(tmp_path, pair, length, basis, spin):
    def molecule(bond):
        ecp = {"Cl": basis} if "Cl" in pair else None
        atoms = list(zip(pair, [(0, 0, 0), (bond, 0, 0)], strict=True))
        return scf.UHF(gto.M(atom=atoms, basis=basis, ecp=ecp, spin=spin, verbose=0)).run(conv_tol=1e-12)

    path = saved(
        tmp_path,
        "in.toml",
        f'[structure]\nlattice = [[40, 0, 0]]\natoms = [["{pair[0]}", 0, 0, 0], ["H", {length}, 0, 0]]\n'
        f'moments = [{spin}, 0]\n[basis]\nname = "{basis}"\n[support]\nmesh = [1]\n',
    )
    passes("relax", path, "--fixed-cell", "--out", tmp_path / "relax")
    record = result_in(tmp_path / "relax", "relax.json")
    bond = record["atoms"][1][1] - record["atoms"][0][1]
    least = minimize_scalar(lambda r: molecule(r).e_tot, bracket=(bond - 0.01, bond + 0.01), tol=1e-5)
    assert record["converged"] and record["steps"] < 8 and bond == pytest.approx(least.x, abs=5e-4)

    found = wpar.phonons(tmp_path / "relax" / "relaxed.toml", displacement=0.005, verbose=False)
    three, step = [molecule(bond + d) for d in (-0.005, 0, 0.005)], 0.005 / ANGSTROM_PER_BOHR
    mass = 1 / sum(1 / atomic_masses[gto.charge(symbol)] for symbol in pair)
    curvature = np.diff([each.e_tot for each in three], 2)[0] / step**2
    charge = (three[2].dip_moment(unit="au", verbose=0) - three[0].dip_moment(unit="au", verbose=0))[0] / (
        2 * step
    )
    assert found.gamma_cm1[-1] == pytest.approx(219474.63 * np.sqrt(curvature / mass / 1822.8885), abs=1.5)
    assert found.infrared_km_per_mol[-1] == pytest.approx(974.88 * charge**2 / mass, rel=0.01, abs=0.05)
    assert found.labels[-1] == "A1" and found.relaxed


def test_the_stress_gives_the_lattice_and_the_bulk_modulus_that_the_energies_give(tmp_path):
    path = tiny_input(tmp_path, mesh=(4, 4, 4), accuracy=1e-6)
    found = wpar.relax(path, out=tmp_path / "relax", verbose=False)
    relaxed = tmp_path / "relax" / "relaxed.toml"
    passes("scan", relaxed, "--scale", "0.98:1.02:5", "--out", tmp_path / "scan")
    passes("elastic", relaxed, "--out", tmp_path / "elastic")
    curve, record = result_in(tmp_path / "scan", "eos.json"), result_in(tmp_path / "elastic", "elastic.json")
    assert curve["scale"] == pytest.approx(1, abs=3e-4) and record["relaxed"]
    assert curve["energy_hartree"] == pytest.approx(found.energy_hartree, abs=1e-6)
    assert record["moduli_gpa"]["bulk"] == pytest.approx(curve["bulk_modulus_gpa"], rel=3e-3)
    written = read_problem(relaxed, [f"structure.file={tmp_path / 'relax' / 'relaxed.gui'}"]).crystal
    assert written.measure == pytest.approx(found.problem.crystal.measure, rel=1e-8)


@pytest.mark.slow
def test_a_relaxation_that_is_killed_three_times_ends_at_the_same_structure(tmp_path):
    path, out = saved(tmp_path, "chain.toml", CHAIN), tmp_path / "out"
    whole = wpar.relax(path, fixed_cell=True, verbose=False)
    arguments = ["relax", path, "--fixed-cell", "--out", out]
    for ranks, awaited in (
        (1, "step-001/checkpoint.h5"),
        (2, "step-002/checkpoint.h5"),
        (1, "step-003/point.json"),
    ):
        process = start(["-m", "wpar", *arguments], ranks)
        end = time.monotonic() + 200
        while (
            not (out / "geometries.wpar" / awaited).exists()
            and process.poll() is None
            and time.monotonic() < end
        ):
            time.sleep(0.002)
        kill(process)
        assert finish(process).returncode == -9 and not (out / "relaxed.toml").exists()
    assert run_cli([*arguments, "--max-time", 0]).returncode == 75
    done = run_cli(arguments, ranks=3)
    assert done.returncode == 0, done.stderr
    record = result_in(out, "relax.json")
    assert record["steps"] == whole.steps == len(re.findall(r"(?m)^ +\d+ +-1\.\d{10} ", done.stdout))
    np.testing.assert_allclose(
        [row[1:] for row in record["atoms"]], [row[1:] for row in whole.atoms], atol=1e-4
    )
    assert record["energy_error_hartree"] < 1e-5 and len(list(out.glob("*/*/checkpoint.h5"))) == 1


def test_the_functions_give_one_answer_on_more_ranks_than_there_is_work_for(tmp_path):
    path = saved(tmp_path, "chain.toml", CHAIN)
    modes = wpar.phonons(path, supercell=[2], mesh=[2], verbose=False)
    stiffness = wpar.elastic(path, mesh=[2], verbose=False).stiffness_nn
    script = f"""
import numpy as np, wpar
modes = wpar.phonons({str(path)!r}, supercell=[2], mesh=[2])
np.testing.assert_allclose(modes.gamma_cm1[-1], {modes.gamma_cm1[-1]}, atol=0.1)
assert abs(modes.thermal["free_energy_hartree"][0] - {modes.thermal["free_energy_hartree"][0]}) < 1e-5
np.testing.assert_allclose(wpar.elastic({str(path)!r}, mesh=[2]).stiffness_nn, {stiffness}, rtol=1e-2)
"""
    mpirun(script, 3, cwd=tmp_path)
    assert list(tmp_path.iterdir()) == [path]
