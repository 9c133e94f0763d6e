"""`plan`: the grid with the least bound, or the fewest steps that meet a tolerance."""

import math
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ddiff.core.draws import derive_seed
from ddiff.core.errors import DdiffError, log, require, require_choice
from ddiff.core.files import PathLike, write_json
from ddiff.core.parallel import on_first
from ddiff.data import Dataset, Target
from ddiff.evaluation.budget import Evaluation, as_dataset
from ddiff.evaluation.figures import plot_grids
from ddiff.evaluation.report import Report
from ddiff.evaluation.step_costs import step_costs
from ddiff.models import Model
from ddiff.rates import Rate, Span
from ddiff.sampling import KernelSampler, Sampler, make_sampler
from ddiff.sampling.grids import PLAN_VERSION
from ddiff.sampling.registry import sampler_name

CANDIDATES = 160
FINEST = 32  # longer grids subdivide the best one of this many steps
MAX_STEPS = 8192


@dataclass
class Plan:
    """`grid` is for `sampler.grid`. `gain` is by how many nats its bound is below the default grid's.

    The figures come from fresh paths; those under `default` are the default grid's, at the same step count.
    """

    sampler: str
    steps: int
    grid: list[float]
    kept_default: bool
    gain: float
    method: str
    discretization: float | None
    bound: float | None
    kl: float | None
    stderr: dict[str, float]
    default: dict[str, Any]
    uniformization_nfe: float
    tolerance: float | None = None
    notes: list[str] = field(default_factory=list)


def candidate_times(rate: Rate, span: Span) -> list[float]:
    """Times that are close together in log t, in t, and in the decay of the chain's slowest mode."""
    t = np.geomspace(span.start, span.T, 4096)
    clocks = np.log(t), -np.exp(-rate.spectral_gap * t), t
    blend = np.array([2, 2, 1]) @ np.stack([(u - u[0]) / (np.ptp(u) or 1) for u in clocks])
    inner = np.interp(np.linspace(blend[-1], 0, CANDIDATES + 1), blend, t)[1:-1]
    return [span.T, *inner.tolist(), span.delta]


def cheapest_route(cost: np.ndarray, steps: int) -> list[int] | None:
    """The indices from first to last, in exactly `steps` steps, whose cost[i, j] sum to the least."""
    best, came_from = np.where(np.arange(len(cost)) == 0, 0, np.inf), []
    for _ in range(steps):
        totals = best[:, None] + cost
        came_from.append(totals.argmin(0))
        best = totals.min(0)
    route = [len(cost) - 1]
    for previous in reversed(came_from):
        route.append(int(previous[route[-1]]))
    return route[::-1] if np.isfinite(best[-1]) else None


def _raised(report: Report, gain: float, error: float) -> Report:
    """The default grid's figures from the plan's. The paired difference is far sharper than a second estimate."""
    keys = [key for key in ("discretization", "bound") if getattr(report, key) is not None]
    stderr = {key: math.hypot(report.stderr[key], error) for key in keys}
    return replace(report, **{key: getattr(report, key) + gain for key in keys}, stderr=stderr)


class Planner:
    def __init__(self, evaluation: Evaluation, sampler: KernelSampler, steps: int) -> None:
        """Costs the steps that a grid of at least this size is likely to take."""
        self.sampler, self.span = sampler, sampler.span(evaluation.model.span)
        self.evaluation = replace(evaluation, seed=derive_seed(evaluation.seed, "check"))
        self.times = candidate_times(evaluation.rate, self.span)
        longest = min(CANDIDATES, 6 * CANDIDATES // min(FINEST, steps))
        strides = np.unique(np.geomspace(1, longest, 24).round().astype(int))
        last = len(self.times) - 1
        links = {(i, min(i + stride, last)) for i in range(last) for stride in strides}
        order = sorted(links | {(0, j) for j in range(1, last + 1)} | {(i, last) for i in range(last)})
        self.cost = np.full((last + 1, last + 1), np.inf)
        costs = step_costs(evaluation, sampler, [(self.times[i], self.times[j]) for i, j in order], "fit")
        self.cost[tuple(zip(*order, strict=True))] = costs.mean(0).nan_to_num(np.inf, np.inf).numpy()

    def grid(self, steps: int) -> list[float] | None:
        route = cheapest_route(self.cost, min(steps, FINEST))
        if route is None:
            return None
        if steps <= FINEST:
            return [self.times[index] for index in route]
        logs = np.log([max(self.times[index], self.span.start) for index in route])
        inner = np.exp(np.interp(np.linspace(0, FINEST, steps + 1), np.arange(FINEST + 1), logs))[1:-1]
        return [self.span.T, *inner.tolist(), self.span.delta]

    def plan(self, steps: int) -> Plan:
        """The better of the planned grid and the default one, on paths that the planning did not see."""
        evaluation, sampler = self.evaluation, self.sampler
        same = len(evaluation.times(sampler)) == steps + 1
        usual = evaluation.times(
            sampler
            if same
            else replace(sampler, steps=steps, kappa=None, grid="auto" if sampler.given_times else sampler.grid)
        )
        planned = self.grid(steps) or usual
        costs = step_costs(evaluation, sampler, [*pairwise(usual), *pairwise(planned)], "check")
        gains = costs[:, :steps].sum(1) - costs[:, steps:].sum(1)
        error = gains.std().nan_to_num().item() / math.sqrt(len(gains)) if len(gains) > 1 else 0.0
        gain = gains.mean().item()
        chosen = evaluation.terms(replace(sampler, grid=planned)) if gain > 2 * error + 1e-12 else None
        better = chosen is not None and chosen.discretization != math.inf
        if chosen is None or not better:
            default = chosen = evaluation.terms(replace(sampler, grid=usual))
        else:
            default = (
                evaluation.terms(replace(sampler, grid=usual))
                if evaluation.enumeration
                else _raised(chosen, gain, error)
            )
        figures = ("discretization", "bound", "kl")
        return Plan(
            sampler_name(sampler),
            steps,
            planned if better else usual,
            not better,
            gain if better else 0.0,
            evaluation.method,
            **{key: getattr(chosen, key) for key in figures},
            stderr={**chosen.stderr, "gain": error if better else 0.0},
            default={"grid": usual, **{key: getattr(default, key) for key in figures}, "stderr": default.stderr},
            uniformization_nfe=evaluation.uniformization_cost(self.span),
            notes=[note for note in chosen.notes if "infinite" in note],
        )

    def fewest(self, tolerance: float, measure: str) -> Plan:
        """Bracket the step count, guided by the measure's order. An estimate must pass with its error added."""
        failed, best, steps = 0, None, 16
        slack = 1.0 if self.evaluation.enumeration else 1.15  # estimates cannot tell closer counts apart
        while best is None or best.steps > max(failed + 1, failed * slack):
            found = self.plan(steps)
            value = getattr(found, measure) + (found.stderr.get(measure) or 0)
            log.info(f"{steps} steps: {measure} {getattr(found, measure):.3g}")
            failed, best = (failed, found) if value <= tolerance else (steps, best)
            require(
                failed < MAX_STEPS,
                f"Even {MAX_STEPS} steps leave {measure} at {value:.3g}. Raise tolerance, or use uniformization.",
            )
            ratio = np.clip(max(value, 0) / tolerance if math.isfinite(value) else 8, 1 / 8, 16) ** (
                0.5 if measure == "kl" else 1
            )
            steps = int(
                np.clip(
                    math.ceil(steps * ratio), max(failed + 1, failed * slack), best.steps - 1 if best else MAX_STEPS
                )
            )
            steps = min(steps, max(failed + 1, int(best.steps / slack))) if best else steps
        return replace(best, tolerance=tolerance)


def plan(
    model: Model,
    data: Dataset | Target | None = None,
    sampler: str | Sampler = "tau_leaping",
    *,
    tolerance: float | None = None,
    measure: str = "discretization",
    method: str = "auto",
    effort: float = 1.0,
    samples: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    **options: Any,
) -> Plan:
    """The best grid with the sampler's number of steps. With a `tolerance`, the fewest steps that keep
    `measure` (`discretization`, or `kl` where it is exact) below it. With `out`, writes plan.json and plan.png.
    """
    chosen = make_sampler(sampler, **options)
    if not isinstance(chosen, KernelSampler):
        raise DdiffError(f"{sampler_name(chosen)} has no step kernel to plan for. Use tau_leaping, euler or analytic.")
    require(tolerance is None or tolerance > 0, f"tolerance must be positive, not {tolerance}.")
    require_choice("measure", measure, ("discretization", "kl"))
    evaluation = Evaluation(model, as_dataset(model, data), method, effort, samples, seed=seed)
    require(measure != "kl" or evaluation.enumeration, "measure=kl needs eval.method=exact.")
    steps = len(evaluation.times(chosen)) - 1
    planner = Planner(evaluation, chosen, steps if tolerance is None else 1)
    result = planner.plan(steps) if tolerance is None else planner.fewest(tolerance, measure)
    if out is not None:
        grids = {"default": result.default["grid"], **({} if result.kept_default else {"planned": result.grid})}
        on_first(lambda: write_json(Path(out) / "plan.json", {"format_version": PLAN_VERSION, **asdict(result)}))
        on_first(lambda: plot_grids(Path(out) / "plan.png", grids))
    return result
