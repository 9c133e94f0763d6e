"""Sums over the positions of a batch, taken a piece at a time, so that any vocabulary fits in memory."""

from collections.abc import Callable
from itertools import tee

import torch
from torch import Generator, Tensor

from ddiff.core.devices import chunk_elements
from ddiff.core.draws import uniform
from ddiff.rates import Time
from ddiff.sampling.drawing import default_batch_size
from ddiff.scores import LocalScore, Score
from ddiff.scores.pieces import Rows, row_pieces


def batch_limit(score: Score, length: int) -> int:
    """Sequences at once, when each may have its own time."""
    transitions = chunk_elements(score.rate.device) // score.rate.transition_size
    return max(1, min(default_batch_size(score, length), transitions))


def choose_positions(x0: Tensor, count: int, generator: Generator) -> Tensor:
    """`count` random positions of each sequence."""
    return uniform(x0.shape, generator).argsort(1)[:, :count]


def over_positions(
    score: Score,
    x: Tensor,
    t: Time,
    value: Callable[[LocalScore, Rows], Tensor],
    width: int = 1,
    scored: Tensor | None = None,
    features: Tensor | None = None,
) -> Tensor:
    """[batch, width]: the sum of value(local score, rows), in float64, over the positions that can move.

    `scored` is [batch, k]: only these positions are visited, the rows index them, and the sum is scaled up.
    `features` stand in for the trunk's output at (x, t).
    """
    features, length = score.features(x, t) if features is None else features, x.shape[1]
    if scored is not None:
        x, features = x.gather(1, scored), at_positions(features, scored)
    totals = torch.zeros(*x.shape, width, dtype=torch.float64, device=x.device)
    pieces, ahead = tee(row_pieces(score.rate, x, t))
    for (rows, P), logits in zip(pieces, score.piece_logits(features, ahead), strict=True):
        totals[rows] = value(score.local(logits.double(), x[rows], P), rows).reshape(*logits.shape[:-1], width)
    return totals.sum(1) * (length / x.shape[1])


def at_positions(vectors: Tensor, scored: Tensor) -> Tensor:
    """[batch, d, H] to [batch, k, H]."""
    return vectors[torch.arange(len(scored), device=scored.device)[:, None], scored]
