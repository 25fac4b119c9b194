"""When a stalled residual makes the screening tighter."""

import pytest

from wpar.model.problem import Settings
from wpar.scf.convergence import Convergence, residual_tolerance


@pytest.mark.parametrize(("tolerances", "cycle"), [(10, 4), (3, 8)])
def test_a_residual_within_its_licence_gets_more_time(tolerances, cycle):
    convergence, residual = Convergence(Settings(), lambda build: 0.0), tolerances * residual_tolerance(1e-5)
    assert [convergence.needs_tighter_screening(residual) for _ in range(9)].index(True) == cycle
