"""CP2K's route to the infinite crystal: all-electron Hartree-Fock at Γ on a supercell, exchange truncated."""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import timed
from pyscf_job import build_cell

LIMIT_SECONDS = 1800
INPUT = """
&GLOBAL
  PROJECT crystal
  RUN_TYPE ENERGY
  PRINT_LEVEL LOW
&END GLOBAL
&FORCE_EVAL
  &DFT
    BASIS_SET_FILE_NAME basis
    POTENTIAL_FILE_NAME POTENTIAL
    &MGRID
      CUTOFF 280
    &END MGRID
    &QS
      METHOD GAPW
      EPS_DEFAULT 1e-12
    &END QS
    &SCF
      EPS_SCF 1e-4
      MAX_SCF 40
    &END SCF
    &XC
      &XC_FUNCTIONAL NONE
      &END XC_FUNCTIONAL
      &HF
        &SCREENING
          EPS_SCHWARZ 1e-7
        &END SCREENING
        &INTERACTION_POTENTIAL
          POTENTIAL_TYPE TRUNCATED
          CUTOFF_RADIUS {radius:.4f}
          T_C_G_DATA t_c_g.dat
        &END INTERACTION_POTENTIAL
        &MEMORY
          MAX_MEMORY 6000
          EPS_STORAGE_SCALING 0.1
        &END MEMORY
      &END HF
    &END XC
  &END DFT
  &SUBSYS
    &CELL
{rows}
    &END CELL
    &COORD
{atoms}
    &END COORD
{kinds}
  &END SUBSYS
&END FORCE_EVAL
"""


def basis_text(cell):
    lines = []
    for symbol, shells in cell._basis.items():
        lines += [f"{symbol} given", str(len(shells))]
        for angular, *primitives in shells:
            lines.append(f"{angular + 1} {angular} {angular} {len(primitives)} {len(primitives[0]) - 1}")
            lines += [" ".join(f"{number:.12g}" for number in primitive) for primitive in primitives]
    return "\n".join(lines) + "\n"


def input_text(cell, n):
    rows = np.array(cell.a)
    shifts = np.indices((n, n, n)).reshape(3, -1).T @ rows
    atoms = [(symbol, shift + xyz) for shift in shifts for symbol, xyz in cell.atom]
    heights = 1 / np.linalg.norm(np.linalg.inv(n * rows), axis=0)
    return INPUT.format(
        radius=0.499 * heights.min(),
        rows="\n".join(f"{name} {x} {y} {z}" for name, (x, y, z) in zip("ABC", n * rows, strict=True)),
        atoms="\n".join(f"{symbol} {x:.8f} {y:.8f} {z:.8f}" for symbol, (x, y, z) in atoms),
        kinds="\n".join(
            f"&KIND {symbol}\nBASIS_SET given\nPOTENTIAL ALL\n&END KIND" for symbol in cell._basis
        ),
    )


def run_cp2k(path, n):
    """The figures of an n×n×n supercell; the energy is None if the time ran out or the SCF failed."""
    program = shutil.which("cp2k.psmp") or shutil.which("cp2k") or sys.exit("apt-get install cp2k cp2k-data")
    cell = build_cell(path)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "basis").write_text(basis_text(cell))
        Path(folder, "input").write_text(input_text(cell, n))
        outcome = timed([program, "-i", "input"], limit=LIMIT_SECONDS, cwd=folder)
    if outcome is None:
        return {"energy_hartree": None, "seconds": LIMIT_SECONDS, "peak_mb": None}
    text, figures = outcome
    energy = float(re.findall(r"ENERGY\|.*?(\S+)$", text, re.MULTILINE)[-1]) / n**3
    return figures | {"energy_hartree": energy if "SCF run converged" in text else None}
