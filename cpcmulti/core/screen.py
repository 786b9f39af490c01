"""The screened path: sets on the CPU, without ranking most inputs in most classes.

A rule that grows with every rank is decided wherever the least and the greatest possible ranks
agree, and the few other items are left to the dense path. So the two cannot give different sets.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from cpcmulti.core.brackets import RankBrackets
from cpcmulti.core.devices import chunks

Keeps = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From ranks `[P, m]`, classes `[P]` and items `[P]`, whether each class is kept."""

_PILOT_ITEMS = 32
_PENDING_INPUTS = 2**17


def _needed_ranks(best_case: Keeps, counts: Tensor, m: int, quorums: Tensor) -> Tensor:
    """For each quorum j and class, the least rank that j inputs of a kept item must reach."""
    classes = torch.arange(len(counts), device="cpu").repeat(len(quorums))
    ahead = torch.arange(m, device="cpu") < (quorums.repeat_interleave(len(counts)) - 1)[:, None]
    n = counts[classes]
    low, high = torch.zeros_like(n), n.clone()
    for _ in range(int(counts.max()).bit_length()):
        middle = (low + high) // 2
        kept = best_case(torch.where(ahead, n[:, None], middle[:, None]), classes, classes)
        low, high = low.where(kept, (middle + 1).minimum(high)), middle.where(kept, high)
    return high.view(len(quorums), -1)


def _columns(typicality: Tensor, pairs: Tensor) -> Tensor:
    """`typicality[item, :, y]` for each pair, as `[m, P]`: sums over m then use whole vectors."""
    _, m, K = typicality.shape
    shifted = typicality.contiguous().as_strided((m, typicality.numel() - (m - 1) * K), (K, 1))
    return shifted.gather(1, pairs[:, 1].add(pairs[:, 0], alpha=m * K).expand(m, -1))


class RankScreen:
    """Sets for a rule that grows with each rank, and does best with its best inputs first.

    Such a rule drops a class unless, for every j, at least j inputs reach some rank. Testing one
    such *quorum* a class is one comparison and one sum, and few classes survive it.

    Args:
        brackets: The calibration.
        m: The number of inputs.
        best_case: The rule, with any randomness at its most lenient.
        always: The classes `[K]` that no ranks can drop.
    """

    def __init__(self, brackets: RankBrackets, m: int, best_case: Keeps, always: Tensor) -> None:
        self.brackets, self.m, self.always = brackets, m, always
        quorums = torch.linspace(1, m, min(m, 5), device="cpu").round().long()
        bars = brackets.least_typicality(_needed_ranks(best_case, brackets.counts, m, quorums))
        self.bars, self.quorums = bars, quorums.float()

    def _choose_quorums(self, pilot: Tensor) -> tuple[Tensor, Tensor]:
        """For each class, the bar and the quorum that fewest of these items pass."""
        flags = torch.empty_like(pilot)
        votes = torch.stack([torch.ge(pilot, bar, out=flags).sum(1) for bar in self.bars])
        best = votes.ge_(self.quorums[:, None, None]).sum(1).argmin(0)
        quorum = self.quorums[best].masked_fill(self.always, math.inf)
        return self.bars.gather(0, best[None])[0], quorum

    def _settle(self, pairs: Tensor, typicality: Tensor, keeps: Keeps, mask: Tensor) -> Tensor:
        """Enter the surviving (item, class) `pairs` in `mask`, and return the items in doubt."""
        items, classes = pairs.t().contiguous()
        for bounds in (self.brackets.from_bins, self.brackets.from_search):
            surely, perhaps = (keeps(r.t(), classes, items) for r in bounds(typicality, classes))
            mask.view(-1).scatter_(0, classes.add(items, alpha=mask.shape[1]), surely)
            doubt = (perhaps != surely).nonzero()[:, 0]
            items, classes, typicality = items[doubt], classes[doubt], typicality[:, doubt]
        return items

    def __call__(
        self, typicality_of: Callable[[slice], Tensor], count: int, keeps: Keeps
    ) -> tuple[Tensor, Tensor]:
        """The sets `[count, K]`, and which items `[count]` the dense path must redo."""
        mask = self.always.repeat(count, 1)
        first_class, in_doubt = self.bars.new_empty(count, self.m), []
        pairs: list[Tensor] = []
        columns: list[Tensor] = []
        for rows in chunks(count, self.m * mask.shape[1], mask.device):
            typicality = typicality_of(rows)
            if rows.start == 0:
                bar, quorum = self._choose_quorums(typicality[:_PILOT_ITEMS])
                flags = torch.empty_like(typicality)
            first_class[rows] = typicality[..., 0]
            votes = torch.ge(typicality, bar, out=flags[: len(typicality)]).sum(1)
            pairs.append(votes.ge_(quorum).bool().nonzero())
            columns.append(_columns(typicality, pairs[-1]))
            pairs[-1][:, 0].add_(rows.start)
            if sum(map(Tensor.numel, columns)) > _PENDING_INPUTS or rows.stop >= count:
                in_doubt.append(self._settle(torch.cat(pairs), torch.cat(columns, 1), keeps, mask))
                pairs, columns = [], []
        return mask, first_class.isnan().any(1).index_fill_(0, torch.cat(in_doubt), True)
