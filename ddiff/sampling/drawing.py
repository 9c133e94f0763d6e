"""Whole samples: the prior, a sampler's run and the denoising step, in batches that fit in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ddiff.core.draws import categorical, stream, uniform
from ddiff.core.errors import require, require_counts
from ddiff.core.parallel import even_batches, share
from ddiff.core.progress import progress
from ddiff.rates import Span
from ddiff.rates.time import paper_clock
from ddiff.sampling.analytic import Analytic
from ddiff.sampling.base import Sampler, Step, Walk
from ddiff.sampling.grids import even_grid
from ddiff.scores import Score

FREE = -1  # in a tensor of fixed tokens, a position left to the sampler
FRAMES, TRACED = 128, 8


@dataclass
class Samples:
    """`tokens` is [n, d], on the CPU. `nfe` is the mean number of trunk evaluations a sequence.

    `trajectory` is [frames, up to 8, d]: the first sequences at each of the `times`.
    """

    tokens: Tensor
    nfe: float
    trajectory: Tensor | None = None
    times: list[float] | None = None


def default_batch_size(score: Score, length: int) -> int:
    """Enough sequences to keep the device busy. A network without a head holds S numbers a position."""
    on_gpu = score.rate.device.type == "cuda"
    numbers = (1 << 28 if on_gpu else 1 << 20) // getattr(score.network.head, "in_features", score.rate.states + 16)
    return max(1, min(numbers, 1 << 16) // length)


def _walk_back(walk: Walk, sampler: Sampler, span: Span, times: list[float], report: Callable[[float], None]) -> Tensor:
    """Run the sampler, and return the first sequences as they were at each of the `times`."""
    marks = torch.tensor(times, dtype=torch.float64, device=walk.x.device)[:, None, None]
    frames = walk.x[:TRACED].expand(len(times), -1, -1)
    clock = paper_clock()
    for count, t in enumerate(sampler.run(walk, span)):
        if times:
            now = t[:TRACED, None] if isinstance(t, Tensor) else t
            frames = torch.where(marks <= now, walk.x[:TRACED], frames)
        if not isinstance(t, Tensor) or count % 16 == 15:
            reached = float(t.median()) if isinstance(t, Tensor) else t
            report(clock.length(max(reached, span.start), span.T) / clock.length(span.start, span.T))
    return frames


def draw(
    score: Score,
    sampler: Sampler,
    span: Span,
    fixed: Tensor,
    denoise: bool = True,
    seed: int = 0,
    batch_size: int | None = None,
    trajectory: bool = False,
) -> Samples:
    """Fill in the FREE entries of `fixed`, which is [n, d].

    Each batch has its own random stream, so the result does not depend on the number of processes.
    """
    (n, length), rate, span = fixed.shape, score.rate, sampler.span(span)
    require_counts("", batch_size=batch_size)
    sampler.check(score, span)
    batches = even_batches(fixed, batch_size or default_batch_size(score, length))
    times = even_grid(paper_clock(), Span(span.T, span.start), FRAMES) if trajectory else []

    def run(index: int) -> Samples:
        given = batches[index].to(rate.device)
        generator = stream(seed, "sample", index, device=rate.device)
        start = categorical(rate.start(span.T), uniform(given.shape, generator))
        walk = Walk(score, torch.where(given == FREE, start, given), given == FREE, generator)
        frames = _walk_back(walk, sampler, span, times * (index == 0), lambda part: update((index + part) * len(given)))
        if denoise and (span.delta > 0 or rate.masked):
            # A mask that a leap has left at delta = 0 is still filled in.
            walk.score = replace(score, clamp=None)
            Analytic().step(walk, Step(rate, span.start, 0.0))
        require(
            not walk.broken,
            "A reverse rate exceeded its bound or was not a number, so these samples would be wrong. "
            "Check the network's outputs, and the sampler's move_bound if it is your own.",
        )
        return Samples(walk.x.cpu(), walk.evaluations, torch.cat([frames, walk.x[None, :TRACED]]).cpu())

    with score.frozen(), progress("sampling", len(batches) * len(batches[0]), "sequences") as update:
        parts = share(run, range(len(batches)))
    samples = Samples(torch.cat([part.tokens for part in parts]), math.fsum(part.nfe for part in parts) / n)
    if trajectory:
        samples.trajectory, samples.times = parts[0].trajectory, [*times, 0.0 if denoise else span.delta]
    return samples


def token_entropy(tokens: Tensor) -> float:
    """The entropy in nats of the token counts within a sequence, averaged. Degenerate samples show here."""
    ordered = tokens.sort(1).values
    counts = torch.searchsorted(ordered, ordered, right=True) - torch.searchsorted(ordered, ordered)
    return (tokens.shape[1] / counts.double()).log().mean().item()
