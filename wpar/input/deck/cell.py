"""The cell as a deck builds it step by step, and the test of whether a step can mean only one thing.

Some of CRYSTAL's habits are not known for certain, such as the order of some groups' operators, from
which the atoms' labels follow. Each is a choice that `Doubt` makes. The steps are repeated with other
choices, and a deck is accepted only if they all give the same structure.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from wpar.errors import InputError
from wpar.input.records import Record
from wpar.input.structure.orbits import Operations, coincide
from wpar.input.text import located
from wpar.machine.arrays import Array
from wpar.model.lattice import nearest_image, padded, reduction

TRIALS = 24
Option = TypeVar("Option")

ATOM = np.dtype(
    [
        ("code", np.int64),  # the conventional atomic number
        ("position", float, 3),
        ("place", np.int64),  # the line that gave the atom
        ("ghost", bool),
        ("spin", np.int64),
        ("electrons", float),  # by CHEMOD; negative: those of its basis set
        ("free", bool),  # in FRAGMENT
        ("parent", np.int64),  # the atom of the cell before SCELPHONO
    ]
)


def new_atoms(codes: Array, positions: Array, places: Array) -> Array:
    atoms = np.zeros(len(codes), ATOM)
    atoms["code"], atoms["position"], atoms["place"], atoms["electrons"] = codes, positions, places, -1
    return atoms


@dataclass(frozen=True, eq=False)
class Cell:
    """In ångström and in CRYSTAL's frame, with the atoms in the order of their labels."""

    lattice: Array
    atoms: Array
    operations: Operations | None  # those that CRYSTAL holds at this point, if that is known
    conventional: Array | None
    small: Array | None = None  # the lattice before SCELPHONO, while no atom has moved since

    def moved(self, shift: Array) -> "Cell":
        atoms = self.atoms.copy()
        atoms["position"] += shift
        return replace(self, atoms=atoms, operations=self.operations and self.operations.moved(shift))

    def labelled(self, labels: Sequence[int]) -> Array:
        for label in labels:
            if not 1 <= label <= len(self.atoms):
                raise InputError(f"there is no atom {label}; the cell has {len(self.atoms)}")
        return np.array(labels, np.int64) - 1

    def images(self, atom: int) -> Array:
        """The atom that each operation takes this one to."""
        points = (self.operations or Operations.none()).images(self.atoms["position"][atom])
        return coincide(self.lattice, points, self.atoms["position"]).argmax(axis=1)

    def keeping(self, points: Array, tags: Array) -> "Cell":
        """With only the operations that take each of these points to one with the same tag."""
        if self.operations is None:
            return self
        kept = np.ones(len(self.operations.rotations), bool)
        for point, tag in zip(points, tags, strict=True):
            images = self.operations.images(point)[kept]
            kept[kept] = coincide(self.lattice, images, points[tags == tag], 1e-4).any(axis=1)
        return replace(self, operations=self.operations.only(kept))


@dataclass
class Doubt:
    """Without a generator it always takes the first option, which is the likeliest."""

    generator: random.Random | None = None
    of_labels: bool = False  # a choice has been made that shows only if labels or coordinates are used
    matters: bool = False

    def pick(self, options: Sequence[Option], *, shape: bool = False) -> Option:
        """With `shape`, the choice may change the structure by itself."""
        if len(options) > 1:
            self.of_labels, self.matters = True, self.matters or shape
        return self.generator.choice(options) if self.generator else options[0]

    def order(self, count: int, known: int = 0) -> Array:
        """Of so many things, of which the first `known` are in their places."""
        rest = list(range(known, count))
        self.of_labels |= len(rest) > 1
        if self.generator:
            self.generator.shuffle(rest)
        return np.array([*range(known), *rest], np.int64)

    def shift(self, rows: Array) -> Array:
        """Of the origin, along these vectors."""
        self.of_labels = True
        return np.array([self.generator.random() if self.generator else 0.0 for _ in rows]) @ rows

    def depend(self) -> None:
        """Called by a step that uses labels, Cartesian coordinates or the choice of lattice vectors."""
        self.matters |= self.of_labels


@dataclass(frozen=True)
class Step:
    record: Record
    apply: Callable[[Cell, Doubt], Cell]


@dataclass(frozen=True)
class Recipe:
    """`unknown` says what is in doubt if the start itself can mean several structures."""

    record: Record
    start: Callable[[Doubt], Cell]
    unknown: str = ""
    steps: list[Step] = field(default_factory=list)

    def _cells(self, doubt: Doubt) -> Iterator[Cell]:
        yield (cell := self.start(doubt))
        for step in self.steps:
            with located(step.record.where):
                cell = step.apply(cell, doubt)
            yield cell

    def _trial(self, seed: int) -> list[Cell]:
        """As far as it gets."""
        cells = []
        try:
            for cell in self._cells(Doubt(random.Random(seed))):
                cells.append(cell)
        except InputError:
            pass
        return cells

    def build(self) -> Cell:
        cells = list(self._cells(doubt := Doubt()))
        expected = _fingerprint(cells[-1]) if doubt.matters else np.zeros(0)
        for others in map(self._trial, range(TRIALS * doubt.matters)):
            if len(others) < len(cells) or not _agree(expected, others[-1]):
                pairs = zip(cells, others, strict=False)
                raise self._refusal(
                    next((n for n, (a, b) in enumerate(pairs) if not _agree(_fingerprint(a), b)), len(others))
                )
        return cells[-1]

    def _refusal(self, stage: int) -> InputError:
        advice = "Give the geometry that CRYSTAL writes with EXTPRT, by EXTERNAL"
        if not stage:
            return self.record.error(f"{self.unknown} is not known for certain, and matters here. {advice}")
        return self.steps[stage - 1].record.error(
            "the result depends on how CRYSTAL numbers the atoms, or places the origin and the axes, in this "
            f"cell, which is not known for certain. {advice}"
        )


def _fingerprint(cell: Cell) -> Array:
    """The same for cells that differ only by a rigid motion and the order of their atoms."""
    atoms, rows = cell.atoms, padded(cell.lattice)
    kinds = atoms["code"] + 0.31 * atoms["ghost"] + 0.17 * atoms["spin"] + 0.07 * atoms["free"]
    weights, sums = 2 + np.sin(12.9898 * kinds), []
    for position in atoms["position"]:
        vectors = atoms["position"] - position
        sums.append(weights @ np.linalg.norm(vectors + nearest_image(cell.lattice, vectors) @ rows, axis=1))
    lengths = np.linalg.norm(reduction(cell.lattice) @ cell.lattice, axis=1)
    return np.concatenate([np.sort(lengths), np.sort(weights * (1 + np.array(sums)))])


def _agree(expected: Array, cell: Cell) -> bool:
    found = _fingerprint(cell)
    return found.shape == expected.shape and bool(np.abs(found - expected).max() < 1e-5)
