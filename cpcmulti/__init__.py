"""Conformal prediction sets for several inputs of one item."""

import importlib
from typing import TYPE_CHECKING, Any

from cpcmulti.errors import ConformalWarning, InputError, NotCalibratedError

if TYPE_CHECKING:
    from cpcmulti import functional, methods, scores
    from cpcmulti.classifier import ConformalClassifier
    from cpcmulti.evaluation import evaluate
    from cpcmulti.exchangeability import check_exchangeability
    from cpcmulti.predictor import ConformalPredictor
    from cpcmulti.sets import PredictionSets

__version__ = "0.1.0"

__all__ = [
    "ConformalClassifier",
    "ConformalPredictor",
    "ConformalWarning",
    "InputError",
    "NotCalibratedError",
    "PredictionSets",
    "check_exchangeability",
    "evaluate",
    "functional",
    "methods",
    "scores",
]

# Imported on first use, so that the command line can show its help without loading torch.
_HOMES = {
    "ConformalClassifier": "classifier",
    "ConformalPredictor": "predictor",
    "PredictionSets": "sets",
    "check_exchangeability": "exchangeability",
    "evaluate": "evaluation",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"cpcmulti.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"cpcmulti.{name}")
    raise AttributeError(f"module 'cpcmulti' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
