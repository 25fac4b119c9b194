"""What the SCF calls: a few steps in each cycle, one global search, and the final convergence."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from wpar.arrays import Array
from wpar.errors import Stopped
from wpar.fock.one_electron import OneElectron
from wpar.model.orbitals import Orbitals
from wpar.model.problem import Problem
from wpar.monitor import Monitor
from wpar.parallel import Ranks
from wpar.wannier.localization.boys import Boys
from wpar.wannier.localization.convention import conventional
from wpar.wannier.localization.criterion import Criterion
from wpar.wannier.localization.landscape import Landscape
from wpar.wannier.localization.optimizer import Survey, descend, minimize
from wpar.wannier.localization.pipek_mezey import PipekMezey
from wpar.wannier.localization.starts import projected_start, selected_columns
from wpar.wannier.position import LowdinFrame

CRITERIA = {"boys": Boys, "pipek-mezey": PipekMezey}


class Localizer:
    def __init__(self, problem: Problem, integrals: OneElectron, ranks: Ranks, monitor: Monitor) -> None:
        self._problem, self._integrals, self._ranks, self._monitor = problem, integrals, ranks, monitor
        self._frame: LowdinFrame | None = None

    def _each(self, orbitals, action):
        if self._frame is None or self._frame.mesh != orbitals.mesh:
            self._frame = LowdinFrame(
                self._problem.crystal, self._problem.basis, self._integrals, orbitals.mesh, self._ranks
            )
        frame = self._frame
        with self._monitor.stage("localization"):
            functions = frame.from_atomic(orbitals.coefficients)
            survey = partial(Landscape, frame, Boys(frame), ranks=self._ranks)
            parts = [
                action(survey, np.ascontiguousarray(functions[:, :, g]), g.start >= orbitals.occupied)
                for g in orbitals.groups
            ]
            return replace(orbitals, coefficients=frame.to_atomic(np.concatenate(parts, axis=2)))

    def step(self, orbitals: Orbitals) -> Orbitals:
        return self._each(orbitals, lambda s, f, v: descend(s, f, 1e-3, 2).point.functions)

    def settle(self, orbitals: Orbitals) -> Orbitals:
        return self._each(
            orbitals,
            lambda s, f, v: (
                minimize(
                    s, projected_start(self._frame, f, selected_columns(self._frame, f), 0), 1e-3, 300, 12
                ).point.functions
            ),
        )

    def finish(self, orbitals: Orbitals) -> Orbitals:
        return self._each(
            orbitals,
            lambda s, f, v: conventional(
                self._frame, minimize(s, f, 1e-3 if v else 1e-6, 50 if v else 300, 12).point.functions
            ),
        )
