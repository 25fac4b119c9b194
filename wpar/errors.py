"""The failures that a user can act on, each with its exit code."""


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
