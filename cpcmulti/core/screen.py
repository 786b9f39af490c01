"""The screened path: sets on the CPU, without ranking most inputs in most classes.

A rule that grows with every rank is decided wherever the least and the greatest possible ranks
agree, and the few other cases are left to the dense path. So the two cannot give different sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cpcmulti.core.brackets import RankBrackets
from cpcmulti.core.devices import chunks
from cpcmulti.core.sieves import Keeps, Sieve

_PILOT_ITEMS = 32
_PENDING_INPUTS = 2**18
_WORTH_A_PASS = 0.025  # the share of the classes that a second sieve must settle


class _Pairs(NamedTuple):
    """Items and classes `[P]`, with typicality `[m, P]`: sums over m then use whole vectors."""

    items: Tensor
    classes: Tensor
    typicality: Tensor

    @classmethod
    def chosen(cls, flags: Tensor, typicality: Tensor, first_item: int) -> "_Pairs":
        _, m, K = typicality.shape
        items, classes = flags.nonzero(as_tuple=True)
        shifted = typicality.as_strided((m, typicality.numel() - (m - 1) * K), (K, 1))
        columns = shifted.gather(1, classes.add(items, alpha=m * K).expand(m, -1))
        return cls(items + first_item, classes, columns)

    def where(self, flags: Tensor) -> "_Pairs":
        index = flags.nonzero()[:, 0]
        return _Pairs(*(x.gather(-1, index.expand(*x.shape[:-1], -1)) for x in self))

    def kept(self, keeps: Keeps, ranks_of: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return keeps(ranks_of(self.typicality, self.classes).t(), self.classes, self.items)


class Screened(NamedTuple):
    """Sets `[B, K]`, but for the `unscored` items `[B]`, and for `items` in `classes` (indices)."""

    mask: Tensor
    unscored: Tensor
    items: Tensor
    classes: Tensor


@dataclass(frozen=True)
class RankScreen:
    """Sets for a rule that grows with each rank.

    Attributes:
        brackets: The calibration.
        m: The number of inputs.
        needed: Kinds of sieve that a kept class must pass. A batch's first items choose one.
        enough: Sieves that only a kept class can pass.
        always: The classes `[K]` that no ranks can drop.
    """

    brackets: RankBrackets
    m: int
    needed: list[Sieve]
    enough: Sieve
    always: Tensor

    def _settle(self, pending: list[_Pairs], keeps: Keeps, mask: Tensor) -> _Pairs:
        """Enter in `mask` the pairs that are surely kept, and return those still in doubt."""
        pairs = _Pairs(*(torch.cat(parts, -1) for parts in zip(*pending, strict=True)))
        pairs = pairs.where(pairs.kept(keeps, self.brackets.roughly_greatest))
        for least in (self.brackets.roughly_least, self.brackets.least):
            kept = pairs.kept(keeps, least)
            mask.view(-1).scatter_(0, pairs.classes.add(pairs.items, alpha=mask.shape[1]), kept)
            pairs = pairs.where(~kept)
        return pairs.where(pairs.kept(keeps, self.brackets.greatest))

    def __call__(
        self, typicality_of: Callable[[slice, Tensor], Tensor], count: int, keeps: Keeps
    ) -> Screened:
        mask = self.always.repeat(count, 1)
        first_class = self.enough.low.new_empty(count, self.m)
        items, classes = mask.new_zeros(count), torch.zeros_like(self.always)
        pending: list[_Pairs] = []
        # Twice the usual number of elements, as these are float32 and not float64.
        waiting, parts = 0, list(chunks(count, self.m * mask.shape[1] / 2, mask.device))
        # Reused, since a fresh block of this size would cost more in page faults than the softmax.
        buffer, scratch = first_class.new_empty(2, len(mask[parts[0]]), self.m, mask.shape[1])
        for rows in parts:
            typicality = typicality_of(rows, buffer[: min(rows.stop, count) - rows.start])
            if rows.start == 0:
                pilot = typicality[:_PILOT_ITEMS]
                kinds = (kind.best(pilot, self.always, most=False) for kind in self.needed)
                needed, _ = min(kinds, key=lambda choice: choice[1])
                enough, settled = self.enough.best(pilot, self.always, most=True)
            first_class[rows] = typicality[..., 0]
            survives = needed.passed(typicality, scratch).bool()
            if settled > _WORTH_A_PASS:
                kept = enough.passed(typicality, scratch).bool()
                mask[rows].bitwise_or_(kept)
                survives.bitwise_and_(kept.logical_not_())
            pending.append(_Pairs.chosen(survives, typicality, rows.start))
            waiting += pending[-1].typicality.numel()
            if waiting > _PENDING_INPUTS or rows.stop >= count:
                in_doubt = self._settle(pending, keeps, mask)
                items[in_doubt.items], classes[in_doubt.classes] = True, True
                pending, waiting = [], 0
        unscored = first_class.isnan().any(1)
        return Screened(mask, unscored, items.nonzero()[:, 0], classes.nonzero()[:, 0])
