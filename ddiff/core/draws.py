"""Random draws. Nothing here touches PyTorch's global generator."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor

from ddiff.core.errors import require

BLOCK = 256
BELOW_ONE = 1 - 2**-53


def derive_seed(seed: int, *path: int | str) -> int:
    """The seed of an independent stream named by `path`, such as ("noise", step)."""
    require(isinstance(seed, int) and seed >= 0, f"seed must be a whole number of at least 0, not {seed!r}.")
    words = [int.from_bytes(part.encode()) if isinstance(part, str) else part for part in path]
    return int(np.random.SeedSequence([seed, len(words), *words]).generate_state(1, np.uint64)[0] >> 1)


def stream(seed: int, *path: int | str, device: torch.device | str = "cpu") -> Generator:
    return Generator(device).manual_seed(derive_seed(seed, *path))


@contextmanager
def global_seed(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators for a block, and put them back after it."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


def uniform(shape: Sequence[int], generator: Generator) -> Tensor:
    return torch.rand(tuple(shape), generator=generator, dtype=torch.float64, device=generator.device)


def stratified(n: int, generator: Generator) -> Tensor:
    """One uniform in each of n equal parts of [0, 1), in random order."""
    order = torch.randperm(n, generator=generator, device=generator.device)
    return (order + uniform((n,), generator)) / n


def _invert(weights: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """The category that u falls in, and where in it u falls, as a new uniform."""
    running = weights.cumsum(-1, dtype=torch.float64)
    target = u[..., None].clamp(0, BELOW_ONE) * running[..., -1:]
    index = torch.searchsorted(running, target, right=True).clamp_(max=weights.shape[-1] - 1)
    within = 1 - (running.gather(-1, index) - target) / weights.gather(-1, index)
    return index[..., 0], within[..., 0]


def categorical(weights: Tensor, u: Tensor) -> Tensor:
    """One category for each float64 uniform in u, from weights [*u.shape, S] or from shared weights [S].

    The uniform meets a float64 running sum, so a rare token keeps its rate. A large vocabulary is
    searched by blocks, which spares a running sum over all of it.
    """
    size = weights.shape[-1]
    if weights.ndim == 1:
        running = weights.cumsum(0, dtype=torch.float64)
        return torch.searchsorted(running, u.clamp(0, BELOW_ONE) * running[-1], right=True)
    if size <= 4 * BLOCK:
        return _invert(weights, u)[0]
    whole = size - size % BLOCK
    sums = [weights[..., :whole].unflatten(-1, (-1, BLOCK)).sum(-1), weights[..., whole:].sum(-1, keepdim=True)]
    block, within = _invert(torch.cat(sums, -1), u)
    members = block[..., None] * BLOCK + torch.arange(BLOCK, device=u.device)
    inside = weights.gather(-1, members.clamp(max=size - 1)) * (members < size)
    return (block * BLOCK + _invert(inside, within)[0]).clamp_(max=size - 1)
