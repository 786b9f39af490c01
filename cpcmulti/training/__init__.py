"""Coverage and set size during training: metrics, a hook for any loop, and a Lightning callback."""

from typing import TYPE_CHECKING

from cpcmulti.training.hook import ConformalHook
from cpcmulti.training.metrics import ClassCoverage, Coverage, SetSize

if TYPE_CHECKING:
    from cpcmulti.training.callback import ConformalCallback

__all__ = ["ClassCoverage", "ConformalCallback", "ConformalHook", "Coverage", "SetSize"]


def __getattr__(name: str) -> object:
    if name != "ConformalCallback":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        from cpcmulti.training.callback import ConformalCallback
    except ModuleNotFoundError as error:
        if str(error.name).partition(".")[0] != "lightning":
            raise
        raise ModuleNotFoundError(
            "ConformalCallback needs Lightning. Run pip install lightning.",
            name="lightning",
        ) from None
    return ConformalCallback
