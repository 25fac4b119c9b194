"""Supercells and slabs, with their atoms in the order of CRYSTAL's labels."""

import itertools
from dataclasses import replace

import numpy as np

from wpar.errors import InputError
from wpar.input import limits
from wpar.input.deck.cell import Cell, Doubt
from wpar.input.structure.geometry import check_lattice
from wpar.input.structure.orbits import Operations, is_lattice_vector, wrapped
from wpar.machine.arrays import Array
from wpar.model.lattice import nearest_images, padded, reduction
from wpar.model.units import ANGSTROM_PER_BOHR

LAYER_ANGSTROM = (1e-4, 1e-5, 1e-3)  # heights that differ by less make one layer; CRYSTAL's is among these


def _conventional(cell: Cell) -> Array:
    if cell.conventional is None:
        raise InputError("the conventional cell of a centred lattice from EXTERNAL is not known")
    return cell.conventional


def _best_shift(lattice: Array, operations: Operations, doubt: Doubt) -> Array | None:
    """After which the fewest operators have a translation; None if they are not in 24ths of the lattice."""
    if not is_lattice_vector(lattice, 24 * operations.translations).all():
        return None
    inverse, grid = np.linalg.pinv(lattice), np.indices((24,) * len(lattice)).reshape(len(lattice), -1).T
    still = np.zeros(len(grid), np.int64)
    for rotation, translation in zip(operations.rotations, operations.translations, strict=True):
        turned = grid @ np.rint(lattice @ rotation.T @ inverse).astype(np.int64)
        still += ~((np.rint(24 * translation @ inverse).astype(np.int64) + grid - turned) % 24).any(axis=1)
    return (
        doubt.pick(list(grid[still == still.max()][: 1 if still[0] == still.max() else None])) @ lattice / 24
    )


def recentred(cell: Cell, doubt: Doubt) -> Cell:
    """With the origin where CRYSTAL moves it."""
    if cell.operations is not None:
        if is_lattice_vector(cell.lattice, cell.operations.translations).all():
            return cell
        if (shift := _best_shift(cell.lattice, cell.operations, doubt)) is not None:
            return cell.moved(shift)
    return replace(cell.moved(doubt.shift(cell.lattice)), operations=None)


def without_translations(cell: Cell, doubt: Doubt, shifting: bool = True) -> Cell:
    """With only the operators that leave the origin in place."""
    cell = recentred(cell, doubt) if shifting else cell
    held = cell.operations
    return replace(cell, operations=held and held.only(is_lattice_vector(cell.lattice, held.translations)))


def _translations(matrix: Array, count: int) -> Array:
    """One for each small cell in the supercell, as CRYSTAL counts: along the last vector first."""
    adjugate = np.rint(count * np.linalg.inv(matrix)).astype(np.int64)
    cells = np.zeros((1, len(matrix)), np.int64)
    for step in np.eye(len(matrix), dtype=np.int64)[::-1]:
        seen = {tuple(key) for key in cells @ adjugate % count}
        period = next(n for n in itertools.count(1) if tuple(n * step @ adjugate % count) in seen)
        cells = np.vstack([cells + n * step for n in range(period)])
    return cells


def _first_copies(cell: Cell, doubt: Doubt) -> Array:
    """CRYSTAL starts from an image next to the origin; its outputs show each of these kinds."""
    found, inverse = [], np.linalg.pinv(cell.lattice)
    for given in cell.atoms["position"]:
        inside = wrapped(cell.lattice, given)
        steps = [(0, 1) if fraction < -0.5 + 1e-6 else (0,) for fraction in inside @ inverse]
        options = [inside + np.array(step) @ cell.lattice for step in itertools.product(*steps)]
        options += [given, *(given + nearest_images(cell.lattice, given[None])[1] @ padded(cell.lattice))]
        found.append(
            doubt.pick(list({(option.round(6) + 0.0).tobytes(): option for option in options}.values()))
        )
    return np.array(found)


def supercell(cell: Cell, doubt: Doubt, matrix: Array, keyword: str, shifting: bool) -> Cell:
    """The rows of `matrix` are the new vectors, in terms of the conventional ones for SUPERCON."""
    if np.any(matrix != matrix[0, 0] * np.eye(len(matrix))) or keyword == "SUPERCON":
        doubt.depend()
    if keyword == "SUPERCON":
        matrix = matrix @ _conventional(cell) @ np.linalg.pinv(cell.lattice)
    if np.abs(matrix - np.rint(matrix)).max() > 1e-3 or np.abs(matrix).max() > limits.ATOMS:
        raise InputError("the new vectors are not vectors of the lattice")
    matrix = np.rint(matrix)
    if not (count := abs(round(np.linalg.det(matrix)))):
        raise InputError("the new vectors are linearly dependent")
    limits.enforce(count * len(cell.atoms), limits.ATOMS, "atoms")
    check_lattice((lattice := matrix @ cell.lattice) / ANGSTROM_PER_BOHR)
    cell, size = without_translations(cell, doubt, shifting), len(cell.atoms)
    atoms = cell.atoms.repeat(count)
    copies = _first_copies(cell, doubt)[:, None] + _translations(matrix, count) @ cell.lattice
    atoms["position"], atoms["parent"] = (
        wrapped(lattice, copies.reshape(-1, 3)),
        np.arange(size).repeat(count),
    )
    operations = None
    if cell.operations is not None:
        rotations = cell.operations.rotations[cell.operations.keep(lattice)]
        operations = Operations(rotations, np.zeros((len(rotations), 3)))
    if keyword != "SCELPHONO":
        return Cell(lattice, atoms, operations, lattice)
    for atom in range(1, size):  # the small cell comes first
        atoms[[atom, atom * count]] = atoms[[atom * count, atom]]
    return Cell(lattice, atoms, operations, lattice, cell.lattice)


def _plane(lattice: Array, normal: Array) -> tuple[Array, Array]:
    """Two short lattice vectors in the plane, and one that leads to the next such plane."""
    indices, rows = np.rint(12 * lattice @ normal).astype(np.int64), lattice.copy()
    while np.count_nonzero(indices) > 1:  # Euclid's algorithm
        pivot, other = sorted(np.flatnonzero(indices), key=lambda row: abs(indices[row]))[:2]
        times = indices[other] // indices[pivot]
        indices[other] -= times * indices[pivot]
        rows[other] -= times * rows[pivot]
    plane = rows[indices == 0]
    return reduction(plane) @ plane, rows[indices != 0][0] * np.sign(indices.sum())


def _surface_cell(plane: Array, up: Array, doubt: Doubt) -> tuple[Array, Array]:
    """The two shortest vectors, and the frame, which has the first along x."""
    steps = np.array([step for step in itertools.product((1, 0, -1), repeat=2) if any(step)])
    area, (first, second) = np.linalg.norm(np.cross(*plane)), np.sort(np.linalg.norm(plane, axis=1))
    pairs = [
        np.array([a, b])
        for a, b in itertools.permutations(steps @ plane, 2)
        if np.allclose([np.linalg.norm(a), np.linalg.norm(b), np.cross(a, b) @ up], [first, second, area])
    ]
    pair = doubt.pick(sorted(pairs, key=lambda rows: round(rows[0] @ rows[1], 6)))
    x = pair[0] / first
    if abs(pair[0] @ pair[1]) > 1e-6:  # on hexagonal axes, at least, the second may lie along y instead
        x = doubt.pick([x, np.cross(pair[1] / second, up)])
    return pair, np.array([x, np.cross(up, x), up])


def _layers(cell: Cell, up: Array, step: Array, tolerance: float) -> list[Array]:
    """The atoms of one repeat above the origin, in layers from the top."""
    atoms = cell.atoms.copy()
    atoms["position"] -= np.outer(np.floor((atoms["position"] @ up + tolerance) / (step @ up)), step)
    heights = atoms["position"] @ up
    order = np.argsort(-heights)
    breaks = np.flatnonzero(-np.diff(heights[order]) > tolerance) + 1
    return [atoms[np.sort(members)] for members in np.split(order, breaks)]


def _slab_operations(bulk: Operations, up: Array, step: Array, middle: float) -> Operations:
    """Those that leave the slab in its place."""
    signs = bulk.rotations @ up @ up
    repeats = ((1 - signs) * middle - bulk.translations @ up) / (step @ up)
    kept = (np.abs(signs) > 1 - 1e-6) & (np.abs(repeats - np.rint(repeats)) < 1e-4)
    return Operations(bulk.rotations, bulk.translations + np.outer(np.rint(repeats), step)).only(kept)


def slab_cut(cell: Cell, doubt: Doubt, indices: list[int], top: int, count: int) -> Cell:
    """`count` layers of atoms, from layer `top` downwards, parallel to a plane of the conventional cell."""
    if len(cell.lattice) != 3:
        raise InputError("only a crystal can be cut")
    # CRYSTAL's z may point either way: it is -(110) in an output for rutile.
    normal = np.linalg.inv(_conventional(cell)) @ indices * doubt.pick([1, -1], shape=True)
    up = normal / np.linalg.norm(normal)
    plane, step = _plane(cell.lattice, normal)
    check_lattice(plane / ANGSTROM_PER_BOHR)
    layers, chosen = _layers(cell, up, step, doubt.pick(LAYER_ANGSTROM)), []
    if top > len(layers):
        raise InputError(f"there is no layer {top}; these planes repeat after {len(layers)}")
    for repeat, index in (divmod(place, len(layers)) for place in range(top - 1, top - 1 + count)):
        chosen.append(layers[index].copy())
        chosen[-1]["position"] -= repeat * step
        limits.enforce(sum(map(len, chosen)), limits.ATOMS, "atoms")
    atoms, (plane, frame) = np.concatenate(chosen), _surface_cell(plane, up, doubt)
    middle = (atoms["position"][[0, -1]] @ up).mean()
    operations = cell.operations and _slab_operations(cell.operations, up, step, middle).turned(frame)
    lattice = plane @ frame.T * [1, 1, 0]
    atoms["position"] = wrapped(lattice, atoms["position"] @ frame.T)
    slab = Cell(lattice, atoms, operations, lattice).moved(np.array([0, 0, -middle]))
    if operations is None or operations.rotations[:, 2, 2].min() > 0:  # nothing fixes the height
        slab = slab.moved(doubt.shift(np.eye(3)[2:]))
    return doubt.pick([slab, recentred(slab, doubt)])
