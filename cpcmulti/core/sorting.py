"""Sorting the few inputs of an item."""

import torch
from torch import Tensor

_LONGEST_NETWORK = 8


def ascending(values: Tensor) -> Tensor:
    """Sorted along the last axis. On short rows, whole-column swaps are far faster than `sort`."""
    if values.shape[-1] > _LONGEST_NETWORK:
        return values.sort().values
    columns = list(values.movedim(-1, 0).contiguous().unbind())
    for end in range(1, len(columns)):
        for j in range(end, 0, -1):
            left, right = columns[j - 1], columns[j]
            columns[j - 1], columns[j] = left.minimum(right), left.maximum(right)
    return torch.stack(columns).movedim(0, -1)
