"""The self-consistent run: cycles on each mesh, the growth of the mesh, and then the cluster if any."""

import gc
from collections.abc import Generator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from wpar.errors import ConvergenceError, InputError
from wpar.fock.hamiltonian import Hamiltonian
from wpar.machine.arrays import Array
from wpar.machine.memory import Budget, room_on_nodes
from wpar.machine.monitor import Monitor
from wpar.machine.ranks import Ranks
from wpar.model.cluster import cluster_cells, cluster_diameter
from wpar.model.mesh import Mesh
from wpar.scf import forces, guess
from wpar.scf.confined import confine, iterate_cluster
from wpar.scf.convergence import Convergence, residual_tolerance
from wpar.scf.cycle import Build, iterate
from wpar.scf.diis import Diis
from wpar.scf.equations import Equations
from wpar.scf.finish import checked_gap, concluded, finished
from wpar.scf.footprint import require_memory
from wpar.scf.gauge import wannier_channels
from wpar.scf.meshes import MESH_SHARE, Tail, mesh_error, predicted_mesh, smallest_mesh
from wpar.scf.projectors import Guess, guess_from, projectors
from wpar.scf.state import Channel, Stage, State
from wpar.scf.system import System
from wpar.scf.workbench import Cycle, Workbench


def solve(
    system: System, ranks: Ranks, monitor: Monitor, start: State | Guess | None = None
) -> Generator[Cycle, None, None]:
    """Yield after every Fock build. A `State` is resumed; a `Guess` may be from any mesh.

    A finished state gets its forces, and keeps its channels unless they need a larger mesh.
    """
    bench = Workbench(system, ranks, monitor)
    if isinstance(start, State) and start.confined:
        state = start
    else:
        done = start if isinstance(start, State) and start.finished else None
        last, build, hamiltonian = yield from grow(bench, _reopened(done) if done else start)
        if done and done.mesh == last.mesh:
            last = replace(done, cycle=last.cycle, forces=concluded(bench, hamiltonian, last, build).forces)
        elif bench.settings.shells is None:
            gap = checked_gap(bench, build.blocks)
            last = finished(concluded(bench, hamiltonian, last, build), gap)
        del hamiltonian  # the localiser gets the room of the stored integrals
        gc.collect(1)
        state = last if done and last.channels is done.channels else wannier_channels(bench, last, build)
        state = state if state.finished else confine(bench, replace(state, cycle=0))
        yield Cycle(last.mesh, last.cycle, build.energy, build.residual, state)
    if not state.finished:
        yield from iterate_cluster(bench, state)


def _reopened(state: State) -> State:
    return State(state.mesh, state.channels, state.energy, state.residual, stages=state.stages[:-1])


def _with_functions(state: State, equations: Equations, functions: Sequence[Array]) -> State:
    space = equations.space
    channels = tuple(
        Channel(count, space.shard(own)) for count, own in zip(equations.counts, functions, strict=True)
    )
    kpoints = np.column_stack([space.kpoints, space.all_weights])
    return replace(state, mesh=equations.mesh, channels=channels, kpoints=kpoints)


def _first_state(bench: Workbench, hamiltonian: Hamiltonian, start: State | Guess | None) -> State:
    state = start if isinstance(start, State) else State(bench.system.mesh, ())
    equations = bench.equations(state.mesh)
    if isinstance(start, State):
        hamiltonian.resume_screening(dict(state.screening))
        if state.kpoints is not None and np.array_equal(state.kpoints[:, :3], equations.space.kpoints):
            return state
        start = guess_from(bench.problem, state, bench.ranks)  # an earlier release had other k-points
    functions = guess.atomic(bench, hamiltonian, equations) if start is None else start.functions(equations)
    return _with_functions(state, equations, functions)


def grow(
    bench: Workbench, start: State | Guess | None
) -> Generator[Cycle, None, tuple[State, Build, Hamiltonian]]:
    """Through the meshes. The last cycle is returned instead of yielded."""
    settings, monitor, group = bench.settings, bench.monitor, bench.system.group
    hamiltonian, tail = bench.hamiltonian(group), Tail(bench.problem, bench.system.integrals.overlap, monitor)
    with monitor.stage("guess"):
        state = _first_state(bench, hamiltonian, start)
    while True:
        last, build = yield from _converge(bench, hamiltonian, tail, state)
        cycle, error = (
            partial(Cycle, last.mesh, last.cycle, last.energy, last.residual),
            mesh_error(last.stages),
        )
        if len(last.stages) > 1:
            monitor.note(
                f"The mesh {last.mesh} is an estimated {error:.1e} hartree from the infinite crystal."
            )
        elif settings.mesh is None:
            checked_gap(bench, build.blocks, ample=0.1)
        if not (larger := bench.ranks.agreed(_larger_mesh(bench, last.stages))):
            return last, build, hamiltonian
        try:
            needed = _bytes_on(bench, larger)
        except InputError as reason:
            yield cycle(replace(last, stages=last.stages[:-1]))
            off = f"{error:.1e} hartree off"
            if settings.forces:
                gain = forces.mesh_gain(bench.problem.crystal, last.mesh)
                off += f", its forces {gain * error:.1e} hartree/bohr"
            raise ConvergenceError(
                f"scf.accuracy was not met: {last.mesh} is about {off}, and {reason}"
            ) from None
        if settings.memory_mb is None and not room_on_nodes(
            bench.ranks, needed - 1e6 * bench.system.memory_mb
        ):
            monitor.note(f"The mesh {larger} needs the room of stored integrals; they are computed anew.")
            del hamiltonian
            gc.collect()
            hamiltonian = bench.hamiltonian(group, budget=Budget.of(None, bench.ranks, needed))
            hamiltonian.resume_screening(dict(last.screening))
        state = _moved(bench, last, build, larger)
        del build
        yield cycle(state)


def _converge(
    bench: Workbench, hamiltonian: Hamiltonian, tail: Tail, state: State
) -> Generator[Cycle, None, tuple[State, Build]]:
    """Cycle on one mesh. The converged cycle is returned, with its stage added, instead of yielded."""
    equations, most = bench.equations(state.mesh), bench.settings.max_cycles
    looser = max(bench.cycle_accuracy, bench.settings.accuracy)
    diis, convergence = (
        Diis(equations.space, state.channels),
        Convergence(replace(bench.settings, accuracy=looser), partial(tail, hamiltonian)),
    )
    functions = [c.functions.at(equations.space.box()) for c in state.channels if c.functions is not None]
    for build in islice(iterate(hamiltonian, equations, functions, diis, state.residual), most):
        stage, residual = convergence.reached(state, build), build.residual
        if stage is not None and bench.settings.forces and _is_last(bench, (*state.stages, stage)):
            residual = forces.felt_residual(equations, build)
            stage = stage if forces.settled(residual, state, build, bench.cycle_accuracy, looser) else None
        if stage is None and convergence.needs_tighter_screening(residual):
            hamiltonian.tighten()
        state = _with_functions(state, equations, build.functions)
        state = replace(state, energy=build.energy, residual=build.residual, cycle=state.cycle + 1)
        state = replace(state, screening=hamiltonian.saved_screening())
        if stage is not None:
            return replace(state, stages=(*state.stages, stage)), build
        channels = tuple(diis.stored_in(channel, number) for number, channel in enumerate(state.channels))
        yield Cycle(state.mesh, state.cycle, build.energy, build.residual, replace(state, channels=channels))
        convergence.watch_gap(equations.gap, len(channels))
    raise ConvergenceError(
        f"not converged in scf.max_cycles = {most} cycles on the mesh {state.mesh}: the residual is "
        f"{state.residual:.1e}; the same command goes on from here"
    )


def _is_last(bench: Workbench, stages: Sequence[Stage]) -> bool:
    return bench.ranks.agreed(_larger_mesh(bench, stages)) is None


def _moved(bench: Workbench, state: State, build: Build, mesh: Mesh) -> State:
    """The solutions for the last F on a larger mesh, starting from the interpolated occupied space."""
    with bench.monitor.stage("mesh growth"):
        start = projectors(bench.problem, bench.system.group, bench.equations(state.mesh), build.functions)
        equations = bench.equations(mesh)
        target = 0.3 * max(state.residual, residual_tolerance(bench.settings.accuracy))
        functions = equations.solve(equations.matrices(build.blocks), start.functions(equations), target)
    return _with_functions(replace(state, cycle=0), equations, functions)


def _larger_mesh(bench: Workbench, stages: Sequence[Stage]) -> Mesh | None:
    """The mesh to go on with, if that of the last stage is not enough."""
    settings, crystal, group = bench.settings, bench.problem.crystal, bench.system.group
    if settings.mesh is not None:
        return None
    mesh, error, goal = Mesh(stages[-1].divisions), mesh_error(stages), MESH_SHARE * settings.accuracy
    if settings.forces:
        goal = min(goal, forces.mesh_goal(crystal, mesh, settings.accuracy))
    if error > goal:
        return predicted_mesh(crystal, group, stages, goal, settings.max_cells)
    if settings.shells is not None:
        diameter = cluster_diameter(crystal, cluster_cells(crystal, settings.shells))
        if mesh.period(crystal) < diameter:
            return smallest_mesh(crystal, group, diameter)
    return None


def _bytes_on(bench: Workbench, mesh: Mesh) -> float:
    """What each rank needs there; an `InputError` if the mesh is too large."""
    if mesh.size > bench.settings.max_cells:
        raise InputError(f"the next mesh, {mesh}, exceeds support.max_cells = {bench.settings.max_cells}")
    return 1e6 * require_memory(bench.problem, bench.system.group, mesh, bench.ranks)
