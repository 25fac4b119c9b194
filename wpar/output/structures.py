"""A structure as an input, and in the formats of other programs."""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io.cif import write_cif
from ase.io.extxyz import write_extxyz

from wpar.input.document import Values
from wpar.input.elements import SYMBOLS
from wpar.input.equivalent import equivalent_input
from wpar.model.crystal import Crystal
from wpar.model.problem import Problem
from wpar.model.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from wpar.output.log import printable
from wpar.output.points import Point


def symbols_of(crystal: Crystal) -> list[str]:
    return [
        "ghost-" * int(ghost) + SYMBOLS[z] for z, ghost in zip(crystal.numbers, crystal.ghosts, strict=True)
    ]


def in_angstrom(rows: Any) -> list[list[float]]:
    return ((rows * ANGSTROM_PER_BOHR).round(10) + 0.0).tolist()


def atom_rows(crystal: Crystal) -> list[list[Any]]:
    """As `structure.atoms` has them, in Cartesian ångström."""
    return [
        [symbol, *row]
        for symbol, row in zip(symbols_of(crystal), in_angstrom(crystal.positions), strict=True)
    ]


def ase_atoms(crystal: Crystal) -> Atoms:
    """Without the ghosts, which ASE would take for atoms."""
    real = crystal.only(np.flatnonzero(~crystal.ghosts))
    return Atoms(
        real.numbers,
        real.positions * ANGSTROM_PER_BOHR,
        magmoms=real.moments if real.moments.any() else None,
        cell=real.rows * ANGSTROM_PER_BOHR,
        pbc=np.arange(3) < real.dimension,
    )


def extxyz_text(frames: Sequence[Atoms]) -> str:
    text = io.StringIO()
    write_extxyz(text, frames)
    return text.getvalue()


def cif_text(crystal: Crystal) -> bytes:
    atoms, text = ase_atoms(crystal), io.BytesIO()
    # A CIF's axes are right-handed: left-handed ones would turn the crystal into its mirror image.
    atoms.set_cell(atoms.cell.array * atoms.cell.handedness)
    write_cif(text, atoms)
    return text.getvalue()


def trajectory_text(points: Sequence[Point]) -> str:
    """With energies, forces and a crystal's stress, in ASE's units."""
    frames = []
    for point in points:
        crystal, per_angstrom = point.problem.crystal, EV_PER_HARTREE / ANGSTROM_PER_BOHR
        frames.append(atoms := ase_atoms(crystal))
        results = {"forces": -point.derivatives.gradient[~crystal.ghosts] * per_angstrom}
        if crystal.dimension == 3:
            stress = point.derivatives.strain * EV_PER_HARTREE / atoms.get_volume()
            results["stress"] = stress.flat[[0, 4, 8, 5, 2, 1]]
        atoms.calc = SinglePointCalculator(atoms, energy=point.energy * EV_PER_HARTREE, **results)
    return extxyz_text(frames)


def _toml(value: Any) -> str:
    if isinstance(value, list) and isinstance(value[0], list):
        return "".join(["[\n", *(f"  {json.dumps(row)},\n" for row in value), "]"])
    return json.dumps(printable(value) if isinstance(value, str) else value, ensure_ascii=False)


def input_text(problem: Problem, keys: Values | None) -> str:
    """An input that needs no other file, and has this very basis: with the user's `keys` if they give it."""
    crystal = problem.crystal
    if keys is None or problem.repair is not None or crystal.variants.any():
        return equivalent_input(problem)
    kept = {key: value for key, value in keys.items() if not key.startswith("structure.")}
    if any(isinstance(value, Path) for value in kept.values()):
        return equivalent_input(problem)
    values = {"structure.lattice": in_angstrom(crystal.lattice), "structure.atoms": atom_rows(crystal)}
    if crystal.moments.any():
        values["structure.moments"] = crystal.moments.tolist()
    if problem.settings.mesh is not None:
        kept["support.mesh"] = problem.settings.mesh  # structure.dimension may have shortened it
    sections: dict[str, list[str]] = {"": []}
    for key, value in (values | kept).items():
        section, _, word = key.rpartition(".")
        sections.setdefault(section, ["", f"[{section}]"]).append(f"{word} = {_toml(value)}")
    return "\n".join(line for lines in sections.values() for line in lines).lstrip() + "\n"
