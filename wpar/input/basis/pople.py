"""The shells that CRYSTAL has built in: Pople's STO-nG, 3-21G and 6-21G, from the Basis Set Exchange."""

from functools import cache

from wpar.errors import InputError
from wpar.input.basis.catalogue import exchange_element
from wpar.input.elements import SYMBOLS

Rows = list[list[float]]  # an exponent, then the s coefficient and any p coefficient

HEAVIEST = 18
# For 1s, 2sp and 3sp: an element, and the Slater exponent that its published shell is scaled to.
_SLATER = ((1, 1.24), (6, 1.72), (13, 1.70))


@cache
def _table(name: str, z: int) -> list[Rows]:
    """From the innermost shell outwards."""
    shells = exchange_element(name, z, None, "").get("electron_shells", ())
    found = [
        [list(map(float, row)) for row in zip(shell["exponents"], *shell["coefficients"], strict=True)]
        for shell in shells
    ]
    return sorted(found, key=lambda rows: -rows[0][0])


def slater_shell(z: int, level: int, primitives: int, scale: float) -> Rows:
    """Of STO-nG. `level` is 0 for 1s, 1 for 2sp and 2 for 3sp; a `scale` of 0 is the element's standard one.

    Every shell is one fit, scaled. The published tables are not used as they are, since STO-6G has
    sodium's shells for magnesium.
    """
    if not (0 < z <= HEAVIEST and 2 <= primitives <= 6 and level < len(_table("STO-3G", z))):
        raise InputError(f"wpar has no such STO-nG shell for {SYMBOLS[z]}; write out its exponents")
    model, slater = _SLATER[level]
    standard = _table("STO-3G", z)[level][0][0] / _table("STO-3G", model)[level][0][0]
    factor = (scale / slater) ** 2 if scale else standard
    return [[row[0] * factor, *row[1:]] for row in _table(f"STO-{primitives}G", model)[level]]


def split_valence_shell(z: int, columns: int, primitives: int, core: int, scale: float) -> Rows:
    """Of 3-21G or 6-21G, as the `core` shell's primitives say. Its size tells which shell is meant."""
    table = _table(f"{core}-21G", z) if 0 < z <= HEAVIEST and core in (3, 6) else []
    for rows in table:
        if (len(rows), len(rows[0]) - 1) == (primitives, columns):
            return [[row[0] * (scale or 1.0) ** 2, *row[1:]] for row in rows]
    raise InputError(f"wpar has no such shell of 3-21G or 6-21G for {SYMBOLS[z]}; write out its exponents")
