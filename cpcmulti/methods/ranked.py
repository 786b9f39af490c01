"""Methods that see only each input's rank in each class, and their two paths to a set."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpcmulti.core.devices import chunks, from_host
from cpcmulti.core.levels import lowest_kept_rank
from cpcmulti.core.noise import Noise, Purpose
from cpcmulti.core.ragged import Block
from cpcmulti.core.screen import RankScreen
from cpcmulti.core.sieves import Sieve, quorums
from cpcmulti.core.table import ScoreTable, class_major_ranks, table_among
from cpcmulti.methods.base import Calibration, Dense, Method, Screen
from cpcmulti.methods.scorer import Scorer

RankRule = Callable[[Tensor, Tensor, Tensor | None], Tensor]
"""Maps ranks `[..., m]`, their classes, and boundary uniforms to p-values or decisions `[...]`.

Ranks may be int32. The classes broadcast to `[...]`. The uniforms broadcast to `[..., m]`, and are
None unless the predictor is smooth. A uniform of 1 must give the result of None.
"""


def dense_ranks(
    table: ScoreTable, scorer: Scorer, outputs: Tensor, noise: Noise, among: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The ranks `[K, B, m]` of `outputs` `[B, m, K]`, and which inputs `[B, m]` scored NaN.

    With `among`, the table and the ranks are those of these classes alone.
    """
    batch, m, _ = outputs.shape
    scores = scorer.scores(outputs, noise)
    ranked = scores if among is None else scores[..., among]
    ranks = class_major_ranks(
        table, ranked.flatten(0, 1), lambda: noise.integers(Purpose.TIES, m).flatten()
    )
    return ranks.unflatten(1, (batch, m)), scores.amax(-1).isnan()


def _zeros(ranks: Tensor) -> Tensor:
    return torch.zeros_like(ranks, dtype=torch.float64)


def _dense(rule: RankRule, calibration: Calibration, m: int, among: Tensor | None = None) -> Dense:
    table, scorer, smooth = calibration.table, calibration.scorer, calibration.smooth
    classes = torch.arange(calibration.num_classes, device=calibration.device)[:, None]
    if among is not None:
        table, classes = table_among(table, among), among[:, None]
    unseen = table.counts[:, None] == 0

    def apply(outputs: Tensor, noise: Noise) -> Tensor:
        ranks, unscored = dense_ranks(table, scorer, outputs, noise, among)
        uniforms = noise.uniforms(Purpose.BOUNDARY, m) if smooth else None
        return rule(ranks, classes, uniforms).masked_fill(unseen | unscored.any(1), 1).t()

    return apply


@dataclass(frozen=True, kw_only=True)
class RankMethod(Method):
    """A method given by a rule on ranks."""

    @property
    def is_monotone(self) -> bool:
        """Whether raising a rank never drops a class, which lets the screen be used."""
        return True

    @abstractmethod
    def p_value_rule(self, calibration: Calibration, m: int) -> RankRule: ...

    def set_rule(self, calibration: Calibration, m: int, alpha: float) -> RankRule:
        p_values = self.p_value_rule(calibration, m)
        return lambda ranks, classes, uniforms: p_values(ranks, classes, uniforms) > alpha

    def p_values(self, calibration: Calibration, m: int) -> Dense:
        return _dense(self.p_value_rule(calibration, m), calibration, m)

    def sets(self, calibration: Calibration, m: int, alpha: float) -> Dense:
        return _dense(self.set_rule(calibration, m, alpha), calibration, m)

    def never_dropped(self, calibration: Calibration, m: int, alpha: float) -> NDArray:
        classes = torch.arange(calibration.num_classes, device=calibration.device)
        worst = classes.new_zeros(len(classes), m)
        uniforms = _zeros(worst) if calibration.smooth else None
        kept = self.set_rule(calibration, m, alpha)(worst, classes, uniforms)
        return kept.cpu().numpy() | (calibration.counts == 0)

    def finer_sieves(self, calibration: Calibration, m: int, alpha: float) -> list[Sieve]:
        """Tests that a kept class must pass, besides the quorums that any monotone rule has."""
        return []

    def screen(self, calibration: Calibration, m: int, alpha: float) -> Screen | None:
        if not self.is_monotone:
            return None
        scorer, smooth = calibration.scorer, calibration.smooth
        rule = self.set_rule(calibration, m, alpha)
        needed, enough = quorums(
            calibration.brackets,
            m,
            lenient=lambda ranks, classes, _: rule(ranks, classes, None),
            strict=lambda ranks, classes, _: rule(
                ranks, classes, _zeros(ranks) if smooth else None
            ),
        )
        always = torch.from_numpy(self.never_dropped(calibration, m, alpha))
        sieves = [needed, *self.finer_sieves(calibration, m, alpha)]
        screen = RankScreen(calibration.brackets, m, sieves, enough, always)

        def apply(block: Block, noise: Noise) -> tuple[Tensor, Tensor]:
            uniforms = noise.uniforms(Purpose.BOUNDARY, m) if smooth else None

            def keeps(ranks: Tensor, classes: Tensor, items: Tensor) -> Tensor:
                return rule(ranks, classes, None if uniforms is None else uniforms[items])

            def typicality_of(rows: slice, out: Tensor) -> Tensor:
                return scorer.typicality(block[rows], noise[rows], out)

            mask, unscored, items, classes = screen(typicality_of, len(block), keeps)
            if len(items):
                # Not in every class: the items in doubt grow with K, so that would cost K squared.
                dense = _dense(rule, calibration, m, among=classes)
                for part in chunks(len(items), block.item_size, mask.device):
                    index = items[part]
                    mask[index[:, None], classes] = dense(block[index], noise[index])
            return mask, unscored

        return apply


def classical_p_values(ranks: Tensor, n: Tensor, uniforms: Tensor | None, times: int = 1) -> Tensor:
    """`times` (rank + 1) / (n + 1), in one division, so that it compares exactly with alpha."""
    return (ranks.double() + (1 if uniforms is None else uniforms)) * times / (n[..., None] + 1)


def lowest_kept_ranks(calibration: Calibration, level: Fraction) -> Tensor:
    """For each class `[K]`, the rank that an input needs to be in its classical set at `level`."""
    ranks = [lowest_kept_rank(n, level) for n in calibration.counts.tolist()]
    return from_host(np.array(ranks), calibration.device)
