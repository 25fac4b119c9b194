"""The failures that a user can act on, each with its exit code."""

import os
import traceback


class WparError(Exception):
    """A failure whose message names the cause; raised on all ranks alike."""

    exit_code = 1


class InputError(WparError):
    """The input, or a file it names, cannot be used."""

    exit_code = 2


class ConvergenceError(WparError):
    """The equations were not solved to the accuracy asked for."""

    exit_code = 3


class NotAnInsulatorError(ConvergenceError):
    """The system has no closed-shell ground state with a gap."""


class Stopped(WparError):
    """The run stopped on request and can be resumed."""

    exit_code = 75


def exit_code(error: BaseException) -> int:
    return error.exit_code if isinstance(error, WparError) else 1


def message(error: BaseException) -> str:
    """What to tell the user. With WPAR_TRACEBACK=1, an unforeseen failure comes with its traceback."""
    if isinstance(error, WparError):
        return str(error)
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if os.environ.get("WPAR_TRACEBACK") == "1":
        return "".join(traceback.format_exception(error)).rstrip()
    if isinstance(error, MemoryError):
        return "out of memory: lower scf.memory_mb, or give each rank more"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return f"unexpected {type(error).__name__}: {error} (WPAR_TRACEBACK=1 shows where)"
