"""The ways in which the shells of one element and angular momentum, a channel, can be changed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wpar.input.basis.contractions import one_centre_overlap, orthogonalised, without_diffuse
from wpar.model.basis import Basis, Shell
from wpar.model.crystal import element_of
from wpar.model.subshells import needed_shells

Channel = tuple[int, int]  # species, angular momentum
Shells = tuple[Shell, ...]
Choice = Mapping[Channel, Shells]

TIGHTEST = 1.0  # bohr⁻²; a tighter primitive describes its own atom, whatever the neighbours are
CLOSEST_RATIO = 1.6  # of two exponents, below which the second adds little but dependence
LARGEST_RAISE = 4.0
RAISES = 4
NEARLY_PARALLEL = 5e-3  # the lowest overlap eigenvalue of contractions of the same primitives


def channels_of(basis: Basis) -> dict[Channel, Shells]:
    found: dict[Channel, Shells] = {}
    for z, shells in basis.shells.items():
        for shell in shells:
            found[z, shell.angular] = (*found.get((z, shell.angular), ()), shell)
    return found


def basis_of(choice: Choice, numbers: tuple[int, ...], name: str = "") -> Basis:
    shells = {z: tuple(one for key, own in choice.items() if key[0] == z for one in own) for z in numbers}
    return Basis(name, numbers, shells)


def exponents_of(shells: Shells) -> list[float]:
    """The distinct ones, rising."""
    return sorted({exponent for shell in shells for exponent in shell.exponents})


def lowest_on_site(shells: Shells) -> float:
    return float(np.linalg.eigvalsh(one_centre_overlap(shells))[0])


def without_repeats(shells: Shells, least: float) -> Shells:
    """Without the shells that the others of the same atom span already; of equals, the first stays."""
    while lowest_on_site(shells) < least:
        weights = np.abs(np.linalg.eigh(one_centre_overlap(shells))[1][:, 0])
        place = np.flatnonzero(weights > 0.9 * weights.max())[-1]
        shells = shells[:place] + shells[place + 1 :]
    return shells


def recombined(shells: Shells) -> Shells:
    """The same span, without nearly parallel contractions such as titanium's p shells in cc-pVDZ."""
    groups = [tuple(s for s in shells if s.exponents == own) for own in {s.exponents for s in shells}]
    better: dict[Shell, Shell] = {}
    for group in groups:
        if lowest_on_site(group) < NEARLY_PARALLEL:
            better.update(zip(group, orthogonalised(group), strict=True))
    return tuple(better.get(shell, shell) for shell in shells)


def shortened(channel: Channel, shells: Shells, core: int = 0) -> Shells | None:
    """Without the most diffuse primitive; None if the atom cannot spare it outside its `core`."""
    if not shells or (smallest := exponents_of(shells)[0]) > TIGHTEST:
        return None
    z, angular = channel
    rest = without_diffuse(shells, float(np.nextafter(smallest, np.inf)))
    # An element that has only ghosts, or only one outer electron, still keeps a function.
    needed = max(needed_shells(element_of(z), angular, core), angular == 0)
    return rest if len(rest) >= min(needed, len(shells)) else None


def raised(shells: Shells, rest: Shells) -> list[Shells]:
    """The steps from `rest` back to `shells`: the dropped primitive returns with a falling exponent."""
    smallest, *others = exponents_of(shells)
    top = min([LARGEST_RAISE * smallest, *(exponent / CLOSEST_RATIO for exponent in others)])
    steps = np.geomspace(top, smallest, RAISES + 1)[:-1] if top > 1.1 * smallest else ()
    exponents = [*dict.fromkeys(float(f"{step:.3g}") for step in steps), smallest]
    if len(rest) < len(shells):
        # The primitive is a function of its own, so the contractions span as much without it.
        return [(*rest, Shell(shells[0].angular, (exponent,), (1.0,))) for exponent in exponents]
    return [
        tuple(
            replace(shell, exponents=tuple(exponent if a == smallest else a for a in shell.exponents))
            for shell in shells
        )
        for exponent in exponents
    ]
