"""Training on PyTorch. `__init__.py` says what each name means.

Under `torch.distributed` each process is a replica. Their batches must be of one size, as those
of a `DistributedSampler` are.
"""

from collections.abc import Callable
from typing import Any

import keras
import torch
import torch.distributed

__all__ = [
    "can_compile",
    "count_gpus",
    "count_threads",
    "gradient",
    "inference",
    "locate",
    "replica_loss",
    "share_gpu",
    "total",
    "use_threads",
    "version",
]

count_gpus = torch.cuda.device_count
count_threads = torch.get_num_threads
inference = torch.no_grad
use_threads = torch.set_num_threads


def can_compile(model: keras.Model) -> bool:
    # `torch.compile` cannot follow the NumPy that prepares a lattice's constants.
    return False


def locate(rows: int) -> tuple[int, int]:
    if _replicas() == 1:
        return 0, rows
    return torch.distributed.get_rank() * rows, _replicas() * rows


def total(values: list[torch.Tensor]) -> list[torch.Tensor]:
    if _replicas() > 1:
        values = [value.contiguous() for value in values]
        for value in values:
            torch.distributed.all_reduce(value)
    return values


def replica_loss(summed: torch.Tensor, count: int, regularizer: Any) -> torch.Tensor:
    # The replicas' gradients are averaged.
    return summed * (_replicas() / count) + regularizer


def _replicas() -> int:
    is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    return int(torch.distributed.get_world_size()) if is_distributed else 1


def gradient(function: Callable[[torch.Tensor], torch.Tensor], x: torch.Tensor) -> torch.Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x), x)[0]


def share_gpu(worker: int) -> None:
    if count := count_gpus():
        torch.cuda.set_device(worker % count)


def version() -> str:
    return f"PyTorch {torch.__version__}"
