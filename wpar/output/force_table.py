"""The forces and the strain derivative, as the log shows them."""

import numpy as np

from wpar.input.elements import SYMBOLS
from wpar.model.crystal import Crystal
from wpar.model.units import GPA_PER_AU

Rows = tuple[tuple[float, ...], ...]


def _heading(text: str, error: float | None) -> list[str]:
    return ["", text + ("" if error is None else f", with an estimated error of {error:.1e}")]


def _numbers(row: tuple[float, ...]) -> str:
    return "".join(f"{round(x, 8) + 0.0:14.8f}" for x in row)


def force_table(
    crystal: Crystal, forces: Rows, forces_error: float | None, strain: Rows, strain_error: float | None
) -> list[str]:
    lines = _heading("Forces in hartree/bohr", forces_error)
    for atom, (z, ghost, row) in enumerate(zip(crystal.numbers, crystal.ghosts, forces, strict=True), 1):
        lines.append(f"{atom:4d} {'ghost-' * int(ghost) + SYMBOLS[z]:<8}{_numbers(row)}")
    lines += _heading("Strain derivative in hartree", strain_error)
    lines += [f"{axis:>4}{'':9}{_numbers(row)}" for axis, row in zip("xyz", strain, strict=True)]
    if crystal.dimension == 3:
        pressure = -np.trace(strain) / (3 * crystal.measure) * GPA_PER_AU
        lines.append(f"That is a pressure of {round(pressure, 4) + 0.0:.4f} GPa.")
    return lines
