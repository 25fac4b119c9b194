"""wpar as an ASE calculator."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes

from wpar.analysis import polarization
from wpar.api import Folder, run_problem
from wpar.errors import InputError
from wpar.machine.arrays import Array
from wpar.machine.ranks import Ranks
from wpar.machine.runtime import one_thread
from wpar.machine.world import world
from wpar.model.crystal import Crystal
from wpar.model.lattice import nearest_image
from wpar.model.problem import Problem
from wpar.model.units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from wpar.output.log import Log
from wpar.output.result import Result
from wpar.scf.projectors import Guess
from wpar.scf.state import State
from wpar.scf.step import Surface, geometry_step
from wpar.workflows.advice import read_with_advice
from wpar.workflows.restart import carried_over, following

__all__ = ["Wpar"]

KEPT_STRAIN = 0.1  # a cell that has changed by more since its mesh was chosen gets a new one


def _twins(atoms: Any, crystal: Crystal) -> Array:
    """For each of `atoms`, the crystal's atom of which it is a translate."""
    if len(atoms) == len(crystal.numbers):
        return np.arange(len(atoms))
    apart = (atoms.positions[:, None] / ANGSTROM_PER_BOHR - crystal.positions).reshape(-1, 3)
    rows = crystal.lattice
    if crystal.dimension < atoms.pbc.sum():  # atoms may have crossed the vacuum that `dimension` has opened
        given = atoms.cell.array[atoms.pbc] / ANGSTROM_PER_BOHR
        rows = np.vstack(
            [rows, given[np.linalg.norm(given - given @ np.linalg.pinv(rows) @ rows, axis=1) > 1e-3]]
        )
    apart += nearest_image(rows, apart)[:, : len(rows)] @ rows
    return np.linalg.norm(apart, axis=1).reshape(len(atoms), -1).argmin(axis=1)


class Wpar(Calculator):
    """The energy, forces, stress and dipole of the cell of an `Atoms`, in ASE's units.

    `out`, `comm` and `settings` are those of `wpar.run`. A nearby geometry starts from the last one's
    orbitals, keeps its basis, and takes its place in `out`. Once forces or stress have been asked for,
    every geometry gets both, and the mesh stays too, so that all lie on one smooth surface.
    """

    implemented_properties = ["energy", "free_energy", "forces", "stress", "dipole"]
    discard_results_on_any_change = True

    def __init__(
        self,
        *,
        atoms: Any = None,
        out: Folder | None = None,
        comm: Any = None,
        verbose: bool = False,
        **settings: Any,
    ) -> None:
        self._out, self._comm, self._verbose = None if out is None else Path(out), comm, verbose
        self._result: Result | None = None
        self._last: tuple[Problem, State] | None = None
        self._chosen: tuple[Problem, Any, Surface | None] | None = None  # for what; the mesh; its surface
        self._with_forces = False
        super().__init__(atoms=atoms)
        self.set(**settings)

    @property
    def result(self) -> Result | None:
        """The last geometry's whole result. After forces its Wannier functions are made now, by all ranks."""
        if self._result is None and self._last is not None:
            problem, ranks = self._last[0], world(self._comm)
            self._result = self._run(problem, self._continued(problem, ranks)[1], ranks)
        return self._result

    def _continued(self, problem: Problem, ranks: Ranks) -> tuple[Problem, Guess | None]:
        """With the last calculation's basis and orbitals, if they fit."""
        if self._last is not None:
            earlier, state = self._last
            kept = following(problem, earlier)
            with suppress(InputError):  # other atoms, another basis, or too far away
                return kept, carried_over(state, earlier, kept, ranks)
        return problem, None

    def _keeps_mesh(self, problem: Problem, guess: Guess | None) -> bool:
        if guess is None or self._chosen is None or self._chosen[0].settings != problem.settings:
            return False
        before = self._chosen[0].crystal.lattice
        return bool(
            np.linalg.norm(np.linalg.pinv(before) @ (problem.crystal.lattice - before), 2) < KEPT_STRAIN
        )

    def _run(self, problem: Problem, guess: Guess | None, ranks: Ranks) -> Result:
        if self._chosen is not None:
            problem = replace(problem, settings=replace(problem.settings, mesh=self._chosen[1]))
        # Only after a first success is the folder this calculator's own to overwrite.
        fresh = self._result is not None
        return run_problem(
            problem, self._out, ranks, guess=guess, fresh=fresh, verbose=self._verbose
        ).gathered()

    def _step(self, problem: Problem, guess: Guess | None, ranks: Ranks, dipole: bool) -> dict[str, Any]:
        """Without the Wannier functions, which take most of a whole run's time."""
        log, surface = Log(self._verbose and ranks.rank == 0), self._chosen[2] if self._chosen else None

        def each_cycle(state: State) -> None:
            log.cycle(str(state.mesh), state.cycle, state.energy, state.residual)

        with ranks.failing_together(), one_thread():
            step = geometry_step(problem, ranks, log, guess, surface, each_cycle=each_cycle, centres=dipole)
        self._last = step.problem, step.state
        self._chosen = self._chosen or (problem, step.surface.mesh, step.surface)
        found = {
            "energy": step.energy,
            "forces": -step.derivatives.gradient,
            "stress": step.derivatives.strain,
        }
        if step.centres is not None:
            found["dipole"] = polarization.dipole(problem.crystal, step.centres)
        return found

    def calculate(
        self, atoms: Any = None, properties: Any = ("energy",), system_changes: Any = all_changes
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        self.results = {}
        given: Any = self.atoms
        ranks = world(self._comm)
        with ranks.failing_together():
            given, problem = ranks.on_root(lambda: (given.copy(), read_with_advice(given, **self.parameters)))
        if "stress" in properties and given.cell.rank < 3:
            raise PropertyNotImplementedError("ASE's stress is per volume: give the cell three vectors")
        self._with_forces |= problem.settings.forces or not {"forces", "stress"}.isdisjoint(properties)
        problem = replace(problem, settings=replace(problem.settings, forces=self._with_forces))
        problem, guess = self._continued(problem, ranks)
        if not ranks.agreed(self._keeps_mesh(problem, guess)):
            self._chosen = None
        if self._with_forces and self._out is None:
            found, self._result = self._step(problem, guess, ranks, "dipole" in properties), None
        else:
            self._result = result = self._run(problem, guess, ranks)
            self._last = result.problem, result.finished_state
            found = {"energy": result.energy_hartree, "dipole": result.dipole_au}
            if self._with_forces:
                self._chosen = self._chosen or (problem, result.mesh, None)
                found |= {
                    "forces": result.forces_hartree_per_bohr,
                    "stress": result.strain_derivative_hartree,
                }
        self.results = _in_ase_units(found, given, problem.crystal)


def _in_ase_units(found: dict[str, Any], atoms: Any, crystal: Crystal) -> dict[str, Any]:
    cells = len(atoms) // len(crystal.numbers)  # more than one with primitive=True
    results = dict.fromkeys(("energy", "free_energy"), cells * found["energy"] * EV_PER_HARTREE)
    if "dipole" in found:
        results["dipole"] = cells * np.array(found["dipole"]) * ANGSTROM_PER_BOHR
    if "forces" in found:
        results["forces"] = (
            np.array(found["forces"])[_twins(atoms, crystal)] * EV_PER_HARTREE / ANGSTROM_PER_BOHR
        )
        if atoms.cell.rank == 3:
            stress = cells * np.array(found["stress"]) * EV_PER_HARTREE / atoms.get_volume()
            results["stress"] = stress.flat[[0, 4, 8, 5, 2, 1]]
    return results
