import numpy as np
import pytest
from ase.eos import birchmurnaghan
from hypothesis import given, settings
from hypothesis import strategies as st

from wpar.analysis.eos import fit

SCALES = np.linspace(0.96, 1.04, 9)


@settings(max_examples=25)
@given(st.floats(0.97, 1.03), st.floats(1e-4, 2e-2), st.floats(2.5, 6))
def test_the_parameters_of_ases_curve_are_recovered(scale, modulus, derivative):
    energies = birchmurnaghan(115 * SCALES**3, -274.6, modulus, derivative, 115 * scale**3)
    curve = fit(SCALES, energies, 115, 3)
    found = curve.minimum
    assert (found.scale, found.modulus, found.derivative) == pytest.approx((scale, modulus, derivative), 1e-6)
    assert found.energy == pytest.approx(-274.6, abs=1e-11) and np.abs(curve.residuals).max() < 1e-11


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_modulus_is_that_of_the_cells_own_dimension(dimension):
    def energy(measure):  # at 7: V E'' = 2 and -1 - V E'''/E'' = 2
        return measure + 49 / measure

    scales = np.linspace(0.998, 1.002, 6)
    found = fit(scales, energy(7 * scales**dimension), 7, dimension).minimum
    assert (found.scale, found.modulus, found.derivative) == pytest.approx((1, 2, 2), rel=1e-2)


def test_a_minimum_outside_the_points_is_not_guessed():
    assert fit(SCALES, (SCALES - 1.06) ** 2, 100, 3).minimum is None
    assert fit(SCALES, -((SCALES - 1) ** 2), 100, 3).minimum is None
