"""The error budget as a mean over forward paths: `monte_carlo` for a known target, and `data` for real data."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator, Tensor

from ddiff.core.draws import stream, uniform
from ddiff.core.parallel import even_batches, share
from ddiff.core.progress import progress
from ddiff.data import Target
from ddiff.evaluation.legs import AgainstClean, AgainstTruth, Leg
from ddiff.evaluation.positions import batch_limit, choose_positions
from ddiff.evaluation.report import Report
from ddiff.rates.base import bregman
from ddiff.rates.time import CLOCKS
from ddiff.sampling import GridSampler, KernelSampler, Sampler, Step
from ddiff.scores import Score
from ddiff.scores.network import likelihood


@dataclass
class PathEstimator:
    """Each path scores `positions` of its positions, at every `stride`-th step."""

    score: Score
    sampler: Sampler
    times: list[float]
    target: Target | None
    positions: int
    stride: int = 1

    def __post_init__(self) -> None:
        score, sampler = self.score, self.sampler
        self.measure = AgainstTruth(score, sampler, self.target) if self.target else AgainstClean(score, sampler)

    def _leg(self, step: Step, x0: Tensor, x_next: Tensor, scored: Tensor, generator: Generator) -> Leg:
        rate = step.rate
        clock = CLOCKS["loglinear"](min(rate.spectral_gap, 2 / step.h))
        offset, weight = clock.spread(1 - uniform((len(x0),), generator), 0.0, step.h)
        u, v = uniform((2, *x0.shape), generator)
        middle = rate.at(offset[:, None]).draw(x_next, u)
        x = rate.at(step.h - offset[:, None]).draw(middle, v)
        return Leg(step, x0, x, middle, x_next, step.t_next + offset, weight, scored)

    def run(self, x0: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Sums of (integral, step cost, epsilon): for each path, with its truncation too, and for each step."""
        rate, steps = self.score.rate, len(self.times) - 1
        scored = choose_positions(x0, self.positions, generator)
        phase = (uniform((len(x0),), generator) * self.stride).long()
        by_path, by_step = (x0.new_zeros(shape, dtype=torch.float64) for shape in [(len(x0), 4), (steps, 3)])
        x = rate.at(self.times[-1]).draw(x0, uniform(x0.shape, generator))
        for index, pair in reversed(list(enumerate(pairwise(self.times)))):
            step, x_next = Step(rate, *pair), x
            x = step.P_h.draw(x_next, uniform(x.shape, generator))
            due = (phase == index % self.stride).nonzero()[:, 0]
            if len(due):
                leg = self._leg(step, x0[due], x_next[due], scored[due], generator)
                x[due], values = leg.x, self.stride * self.measure(leg)
                by_path[due, :3] += values
                by_step[index] = values.sum(0)
        if self.target:  # by the chain rule
            forecast = rate.at(self.times[0]).apply(self.target.forecast(likelihood(rate, x, self.times[0])))
            by_path[:, 3] = bregman(forecast, rate.prior(self.times[0])).sum((1, 2))
        return by_path, by_step

    def fill(self, report: Report, x0: Tensor, seed: int) -> None:
        rate, batches = self.score.rate, even_batches(x0, batch_limit(self.score, x0.shape[1]))

        def run(index: int) -> tuple[Tensor, Tensor, list[str]]:
            generator = stream(seed, "paths", index, device=rate.device)
            by_path, by_step = self.run(batches[index].to(rate.device), generator)
            update(index + 1)
            return by_path.cpu(), by_step.cpu(), self.measure.causes

        with progress("following forward paths", len(batches)) as update:
            by_path, by_step, causes = zip(*share(run, range(len(batches))), strict=True)
        integral, cost, epsilon, truncation = torch.cat(by_path).T
        step_integral, step_cost, _ = (torch.stack(by_step).sum(0) / len(x0)).T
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
