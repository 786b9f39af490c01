"""Bounds on ranks from cheap float32 *typicality*.

Typicality falls as the score grows, and is known only to within a slack. So it gives a least and
a greatest rank, and the exact rank, tie-breaker included, lies between them.
"""

import torch
from torch import Tensor

from cpcmulti.core.table import ScoreTable

_MAX_BINS, _MAX_CELLS = 256, 2**21


def bracket(typicality: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """Float32 bounds on what the cheap arithmetic gives for an exact `typicality`."""
    relative = 2e-6 * typicality.sign()
    low, high = typicality * (1 - relative) - slack, typicality * (1 + relative) + slack
    return low.float(), high.float()


def _keys(classes: Tensor, values: Tensor) -> Tensor:
    """Integers in the order of (class, float32 value)."""
    bits = (values + 0.0).view(torch.int32)  # adding zero turns -0.0 into 0.0
    return (classes << 32) + (bits ^ ((bits >> 31) & 0x7FFFFFFF))


class RankBrackets:
    """Gives (least, greatest) ranks `[m, P]` for typicality `[m, P]` in the classes `[P]`.

    Args:
        table: The calibration scores, on the CPU.
        typicality: The exact typicality of each of them.
        slack: A bound on the absolute error of the cheap typicality.
    """

    def __init__(self, table: ScoreTable, typicality: Tensor, slack: float) -> None:
        self.counts, self.starts, K = table.counts, table.starts, len(table.counts)
        classes = torch.repeat_interleave(table.counts)
        ascending = (2 * table.starts + table.counts - 1)[classes] - torch.arange(
            len(classes), device="cpu"
        )
        self.low, high = bracket(typicality[ascending], slack)
        self.low_keys, self.high_keys = _keys(classes, self.low), _keys(classes, high)

        sample = self.low[:: 1 + len(classes) // 4096].clamp(-1e30, 1e30)
        self.bins, self.origin = max(2, min(_MAX_BINS, _MAX_CELLS // K)), sample.quantile(0.002)
        self.scale = (self.bins - 1) / (sample.max() - self.origin).clamp(min=1e-30)
        lows, highs = (
            self._cells(edge, classes).bincount(minlength=K * self.bins).view(K, -1)
            for edge in (self.low, high)
        )
        # The narrowest type that holds a rank, since these look-ups are bound by the cache.
        narrow = torch.int16 if table.counts.max() < 2**15 else torch.int32
        self.binned = [
            ranks.to(narrow).flatten() for ranks in (highs.cumsum(1) - highs, lows.cumsum(1))
        ]

    def _cells(self, typicality: Tensor, classes: Tensor) -> Tensor:
        # However it rounds, this never falls as typicality grows, which is all the bounds need.
        place = (typicality - self.origin).mul_(self.scale).clamp_(0, self.bins - 1)
        return place.nan_to_num_().long().add_(classes * self.bins)

    def from_bins(self, typicality: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
        """Rough bounds, for the price of a look-up."""
        cells = self._cells(typicality, classes).flatten()
        least, greatest = (ranks.gather(0, cells).view_as(typicality) for ranks in self.binned)
        return least.long(), greatest.long()

    def from_search(self, typicality: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds that differ only within the slack of a calibration score."""
        keys, starts = _keys(classes, typicality).contiguous(), self.starts[classes]
        least = torch.searchsorted(self.high_keys, keys) - starts
        return least, torch.searchsorted(self.low_keys, keys, right=True) - starts

    def least_typicality(self, ranks: Tensor) -> Tensor:
        """Below this typicality, an input cannot reach `ranks` `[..., K]`."""
        return self.low[(self.starts + ranks - 1).clamp(min=0)].where(ranks > 0, -torch.inf)
