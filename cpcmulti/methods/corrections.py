"""Classical corrections for several p-values."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from cpcmulti.core.levels import exact_level
from cpcmulti.core.sorting import ascending
from cpcmulti.methods.base import Assumption, Calibration
from cpcmulti.methods.ranked import RankMethod, RankRule, classical_p_values, lowest_kept_ranks


@dataclass(frozen=True, kw_only=True)
class Bonferroni(RankMethod):
    """`"bonferroni"`: m times the smallest p-value."""

    assumption: ClassVar[Assumption] = "single_input"

    def p_value_rule(self, calibration: Calibration, m: int) -> RankRule:
        counts = calibration.table.counts
        return lambda ranks, classes, uniforms: (
            classical_p_values(ranks, counts[classes], uniforms, times=m).amin(-1).clamp(max=1)
        )


@dataclass(frozen=True, kw_only=True)
class Simes(RankMethod):
    """`"simes"`: the least, over j, of m / j times the j-th smallest p-value."""

    def p_value_rule(self, calibration: Calibration, m: int) -> RankRule:
        counts = calibration.table.counts
        j = torch.arange(1, m + 1, device=calibration.device)

        def p_values(ranks: Tensor, classes: Tensor, uniforms: Tensor | None) -> Tensor:
            numerators = ascending(ranks.double() + (1 if uniforms is None else uniforms))
            return (numerators * m / (j * (counts[classes][..., None] + 1))).amin(-1)

        return p_values

    def set_rule(self, calibration: Calibration, m: int, alpha: float) -> RankRule:
        if calibration.smooth:
            return super().set_rule(calibration, m, alpha)
        level = exact_level(alpha) / m
        bars = torch.stack([lowest_kept_ranks(calibration, j * level) for j in range(1, m + 1)])

        def keeps(ranks: Tensor, classes: Tensor, _: Tensor | None) -> Tensor:
            envelope = bars.gather(1, classes.flatten().expand(m, -1)).unflatten(1, classes.shape)
            return (ascending(ranks) < envelope.movedim(0, -1)).sum(-1) == 0

        return keeps
