"""The commands on a CRYSTAL deck."""

import re

import pytest
from decks import ROCK_SALT, deck
from inputs import assert_same
from jobs import result_in
from running import run_cli

import wpar
from wpar.cli.main import command
from wpar.input.reader import read_problem

# Hydrogen molecules so far apart that PySCF's molecule is the reference. Each centre has its own basis.
CHAIN = "POLYMER / 1 / 15 / 3 / 1 0 0 0 / 101 0 0.74 0 / 0 0 0.37 0.4 / OPTGEOM / ATOMONLY / END"
SETS = """END / 1 1 / 1 0 3 1. 0. / 101 2 / 0 0 1 1. 1. / 0.3 1. / 0 2 1 0. 1. / 0.9 1. / 0 1 / 0 0 1 0. 1. \
/ 0.8 1. / 99 0 / END"""


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_deck_with_two_bases_runs_to_the_molecules_energy_and_forces(ranks, tmp_path):
    from pyscf import gto, scf

    atoms = "H 0 0 0; H1 0 0.74 0; ghost-H2 0 0.37 0.4"
    basis = {"H": "sto-3g", "H1": [[0, [0.3, 1]], [1, [0.9, 1]]], "ghost-H2": [[0, [0.8, 1]]]}
    molecule = scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()
    done = run_cli(["run", deck(tmp_path, CHAIN, SETS, "GRADCAL", name="INPUT")], ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "replaced by scf.accuracy: SHRINK" in done.stdout and "for OPTGEOM, run `wpar relax" in done.stdout
    record = result_in(tmp_path / "INPUT.wpar")
    assert (
        record["energy_hartree"] == pytest.approx(molecule.e_tot, abs=2e-5) and record["format_version"] == 3
    )
    for force, gradient in zip(record["forces_hartree_per_bohr"], molecule.Gradients().kernel(), strict=True):
        assert force == pytest.approx(-gradient, abs=1e-4)
    assert wpar.load(tmp_path / "INPUT.wpar").molecule([[0, 0, 0]]).nao == 6


def test_two_bases_of_an_element_with_a_potential(tmp_path):
    from pyscf import dft, gto

    geometry = "POLYMER / 1 / 70 / 2 / 211 0 0 0 / 311 0 3 0"
    sets = (
        "END / 211 1 / HAYWLC / 0 1 1 1. 1. / 0.1 1. 1. / 311 1 / HAYWLC / 0 0 1 1. 1. / 0.12 1. / 99 0 / END"
    )
    basis = {"Na": [[0, [0.1, 1]], [1, [0.1, 1]]], "Na1": [[0, [0.12, 1]]]}
    molecule = gto.M(atom="Na 0 0 0; Na1 0 3 0", basis=basis, ecp="lanl2dz", verbose=0)
    result = wpar.run(
        deck(tmp_path, geometry, sets, "DFT / SVWN / END"), verbose=False, localize="edmiston-ruedenberg"
    )
    assert result.energy_hartree == pytest.approx(dft.RKS(molecule, xc="svwn").kernel(), abs=3e-5)


def test_init_writes_the_equivalent_input(tmp_path):
    path = deck(tmp_path, CHAIN, SETS, "DFT / B3LYP-D3 / END")
    assert command(["init", str(path), "--out", str(tmp_path / "a.toml")]) == 0
    expected = read_problem(path)
    path.unlink()
    assert_same(read_problem(tmp_path / "a.toml"), expected, 1e-11)
    assert "`wpar relax FILE --fixed-cell`" in (tmp_path / "a.toml").read_text()


def test_check_tells_how_many_nodes_the_next_meshes_need(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "600")
    assert command(["check", str(deck(tmp_path, f"{ROCK_SALT} / SUPERCON / 2 0 0 / 0 2 0 / 0 0 1"))]) == 0
    assert re.search(r"If the mesh grows(.|\n)*nodes needed: [2-9]", capsys.readouterr().out)


def test_a_scan_takes_the_range_of_the_decks_equation_of_state(tmp_path):
    path = deck(tmp_path, "CRYSTAL / 0 0 0 / 225 / 4 / 1 / 2 0 0 0 / EOS / RANGE / 0.729 1.331 2 / END")
    assert (
        command(["scan", str(path), "--out", str(tmp_path / "scan"), "--set", "support.mesh=[1, 1, 1]"]) == 0
    )
    assert result_in(tmp_path / "scan", "scan.json")["scales"] == [0.9, 1.1]
