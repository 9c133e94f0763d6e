"""The bound on -log q(x0): the loss integral, the prior's KL, and the denoising step's cross entropy."""

import math
from collections.abc import Callable
from itertools import tee

import torch
from torch import Tensor

from ddiff.core.devices import chunk_elements
from ddiff.core.draws import stratified, stream, uniform
from ddiff.core.parallel import batch_sizes, share
from ddiff.rates import Span, Time
from ddiff.rates.time import schedule
from ddiff.sampling import Analytic, Step
from ddiff.sampling.drawing import default_batch_size
from ddiff.scores import LocalScore, Score
from ddiff.scores.score import Rows, row_pieces

STRAY = 1e-6  # a direct score's denoising step can rule a token out, so this much of it is spread over all


def batch_limit(score: Score, length: int) -> int:
    """Sequences at once, when each may have its own time."""
    return max(
        1, min(default_batch_size(score, length), chunk_elements(score.rate.device) // score.rate.transition_size)
    )


def over_positions(
    score: Score,
    x: Tensor,
    t: Time,
    value: Callable[[LocalScore, Rows], Tensor],
    width: int = 1,
    scored: Tensor | None = None,
) -> Tensor:
    """[batch, width]: the sum of value(local score, rows), in float64, over the positions that can move.

    `scored` is [batch, k]: only these positions are visited, the rows index them, and the sum is scaled up.
    """
    features, length = score.features(x, t), x.shape[1]
    if scored is not None:
        x, features = x.gather(1, scored), features.take_along_dim(scored[..., None], 1)
    totals = torch.zeros(*x.shape, width, dtype=torch.float64, device=x.device)
    pieces, ahead = tee(row_pieces(score.rate, x, t))
    for (rows, P), logits in zip(pieces, score.piece_logits(features, ahead), strict=True):
        totals[rows] = value(score.local(logits.double(), x[rows], P), rows).reshape(*logits.shape[:-1], width)
    return totals.sum(1) * (length / x.shape[1])


def _denoising(score: Score, x0: Tensor, x: Tensor, delta: float) -> Tensor:
    step = Step(score.rate, delta, 0.0)

    def cross_entropy(local: LocalScore, rows: Rows) -> Tensor:
        log_p = Analytic().kernel(local, step).log_probability(x0[rows])
        return -log_p if score.gives_posterior else -(log_p.exp() * (1 - STRAY) + STRAY / score.rate.tokens).log()

    return over_positions(score, x, delta, cross_entropy)[:, 0]


def likelihood_bound(
    score: Score, span: Span, x0: Tensor, seed: int = 0, density: str | None = None
) -> tuple[float, float]:
    """The mean bound in nats a sequence, and its standard error. Each sequence gets one stratified time."""
    rate = score.rate
    u = stratified(len(x0), stream(seed, "likelihood"))
    times, weights = schedule(density or score.default_schedule, rate, span)(u)
    prior = rate.prior_divergence(span.T)
    sizes = [size for _, size in batch_sizes(len(x0), batch_limit(score, x0.shape[1]))]
    batches = list(zip(x0.split(sizes), times.split(sizes), weights.split(sizes), strict=True))

    def run(index: int) -> tuple[Tensor, Tensor]:
        clean, t, weight = (part.to(rate.device) for part in batches[index])
        generator = stream(seed, "likelihood", index, device=rate.device)
        x = rate.at(t[:, None]).draw(clean, uniform(clean.shape, generator))
        path = weight * over_positions(score, x, t, lambda local, rows: local.loss(clean[rows]))[:, 0] + prior[
            clean
        ].sum(1)
        few = clean[: max(2, len(clean) // 4)]  # the last step is small, so fewer sequences serve it
        x = rate.at(span.delta).draw(few, uniform(few.shape, generator))
        return path.cpu(), _denoising(score, few, x, span.delta).cpu() if span.delta else few[:, 0].double().cpu() * 0

    with score.frozen():
        path, last = map(torch.cat, zip(*share(run, range(len(batches))), strict=True))
    # Neighbouring strata differ by little but noise, so their differences measure the stratified error.
    variance = path[u.argsort()].diff().square().mean() / 2 / len(path) + last.var() / len(last)
    return (path.mean() + last.mean()).item(), math.sqrt(variance)
