"""The error budget from forward paths: `monte_carlo` for a known target, and `data` for real data.

Both measure the model against a reference score, once within each step for the integral and once at its
top for the kernel. The reference is the true score, or else the score given the clean sequence. With the
latter both sums gain the same unknown entropy, so their difference is still the discretization.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import torch
from torch import Generator, Tensor

from ddiff.core.draws import stream, uniform
from ddiff.core.parallel import batch_sizes, share
from ddiff.core.progress import progress
from ddiff.data import Target
from ddiff.evaluation.likelihood import batch_limit, over_positions
from ddiff.evaluation.report import Report, forbidden_move
from ddiff.rates import Time
from ddiff.rates.base import bregman
from ddiff.rates.time import CLOCKS
from ddiff.sampling import Analytic, GridSampler, KernelSampler, Sampler, Step
from ddiff.scores import LocalScore, Posterior, Score
from ddiff.scores.network import likelihood
from ddiff.scores.score import Rows


def choose_positions(x0: Tensor, count: int, generator: Generator) -> Tensor:
    """`count` random positions of each sequence."""
    return uniform(x0.shape, generator).argsort(1)[:, :count]


@dataclass
class PathEstimator:
    """Each path scores `positions` of its positions, at every `stride`-th step."""

    score: Score
    sampler: Sampler
    times: list[float]
    target: Target | None
    positions: int
    stride: int = 1
    causes: list[str] = field(default_factory=list)

    def _reference(self, x0: Tensor, x: Tensor, t: Time, scored: Tensor) -> Tensor:
        """The true w at the scored positions, or their clean tokens."""
        if self.target is None:
            return x0.gather(1, scored)
        w = self.target.posterior(likelihood(self.score.rate, x, t[:, None] if isinstance(t, Tensor) else t))
        return w.take_along_dim(scored[..., None], 1)

    def _true(self, local: LocalScore, reference: Tensor) -> Posterior:
        return (Posterior if self.target else Posterior.certain)(local.P, local.x, reference)

    def _score_error(self, local: LocalScore, reference: Tensor) -> Tensor:
        if self.target is None:
            return local.loss(reference)
        return bregman(self._true(local, reference).rates.dense(), local.rates.dense()).sum(-1).clamp(min=0)

    def _integrand(self, x0: Tensor, x: Tensor, t: Tensor, scored: Tensor) -> Tensor:
        reference = self._reference(x0, x, t, scored)
        return over_positions(
            self.score, x, t, lambda local, rows: self._score_error(local, reference[rows]), 1, scored
        )[:, 0]

    def _at_grid(self, x0: Tensor, x: Tensor, x_next: Tensor, step: Step, scored: Tensor) -> Tensor:
        """[paths, 2]: the step's cost, and its term of epsilon."""
        reference, arrived = self._reference(x0, x, step.t, scored), x_next.gather(1, scored)

        def terms(local: LocalScore, rows: Rows) -> Tensor:
            cost = epsilon = torch.zeros_like(local.x, dtype=torch.float64)
            if self.target:
                epsilon = step.h * self._score_error(local, reference[rows])
            if isinstance(self.sampler, KernelSampler):
                true = Analytic().kernel(self._true(local, reference[rows]), step)
                law, kernel = true.law(), self.sampler.kernel(local, step).law()
                cost = bregman(law, kernel).sum(-1)
                if not self.causes and cost.isinf().any():
                    *row, y = ((law > 0) & (kernel == 0)).nonzero()[0].tolist()
                    self.causes.append(forbidden_move(step.t, step.t_next, int(local.x[tuple(row)]), y))
                if self.target:
                    cost = cost - true.log_probability(arrived[rows])
            return torch.stack([cost, epsilon], -1)

        totals = over_positions(self.score, x, step.t, terms, 2, scored)
        if self.target:
            # With the term above, this is the log ratio of the true step to the product of its positions' laws.
            top, bottom = (
                self.target.log_evidence(likelihood(step.rate, *at)) for at in ((x, step.t), (x_next, step.t_next))
            )
            totals[:, 0] += bottom - top + step.P_h.entry(x, x_next).log().sum(1)
        return totals

    def run(self, x0: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Sums of (integral, step cost, epsilon, truncation): for each path, and for each step."""
        rate, steps = self.score.rate, len(self.times) - 1
        scored = choose_positions(x0, self.positions, generator)
        phase = (uniform((len(x0),), generator) * self.stride).long()
        by_path, by_step = (torch.zeros(size, 4, dtype=torch.float64, device=x0.device) for size in (len(x0), steps))
        x = rate.at(self.times[-1]).draw(x0, uniform(x0.shape, generator))
        for index, pair in reversed(list(enumerate(pairwise(self.times)))):
            step, x_next = Step(rate, *pair), x
            x = step.P_h.draw(x_next, uniform(x.shape, generator))
            due = (phase == index % self.stride).nonzero()[:, 0]
            if not len(due):
                continue
            clock = CLOCKS["loglinear"](min(rate.spectral_gap, 2 / step.h))
            offset, weight = clock.spread(1 - uniform((len(due),), generator), 0.0, step.h)
            u, v = uniform((2, len(due), x.shape[1]), generator)
            middle = rate.at(offset[:, None]).draw(x_next[due], u)
            x[due] = rate.at(step.h - offset[:, None]).draw(middle, v)
            values = by_path.new_zeros(len(due), 4)
            values[:, 0] = weight * self._integrand(x0[due], middle, step.t_next + offset, scored[due])
            if isinstance(self.sampler, GridSampler):
                values[:, 1:3] = self._at_grid(x0[due], x[due], x_next[due], step, scored[due])
            by_path[due] += self.stride * values
            by_step[index] = self.stride * values.sum(0)
        if self.target:
            # By the chain rule, with each position's term summed exactly over its tokens.
            forecast = rate.at(self.times[0]).apply(self.target.forecast(likelihood(rate, x, self.times[0])))
            by_path[:, 3] = bregman(forecast, rate.prior(self.times[0])).sum((1, 2))
        return by_path, by_step

    def fill(self, report: Report, x0: Tensor, seed: int) -> None:
        rate = self.score.rate
        batches = x0.split([size for _, size in batch_sizes(len(x0), batch_limit(self.score, x0.shape[1]))])

        def run(index: int) -> tuple[Tensor, Tensor, list[str]]:
            by_path, by_step = self.run(
                batches[index].to(rate.device), stream(seed, "paths", index, device=rate.device)
            )
            update(index + 1)
            return by_path.cpu(), by_step.cpu(), self.causes

        with progress("following forward paths", len(batches)) as update:
            by_path, by_step, causes = zip(*share(run, range(len(batches))), strict=True)
        integral, cost, epsilon, truncation = torch.cat(by_path).T
        step_integral, step_cost = (torch.stack(by_step).sum(0) / len(x0)).T[:2]
        report.samples, report.profile = len(x0), {"t": self.times}
        report.notes += [cause for found in causes for cause in found][:1]
        report.profile["approximation" if self.target else "loss"] = step_integral.tolist()
        has_kernel = isinstance(self.sampler, KernelSampler)
        if self.sampler.exact:
            cost, report.discretization = integral, 0.0
        elif has_kernel and math.isfinite(integral.sum()):
            report.estimate("discretization", cost - integral)
            report.profile["discretization"] = (step_cost - step_integral).tolist()
        if self.target is None:
            report.truncation = x0.shape[1] * rate.prior_divergence(self.times[0]).max().item()
            return
        report.estimate("truncation", truncation)
        report.estimate("approximation", integral)
        if has_kernel or self.sampler.exact:
            report.estimate("bound", truncation + cost)
        if isinstance(self.sampler, GridSampler):
            report.theory["epsilon"] = epsilon.mean().item()
