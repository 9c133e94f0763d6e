"""`evaluate`: choosing a method, and assembling the error budget."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ddiff.core.draws import derive_seed, stream, uniform
from ddiff.core.errors import DdiffError, log, require, require_choice
from ddiff.core.files import PathLike, write_json
from ddiff.core.parallel import on_first
from ddiff.data import Dataset, KnownData, Target
from ddiff.data.loading import open_data
from ddiff.data.targets import count_states
from ddiff.evaluation.empirical import fill_empirical
from ddiff.evaluation.estimators import PathEstimator
from ddiff.evaluation.exact import Enumeration, enumerable
from ddiff.evaluation.figures import plot_budget
from ddiff.evaluation.likelihood import likelihood_bound
from ddiff.evaluation.quadrature import panels
from ddiff.evaluation.report import Report
from ddiff.evaluation.theory import fill_theory
from ddiff.evaluation.workload import MAX_REQUEST, Workload
from ddiff.models import Model
from ddiff.rates import Span
from ddiff.rates.time import paper_clock
from ddiff.sampling import FREE, GridSampler, KernelSampler, Sampler, draw, make_sampler
from ddiff.sampling.grids import even_grid
from ddiff.sampling.registry import describe_sampler

METHODS = ("auto", "exact", "monte_carlo", "data")
STRATA = 32  # steps of the grid that a sampler without one is measured on


def own_data(model: Model) -> Dataset:
    """What the model was trained on: its known target, or its files read again."""
    if model.target is not None:
        return KnownData(model.target, model.vocabulary)
    if model.data is None:
        raise DdiffError("This model does not record where its data is. Give data= and data.path=.")
    data = open_data(model.data, model.vocabulary)
    if data.digest != model.digest:
        log.warning("The data has changed since training, so its held-out split may hold text that was trained on.")
    return data


@dataclass
class Evaluation:
    """A model, its data, and how hard to look. `samples` counts forward paths, and `draws` real samples."""

    model: Model
    data: Dataset
    method: str = "auto"
    effort: float = 1.0
    samples: int | None = None
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("eval.method", self.method, METHODS)
        require(0 < self.effort < math.inf, f"eval.effort must be positive, not {self.effort}.")
        most = MAX_REQUEST // self.data.length
        require(self.samples is None or 2 <= self.samples <= most, f"eval.samples must be from 2 to {most:,}.")
        require(self.draws is None or 0 <= self.draws <= most, f"eval.draws must be from 0 to {most:,}.")
        self.score, self.rate, self.length = self.model.score, self.model.rate, self.data.length
        require(
            self.data.tokens == self.rate.tokens,
            f"The data has {self.data.tokens} tokens, but the model has {self.rate.tokens}.",
        )
        oracle: Target | None = getattr(self.score.network, "target", None)
        if oracle is not None:
            oracle.with_length(self.length)
        self.workload = Workload(self.score, self.length, self.effort)
        known = self.data.target is not None
        require(
            known or self.method in ("auto", "data"),
            f"eval.method={self.method} needs a known target (data=known, or data.markov=true).",
        )
        if self.method == "auto":
            self.method = "data" if not known else "exact" if self._cheap_to_enumerate() else "monte_carlo"
        self.target = self.data.target.to(self.rate.device) if self.data.target and self.method != "data" else None
        self.enumeration = Enumeration(self.score, self.target) if self.target and self.method == "exact" else None

    def _cheap_to_enumerate(self) -> bool:
        affordable = Workload(self.score, self.length).evaluations(1, self.length) / 100
        few = count_states(self.rate.states, self.length) <= max(4096, affordable)
        return few and enumerable(self.rate, self.length)

    def times(self, sampler: Sampler) -> list[float]:
        span = sampler.span(self.model.span)
        sampler.check(self.score, span)
        if isinstance(sampler, GridSampler):
            return sampler.times(self.rate, span)
        return [*even_grid(paper_clock(), Span(span.T, span.start), STRATA)[:-1], span.delta]

    def terms(self, sampler: Sampler) -> Report:
        """The three terms, the bound and the KL, as far as the method gives them."""
        times = self.times(sampler)
        report = Report(self.method, self.length, **describe_sampler(sampler, self.rate, self.model.span))
        with self.score.frozen():
            if self.enumeration:
                self.enumeration.fill(report, sampler, times)
            else:
                positions = self.length if self.target else self.workload.scored_positions
                count, stride = self.workload.paths(len(times) - 1, positions, self.samples)
                x0 = self.data.held_out(count, derive_seed(self.seed, "paths"))
                PathEstimator(self.score, sampler, times, self.target, positions, stride).fill(report, x0, self.seed)
        if self.method == "monte_carlo":
            report.notes.append("kl is null: it needs every sequence enumerated.")
        if self.method == "data":
            report.notes.append(
                "On data, truncation is an upper bound. approximation, bound and kl are null: they need the truth."
            )
        if not sampler.exact and not isinstance(sampler, KernelSampler):
            report.notes.append(f"discretization and bound are null: {report.sampler} has no product kernel.")
        if report.approximation == math.inf:
            report.notes.append(
                "approximation is infinite: the score gives rate 0 to a jump that the true process makes."
            )
        return report

    def uniformization_cost(self, span: Span) -> float:
        """Its mean number of evaluations a sequence: the rate bound, integrated under the forward law."""
        law = self.data.frequencies().to(self.rate.device)
        states = torch.arange(self.rate.states, device=self.rate.device)
        total = 0.0
        for panel in panels(span):
            rates = [(P.apply(law) @ P.rate_bound(states)).item() for P in map(self.rate.at, panel.times)]
            total += panel.weights_above(0) @ rates
        return self.length * float(total)

    def _fill_likelihood(self, report: Report) -> None:
        score, real = replace(self.score, clamp=None), 1.0
        if self.enumeration and self.score.gives_posterior:
            with score.frozen():
                nats, error = self.enumeration.likelihood_bound(report), 0.0
        else:
            count = max(self.workload.likelihood_samples(), self.samples or 0)
            x0 = self.data.held_out(count, derive_seed(self.seed, "likelihood"))
            nats, error = likelihood_bound(score, Span(report.T, report.delta), x0, self.seed)
            real = (x0 != self.data.vocabulary.pad).double().mean().item()
        for key, tokens in {"bits_per_token": self.length, "bits_per_real_token": self.length * real}.items():
            if key == "bits_per_token" or self.data.vocabulary.padded:
                setattr(report, key, nats / tokens / math.log(2))
                report.stderr[key] = error / tokens / math.log(2)

    def _fill_draws(self, report: Report, sampler: Sampler) -> None:
        span = Span(report.T, report.delta)
        if self.draws == 0:
            return
        n = self.draws or self.workload.draws(min(report.steps or math.inf, self.uniformization_cost(span)))
        if n == 0:
            report.notes.append("empirical_kl is null: these draws would take long. eval.draws=4 takes them anyway.")
            return
        n = int(min(n, self.data.held_out_size / 3))
        if n < 2:
            report.notes.append("empirical_kl is null: it needs two draws and six held-out sequences.")
            return
        blank = torch.full((n, self.length), FREE, device="cpu")
        drawn = draw(self.score, sampler, span, blank, denoise=False, seed=self.seed)
        x0 = self.data.held_out(int(min(self.data.held_out_size, max(8 * n, (1 << 18) // self.length))), self.seed)
        true = self.rate.to("cpu").at(span.delta).draw(x0, uniform(x0.shape, stream(self.seed, "true")))
        fill_empirical(report, drawn.tokens, true, self.rate.states, self.seed)
        report.nfe = drawn.nfe

    def report(self, sampler: Sampler) -> Report:
        report = self.terms(sampler)
        if self.enumeration:
            exact = ("truncation", "approximation", "discretization", "bound", "kl")
            report.stderr = {key: 0.0 for key in exact if getattr(report, key) is not None}
        self._fill_likelihood(report)
        self._fill_draws(report, sampler)
        fill_theory(report, self.rate, sampler, self.times(sampler))
        if not torch.equal(self.rate.start(report.T), self.rate.prior(report.T)):
            report.notes.append(
                "Samples start from masks alone, which no finite KL describes; the budget starts from q_0."
            )
        return report


def evaluate(
    model: Model,
    data: Dataset | Target | None = None,
    sampler: str | Sampler = "tau_leaping",
    *,
    method: str = "auto",
    effort: float = 1.0,
    samples: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    **options: Any,
) -> Report:
    """The error budget of a model and a sampler, on `data` or on the model's own.

    `effort` scales the default numbers of forward paths (`samples`) and of real samples (`draws`).
    `options` go to the sampler. With `out`, report.json and budget.png are written there.
    """
    chosen = make_sampler(sampler, **options)
    report = Evaluation(model, as_dataset(model, data), method, effort, samples, draws, seed).report(chosen)
    if out is not None:
        on_first(lambda: write_json(Path(out) / "report.json", report.to_dict()))
        on_first(lambda: plot_budget(Path(out) / "budget.png", report))
    return report


def as_dataset(model: Model, data: Dataset | Target | None) -> Dataset:
    return KnownData(data) if isinstance(data, Target) else data or own_data(model)
