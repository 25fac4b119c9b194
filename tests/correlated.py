"""Inputs and independent values for the tests of correlation."""

import json

import numpy as np
from pyscf import scf
from running import ROOT

import wpar

REFERENCES = json.loads((ROOT / "tests" / "data" / "correlation" / "reference.json").read_text())
WATER = [["O", 0.0, 0.0, 0.0], ["H", 0.76, 0.59, 0.0], ["H", -0.74, 0.6, 0.1]]
# Three hydrogen molecules, close enough for a three-body term.
TRIMER = [["H", x, y, z] for x, y in ((0.0, 0.0), (2.0, 0.1), (0.9, 1.9)) for z in (0.0, 0.72 + 0.02 * x)]


def chain_input(folder, atoms, basis, length=16.0, more=""):
    """By default so long that a cell holds a free molecule."""
    path = folder / "chain.toml"
    path.write_text(
        f"[structure]\nlattice = [[0, 0, {length}]]\natoms = {json.dumps(atoms)}\n"
        f'[basis]\nname = "{basis}"\n{more}'
    )
    return path


def run_in(folder, source, **settings):
    wpar.run(source, out=folder / "out", verbose=False, **settings)
    return folder / "out"


def free_molecule(directory):
    """PySCF's Hartree-Fock, with exact integrals, for the contents of one cell."""
    return scf.RHF(wpar.load(directory).molecule(np.zeros((1, 3), int))).run(conv_tol=1e-11)
