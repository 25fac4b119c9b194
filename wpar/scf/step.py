"""One geometry of a workflow: its energy and derivatives, and no work that these do not need."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from wpar.errors import Stopped
from wpar.fock.derivatives import Derivatives
from wpar.fock.hamiltonian import Hamiltonian, Thresholds
from wpar.machine.arrays import Array
from wpar.machine.monitor import Monitor
from wpar.machine.ranks import Ranks
from wpar.model.problem import Problem
from wpar.scf.cycle import Build
from wpar.scf.driver import grow
from wpar.scf.equations import Equations
from wpar.scf.finish import checked_gap, concluded
from wpar.scf.gauge import wannier_channels
from wpar.scf.projectors import Guess
from wpar.scf.state import State
from wpar.scf.system import System
from wpar.scf.workbench import Workbench

AMPLE_GAP = 0.1  # hartree; a mesh that has met the accuracy hides no such dip between its points


@dataclass(frozen=True)
class Surface:
    """What a first step has chosen and later ones keep, so that the energy is smooth. All plain numbers."""

    mesh: tuple[int, ...]
    threshold: float  # of the exchange sum, from which the others follow
    energy_error: float | None  # as estimated at the first geometry; none of them on a mesh that was given
    force_error: float | None
    strain_error: float | None
    grids: tuple[int, ...] = ()  # the levels of the integration grids


@dataclass(frozen=True, eq=False)
class Step:
    """All but `state` is the same on every rank."""

    problem: Problem  # with the basis in use
    energy: float
    dispersion: float  # this part of it
    derivatives: Derivatives
    surface: Surface
    gap: float | None  # only estimated if it is ample
    cycles: int
    state: State  # not finished: a checkpoint can store it, and the next geometry start from it
    centres: Array | None  # (occupied, 3) of the Wannier functions of all spins, if they were asked for


def _converged(
    bench: Workbench, start: State | Guess | None, each_cycle: Callable[[State], None] | None
) -> tuple[State, Build, Hamiltonian, int]:
    cycles, count = grow(bench, start), 1
    while True:
        try:
            cycle = next(cycles)
        except StopIteration as end:
            state, build, hamiltonian = end.value
            return state, build, hamiltonian, count
        if each_cycle is not None:
            each_cycle(cycle.state)
        if bench.ranks.any(bench.monitor.stop_requested()):
            raise Stopped(f"stopped on request after cycle {cycle.number}")
        count += 1


def _gap_on_mesh(equations: Equations, focks: Sequence[Array]) -> float:
    """Between the bands of either spin at the mesh's points. Collective."""
    space, edges = equations.space, []
    for fock, count in zip(focks, equations.counts, strict=True):
        energies = space.at_all_points(space.team.eigvalsh(fock, None))
        edges.append((energies[:, count:].min(initial=np.inf), -energies[:, :count].max(initial=-np.inf)))
    return float(np.min(edges, axis=0).sum())


def _gap(bench: Workbench, state: State, build: Build, trusted: bool) -> float | None:
    """Of an insulator; anything else is refused."""
    if trusted and AMPLE_GAP < (gap := _gap_on_mesh(bench.equations(state.mesh), build.focks)) < np.inf:
        return gap
    return checked_gap(bench, build.blocks, AMPLE_GAP)


def _centres(bench: Workbench, state: State, build: Build) -> Array:
    channels = wannier_channels(bench, state, build).channels
    return np.vstack([channel.table[:, 1:4] for channel in channels if channel.table is not None])


def geometry_step(
    problem: Problem,
    ranks: Ranks,
    monitor: Monitor,
    guess: State | Guess | None = None,
    surface: Surface | None = None,
    *,
    each_cycle: Callable[[State], None] | None = None,
    centres: bool = False,
    cycle_accuracy: float | None = None,
) -> Step:
    """Without a `surface`, the mesh grows until energy and forces meet the accuracy. Collective.

    `each_cycle` gets the states from which the same call resumes, as its `guess`. `cycle_accuracy` stands
    for scf.accuracy in the cycle's convergence, and leaves the thresholds and grids as they are.
    """
    mesh = problem.settings.mesh if surface is None else tuple(surface.mesh)
    settings = replace(problem.settings, forces=True, virtuals=False, localize="boys", mesh=mesh)
    with monitor.stage("set-up"):
        system = System.of(replace(problem, settings=settings), ranks, monitor)
    bench = Workbench(
        system, ranks, monitor, Thresholds.with_exchange(surface.threshold) if surface else None
    )
    bench.cycle_accuracy = cycle_accuracy or settings.accuracy
    bench.grid_levels = tuple(surface.grids) if surface else ()
    state, build, hamiltonian, cycles = _converged(bench, guess, each_cycle)
    trusted = mesh is None or (surface is not None and surface.energy_error is not None)
    gap, last = _gap(bench, state, build, trusted), concluded(bench, hamiltonian, state, build)
    grids = hamiltonian.grid_levels
    del hamiltonian
    forces = last.forces
    assert forces is not None
    errors = last.energy_error, forces.force_error, forces.strain_error
    surface = surface or Surface(
        tuple(map(int, state.mesh.divisions)), bench.thresholds.exchange, *errors, grids
    )
    return Step(
        replace(system.problem, settings=problem.settings),
        last.energy,
        last.dispersion,
        forces.derivatives,
        ranks.agreed(surface),
        gap,
        cycles,
        replace(state, stages=state.stages[:-1]),
        _centres(bench, state, build) if centres else None,
    )
