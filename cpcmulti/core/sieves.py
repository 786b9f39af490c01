"""Tests on typicality `[b, m, K]` that cost one elementwise pass and one sum over the inputs."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from cpcmulti.core.brackets import RankBrackets
from cpcmulti.core.devices import chunks

Keeps = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From ranks `[P, m]`, classes `[P]` and items `[P]`, whether each class is kept."""


# Where a ramp may start: at this share of the mean rank that is needed, less this share of the
# range of typicality. Any choice is safe; these were picked for speed on the benchmark's workload.
_KNEES = ((0.6, 0.1), (0.3, 0.15), (0.7, 0.05), (0.5, 0.2))


class Sieve(NamedTuple):
    """Passes a class if the inputs' votes add up to `total`. Fields are `[K]`, or `[options, K]`.

    An input's vote is 1 if its typicality reaches `low`. If there is a `high`, the vote is instead
    the typicality itself, clamped between the two.
    """

    total: Tensor
    low: Tensor
    high: Tensor | None = None

    def passed(self, typicality: Tensor, scratch: Tensor) -> Tensor:
        votes = scratch[: len(typicality)]
        if self.high is None:
            torch.ge(typicality, self.low, out=votes)
        else:
            torch.clamp(typicality, self.low, self.high, out=votes)
        return votes.sum(1).ge_(self.total)

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Sieve":
        high = None if self.high is None else function(self.high)
        return Sieve(function(self.total), function(self.low), high)

    def best(self, pilot: Tensor, skipped: Tensor, most: bool) -> tuple["Sieve", float]:
        """For each class, the option that most or fewest of these items pass, and their share."""
        scratch = torch.empty_like(pilot)
        options = (self._map(itemgetter(i)) for i in range(len(self.total)))
        shares = torch.stack([option.passed(pilot, scratch).mean(0) for option in options])
        share, best = shares.max(0) if most else shares.min(0)
        sieve = self._map(lambda field: field.gather(0, best[None])[0])
        sieve.total.masked_fill_(skipped, math.nan)
        return sieve, float(share.masked_fill(skipped, 0).mean())


def least_kept(keeps: Keeps, counts: Tensor, fixed: Tensor, share: int) -> Tensor:
    """By bisection, the least rank `[Q, K]` that keeps a class, or n + 1 if none does.

    In each row of `fixed` `[Q, m]`, the inputs marked have the rank `share` * n, not that one.
    """
    classes = torch.arange(len(counts), device="cpu").repeat(len(fixed))
    n, marked = counts[classes], fixed.repeat_interleave(len(counts), 0)
    low, high = torch.zeros_like(n), n + 1
    for _ in range(int(high.max()).bit_length()):
        middle = ((low + high) // 2).minimum(n)
        kept = keeps(torch.where(marked, share * n[:, None], middle[:, None]), classes, classes)
        low, high = low.where(kept, middle + 1), middle.where(kept, high)
    return high.view(len(fixed), -1)


def quorums(brackets: RankBrackets, m: int, lenient: Keeps, strict: Keeps) -> tuple[Sieve, Sieve]:
    """Sieves that a kept class must pass, and sieves that only a kept class can.

    A rule that grows with each rank drops a class unless j inputs reach some rank, and keeps it if
    they reach some higher one. If order matters to it, it must do best with the best inputs first.
    """
    j = torch.linspace(1, m, min(m, 5), device="cpu").round()[:, None]
    place, total = torch.arange(m, device="cpu"), j.expand(-1, len(brackets.counts))
    needed = least_kept(lenient, brackets.counts, place < j - 1, share=1)
    enough = least_kept(strict, brackets.counts, place < m - j, share=0)
    return Sieve(total, brackets.may_reach(needed)), Sieve(total, brackets.must_reach(enough))


def ramps(brackets: RankBrackets, m: int, least_sum: Tensor) -> Sieve:
    """Sieves that a class must pass for its ranks to add up to `least_sum` `[K]`.

    Each rests on a line that is flat up to a knee, then rises to n, and lies above every rank.
    """
    n, starts, edges = brackets.counts, brackets.starts, brackets.low
    classes = torch.repeat_interleave(n)
    options = []
    for share, step_back in _KNEES:
        anchor = edges[
            (starts + (least_sum.clamp(min=0) * share / m).long()).clamp(max=len(edges) - 1)
        ]
        knee = (anchor - step_back * brackets.spread).double()
        base = brackets.greatest(knee.float(), torch.arange(len(n), device="cpu")).double()
        slope = torch.zeros_like(knee)
        for part in chunks(len(edges), 4, edges.device):
            y, run = classes[part], edges[part] - knee[classes[part]]
            rank = torch.arange(len(y), device="cpu") + (part.start + 1) - starts[y]
            slope.scatter_reduce_(0, y, ((rank - base[y]) / run).where(run > 0, 0), "amax")
        top = knee + (n - base) / slope
        total = m * knee + (least_sum - m * base) / slope
        total -= 2e-7 * m * (m + 2) * knee.abs().maximum(top.abs())  # the error of a float32 sum
        usable = (m * top).float().isfinite() & total.float().isfinite() & (slope > 0)
        options.append([total.where(usable, 0), knee.where(usable, 0), top.where(usable, 0)])
    return Sieve(*(torch.stack(field).float() for field in zip(*options, strict=True)))
