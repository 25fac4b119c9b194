"""The keywords that change a deck's geometry once it is there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wpar.errors import InputError
from wpar.input import limits
from wpar.input.deck.cell import Cell, Doubt, Recipe, Step, new_atoms
from wpar.input.deck.cuts import recentred, slab_cut, supercell, without_translations
from wpar.input.deck.geometry import Sites, conventional_number, read_sites
from wpar.input.records import Record, Records
from wpar.input.structure.orbits import Operations, expanded
from wpar.machine.arrays import Array
from wpar.model.lattice import padded
from wpar.model.units import ANGSTROM_PER_BOHR

Edit = Callable[[Cell, Doubt], Cell]


@dataclass(frozen=True)
class Manner:
    """What earlier keywords have set for the edits that follow."""

    units: str = "ANGSTROM"
    keep_symmetry: bool = False
    shifting: bool = True  # SUPERCEL may move the origin

    def cartesian(self, cell: Cell, coordinates: Array) -> Array:
        if self.units == "FRACTION":
            return coordinates @ (padded(cell.lattice) + np.diag(np.arange(3) >= len(cell.lattice)))
        return coordinates * (ANGSTROM_PER_BOHR if self.units == "BOHR" else 1.0)

    def operations(self, cell: Cell) -> Operations:
        """Those by which an edit is repeated."""
        if self.keep_symmetry and cell.operations is None:
            raise InputError("KEEPSYMM holds, but it is not known which operators CRYSTAL keeps in this cell")
        return (self.keep_symmetry and cell.operations) or Operations.none()

    def targets(self, cell: Cell, doubt: Doubt, labels: list[int]) -> list[Array]:
        """For each label, the atom that each of those operations takes it to."""
        doubt.depend()
        repeated = replace(cell, operations=self.operations(cell))
        return [repeated.images(atom) for atom in cell.labelled(labels)]


_MANNERS = {
    **{units: {"units": units} for units in ("ANGSTROM", "BOHR", "FRACTION")},
    "KEEPSYMM": {"keep_symmetry": True},
    "BREAKSYM": {"keep_symmetry": False},
    "NOSHIFT": {"shifting": False},
}


def _changed(cell: Cell, atoms: Array, touched: Array, tags: Array) -> Cell:
    """With other atoms, and the symmetry that is left by a change of these kinds at these points."""
    if not np.abs(atoms["position"]).max(initial=0) <= limits.COORDINATE_ANGSTROM:
        raise InputError("the coordinates are out of range")
    limits.enforce(len(atoms), limits.ATOMS, "atoms")
    return replace(cell.keeping(touched, tags), atoms=atoms, small=None)


def assigned(cell: Cell, doubt: Doubt, manner: Manner, name: str, values: list[tuple[int, float]]) -> Cell:
    """With one field of the labelled atoms set."""
    atoms = cell.atoms.copy()
    for targets, (_, value) in zip(
        manner.targets(cell, doubt, [label for label, _ in values]), values, strict=True
    ):
        atoms[name][targets] = value
    touched = atoms[atoms[name] != cell.atoms[name]]
    return replace(_changed(cell, atoms, touched["position"], touched[name]), small=cell.small)


def _removed(cell: Cell, doubt: Doubt, manner: Manner, labels: list[int]) -> Cell:
    gone = np.unique(np.concatenate(manner.targets(cell, doubt, labels)))
    if len(gone) == len(cell.atoms):
        raise InputError("no atom is left")
    return _changed(cell, np.delete(cell.atoms, gone), cell.atoms["position"][gone], np.zeros(len(gone)))


def _displaced(cell: Cell, doubt: Doubt, manner: Manner, labels: list[int], moves: Array) -> Cell:
    steps, rotations = np.zeros((len(cell.atoms), 3)), manner.operations(cell).rotations
    for targets, move in zip(manner.targets(cell, doubt, labels), manner.cartesian(cell, moves), strict=True):
        earlier = steps[targets]
        steps[targets] = rotations @ move
        if np.abs(steps[targets] - rotations @ move).max() > 1e-5:
            raise InputError("KEEPSYMM holds, but a displacement breaks the symmetry of its atom's site")
        if earlier.any() and (not manner.keep_symmetry or np.abs(earlier - steps[targets]).max() > 1e-5):
            raise InputError(f"atom {targets[0] + 1} is displaced twice")
    atoms, moving = cell.atoms.copy(), steps.any(axis=1)
    atoms["position"] += steps
    touched = np.vstack([cell.atoms["position"][moving], atoms["position"][moving]])
    return _changed(cell, atoms, touched, np.repeat([0, 1], moving.sum()))


def _inserted(cell: Cell, doubt: Doubt, manner: Manner, sites: Sites) -> Cell:
    doubt.depend()
    points = manner.cartesian(cell, sites.coordinates)
    sources, positions = expanded(cell.lattice, manner.operations(cell), points, sites.codes, sites.places)
    new = new_atoms(np.array(sites.codes)[sources], positions, np.array(sites.places)[sources])
    return _changed(cell, np.concatenate([cell.atoms, new]), positions, new["code"])


def _flagged(cell: Cell, doubt: Doubt, flags: list[tuple[int, int]]) -> Cell:
    doubt.depend()
    atoms, tags = cell.labelled([label for label, _ in flags]), np.array([flag for _, flag in flags])
    return cell.keeping(cell.atoms["position"][atoms[tags != 0]], tags[tags != 0])


def read_labels(records: Records) -> list[int]:
    return records.integers(records.count("the number of atoms", limits.ATOMS), "the atoms' labels")


def read_pairs(records: Records, second: str) -> list[tuple[int, int]]:
    count = records.count("the number of atoms", limits.ATOMS)
    numbers = records.integers(2 * count, f"each atom's label and {second}")
    return list(zip(numbers[::2], numbers[1::2], strict=True))


class Editor:
    """Reads edits, and adds them to the recipe."""

    def __init__(self, records: Records, recipe: Recipe, dimension: int) -> None:
        self.records, self.recipe, self.dimension, self.manner = records, recipe, dimension, Manner()

    def read(self, keyword: str, record: Record) -> bool:
        """Whether the keyword is one of the geometry's."""
        if keyword in _MANNERS:
            self.manner = replace(self.manner, **_MANNERS[keyword])  # type: ignore[arg-type]
        elif edit := self._of_cell(keyword) or self._of_atoms(keyword):
            self.recipe.steps.append(Step(record, edit))
        else:
            return False
        return True

    def _of_cell(self, keyword: str) -> Edit | None:
        records, size = self.records, self.dimension
        if keyword in ("SUPERCEL", "SUPERCON", "SCELPHONO"):
            matrix = np.reshape(records.numbers(size**2, "the expansion matrix"), (size, size))
            return partial(supercell, matrix=matrix, keyword=keyword, shifting=self.manner.shifting)
        if keyword in ("SLABCUT", "SLAB"):
            indices = records.integers(3, "the Miller indices h, k and l")
            if not 0 < max(map(abs, indices)) < 100:
                raise records.last.error("expected the Miller indices h, k and l")
            top, count = records.integers(2, wanted := "the top layer and the number of layers")
            if min(top, count) < 1:
                raise records.last.error(f"expected {wanted}")
            self.dimension = 2
            return partial(slab_cut, indices=indices, top=top, count=count)
        return {
            "SYMMREMO": lambda cell, _: replace(cell, operations=Operations.none()),
            "TRASREMO": without_translations,
            "ORIGIN": recentred,
            "ATOMORDE": lambda cell, doubt: replace(
                cell, atoms=cell.atoms[doubt.order(len(cell.atoms))], small=None
            ),
        }.get(keyword)

    def _of_atoms(self, keyword: str) -> Edit | None:
        records, manner = self.records, self.manner
        if keyword == "ATOMREMO":
            return partial(_removed, manner=manner, labels=read_labels(records))
        if keyword == "ATOMINSE":
            return partial(_inserted, manner=manner, sites=read_sites(records))
        if keyword == "MODISYMM":
            return partial(_flagged, flags=read_pairs(records, "flag"))
        if keyword == "ATOMSUBS":
            pairs = read_pairs(records, "new atomic number")
            codes = [(label, float(conventional_number(records.last, code))) for label, code in pairs]
            return partial(assigned, manner=manner, name="code", values=codes)
        if keyword == "ATOMDISP":
            count, wanted = records.count("the number of atoms", limits.ATOMS), "a label and a displacement"
            rows = np.array([records.row(4, wanted) for _ in range(count)])
            labels = records.last.whole(rows[:, 0].tolist(), wanted)
            return partial(_displaced, manner=manner, labels=labels, moves=rows[:, 1:])
        return None
