"""Calibrating over several processes."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch.utils.data import DistributedSampler

Result = TypeVar("Result")


def _is_running() -> bool:
    return dist.is_available() and dist.is_initialized()


def process_rank() -> int:
    return dist.get_rank() if _is_running() else 0


def process_count() -> int:
    return dist.get_world_size() if _is_running() else 1


def gather_or_raise(work: Callable[[], Result]) -> list[Result]:
    """Run `work` on every process, and give each the results of all, in order of rank.

    A process whose work fails still takes part, so the others raise too and do not hang.
    """
    if not _is_running():
        return [work()]
    result, failure = None, None
    try:
        result = work()
    except Exception as error:
        failure = error
    reports: list[Any] = [None] * process_count()
    dist.all_gather_object(reports, (result, failure and f"{type(failure).__name__}: {failure}"))
    if failure is not None:
        raise failure
    for rank, (_, message) in enumerate(reports):
        if message:
            raise RuntimeError(f"The process of rank {rank} failed with {message}")
    return [result for result, _ in reports]


def sharding_sampler(source: Any) -> DistributedSampler | None:
    """The `DistributedSampler` that `source` is, or that a loader draws from."""
    batches = getattr(source, "batch_sampler", None)
    candidates = (source, getattr(source, "sampler", None), getattr(batches, "sampler", None))
    return next((found for found in candidates if isinstance(found, DistributedSampler)), None)


def unpadded_length(source: Any) -> int | None:
    """How many samples of this shard are real, if a `DistributedSampler` made it.

    To even out the shards, that sampler ends some of them with a sample that another one holds.
    """
    sampler = sharding_sampler(source)
    if sampler is None:
        return None
    return len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
