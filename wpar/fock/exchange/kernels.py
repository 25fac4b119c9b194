"""Listing the quartets (ij|kl) that matter to exchange, and contracting them with the density.

The four couplings of a quartet are ik, il, jk and jl, numbered 0 to 3.
"""

import numpy as np

from wpar.arrays import Array
from wpar.fock.distributions import Distributions
from wpar.fock.eri.evaluate import Interaction, Quartets
from wpar.fock.exchange.couplings import Lookup, Walk
from wpar.fock.shells import ShellTable
from wpar.fock.simd import load, splat, store, width
from wpar.jit import inlined, kernel


@inlined
def _attenuation(square: float, spread: float, extent: float, interaction: Interaction) -> float:
    """An estimate of a quartet over its Schwarz bound, at the squared distance of the two charges."""
    factor = np.sqrt(2 * spread / (spread + max(square, spread)))
    at_infinity = abs(interaction.full + interaction.long_range)
    if interaction.long_range == 0.0:
        return factor * at_infinity
    gap = max(np.sqrt(square) - extent, 0.0)
    return factor * (
        at_infinity + abs(interaction.long_range) * np.exp(-gap * gap / (spread + interaction.omega**-2))
    )


@kernel
def select(
    pairs: tuple[Distributions, Array, Array, Array],
    shells: ShellTable,
    lookup: Lookup,
    walk: Walk,
    interaction: Interaction,
    threshold: float,
    only_new: bool,
    bras: Array,
    weights: Array,
    task: int,
    out: Quartets,
) -> tuple[int, int]:
    """The quartets whose estimate times the largest coupled bound on D exceeds `threshold`.

    They are found by walking down each coupling's bounds, and each is taken from its largest
    coupling. `pairs` holds the table, the shells, the lattice vectors and the multiplicities.
    """
    table, ends, translations, multiplicity = pairs
    classes, count, codes = len(table.classes.order), len(shells.kind), lookup.table.shape[2]
    links, bounds = lookup.table.ravel(), lookup.bounds
    atoms = len(shells.first) - 1
    ceiling = abs(interaction.full + interaction.long_range) + abs(interaction.long_range)
    strongest = ceiling * walk.bound.max()
    base, local, entry = np.empty(4, np.int64), np.empty(4, np.int64), np.empty(4, np.int64)
    written, n = 0, 0
    for current in range(task, len(bras) * classes):
        bra, kind = bras[current // classes], current % classes
        for rank in range(table.class_first[kind], table.class_first[kind + 1]):
            ket = table.ranked[rank]
            schwarz = table.bound[bra] * table.bound[ket] / threshold
            if schwarz * strongest <= 1.0:
                break
            weight = weights[table.link[ket]] * 0.25 * multiplicity[bra] * multiplicity[ket]
            if weight == 0.0:
                continue
            spread, extent = (
                1 / table.widest[bra] + 1 / table.widest[ket],
                table.extent[bra] + table.extent[ket],
            )
            prepared = False
            for coupling in range(4):
                left, right = coupling // 2, coupling % 2
                couple = ends[bra, left] * count + ends[ket, right]
                step = walk.first[couple]
                if step == walk.first[couple + 1] or schwarz * ceiling * walk.bound[step] <= 1.0:
                    continue
                if not prepared:
                    prepared = True
                    for other in range(4):
                        i, k = ends[bra, other // 2], ends[ket, other % 2]
                        a, b = shells.atom[i], shells.atom[k]
                        base[other] = (a * atoms + b) * codes + lookup.middle
                        base[other] += (
                            other % 2 * lookup.pair_codes[ket] - other // 2 * lookup.pair_codes[bra]
                        )
                        local[other] = (
                            (i - shells.first[a]) * (shells.first[b + 1] - shells.first[b])
                            + k
                            - shells.first[b]
                        )
                back = left * lookup.pair_codes[bra] - right * lookup.pair_codes[ket]
                sx = (
                    table.origin[ket, 0]
                    - table.origin[bra, 0]
                    + left * translations[bra, 0]
                    - right * translations[ket, 0]
                )
                sy = (
                    table.origin[ket, 1]
                    - table.origin[bra, 1]
                    + left * translations[bra, 1]
                    - right * translations[ket, 1]
                )
                sz = (
                    table.origin[ket, 2]
                    - table.origin[bra, 2]
                    + left * translations[bra, 2]
                    - right * translations[ket, 2]
                )
                cx = sx + table.centre[ket, 0] - table.centre[bra, 0]
                cy = sy + table.centre[ket, 1] - table.centre[bra, 1]
                cz = sz + table.centre[ket, 2] - table.centre[bra, 2]
                for step in range(np.uint64(walk.first[couple]), np.uint64(walk.first[couple + 1])):
                    bound = walk.bound[step]
                    if schwarz * ceiling * bound <= 1.0:
                        break
                    x, y, z = walk.translation[step, 0], walk.translation[step, 1], walk.translation[step, 2]
                    factor = _attenuation(
                        (cx + x) ** 2 + (cy + y) ** 2 + (cz + z) ** 2, spread, extent, interaction
                    )
                    if schwarz * factor * bound <= 1.0:
                        continue
                    code, rejected = walk.code[step] + back, False
                    for other in range(4):
                        entry[other] = links[np.uint64(base[other] + code)] + local[other]
                        now, before = bounds[np.uint64(entry[other]), 0], bounds[np.uint64(entry[other]), 1]
                        rejected |= (now > bound) | ((now == bound) & (other < coupling))
                        rejected |= only_new & (schwarz * factor * before > 1.0)
                    if rejected:
                        continue
                    if n == len(out.ket):
                        return written, current
                    for other in range(4):
                        if lookup.place[entry[other]] == 0:
                            lookup.place[entry[other]] = lookup.used[0]
                            rows = table.classes.sizes[table.kind[bra], other // 2]
                            lookup.used[0] += rows * table.classes.sizes[kind, other % 2]
                        out.places[n, other] = lookup.place[entry[other]]
                    out.shift[n, 0], out.shift[n, 1], out.shift[n, 2] = sx + x, sy + y, sz + z
                    out.ket[n], out.weight[n], out.reach[n] = ket, weight, factor * bound / threshold
                    n += 1
        if n > out.first[written]:
            out.bra[written], out.first[written + 1] = bra, n
            written += 1
    return written, len(bras) * classes


@kernel
def contract(
    sizes: Array, places: Array, values: Array, density: Array, exchange: Array, d: Array, k: Array
) -> None:
    """K_ik += (ij|kl) D_jl and likewise for the other couplings; `d` and `k` are scratch packs."""
    lanes, row = np.uint64(width(values)), 0
    flat_d, flat_k = d.ravel(), k.ravel()
    for chunk in range(len(sizes)):
        ni, nj = np.int64(sizes[chunk, 0]), np.int64(sizes[chunk, 1])
        nk, nl = np.int64(sizes[chunk, 2]), np.int64(sizes[chunk, 3])
        il, jk, jl = ni * nk, ni * (nk + nl), ni * (nk + nl) + nj * nk
        starts = (0, il, jk, jl, jl + nj * nl)
        for coupling in range(4):
            first = np.uint64(starts[coupling])
            for e in range(np.uint64(starts[coupling + 1] - starts[coupling])):
                for lane in range(lanes):
                    flat_d[(first + e) * lanes + lane] = density[places[chunk, coupling, lane] + e]
        for e in range(starts[4]):
            store(k, e, 0.0)
        for i in range(ni):
            for j in range(nj):
                for m in range(nk):
                    d_ik, d_jk = load(d, i * nk + m), load(d, jk + j * nk + m)
                    k_ik, k_jk = splat(k, 0.0), splat(k, 0.0)
                    for n in range(nl):
                        value = load(values, row + n)
                        k_ik += value * load(d, jl + j * nl + n)
                        k_jk += value * load(d, il + i * nl + n)
                        store(k, il + i * nl + n, load(k, il + i * nl + n) + value * d_jk)
                        store(k, jl + j * nl + n, load(k, jl + j * nl + n) + value * d_ik)
                    store(k, i * nk + m, load(k, i * nk + m) + k_ik)
                    store(k, jk + j * nk + m, load(k, jk + j * nk + m) + k_jk)
                    row += nl
        for coupling in range(4):
            first = np.uint64(starts[coupling])
            for e in range(np.uint64(starts[coupling + 1] - starts[coupling])):
                for lane in range(lanes):
                    exchange[places[chunk, coupling, lane] + e] += flat_k[(first + e) * lanes + lane]
