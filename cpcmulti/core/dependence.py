"""A permutation test of whether the inputs of one observation rank alike within their class."""

import numpy as np
from numpy.typing import NDArray


def _standard_ranks(scores: NDArray) -> NDArray:
    """Mid-ranks with mean 0 and variance 1, or zeros if all the scores are tied."""
    _, value, counts = np.unique(scores, return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - counts / 2 - len(scores) / 2)[value]
    return ranks / (ranks.std() or 1)


def rank_correlation_test(
    scores: NDArray, labels: NDArray, groups: NDArray, permutations: int, seed: int
) -> tuple[float, float]:
    """The correlation of two ranks of one observation, beyond chance, and its p-value.

    Args:
        scores: Each input's score in its own class.
        labels: Each input's class.
        groups: Each input's observation, numbered from 0.
        permutations: How often the ranks are shuffled within their classes.
        seed: Decides the shuffles.
    """
    generator = np.random.default_rng(seed)
    order = np.lexsort((groups, labels))
    alike = np.zeros(permutations + 1)  # as observed, then after each shuffle
    spread = chance = 0.0
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        _, starts, sizes = np.unique(groups[rows], return_index=True, return_counts=True)
        if len(sizes) < 2 or sizes.max() < 2:
            continue  # no shuffle could change anything
        ranks = _standard_ranks(scores[rows])
        weights = (sizes > 1) / np.maximum(sizes - 1, 1)  # each input counts once, not each pair
        paired = sizes[sizes > 1].sum() * ranks.var()
        spread, chance = spread + paired, chance - paired / (len(rows) - 1)
        step = max(1, 2**20 // len(rows))
        for start in range(0, len(alike), step):
            part = alike[start : start + step]
            shuffled = generator.permuted(np.tile(ranks, (len(part), 1)), axis=1)
            if start == 0:
                shuffled[0] = ranks
            sums, squares = (np.add.reduceat(x, starts, axis=1) for x in (shuffled, shuffled**2))
            part += (sums**2 - squares) @ weights
    if spread == 0:
        return 0.0, 1.0
    correlation = np.clip((alike[0] - chance) / (spread - chance), -1, 1)
    return float(correlation), float(np.mean(alike >= alike[0] - 1e-9 * spread))
