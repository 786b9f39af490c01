"""What the library raises, and what it warns with."""

import inspect
import warnings


class InputError(ValueError):
    """An argument or a file cannot be used. The message gives the cause and the remedy."""


class NotCalibratedError(RuntimeError):
    """A predictor was used before `calibrate`."""


class ConformalWarning(UserWarning):
    """The sets may be larger, or their guarantee weaker, than the caller expects."""


def warn(message: str) -> None:
    """Issue a `ConformalWarning` that points at the caller's own line."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("cpcmulti", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ConformalWarning, stacklevel=level)
