"""Whether basis.min_exponent removes far more than the crystal calls for."""

from dataclasses import replace

from wpar.errors import InputError
from wpar.input.basis.contractions import without_diffuse
from wpar.input.structure.geometry import primitive
from wpar.machine.ranks import Ranks
from wpar.model.basis import Basis
from wpar.model.problem import Problem
from wpar.model.symmetry import snapped
from wpar.scf.system import System

FAR_BELOW = 1.5  # the cut-off over an exponent that could stay
MANY = 0.1  # of the functions that could stay


def needless_cut(problem: Problem, ranks: Ranks | None = None) -> Basis | None:
    """The basis that the run would have without the cut-off, if that is a much better one. Collective."""
    if problem.cutoff is None:
        return None
    exponent, whole = problem.cutoff.exponent, problem.cutoff.whole
    cell = (ranks or Ranks()).on_root(lambda: snapped(primitive(problem.crystal).compacted()))
    uncut = Problem(
        cell,
        replace(whole, numbers=tuple(map(int, cell.species))),
        replace(problem.settings, mesh=(1,) * cell.dimension, shells=None),
    )
    try:
        possible = replace(System.of(uncut, ranks).problem.basis, numbers=whole.numbers)
    except InputError:  # then the cut-off is what makes the run possible
        return None
    cut = replace(possible, shells={z: without_diffuse(own, exponent) for z, own in possible.shells.items()})
    needless = FAR_BELOW * possible.smallest_exponent < exponent or cut.size < (1 - MANY) * possible.size
    return possible if needless else None
