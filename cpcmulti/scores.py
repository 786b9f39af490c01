"""The built-in scores, as objects that hold their parameters."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from cpcmulti.core import scores as formulas
from cpcmulti.errors import InputError

__all__ = ["APS", "RAPS", "SAPS", "Margin", "Softmax"]


@dataclass(frozen=True, kw_only=True)
class Score(ABC):
    """Maps logits `[..., K]`, and one uniform an input `[...]`, to scores `[..., K]`."""

    takes_uniforms: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor: ...


@dataclass(frozen=True, kw_only=True)
class Softmax(Score):
    """`"softmax"`: 1 - softmax, also called LAC or THR."""

    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        return formulas.softmax_scores(logits)


@dataclass(frozen=True, kw_only=True)
class Margin(Score):
    """`"margin"`: the probability of the best other class, minus the class's own."""

    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        return formulas.margin_scores(logits)


@dataclass(frozen=True, kw_only=True)
class _Adaptive(Score):
    randomized: bool = True
    takes_uniforms: ClassVar[bool] = True

    def _share(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        if self.randomized and uniforms is not None:
            return uniforms
        return logits.new_ones(logits.shape[:-1], dtype=torch.float64)


@dataclass(frozen=True, kw_only=True)
class APS(_Adaptive):
    """`"aps"`: the mass of the likelier classes, plus a uniform share of the class's own.

    Args:
        randomized: False counts all of the class's own mass, as `"deterministic_aps"` does.
    """

    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        return formulas.aps_scores(logits, self._share(logits, uniforms))


@dataclass(frozen=True, kw_only=True)
class RAPS(_Adaptive):
    """`"raps"`: APS with a penalty on classes far down the ranking.

    Args:
        penalty: What each place past `free_ranks` adds.
        free_ranks: How many of the best classes go unpenalised.
        randomized: As for APS.
    """

    penalty: float = 0.01
    free_ranks: int = 5

    def __post_init__(self) -> None:
        if not (0 <= self.penalty < math.inf and self.free_ranks >= 0):
            raise InputError(f"penalty and free_ranks must be 0 or more, but this is {self}.")

    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        share = self._share(logits, uniforms)
        return formulas.raps_scores(logits, share, penalty=self.penalty, free_ranks=self.free_ranks)


@dataclass(frozen=True, kw_only=True)
class SAPS(_Adaptive):
    """`"saps"`: APS that trusts only the largest probability and the order of the others.

    Args:
        weight: What each place after the first adds.
        randomized: As for APS.
    """

    weight: float = 0.2

    def __post_init__(self) -> None:
        if not 0 < self.weight < math.inf:
            raise InputError(f"weight is {self.weight}. Give a positive number, such as 0.2.")

    def __call__(self, logits: Tensor, uniforms: Tensor | None) -> Tensor:
        return formulas.saps_scores(logits, self._share(logits, uniforms), weight=self.weight)


SCORES: dict[str, Score] = {
    "softmax": Softmax(),
    "aps": APS(),
    "deterministic_aps": APS(randomized=False),
    "raps": RAPS(),
    "saps": SAPS(),
    "margin": Margin(),
}
