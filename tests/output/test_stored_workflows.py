"""The folders that the first release of the workflows wrote, without their checkpoints, keep opening."""

import shutil

import numpy as np
import pytest
from jobs import result_in
from running import ROOT

from wpar.cli.main import command

STORED = ROOT / "tests" / "data" / "workflows-1"


@pytest.mark.parametrize(
    ("name", "key"), [("relax", "lattice_angstrom"), ("phonons", "gamma_cm1"), ("elastic", "stiffness_nn")]
)
def test_a_finished_folder_gives_its_result_again_and_solves_nothing(tmp_path, name, key):
    out = shutil.copytree(STORED / name, tmp_path / name)
    (out / "geometries").rename(out / "geometries.wpar")  # a name that git ignores
    assert command([name, str(STORED / "chain.toml"), "--out", str(out), "--max-time", "0"]) == 0
    new, old = result_in(out, f"{name}.json"), result_in(STORED / name, f"{name}.json")
    assert new.keys() >= old.keys()
    np.testing.assert_allclose(new[key], old[key], atol=1e-2)
