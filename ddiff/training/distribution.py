"""Spreading a training step over processes, with DistributedDataParallel or FSDP2."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ddiff.core.parallel import world_size
from ddiff.scores import Score, score_entropy


class Objective(nn.Module):
    """The loss as a module's forward, since that is what both engines hook into."""

    def __init__(self, score: Score) -> None:
        super().__init__()
        self.score, self.network = score, score.network

    def forward(self, x0: Tensor, x: Tensor, t: Tensor, weight: Tensor) -> Tensor:
        return score_entropy(self.score, x0, x, t, weight)


def distribute(objective: Objective, engine: str) -> nn.Module:
    """Either engine averages gradients over the ranks."""
    if world_size() == 1:
        return objective
    if engine == "ddp":
        return DistributedDataParallel(objective)
    from torch.distributed.fsdp import fully_shard

    mesh = dist.device_mesh.init_device_mesh(objective.score.rate.device.type, (world_size(),))
    for module in [*getattr(objective.network, "blocks", ()), objective]:
        fully_shard(module, mesh=mesh)
    return objective


@contextmanager
def accumulating(objective: nn.Module, more_to_come: bool) -> Iterator[None]:
    """DDP exchanges gradients after the last micro-batch only. FSDP does after each, to keep them sharded."""
    with objective.no_sync() if more_to_come and isinstance(objective, DistributedDataParallel) else nullcontext():
        yield


def summed(values: Tensor) -> Tensor:
    if world_size() > 1:
        dist.all_reduce(values)
    return values


def is_shard(tensor: Tensor) -> bool:
    return hasattr(tensor, "placements")


def whole(tensor: Any) -> Tensor:
    """The full tensor, if this is a shard. Every rank must ask together."""
    return tensor.full_tensor() if is_shard(tensor) else tensor


def placed_like(value: Tensor, model: Any) -> Tensor:
    """A full tensor with the device, type and sharding of `model`."""
    value = value.to(model.device, model.dtype)
    if not is_shard(model):
        return value
    return torch.distributed.tensor.distribute_tensor(value, model.device_mesh, model.placements, src_data_rank=None)
