"""PySCF's route to the infinite crystal: density-fitted SCF on 3³ and 4³, extrapolated in 1/N.

Usage: python pyscf_job.py INPUT.toml [XC]. Prints one JSON line.
"""

import json
import sys
import tomllib
from pathlib import Path

from pyscf import gto
from pyscf.dft import libxc
from pyscf.pbc import dft, scf
from pyscf.pbc.gto import Cell


def build_cell(path):
    case = tomllib.loads(path.read_text())
    atoms = [(symbol, xyz) for symbol, *xyz in case["structure"]["atoms"]]
    basis = case["basis"].get("name")
    if basis is None:
        file = str(path.parent / case["basis"]["file"])
        basis = {symbol: element_from_file(file, symbol) for symbol, _ in atoms}
    cell = Cell(a=case["structure"]["lattice"], atom=atoms, basis=basis, verbose=0)
    return cell.build(space_group_symmetry=True, symmorphic=False, max_memory=8000)


def element_from_file(file, symbol):
    lines, wanted = [], False
    for line in Path(file).read_text().splitlines():
        if line[:1].isalpha():
            wanted = line.split()[0] == symbol
        if wanted:
            lines.append(line)
    return gto.basis.parse("\n".join(lines))


def energy(cell, n, xc):
    kpts = cell.make_kpts([n] * 3, space_group_symmetry=True, time_reversal_symmetry=True)
    method = scf.KRHF(cell, kpts) if xc == "hf" else dft.KRKS(cell, kpts, xc=xc)
    method = method.density_fit()
    method.conv_tol = 1e-7
    value = method.kernel()
    if not method.converged:
        raise SystemExit(f"PySCF did not converge on {n}x{n}x{n}")
    return value


def main():
    cell = build_cell(Path(sys.argv[1]))
    xc = sys.argv[2] if len(sys.argv) > 2 else "hf"
    coarse, fine = energy(cell, 3, xc), energy(cell, 4, xc)
    # Only exact exchange has a 1/N error; a semi-local energy is best taken from the finer mesh.
    exact_exchange = xc == "hf" or libxc.is_hybrid_xc(xc)
    limit = (64 * fine - 27 * coarse) / 37 if exact_exchange else fine
    print(json.dumps({"energy_hartree": limit, "meshes": [coarse, fine]}))


if __name__ == "__main__":
    main()
