"""How time and memory grow with the cell: rattled LiH, a rattled polymer, and a molecular crystal."""

import argparse
import math
import tomllib
from functools import partial

from ase import Atoms
from ase.build import bulk
from harness import EXAMPLES, RECORDS, print_table, repeated, run_wpar, spread

RATTLE_ANGSTROM = {"lih": 0.05, "polyacetylene": 0.01}


def _input(name, atoms, basis, accuracy):
    atoms.rattle(RATTLE_ANGSTROM[name], seed=1)
    RECORDS.mkdir(exist_ok=True)
    path = RECORDS / f"{name}-{len(atoms)}.toml"
    sites = [[atom.symbol, *atom.position.tolist()] for atom in atoms]
    path.write_text(
        f"[structure]\nlattice = {atoms.cell.array[atoms.pbc].tolist()}\natoms = {sites}\n"
        f"[basis]\n{basis}\n[scf]\naccuracy = {accuracy:g}\n"
    )
    return path


def lithium_hydride(n, accuracy):
    """The input for n³ formula units, each with the given accuracy."""
    atoms = bulk("LiH", "rocksalt", a=4.084).repeat(n)
    return _input("lih", atoms, "name = 'sto-3g'\nmin_exponent = 0.1", accuracy * n**3)


def polyacetylene(n, accuracy):
    case = tomllib.loads((EXAMPLES / "polyacetylene.toml").read_text())["structure"]
    symbols, positions = zip(*((symbol, xyz) for symbol, *xyz in case["atoms"]), strict=True)
    atoms = Atoms(symbols, positions, cell=case["lattice"][0], pbc=(1, 0, 0)).repeat((n, 1, 1))
    return _input("polyacetylene", atoms, "name = '3-21g'", accuracy * n)


def series(name, paths, repeats):
    runs = [repeated(partial(run_wpar, path), repeats) for path in paths]
    rows, sizes = [], [len(run["input"]["atomic_numbers"]) for run in runs]
    for size, run in zip(sizes, runs, strict=True):
        growth = math.log(size / sizes[0])
        powers = [
            f"{math.log(run[k] / runs[0][k]) / growth:.2f}" if growth else "" for k in ("seconds", "peak_mb")
        ]
        mesh = "×".join(map(str, run["mesh"]))
        rows.append([name, size, len(run["wannier"]), mesh, spread(run), f"{run['peak_mb']:.0f}", *powers])
    stages = sorted(runs[-1]["timings_s"].items(), key=lambda item: -item[1])
    print(f"{name}, {sizes[-1]} atoms, {runs[-1]['energy_hartree']:.6f} hartree; seconds:", end=" ")
    print(", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages[:8]), flush=True)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--accuracy", type=float, default=1e-4, help="hartree per formula unit")
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 3, 4], help="LiH cells along each row")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    run_wpar(EXAMPLES / "mgo.toml")  # so that the kernels are compiled
    rows = series("LiH", [lithium_hydride(n, args.accuracy) for n in args.sizes], args.repeats)
    rows += series("Polyacetylene", [polyacetylene(n, args.accuracy) for n in (1, 10)], args.repeats)
    rows += series("Urea", [EXAMPLES / "urea.toml"], 1)
    print_table(
        ["Crystal", "Atoms", "K", "Mesh", "Time / s", "Peak / MB", "Power, time", "Power, memory"], rows
    )


if __name__ == "__main__":
    main()
