"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the machine code on disk."""
    compiled: Callable[..., Any] = numba.njit(
        function, cache=True, fastmath={"contract", "nsz", "arcp"}, error_model="numpy"
    )
    return compiled


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that becomes part of the kernels that call it."""
    compiled: Callable[..., Any] = numba.njit(function, inline="always", error_model="numpy")
    return compiled
