"""The bound on -log q(x0): the loss integral, the prior's KL, and the denoising step's cross entropy."""

import math

import torch
from torch import Tensor

from ddiff.core.draws import stratified, stream, uniform
from ddiff.core.parallel import even_batches, share
from ddiff.evaluation.positions import batch_limit, over_positions
from ddiff.rates import Span
from ddiff.rates.time import schedule
from ddiff.sampling import Analytic, Step
from ddiff.scores import LocalScore, Score
from ddiff.scores.pieces import Rows

STRAY = 1e-6  # a direct score's denoising step can rule a token out, so this much of it is spread over all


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
    prior, most = rate.prior_divergence(span.T), batch_limit(score, x0.shape[1])
    batches = list(zip(*(even_batches(part, most) for part in (x0, times, weights)), strict=True))

    def run(index: int) -> tuple[Tensor, Tensor]:
        clean, t, weight = (part.to(rate.device) for part in batches[index])
        generator = stream(seed, "likelihood", index, device=rate.device)
        x = rate.at(t[:, None]).draw(clean, uniform(clean.shape, generator))
        loss = over_positions(score, x, t, lambda local, rows: local.loss(clean[rows]))[:, 0]
        few = clean[: max(2, len(clean) // 4)]  # the last step is small, so fewer sequences serve it
        x = rate.at(span.delta).draw(few, uniform(few.shape, generator))
        last = _denoising(score, few, x, span.delta) if span.delta else loss.new_zeros(len(few))
        return (weight * loss + prior[clean].sum(1)).cpu(), last.cpu()

    with score.frozen():
        path, last = map(torch.cat, zip(*share(run, range(len(batches))), strict=True))
    # Neighbouring strata differ by little but noise, so their differences measure the stratified error.
    variance = path[u.argsort()].diff().square().mean() / 2 / len(path) + last.var() / len(last)
    return (path.mean() + last.mean()).item(), math.sqrt(variance)
