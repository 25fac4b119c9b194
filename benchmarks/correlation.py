"""MP2 beside its Hartree-Fock run, along a growing polymer cell, and on several ranks.

Usage: python correlation.py [cases] [polymer] [ranks]. PySCF's side is pyscf_mp2_job.py.
"""

import json
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from harness import CASES, EXAMPLES, ROOT, print_table, timed

WPAR = [sys.executable, "-P", "-m", "wpar"]
ACCURACIES = {"lih-mp2": 1e-4, "hbn-mp2": 1e-4, "diamond-mp2": 1e-3}


def both(path, folder, accuracy, *settings):
    """The figures of the run and of its MP2, and mp2.json."""
    _, run = timed([*WPAR, "run", path, "--out", folder, *settings])
    _, mp2 = timed([*WPAR, "mp2", folder, "--accuracy", accuracy])
    return run, mp2, json.loads((Path(folder) / "mp2.json").read_text())


def cases(scratch):
    rows = []
    for name, accuracy in ACCURACIES.items():
        run, mp2, result = both(CASES / f"{name}.toml", scratch / name, accuracy)
        seconds = [run["cpu_seconds"], mp2["cpu_seconds"], mp2["cpu_seconds"] / run["cpu_seconds"]]
        rows.append(
            [name, f"{result['correlation_hartree']:.6f}", *np.round(seconds, 1), round(mp2["peak_mb"])]
        )
    print_table(["Case", "MP2 / hartree", "Hartree-Fock / s", "MP2 / s", "Ratio", "Peak / MB"], rows)


def polymer_input(path, units):
    """Polyacetylene with so many units in its cell, and its atoms displaced to remove the symmetry."""
    structure = tomllib.loads((EXAMPLES / "polyacetylene.toml").read_text())["structure"]
    step, random = np.array(structure["lattice"][0]), np.random.default_rng(0)
    atoms = [
        [symbol, *(xyz + n * step + 0.002 * random.normal(size=3)).tolist()]
        for n in range(units)
        for symbol, *xyz in structure["atoms"]
    ]
    lattice = [(units * step).tolist()]
    path.write_text(
        f'[structure]\nlattice = {lattice}\natoms = {json.dumps(atoms)}\n[basis]\nname = "3-21g"\n'
    )
    return path


def polymer(scratch):
    rows, first = [], None
    for units in (1, 10):
        path = polymer_input(scratch / "polymer.toml", units)
        _, mp2, result = both(path, scratch / f"polymer-{units}", 1e-4 * units)
        first = first or mp2["cpu_seconds"]
        power = f"{np.log(mp2['cpu_seconds'] / first) / np.log(units):.2f}" if units > 1 else ""
        energy = f"{result['correlation_hartree'] / units:.6f}"
        rows.append([units, energy, round(mp2["cpu_seconds"], 1), power, round(mp2["peak_mb"])])
    print_table(["Units", "MP2 per unit / hartree", "CPU / s", "Power", "Peak / MB"], rows)


def ranks(scratch):
    folder, rows = scratch / "ranks", []
    timed([*WPAR, "run", CASES / "lih-mp2.toml", "--out", folder, "--set", "scf.accuracy=1e-7"])
    for count in (1, 8):
        command = [ROOT / "benchmarks" / "rank-work", count, "mp2", folder, "--accuracy", 5e-6, "--fresh"]
        work = json.loads(timed(command, 2, cwd=ROOT)[0].splitlines()[-1])
        rows.append([count, work["busiest_s"], work["total_s"], work["largest_mb"]])
    print_table(["Ranks", "Busiest / s", "All / s", "Largest / MB"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for part in (cases, polymer, ranks):
            if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                part(Path(temporary))
