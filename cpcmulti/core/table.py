"""Calibration scores sorted by class, and the ranks of new scores among them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from cpcmulti.core.devices import from_host, may_branch
from cpcmulti.core.noise import TIE_BITS


@dataclass(frozen=True)
class ScoreTable:
    """Calibration scores in the order of (class, score, tie-breaker), in memory O(n + K).

    Attributes:
        scores: The sorted scores `[n]`, then one infinity, which stands for padding.
        counts: n_y, shape `[K]`.
        starts: Where each class begins in `scores`, shape `[K]`.
        tie_keys: For each score, the start of its run of equals joined to its tie-breaker.
        blocks: Classes of like size, each with its scores as rows padded with infinity. A search
            in a rare class is then short, and padding at most quadruples the memory.
    """

    scores: Tensor
    counts: Tensor
    starts: Tensor
    tie_keys: Tensor
    blocks: tuple[tuple[Tensor, Tensor], ...]


def lexical_order(*keys: Tensor) -> Tensor:
    """The permutation that sorts by the first key, then by the second, and so on."""
    order = keys[-1].argsort(stable=True)
    for key in reversed(keys[:-1]):
        order = order[key[order].argsort(stable=True)]
    return order


def build_table(scores: Tensor, labels: NDArray, ties: Tensor, num_classes: int) -> ScoreTable:
    """Sort on the device of `scores`. `labels` is on the host, since it decides the shapes."""
    device = scores.device
    classes = from_host(labels, device)
    order = lexical_order(classes, scores, ties)
    scores, classes, ties = scores[order].double(), classes[order], ties[order]

    opens_run = (scores != scores.roll(1)) | (classes != classes.roll(1))
    run_start = (torch.arange(len(labels), device=device) * opens_run).cummax(0).values
    scores = torch.nn.functional.pad(scores, (0, 1), value=math.inf)

    counts = np.bincount(labels, minlength=num_classes)
    starts = counts.cumsum() - counts
    size_band = np.log2(np.maximum(counts, 1)).astype(int) // 2
    blocks = []
    for band in np.unique(size_band):
        members = np.flatnonzero(size_band == band)
        column = np.arange(max(1, counts[members].max()))
        rows = np.where(column < counts[members, None], starts[members, None] + column, len(labels))
        blocks.append((from_host(members, device), scores[from_host(rows, device)]))
    return ScoreTable(
        scores,
        from_host(counts, device),
        from_host(starts, device),
        (run_start << TIE_BITS) + ties,
        tuple(blocks),
    )


def class_major_ranks(table: ScoreTable, scores: Tensor, ties: Tensor) -> Tensor:
    """Ranks `[K, N]` of `scores` `[N, K]`, whose inputs have the tie-breakers `ties` `[N]`.

    A rank counts the class's calibration pairs (score, tie-breaker) that are at least the input's.
    """
    by_class = scores.double().t()
    below = torch.empty(by_class.shape, dtype=torch.int64, device=scores.device)
    tied = torch.empty(by_class.shape, dtype=torch.bool, device=scores.device)
    for classes, rows in table.blocks:
        queries = by_class[classes].contiguous()
        found = torch.searchsorted(rows, queries)
        below[classes] = found
        tied[classes] = rows.gather(1, found.clamp(max=rows.shape[1] - 1)) == queries

    counts, starts = table.counts[:, None], table.starts[:, None]
    if not may_branch(scores) or tied.any():
        keys = ((starts + below) << TIE_BITS) + ties * tied
        # An infinite score ties with the padding, which lies past the end of its class.
        below = (torch.searchsorted(table.tie_keys, keys) - starts).minimum(counts)
    return counts - below
