"""Several processes. With one process, every function here does the plain thing."""

import atexit
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from ddiff.core.devices import Device, resolve_device
from ddiff.core.errors import DdiffError

Job = TypeVar("Job")
Result = TypeVar("Result")


def rank() -> int:
    return dist.get_rank() if dist.is_initialized() else int(os.environ.get("RANK", 0)) * launched()


def world_size() -> int:
    return dist.get_world_size() if dist.is_initialized() else 1


def launched() -> bool:
    """Whether torchrun, or a launcher that sets the same variables, started several processes."""
    return int(os.environ.get("WORLD_SIZE", 1)) > 1 and "MASTER_PORT" in os.environ


def join(name: Device = "auto") -> torch.device:
    """Join the launcher's processes, if there are several, and return this one's device."""
    device = resolve_device(name)
    if dist.is_initialized() or not launched():
        return device
    if device.type == "cuda":
        device = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return device


def on_first(work: Callable[[], Result]) -> Result:
    """Run `work` on rank 0 alone. Every rank gets its result, or its error."""
    if world_size() == 1:
        return work()
    message: list[Any] = [None, None]
    if rank() == 0:
        try:
            message[0] = work()
        except (DdiffError, OSError) as error:
            message[1] = error
    dist.broadcast_object_list(message)
    if message[1] is not None:
        raise message[1]
    return message[0]


def share(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """Deal the jobs out among the ranks. Every rank gets all the results, in order."""
    world = world_size()
    if world == 1:
        return [work(job) for job in jobs]
    parts: list[Any] = [None] * world
    dist.all_gather_object(parts, [work(job) for job in jobs[rank() :: world]])
    return [parts[index % world][index // world] for index in range(len(jobs))]


def even_batches(rows: torch.Tensor, most: int) -> tuple[torch.Tensor, ...]:
    """The fewest batches of at most that many rows, as even as they can be."""
    return rows.tensor_split(-(-len(rows) // max(1, most)))
