"""The m-subsets of a pool of n calibration inputs and an item's m, laid out for matrix products."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cpcmulti.core.sampler import enumerate_ranks, generator_for, sample_ranks


@dataclass(frozen=True)
class Subsets:
    """The subsets that an item is compared with. Index n stands for "no calibration input".

    Subsets that hold the same inputs of the item share a *tile*, so that the item's part is
    computed once for them all.

    Attributes:
        total: How many subsets there are, the item itself included.
        plain: Those of calibration inputs alone, shape `[P, m]`.
        patterns: Which of the item's inputs each tile holds, shape `[tiles, m]`.
        members: The calibration inputs of each subset of a tile, shape `[tiles, width, m]`.
        filled: Which places of a tile hold a subset, shape `[tiles, width]`.
    """

    total: int
    plain: NDArray
    patterns: NDArray
    members: NDArray
    filled: NDArray

    @property
    def nbytes(self) -> int:
        return self.plain.nbytes + self.patterns.nbytes + self.members.nbytes + self.filled.nbytes


def count_subsets(n: int, m: int, draws: int) -> int:
    return min(math.comb(n + m, m), draws + 1)


def plan_subsets(n: int, m: int, draws: int, seed: int) -> Subsets:
    """Every other subset if there are at most `draws`, and otherwise that many at random."""
    if math.comb(n + m, m) <= draws + 1:
        ranks = enumerate_ranks(n, m)[:-1]  # the last is the item itself
    else:
        ranks = sample_ranks(n, m, draws, generator=generator_for(seed, n, m))
    subsets = (ranks.numpy() + np.arange(m)).astype(np.int32)
    is_plain = subsets[:, -1] < n
    mixed = subsets[~is_plain]

    held = np.zeros((len(mixed), m + 1), dtype=bool)
    np.put_along_axis(held, np.where(mixed >= n, mixed - n, m), True, axis=1)
    packed = np.packbits(held[:, :m], axis=1)
    codes = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, counts = np.unique(codes, return_index=True, return_counts=True)

    width = max(1, len(mixed) // max(1, len(counts)))  # so at most half of the places are empty
    tiles = -(-counts // width)
    padding_before = (tiles.cumsum() - tiles) * width - (counts.cumsum() - counts)
    places = np.arange(len(mixed)) + np.repeat(padding_before, counts)
    members = np.full((tiles.sum() * width, m), n, dtype=np.int32)
    members[places] = np.minimum(mixed[codes.argsort(kind="stable")], n)
    filled = np.zeros(len(members), dtype=bool)
    filled[places] = True
    return Subsets(
        len(subsets) + 1,
        subsets[is_plain],
        np.repeat(held[first, :m], tiles, axis=0),
        members.reshape(-1, width, m),
        filled.reshape(-1, width),
    )
