"""The screened path: most classes are settled from cheap float32 *typicality*.

Typicality falls as the score grows, and is known only to within a slack. That brackets each rank.
A rule that grows with every rank is then decided wherever both ends of the bracket agree, and the
few other items are left to the dense path. So the two paths cannot give different sets.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cpcmulti.core.devices import chunks
from cpcmulti.core.table import ScoreTable

Keeps = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From ranks `[P, m]`, classes `[P]` and items `[P]`, whether each class is kept."""

_PILOT_ITEMS = 32
_MOST_SURVIVORS = 0.4  # beyond this share of the classes, the dense path is faster
_PENDING_INPUTS = 2**18


def bracket(typicality: Tensor, slack: float) -> tuple[Tensor, Tensor]:
    """Float32 bounds on what the cheap arithmetic gives for an exact `typicality`."""
    relative = 2e-6 * typicality.sign()
    low, high = typicality * (1 - relative) - slack, typicality * (1 + relative) + slack
    return low.float(), high.float()


def _keys(classes: Tensor, values: Tensor) -> Tensor:
    """Integers in the order of (class, float32 value)."""
    bits = (values + 0.0).view(torch.int32)  # adding zero turns -0.0 into 0.0
    return (classes << 32) + (bits ^ ((bits >> 31) & 0x7FFFFFFF))


def _needed_ranks(best_case: Keeps, counts: Tensor, m: int, quorums: Tensor) -> Tensor:
    """For each quorum j and class, the least rank that j inputs of a kept item must reach."""
    classes = torch.arange(len(counts)).repeat(len(quorums))
    ahead = torch.arange(m) < (quorums.repeat_interleave(len(counts)) - 1)[:, None]
    n = counts[classes]
    low, high = torch.zeros_like(n), n.clone()
    for _ in range(int(counts.max()).bit_length()):
        middle = (low + high) // 2
        kept = best_case(torch.where(ahead, n[:, None], middle[:, None]), classes, classes)
        low, high = low.where(kept, (middle + 1).minimum(high)), middle.where(kept, high)
    return high.view(len(quorums), -1)


class RankScreen:
    """Sets for a rule that grows with each rank, and does best with its best inputs first.

    Such a rule drops a class unless, for every j, at least j inputs reach some rank. One such
    *quorum* a class is one comparison and one sum, and few classes survive it.

    Args:
        table: The calibration scores, on the CPU.
        typicality: The exact typicality of each of them.
        slack: A bound on the absolute error of the cheap typicality.
        m: The number of inputs.
        best_case: The rule, with any randomness at its most lenient.
    """

    def __init__(
        self, table: ScoreTable, typicality: Tensor, slack: float, m: int, best_case: Keeps
    ) -> None:
        self.m, self.starts, self.num_classes = m, table.starts, len(table.counts)
        classes = torch.repeat_interleave(table.counts)
        ascending = (2 * table.starts + table.counts - 1)[classes] - torch.arange(len(classes))
        low, high = bracket(typicality[ascending], slack)
        self.low_keys, self.high_keys = _keys(classes, low), _keys(classes, high)

        self.quorums = torch.linspace(1, m, min(m, 5)).round().long()
        needed = _needed_ranks(best_case, table.counts, m, self.quorums)
        self.bars = low[(table.starts + needed - 1).clamp(min=0)].where(needed > 0, -math.inf)

    def _choose_quorums(self, pilot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bar, quorum and share of survivors of each class's best screen on a few items."""
        flags = torch.empty_like(pilot)
        votes = torch.stack([torch.ge(pilot, bar, out=flags).sum(1) for bar in self.bars])
        share, best = (votes >= self.quorums[:, None, None]).float().mean(1).min(0)
        return self.bars.gather(0, best[None])[0], self.quorums[best].float(), share

    def _settle(self, pending: list[tuple[Tensor, Tensor]], keeps: Keeps) -> tuple[Tensor, Tensor]:
        """Among survivors (item and class, typicality), those that may stay and those in doubt."""
        pairs, typicality = (torch.cat(column) for column in zip(*pending, strict=True))
        items, classes = pairs.unbind(1)
        keys, starts = _keys(classes[:, None], typicality), self.starts[classes, None]
        reached = torch.searchsorted(self.low_keys, keys, right=True)
        kept = keeps(reached - starts, classes, items)

        close = (self.high_keys[(reached - 1).clamp_(min=0)] >= keys).any(1)
        close = (kept & close).nonzero()[:, 0]
        surely_reached = torch.searchsorted(self.high_keys, keys[close]) - starts[close]
        in_doubt = ~keeps(surely_reached, classes[close], items[close])
        return pairs[kept], items[close][in_doubt]

    def __call__(
        self, typicality_of: Callable[[slice], Tensor], count: int, keeps: Keeps, always: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The sets `[count, K]`, and which items `[count]` the dense path must redo.

        `always` `[K]` marks the classes that no ranks can drop.
        """
        mask = always.expand(count, -1).clone()
        undecided = torch.zeros(count, dtype=torch.bool)
        pending: list[tuple[Tensor, Tensor]] = []
        waiting = 0
        for rows in chunks(count, self.m * self.num_classes, mask.device):
            typicality = typicality_of(rows)
            if rows.start == 0:
                bar, quorum, share = self._choose_quorums(typicality[:_PILOT_ITEMS])
                if share.masked_fill(always, 0).mean() > _MOST_SURVIVORS:
                    return mask, ~undecided
                quorum = quorum.masked_fill(always, math.inf)
                flags = torch.empty_like(typicality)
            undecided[rows] = typicality[..., 0].isnan().any(1)
            votes = torch.ge(typicality, bar, out=flags[: len(typicality)]).sum(1)
            pairs = votes.ge_(quorum).bool().nonzero()
            survivors = typicality[pairs[:, 0], :, pairs[:, 1]]
            pairs[:, 0] += rows.start
            pending.append((pairs, survivors))
            waiting += survivors.numel()
            if waiting > _PENDING_INPUTS or rows.stop >= count:
                kept, in_doubt = self._settle(pending, keeps)
                mask[kept[:, 0], kept[:, 1]] = True
                undecided[in_doubt] = True
                pending, waiting = [], 0
        return mask, undecided
