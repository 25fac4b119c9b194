"""The workflows follow a deck's choices, and a flag beats them."""

import numpy as np
import pytest
from inputs import saved
from model_surface import Model

from wpar.cli.main import command
from wpar.input.reader import read_problem
from wpar.workflows.elastic import elastic
from wpar.workflows.phonons import phonons
from wpar.workflows.relax import relax
from wpar.workflows.request import Request


def deck(folder, words):
    """A made-up alloy in the wurtzite structure."""
    geometry = "Alloy\nCRYSTAL\n0 0 0\n186\n3.7 6.3\n2\n"
    geometry += "13 0.333333333 0.666666667 0\n28 0.333333333 0.666666667 0.39\n"
    return saved(
        folder, "in.d12", geometry + words.replace(", ", "\n") + "\nBASISSET\nSTO-3G\nSHRINK\n2 2\nEND\n"
    )


@pytest.mark.parametrize(
    ("words", "flags", "changes"),
    [
        ("FULLOPTG", {}, (True, True, True)),
        ("ATOMONLY", {}, (True, False, False)),
        ("ATOMONLY", {"fixed_cell": False}, (True, True, True)),
        ("CELLONLY", {}, (False, True, True)),
        ("CVOLOPT", {}, (True, True, False)),
    ],
)
def test_a_relaxation_frees_what_the_deck_frees(tmp_path, words, flags, changes):
    request = Request.read("relax", deck(tmp_path, f"OPTGEOM, {words}, END"))
    relax(request, Model(tmp_path), **flags)
    both = request.problem.crystal, read_problem(tmp_path / "relaxed.toml").crystal
    old, new = ((np.diff(c.positions, axis=0) @ np.linalg.inv(c.lattice), c.lattice, c.measure) for c in both)
    old, new = ((np.exp(2j * np.pi * fractions), *rest) for fractions, *rest in (old, new))
    assert tuple(not np.allclose(a, b, rtol=0, atol=1e-6) for a, b in zip(old, new, strict=True)) == changes


def test_the_pressure_and_the_clamped_atoms_of_elastcon(tmp_path):
    request = Request.read("elastic", deck(tmp_path, "ELASTCON, PRESSURE, 4, CLAMPION, END"))
    found = elastic(request, Model(tmp_path))
    assert (
        found.clamped
        and found.relaxed
        and '"pressure_gpa": 4.0' in (tmp_path / "relax" / "relax.json").read_text()
    )


def test_the_supercell_and_the_dielectric_constant_of_freqcalc(tmp_path):
    path = deck(tmp_path, "SCELPHONO, 2 0 0, 0 1 0, 0 0 1, FREQCALC, INTENS, DIELISO, 3.0, END")
    found = phonons(Request.read("phonons", path), Model(tmp_path))
    assert len(found.gamma_cm1) == 12 and found.supercell == [[2, 0, 0], [0, 1, 0], [0, 0, 1]]
    assert found.gamma_lo_cm1["z"][-1] > 1 and sum(found.gamma_lo_cm1["z"]) > sum(found.gamma_cm1) + 1


def test_an_option_of_a_relaxation_needs_one(tmp_path, capsys):
    assert command(["phonons", str(deck(tmp_path, "FREQCALC, END")), "--fixed-cell"]) == 2
    assert "--fixed-cell goes with --relax" in capsys.readouterr().err
