"""PySCF's route to LiH's MP2 energy: density-fitted KRHF and KMP2 on growing meshes, with symmetry.

Usage: python pyscf_mp2_job.py INPUT.toml N [N ...] [--vectorised]. Prints one JSON line for each N×N×N mesh.
With --vectorised, NumPy sums the same integrals in place of KMP2's loop; that is for the reference energy.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.pbc import mp, scf
from pyscf_job import build_cell

# Even-tempered, since the pob sets have none: l, the number of exponents, the smallest, and their ratio.
FITTING = {
    "Li": [(0, 8, 0.2, 2.2), (1, 5, 0.25, 2.2), (2, 3, 0.29, 2.2), (3, 1, 0.4, 2.2)],
    "H": [(0, 6, 0.3, 2.3), (1, 4, 0.4, 2.2), (2, 3, 0.45, 2.0), (3, 1, 0.9, 2.2)],
}


def summed(field):
    method = mp.KMP2(field.to_khf(), frozen=1)
    method.max_memory, points = 8000, np.arange(method.nkpts)
    factors = np.array(mp.kmp2._init_mp_df_eris(method).tolist())[:, :, :, 0]  # one correlated band
    levels, total = np.array(method.mo_energy), 0.0
    gaps = levels[None, :, 2:] - levels[:, None, 1:2]
    for i, j in np.ndindex(method.nkpts, method.nkpts):
        b = method.khelper.kconserv[i, :, j]
        integrals = factors[i].swapaxes(1, 2) @ factors[j, b]
        amplitudes = integrals.conj() / (gaps[i, :, :, None] + gaps[j, b, None])
        total -= np.sum(amplitudes * (2 * integrals - integrals[b].swapaxes(1, 2))).real
    return total / len(points) ** 3


def correlation(cell, n, vectorised):
    start = time.process_time()
    kpts = cell.make_kpts([n] * 3, space_group_symmetry=True, time_reversal_symmetry=True)
    fitting = {symbol: gto.expand_etbs(series) for symbol, series in FITTING.items()}
    field = scf.KRHF(cell, kpts).density_fit(auxbasis=fitting)
    field.conv_tol = 1e-8
    field.kernel()
    if not field.converged:
        raise SystemExit(f"PySCF did not converge on {n}x{n}x{n}")
    middle = time.process_time()
    energy = summed(field) if vectorised else mp.KMP2(field, frozen=1).kernel(with_t2=False)[0]
    return {"mesh": n, "mp2_hartree": energy, "scf_s": middle - start, "mp2_s": time.process_time() - middle}


if __name__ == "__main__":
    crystal = build_cell(Path(sys.argv[1]))
    for divisions in filter(str.isdecimal, sys.argv[2:]):
        print(json.dumps(correlation(crystal, int(divisions), "--vectorised" in sys.argv)), flush=True)
