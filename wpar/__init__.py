"""A priori Wannier functions of crystals from modified Hartree-Fock and Kohn-Sham equations."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wpar.api import elastic, fcidump, increments, load, mp2, phonons, relax, run
    from wpar.output.result import Result

__version__ = "0.1.0"
__all__ = ["Result", "elastic", "fcidump", "increments", "load", "mp2", "phonons", "relax", "run"]

# Debian's h5py picks its serial build under srun unless this is set before its first import.
os.environ.setdefault("H5PY_ALWAYS_USE_MPI", "1")


def __getattr__(name: str) -> Any:
    """Import on first use: the command line must set the thread counts before NumPy loads."""
    if name in __all__:
        return getattr(import_module("wpar.api"), name)
    raise AttributeError(f"module 'wpar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
