"""`wpar scan --mp2`."""

import pytest
from correlated import chain_input, run_in
from jobs import result_in

import wpar
from wpar.cli.main import command


def test_each_point_has_its_mp2_energy(tmp_path, capsys):
    path = chain_input(tmp_path, [["H", 0, 0, 0], ["H", 0, 0, 0.76]], "6-31g", 2.2)
    folder = tmp_path / "scan"
    words = ["scan", str(path), "--out", str(folder), "--scale", "0.94:1.06:5"]
    assert command([*words, "--mp2"]) == 0
    eos = result_in(folder, "eos.json")
    alone = wpar.mp2(run_in(tmp_path, path), verbose=False)
    assert eos["points"][2]["energy_hartree"] == pytest.approx(alone.energy_hartree, abs=5e-6)
    assert eos["residual_hartree"] < 1e-5
    assert eos["scale"] > eos["hartree_fock"]["scale"]  # correlation lengthens the bond

    (folder / "scale-0.970000" / "mp2.json").unlink()
    assert command(["collect", str(folder)]) == 0 and "no MP2 energy" in capsys.readouterr().out
    assert command(words) == 0
    assert result_in(folder, "eos.json") == eos["hartree_fock"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--mp2", "--set", "method.xc=pbe"], "Hartree-Fock"), (["--all-electron"], "--mp2")],
)
def test_bad_options_are_refused_before_any_work(tmp_path, capsys, options, cause):
    path = chain_input(tmp_path, [["He", 0, 0, 0]], "6-31g")
    assert command(["scan", str(path), "--out", str(tmp_path / "scan"), *options]) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "scan").exists()
