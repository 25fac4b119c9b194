"""What the stages of one run share."""

from dataclasses import dataclass

from wpar.fock.hamiltonian import Hamiltonian, Thresholds
from wpar.fock.term import Context
from wpar.machine.memory import Budget
from wpar.machine.monitor import Monitor
from wpar.machine.ranks import Ranks
from wpar.model.mesh import Mesh
from wpar.model.symmetry import SpaceGroup
from wpar.scf.equations import Equations
from wpar.scf.forces import grid_goals
from wpar.scf.state import State
from wpar.scf.system import System
from wpar.wannier.eigensolver import eigensolver
from wpar.wannier.position import LowdinFrame


@dataclass(frozen=True, eq=False)
class Cycle:
    """One Fock build, and the state from which the run goes on."""

    mesh: Mesh
    number: int
    energy: float
    residual: float
    state: State


class Workbench:
    def __init__(
        self, system: System, ranks: Ranks, monitor: Monitor, thresholds: Thresholds | None = None
    ) -> None:
        self.system, self.problem, self.settings = system, system.problem, system.problem.settings
        self.ranks, self.monitor = ranks, monitor
        self.thresholds = thresholds or Thresholds.of(self.problem, system.s_min)
        self.cycle_accuracy = self.settings.accuracy  # a workflow may want another than that of the sums
        self.grid_levels: tuple[int, ...] = ()  # of a nearby geometry; without them, they are searched
        self.eigensolver = eigensolver(ranks, self.settings.petsc_options)
        self._equations: Equations | None = None

    def hamiltonian(
        self, group: SpaceGroup, thresholds: Thresholds | None = None, budget: Budget | None = None
    ) -> Hamiltonian:
        """By default with the bench's thresholds and the memory of the settings."""
        problem, system, accuracy = self.problem, self.system, self.settings.accuracy
        context = Context(
            problem.crystal, problem.basis, group, accuracy, system.s_min, self.ranks, self.monitor
        )
        thresholds = self.ranks.agreed(thresholds or self.thresholds)
        budget = budget or Budget.of(self.settings.memory_mb, self.ranks, 1e6 * system.memory_mb)
        goals = grid_goals(accuracy) if self.settings.forces else ()
        return Hamiltonian(
            context, system.integrals, self.settings, thresholds, budget, goals, self.grid_levels
        )

    def frame(self, mesh: Mesh) -> LowdinFrame:
        problem, system = self.problem, self.system
        self.ranks.pause("overlap", self.monitor)
        return LowdinFrame.on(problem.crystal, problem.basis, system.integrals, mesh, system.group)

    def equations(self, mesh: Mesh) -> Equations:
        if (last := self._equations) is None or last.mesh != mesh:
            shift = self.settings.shift if last is None else last.shift
            self._equations = last = Equations(
                self.problem, self.frame(mesh), self.eigensolver, shift, self.monitor
            )
        return last
