"""Sharing work on photos among the processes of `torch.distributed`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from cpcmulti.errors import InputError

Value = TypeVar("Value")

_ROWS_PER_MESSAGE = 4096


@dataclass(frozen=True)
class Processes:
    """This process's place among those that work together. Alone, nothing is exchanged."""

    rank: int = 0
    count: int = 1

    @classmethod
    def current(cls, distributed: bool, device: torch.device) -> "Processes":
        """The default process group, if there is one and the caller wants it used."""
        if not (distributed and dist.is_available() and dist.is_initialized()):
            return cls()
        if device.type == "cuda":
            torch.cuda.set_device(device)  # NCCL sends objects through the current device.
        return cls(dist.get_rank(), dist.get_world_size())

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order of rank."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values

    def from_first(self, value: Value) -> Value:
        """Rank 0's value."""
        box: list[Any] = [value]
        if self.count > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def check_same(self, value: object, what: str) -> None:
        """Raise on every process unless they all hold the same value."""
        if any(other != value for other in self.gather(value)):
            raise InputError(f"The processes got different {what}; give each of them the same.")

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise on every process if the block fails on one, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            self.gather((isinstance(error, InputError), str(error)))
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                is_input_error, message = failure
                raise (InputError if is_input_error else RuntimeError)(f"Rank {rank}: {message}")

    def share_rows(self, rows: Tensor) -> None:
        """Complete, in place, a table of which each process has filled `rows[rank::count]`."""
        if self.count == 1:
            return
        device = "cuda" if dist.get_backend() == "nccl" else "cpu"
        for rank in range(self.count):
            for block in rows[rank :: self.count].split(_ROWS_PER_MESSAGE):
                if block.numel():
                    message = block.to(device).contiguous()
                    dist.broadcast(message, src=rank)
                    block.copy_(message)
