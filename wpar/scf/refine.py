"""The Wannier functions of a finished run on another mesh, at its fixed Fock blocks."""

import numpy as np

from wpar.arrays import dagger, nearest_unitary
from wpar.model.mesh import Mesh
from wpar.model.orbitals import Orbitals
from wpar.monitor import Monitor
from wpar.parallel import Ranks
from wpar.scf.guess import bands, with_virtuals
from wpar.scf.state import State
from wpar.scf.system import System
from wpar.wannier.eigensolver import lobpcg
from wpar.wannier.solver import WannierSolver
from wpar.wannier.space import Space
from wpar.wannier.transfer import transferred


def refine(system: System, state: State, mesh: Mesh, ranks: Ranks, monitor: Monitor) -> Orbitals:
    """All K functions: those of `state`, each set projected on its bands, so order, sign and cell stay."""
    assert state.fock is not None
    with monitor.stage("refinement"):
        space = Space(mesh, system.integrals.overlap, ranks)
        solver = WannierSolver(space, lobpcg, system.problem.settings.shift)
        orbitals = with_virtuals(
            transferred(system.problem, system.integrals, state.orbitals, solver), solver
        )
        vectors, trials = (
            bands(space, mesh.fold(state.fock))[1],
            space.root @ space.orbitals(orbitals.coefficients),
        )
        sets = [
            (np.ascontiguousarray(vectors[:, :, s]), np.ascontiguousarray(trials[:, :, s]))
            for s in orbitals.groups
        ]
        parts = [part @ nearest_unitary(dagger(part) @ trial) for part, trial in sets]
        coefficients = space.coefficients(space.inverse_root @ np.concatenate(parts, axis=2))
    return Orbitals(mesh, coefficients, orbitals.occupied, orbitals.core)
