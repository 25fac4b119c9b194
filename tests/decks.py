"""Helpers for the tests of CRYSTAL's decks. In their texts, a slash between spaces ends a line."""

from pathlib import Path

import numpy as np
from inputs import saved

from wpar.input.deck.reader import read_deck
from wpar.model.lattice import cells_within

DECKS = Path(__file__).parent / "data" / "decks"
ROCK_SALT = "CRYSTAL / 0 0 0 / 225 / 4.2 / 2 / 12 0 0 0 / 8 0.5 0.5 0.5"
MINIMAL = "BASISSET / STO-3G"


def deck(folder, geometry=ROCK_SALT, basis=MINIMAL, scf="", name="a.d12"):
    parts = ["A title", geometry, basis, scf, "SHRINK / 4 4 / END / "]
    return saved(folder, name, " / ".join(filter(None, parts)).replace(" / ", "\n"))


def cell_of(path):
    """The lattice, the atomic numbers and the positions in ångström, in the order of the labels."""
    values = read_deck(path).values
    numbers, positions, *_ = zip(*values["structure.atoms"], strict=True)
    return np.array(values["structure.lattice"]), np.array(numbers), np.array(positions)


def separations(lattice, first, second):
    """Between points, up to lattice vectors."""
    vectors = np.asarray(first, float) - np.asarray(second, float)
    return np.linalg.norm(vectors - np.rint(vectors @ np.linalg.pinv(lattice)) @ lattice, axis=-1)


def neighbourhoods(crystal, count=30):
    """For each atom, its number and the distances to the nearest others; in no particular frame or order."""
    images = (crystal.positions + (cells_within(crystal.lattice, 40) @ crystal.rows)[:, None]).reshape(-1, 3)
    distances = np.sort(np.linalg.norm(images - crystal.positions[:, None], axis=2))[:, :count]
    return np.array(
        sorted(
            np.column_stack([crystal.numbers, distances]).tolist(), key=lambda row: np.round(row, 4).tolist()
        )
    )
