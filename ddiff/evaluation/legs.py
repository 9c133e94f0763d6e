"""What one step of a forward path says about the error, against the true score or against the clean sequence.

Each measure gives [paths, 3]: the step's share of the score error's integral, its cost E KL(true step || K),
and its term of epsilon. Every KL is summed exactly over the new token, so only the path itself is noise.
"""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ddiff.data import Target
from ddiff.evaluation.positions import at_positions, over_positions
from ddiff.evaluation.report import forbidden_move
from ddiff.rates.base import bregman
from ddiff.sampling import Analytic, GridSampler, KernelSampler, Sampler, Step
from ddiff.scores import LocalScore, Posterior, Score
from ddiff.scores.network import likelihood
from ddiff.scores.pieces import Rows

ROUNDING = 1e-13


@dataclass
class Leg:
    """Paths from x0 that hold `x` at step.t, `x_next` at step.t_next, and `middle` at random times `s` between.

    The mean of weight * f(s) is the integral of f over the step. Only the `scored` positions count.
    """

    step: Step
    x0: Tensor
    x: Tensor
    middle: Tensor
    x_next: Tensor
    s: Tensor
    weight: Tensor
    scored: Tensor


@dataclass
class Measure:
    """`causes` gets a note if a cost is infinite."""

    score: Score
    sampler: Sampler
    causes: list[str] = field(default_factory=list, kw_only=True)

    def _cost(self, true: Tensor, local: LocalScore, step: Step) -> Tensor:
        """KL(true || the sampler's kernel) at each row, or 0 without a kernel."""
        if not isinstance(self.sampler, KernelSampler):
            return true.new_zeros(local.x.shape)
        kernel = self.sampler.kernel(local, step).law()
        cost = bregman(true, kernel).sum(-1)
        if not self.causes and cost.isinf().any():
            *row, y = ((true > 0) & (kernel == 0)).nonzero()[0].tolist()
            self.causes.append(forbidden_move(step.t, step.t_next, int(local.x[tuple(row)]), y))
        return cost


def _score_error(local: LocalScore, w: Tensor) -> Tensor:
    """What is within the rounding of the rates counts as 0, so that a true score shows no error."""
    true = Posterior(local.P, local.x, w).rates
    error = bregman(true.dense(), local.rates.dense()).sum(-1)
    return error.masked_fill(error < ROUNDING * true.total, 0)


@dataclass
class AgainstTruth(Measure):
    """The true step is no product, but the chain rule splits its KL by position: given the new tokens before i,
    position i takes Tweedie's step, with a w that reads the new tokens before i and the old ones after it.
    """

    target: Target

    def __call__(self, leg: Leg) -> Tensor:
        score, step, scored = self.score, leg.step, leg.scored
        values = leg.weight.new_zeros(len(leg.x), 3)
        inner = at_positions(self.target.posterior(likelihood(step.rate, leg.middle, leg.s[:, None])), scored)
        error = over_positions(
            score, leg.middle, leg.s, lambda local, rows: _score_error(local, inner[rows]), 1, scored
        )
        values[:, 0] = leg.weight * error[:, 0]
        if not isinstance(self.sampler, GridSampler):
            return values
        old, new = likelihood(step.rate, leg.x, step.t), likelihood(step.rate, leg.x_next, step.t_next)
        w, chained = (at_positions(self.target.given(before, old), scored) for before in (old, new))

        def at_top(local: LocalScore, rows: Rows) -> Tensor:
            true = Analytic().kernel(Posterior(local.P, local.x, chained[rows]), step).law()
            return torch.stack([self._cost(true, local, step), step.h * _score_error(local, w[rows])], -1)

        values[:, 1:] = over_positions(score, leg.x, step.t, at_top, 2, scored)
        return values


class AgainstClean(Measure):
    """Against the score given x0, the integral and the cost both gain the data's entropy, which then cancels.

    A control variate takes most of the noise out of their difference. With w frozen at the top of the step, the
    loss integrates on average to the cost of the analytic step, since both processes share their bridges.
    """

    def __call__(self, leg: Leg) -> Tensor:
        score, step, scored = self.score, leg.step, leg.scored
        clean, values = leg.x0.gather(1, scored), leg.weight.new_zeros(len(leg.x), 3)

        def integral(features: Tensor | None = None) -> Tensor:
            loss = over_positions(score, leg.middle, leg.s, lambda at, rows: at.loss(clean[rows]), 1, scored, features)
            return leg.weight * loss[:, 0]

        def at_top(local: LocalScore, rows: Rows) -> Tensor:
            true = Analytic().kernel(Posterior.certain(local.P, local.x, clean[rows]), step).law()
            cost = analytic = self._cost(true, local, step)
            if score.gives_posterior:
                analytic = bregman(true, Analytic().kernel(local, step).law()).sum(-1)
            return torch.stack([cost, analytic], -1)

        values[:, 0] = integral()
        if isinstance(self.sampler, KernelSampler):
            frozen = score.features(leg.x, step.t)
            values[:, 1], analytic = over_positions(score, leg.x, step.t, at_top, 2, scored, frozen).T
            if score.gives_posterior:
                values[:, 0] += (analytic - integral(frozen)).nan_to_num(0, 0, 0)
        return values
