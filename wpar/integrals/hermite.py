"""Products of two Gaussians expanded in Hermite Gaussians (McMurchie and Davidson)."""

import numpy as np

from wpar.machine.arrays import Array
from wpar.machine.jit import kernel
from wpar.model.basis import MAX_ANGULAR_MOMENTUM
from wpar.model.harmonics import powers

TOP_ORDER = 4 * MAX_ANGULAR_MOMENTUM + 1  # of a quartet's derivative
# The derivatives (t, u, v) by rising order, so that those up to any order come first.
TUV = np.vstack([powers(order) for order in range(TOP_ORDER + 1)])
PLACE = np.zeros((TOP_ORDER + 1,) * 3, dtype=np.int64)
PLACE[tuple(TUV.T)] = np.arange(len(TUV))
# [h, axis]: the Hermite Gaussian with one derivative more, or with one less if it has any
RAISED = PLACE[tuple(np.moveaxis(TUV[TUV.sum(axis=1) < TOP_ORDER, None] + np.eye(3, dtype=int), 2, 0))].copy()
LOWERED = PLACE[tuple(np.moveaxis(np.maximum(TUV[:, None] - np.eye(3, dtype=int), 0), 2, 0))]


@kernel
def hermite_count(order: int) -> int:
    """How many Hermite Gaussians there are up to this order."""
    return (order + 1) * (order + 2) * (order + 3) // 6


@kernel
def expand(a: float, b: float, vector: Array, top_a: int, top_b: int, out: Array) -> None:
    """out[axis, i, j, t]: x_A^i x_B^j exp(-a x_A² - b x_B²) = Σ_t out Λ_t(x_P), with B - A = `vector`."""
    p = a + b
    for x in range(3):
        to_a, to_b = b / p * vector[x], -a / p * vector[x]
        out[x, 0, 0, 0] = np.exp(-a * b / p * vector[x] ** 2)
        for i in range(top_a + 1):
            for j in range(top_b + 1):
                if i + j == 0:
                    continue
                m, n, step = (i, j - 1, to_b) if j > 0 else (i - 1, 0, to_a)
                for t in range(i + j + 1):
                    value = 0.5 / p * out[x, m, n, t - 1] if t > 0 else 0.0
                    if t < i + j:
                        value += step * out[x, m, n, t]
                    if t + 1 < i + j:
                        value += (t + 1) * out[x, m, n, t + 1]
                    out[x, i, j, t] = value
