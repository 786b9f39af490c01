"""Bounds on ranks from cheap float32 *typicality*.

Typicality falls as the score grows, and is known only to within a slack. So it gives a least and
a greatest rank, and the exact rank, tie-breaker included, lies between them.
"""

import torch
from torch import Tensor

from cpcmulti.core.table import ScoreTable

_MAX_BINS, _MAX_CELLS = 256, 2**19


def bracket(typicality: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """Float32 bounds on what the cheap arithmetic gives for an exact `typicality`."""
    middle = typicality.float()
    relative = 2e-6 * middle.sign()
    return middle * (1 - relative) - slack, middle * (1 + relative) + slack


def _keys(classes: Tensor, values: Tensor) -> Tensor:
    """Integers in the order of (class, float32 value)."""
    bits = (values + 0.0).view(torch.int32)  # adding zero turns -0.0 into 0.0
    bits ^= (bits >> 31).bitwise_and_(0x7FFFFFFF)
    return bits.long().add_(classes, alpha=2**32)


def _reversed_in_class(table: ScoreTable, classes: Tensor) -> Tensor:
    last = (2 * table.starts + table.counts - 1)[classes]
    return last.sub_(torch.arange(len(classes), device="cpu"))


class RankBrackets:
    """Gives bounds on the ranks `[m, P]` for typicality `[m, P]` in the classes `[P]`.

    The rough bounds cost one look-up in a table of bins. The others cost a search, and differ only
    within the slack of a calibration score.

    Args:
        table: The calibration scores, on the CPU.
        typicality: The exact typicality of each of them, rounded to float32.
        slack: A bound on the absolute error of the cheap typicality.
    """

    def __init__(self, table: ScoreTable, typicality: Tensor, slack: float) -> None:
        self.counts, self.starts, K = table.counts, table.starts, len(table.counts)
        classes = torch.repeat_interleave(table.counts)
        self.low, self.high = bracket(typicality[_reversed_in_class(table, classes)], slack)
        self.low_keys, self.high_keys = _keys(classes, self.low), _keys(classes, self.high)

        sample = self.low[:: 1 + len(classes) // 4096].clamp(-1e30, 1e30)
        self.bins, self.origin = max(2, min(_MAX_BINS, _MAX_CELLS // K)), sample.quantile(0.002)
        self.spread = (sample.max() - self.origin).clamp(min=1e-30)
        self.scale = (self.bins - 1) / self.spread
        lows, highs = (
            self._cells(edge, classes).bincount(minlength=K * self.bins).view(K, -1)
            for edge in (self.low, self.high)
        )
        self.least_in_bin = (highs.cumsum(1) - highs).int().flatten()
        self.greatest_in_bin = lows.cumsum(1).int().flatten()

    def _cells(self, typicality: Tensor, classes: Tensor) -> Tensor:
        # However it rounds, this never falls as typicality grows, which is all the bounds need.
        place = (typicality - self.origin).mul_(self.scale).clamp_(0, self.bins - 1)
        return place.nan_to_num_().long().add_(classes, alpha=self.bins)

    def _look_up(self, ranks: Tensor, typicality: Tensor, classes: Tensor) -> Tensor:
        cells = self._cells(typicality, classes)
        return ranks.expand(len(cells), -1).gather(1, cells)

    def roughly_least(self, typicality: Tensor, classes: Tensor) -> Tensor:
        return self._look_up(self.least_in_bin, typicality, classes)

    def roughly_greatest(self, typicality: Tensor, classes: Tensor) -> Tensor:
        return self._look_up(self.greatest_in_bin, typicality, classes)

    def least(self, typicality: Tensor, classes: Tensor) -> Tensor:
        return torch.searchsorted(self.high_keys, _keys(classes, typicality)) - self.starts[classes]

    def greatest(self, typicality: Tensor, classes: Tensor) -> Tensor:
        keys = _keys(classes, typicality)
        return torch.searchsorted(self.low_keys, keys, right=True) - self.starts[classes]

    def _edge(self, edges: Tensor, ranks: Tensor) -> Tensor:
        edge = edges[(self.starts + ranks - 1).clamp(0, len(edges) - 1)]
        return edge.where(ranks > 0, -torch.inf).where(ranks <= self.counts, torch.nan)

    def may_reach(self, ranks: Tensor) -> Tensor:
        """The typicality that an input needs for `ranks` `[..., K]`. Nothing reaches a NaN."""
        return self._edge(self.low, ranks)

    def must_reach(self, ranks: Tensor) -> Tensor:
        """A typicality that makes sure of them."""
        above = self.high.nextafter(self.high.new_tensor(torch.inf))
        return self._edge(above.where(above > self.high, torch.nan), ranks)
