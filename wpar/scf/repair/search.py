"""The least change of a basis that lifts s_min to a target: drop primitives, then bring back what fits."""

from wpar.input.structure.geometry import primitive
from wpar.machine.ranks import Ranks
from wpar.model.basis import Basis
from wpar.model.crystal import Crystal
from wpar.model.symmetry import snapped
from wpar.scf.repair.channels import (
    Channel,
    Choice,
    Shells,
    basis_of,
    channels_of,
    exponents_of,
    lowest_on_site,
    raised,
    recombined,
    shortened,
    without_repeats,
)
from wpar.scf.repair.overlaps import Overlaps

LEAST_ON_SITE = 2e-5  # of the overlap on one atom; below it, a shell counts as repeated
ON_SITE_SHARE = 0.2  # of that overlap, beyond which no loss of diffuse functions would lift s_min

Ladders = dict[Channel, list[Shells]]  # each channel as given, and after each primitive that it has lost


def _current(ladders: Ladders) -> dict[Channel, Shells]:
    return {channel: rungs[-1] for channel, rungs in ladders.items()}


def _drop(overlaps: Overlaps, ladders: Ladders, target: float) -> bool:
    """Extend the ladders until the target is met; false if no primitive is left to drop."""
    crystal = overlaps.crystal
    cores = {z: int((crystal.numbers - crystal.charges)[crystal.species == z].min()) for z, _ in ladders}
    while not overlaps.passes(choice := _current(ladders), target):
        options = {
            key: rest for key in choice if (rest := shortened(key, choice[key], cores[key[0]])) is not None
        }
        if not options:
            return False
        redundancy = overlaps.redundancy(choice)
        # A tight function that a neighbour's diffuse ones imitate looks as redundant as they do.
        # The rounding keeps the machine's arithmetic from deciding a tie.
        worst = max(options, key=lambda key: float(f"{redundancy[key] / exponents_of(choice[key])[0]:.3g}"))
        ladders[worst].append(options[worst])
    return True


def _restore(overlaps: Overlaps, ladders: Ladders, target: float) -> Choice:
    """The channels take turns, so that one does not use up the room of all; the tightest is first."""
    choice, lost = _current(ladders), {key: rungs[:-1] for key, rungs in ladders.items() if rungs[:-1]}
    while lost:
        order = sorted(lost, key=lambda key: -exponents_of(lost[key][-1])[0])
        steps = {key: raised(lost[key][-1], ladders[key][len(lost[key])]) for key in order}
        overlaps.prepare([choice, *(choice | {key: step} for key in steps for step in steps[key])])
        for turn in range(max(map(len, steps.values()))):
            for key in [key for key in order if key in lost and turn < len(steps[key])]:
                if overlaps.passes(trial := choice | {key: steps[key][turn]}, target):
                    choice = trial
                else:
                    del lost[key]
        lost = {key: rungs[:-1] for key, rungs in lost.items() if rungs[:-1]}
    return choice


def independent_basis(crystal: Crystal, basis: Basis, target: float, ranks: Ranks) -> Basis | None:
    """None if no basis reaches the target. Every cell of one crystal gets the same shells. Collective."""
    overlaps = Overlaps(ranks.on_root(lambda: snapped(primitive(crystal).compacted())), ranks)
    given = channels_of(basis)
    ladders = ranks.agreed({key: [recombined(without_repeats(given[key], LEAST_ON_SITE))] for key in given})
    target = min(target, *(ON_SITE_SHARE * lowest_on_site(rungs[0]) for rungs in ladders.values()))
    while _drop(overlaps, ladders, target):
        choice = _restore(overlaps, ladders, target)
        if overlaps.passes_elsewhere(choice, target):
            return ranks.agreed(basis_of(choice, basis.numbers, basis.name))
    return None
