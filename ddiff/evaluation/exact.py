"""The error budget by enumerating every sequence of a known target."""

import math
from functools import lru_cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ddiff.core.errors import require
from ddiff.core.progress import progress
from ddiff.data.targets import Target, count_states
from ddiff.evaluation.master import cross_panel
from ddiff.evaluation.quadrature import panels
from ddiff.evaluation.report import Report, forbidden_move
from ddiff.rates import Rate, Span
from ddiff.rates.base import bregman
from ddiff.sampling import Analytic, GridSampler, KernelSampler, Sampler, Step
from ddiff.scores import Oracle, Score
from ddiff.scores.network import likelihood
from ddiff.scores.table import ScoreTable, product_law

MAX_STATES, MAX_ENTRIES = 1 << 16, 1 << 24


def enumerable(rate: Rate, length: int) -> bool:
    count = count_states(rate.states, length)
    return count <= MAX_STATES and count * length * rate.states <= MAX_ENTRIES


def _entropy(law: Tensor) -> Tensor:
    return torch.special.entr(law).sum(-1)


def _divergence(p: Tensor, q: Tensor) -> float:
    return max(0.0, bregman(p, q).sum().item())


class Enumeration:
    """A model's score beside the true one, on every sequence."""

    def __init__(self, score: Score, target: Target) -> None:
        self.rate, self.target = score.rate, target.to(score.rate.device)
        require(
            enumerable(self.rate, target.length),
            f"eval.method=exact would enumerate {self.rate.states}^{target.length} sequences. Its limits are "
            f"{MAX_STATES:,} sequences and {MAX_ENTRIES:,} scores. Use eval.method=monte_carlo.",
        )
        self.model = ScoreTable(score, target.length)
        self.truth = ScoreTable(Score(Oracle(self.target, self.rate), self.rate), target.length)
        self.marginal = lru_cache(maxsize=512)(self._marginal)

    def _marginal(self, t: float) -> Tensor:
        """p_t."""
        return self.target.log_evidence(likelihood(self.rate, self.truth.x, t)).exp()

    def prior(self, T: float) -> Tensor:
        return product_law(self.rate.prior(T).expand(1, self.target.length, -1))[0]

    def mean(self, t: float, values: Tensor) -> float:
        """E over p_t of the sum of `values`. What an impossible sequence holds does not count."""
        p = self.marginal(t)
        return (p @ torch.where(p > 0, values.reshape(len(p), -1).sum(1), 0)).item()

    def score_error(self, t: float) -> float:
        return max(0.0, self.mean(t, bregman(self.truth.at(t).rates.dense(), self.model.at(t).rates.dense())))

    def step_cost(self, sampler: KernelSampler, step: Step, notes: list[str] | None = None) -> float:
        """E KL(true reverse step || the sampler's kernel).

        The kernel is a product, so its cross entropy needs only each position's true law, which is Tweedie's.
        The true step's entropy follows from H(x_next | x) = H(x_next) + H(x | x_next) - H(x).
        """
        x, kernel = self.truth.x, sampler.kernel(self.model.at(step.t), step).law()
        true = Analytic().kernel(self.truth.at(step.t), step).law()
        noising = _entropy(step.P_h.column(torch.arange(self.rate.states, device=x.device)))
        entropy = (
            _entropy(self.marginal(step.t_next)) - _entropy(self.marginal(step.t)) + self.mean(step.t_next, noising[x])
        )
        cost = -self.mean(step.t, torch.xlogy(true, kernel)) - entropy.item()
        if cost == math.inf and notes == []:
            n, i, y = ((true > 0) & (kernel == 0) & (self.marginal(step.t) > 0)[:, None, None]).nonzero()[0].tolist()
            notes.append(forbidden_move(step.t, step.t_next, int(x[n, i]), y))
        return cost

    def flow(self, times: list[float], solve: bool) -> tuple[np.ndarray, Tensor]:
        """The score error's integral over each step. If `solve`, also the law of the model's own reverse process."""
        law, above = self.prior(times[0]), np.zeros(len(times))
        for panel in panels(Span(times[0], times[-1])):
            errors, rates = [], []
            for t in panel.times:
                errors.append(self.score_error(t))
                rates += [self.model.at(t).rates.dense()] if solve else []
            above += panel.weights_above(times) @ errors if all(map(math.isfinite, errors)) else math.inf
            law = cross_panel(law, torch.stack(rates), panel) if solve else law
        return np.diff(above) if math.isfinite(above[-1]) else above[1:], law

    def fill(self, report: Report, sampler: Sampler, times: list[float]) -> Tensor | None:
        """Write every term into the report. Return the sampler's law at delta, if it can be had."""
        T, delta, law = times[0], times[-1], None
        report.truncation = _divergence(self.marginal(T), self.prior(T))
        with progress("enumerating", len(times)) as update:
            errors, solved = self.flow(times, solve=sampler.exact)
            report.approximation = float(errors.sum())
            report.profile = {"t": times, "approximation": errors.tolist()}
            if sampler.exact:
                law = solved
                report.discretization = 0.0
                report.bound = report.truncation + report.approximation
            elif isinstance(sampler, GridSampler):
                law, costs, epsilon = self.prior(T), [], 0.0
                causes: list[str] = []
                for index, step in enumerate(Step(self.rate, *pair) for pair in pairwise(times)):
                    law = None if law is None else sampler.push(self.model, law, step)
                    epsilon += step.h * self.score_error(step.t)
                    costs += [self.step_cost(sampler, step, causes)] if isinstance(sampler, KernelSampler) else []
                    update(index + 1)
                report.theory["epsilon"] = epsilon
                report.notes += causes
                if costs:
                    report.bound = report.truncation + sum(costs)
                if costs and math.isfinite(report.approximation):
                    report.discretization = sum(costs) - report.approximation
                    report.profile["discretization"] = (costs - errors).tolist()
        if law is None:
            report.notes.append("kl is null: this sampler's law cannot be computed on so many states.")
        else:
            report.kl = _divergence(self.marginal(delta), law)
            if report.bound is not None and math.isclose(report.kl, report.bound, rel_tol=1e-6):
                report.kl = report.bound  # a tight bound: the two integrations differ only in their rounding
        return law

    def likelihood_bound(self, report: Report) -> float:
        """The mean bound on -log q(x0): the data's entropy, the path's KL, and that of the denoising step."""
        last = self.step_cost(Analytic(), Step(self.rate, report.delta, 0.0)) if report.delta else 0.0
        return _entropy(self.marginal(0.0)).item() + (report.truncation or 0) + (report.approximation or 0) + last
