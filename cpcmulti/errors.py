"""What the library raises, and what it warns with."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message gives the cause and the remedy."""


class NotCalibratedError(RuntimeError):
    """A predictor was used before `calibrate`."""


class ConformalWarning(UserWarning):
    """The sets may be larger, or their guarantee weaker, than the caller expects."""
