"""From ATOMSPIN and SPINLOCK to the atoms' starting moments."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from ase.data import ground_state_magnetic_moments

from wpar.errors import InputError
from wpar.input.deck.cell import Cell, Doubt, Step
from wpar.input.deck.edits import Editor, read_pairs
from wpar.input.deck.keywords import Fates
from wpar.input.elements import SYMBOLS
from wpar.input.records import Record
from wpar.input.structure.moments import check_moments, spread
from wpar.input.text import located
from wpar.machine.arrays import Array
from wpar.model.crystal import Crystal

OFTEN_MAGNETIC = [*range(23, 30), *range(43, 47), *range(58, 71), *range(75, 79), *range(91, 99)]


def _signed(cell: Cell, doubt: Doubt, signs: list[tuple[int, int]]) -> Cell:
    """CRYSTAL's density has the cell's symmetry, so equivalent atoms have one spin."""
    doubt.depend()
    atoms = cell.atoms.copy()
    for atom, (label, sign) in zip(cell.labelled([label for label, _ in signs]), signs, strict=True):
        images = cell.images(atom)
        if sign and np.any(atoms["spin"][images] == -sign):
            raise InputError(
                f"atom {label} is equivalent to one with the opposite spin; tell them apart with MODISYMM"
            )
        atoms["spin"][images] = sign or atoms["spin"][images]
    return replace(cell, atoms=atoms)


def _with_sum(moments: Array, total: int) -> Array:
    """The side that is too small for this sum grows, or the only side is scaled."""
    if abs(lacking := total - moments.sum()) < 1e-9:
        return moments
    side = moments * (lacking if moments.min() < 0 < moments.max() else total) > 0
    if not side.any():
        raise InputError("the atoms of ATOMSPIN cannot have this spin between them")
    return np.where(side, moments * (total - moments[~side].sum()) / moments[side].sum(), moments)


@dataclass
class Spin:
    atoms: Record | None = None
    lock: Record | None = None
    total: int = 0

    def read(self, editor: Editor, keyword: str, record: Record) -> bool:
        """Whether the keyword is one of the two."""
        records = editor.records
        if keyword == "ATOMSPIN":
            self.atoms, signs = record, read_pairs(records, "spin")
            if any(abs(sign) > 1 for _, sign in signs):
                raise records.last.error("a spin of ATOMSPIN is 1, 0 or -1")
            editor.recipe.steps.append(Step(record, partial(_signed, signs=signs)))
        elif keyword == "SPINLOCK":
            total, cycles = records.integers(2, "the cell's spin and a number of cycles")
            self.lock, self.total = (record, total) if cycles else (None, 0)
        return keyword in ("ATOMSPIN", "SPINLOCK")

    def moments(
        self, fates: Fates, start: Record | None, crystal: Crystal, signs: Array, unpaired: Array
    ) -> Array:
        """`start` is the record that opens the shells; `unpaired` is from each atom's configuration."""
        if start is None:
            for record in filter(None, (self.atoms, self.lock if self.total else None)):
                raise record.error("this needs UHF, or SPIN in the DFT block")
            return np.zeros(len(signs))
        for keyword in ("GUESSP", "GUESSF"):
            if keyword in fates.replaced and not signs.any():
                raise fates.replaced[keyword].error(
                    "wpar cannot read the spins of an earlier run; give ATOMSPIN, or remove this keyword"
                )
        sizes = np.where(
            unpaired > 0, unpaired, np.nan_to_num(ground_state_magnetic_moments[crystal.numbers])
        )
        for z in set(crystal.numbers[signs != 0].tolist()):
            sizes[crystal.numbers == z] = sizes[(crystal.numbers == z) & (signs != 0)].max()
        moments = signs * np.minimum(np.maximum(sizes, 1), crystal.charges)
        if self.lock is None:
            balanced = not np.bincount(crystal.numbers, moments).round(6).any()
            if not balanced or crystal.electrons % 2:
                raise (self.atoms or start).error(
                    "CRYSTAL finds the cell's spin in its cycles, but wpar must be told it; add SPINLOCK"
                )
        else:
            with located(self.lock.where):
                moments = _with_sum(moments, self.total) if moments.any() else spread(self.total, crystal)
                if (crystal.electrons - self.total) % 2:
                    raise InputError(f"a cell with {crystal.electrons} electrons cannot have this spin")
                check_moments(replace(crystal, moments=moments))
            fates.remarks.append(f"SPINLOCK's spin of {self.total} holds in all cycles")
        if not moments.any():
            for z in crystal.numbers[np.isin(crystal.numbers, OFTEN_MAGNETIC) & ~crystal.ghosts]:
                raise start.error(
                    f"CRYSTAL may give {SYMBOLS[z]} a spin by itself, which wpar cannot foresee; "
                    "add ATOMSPIN, or remove this keyword for closed shells"
                )
            fates.remarks.append(f"with {start.keyword} but no atom's spin, the shells stay closed")
        return moments
