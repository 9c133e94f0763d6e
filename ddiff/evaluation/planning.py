"""`plan`: the grid with the least bound, or the fewest steps that meet a tolerance."""

import math
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from ddiff.core.draws import derive_seed
from ddiff.core.errors import DdiffError, log, require, require_choice
from ddiff.core.files import PathLike, write_json
from ddiff.core.parallel import on_first
from ddiff.data import Dataset, Target
from ddiff.evaluation.budget import Evaluation, as_dataset
from ddiff.evaluation.figures import plot_grids
from ddiff.evaluation.report import Report
from ddiff.evaluation.routes import Routes
from ddiff.evaluation.step_costs import step_costs
from ddiff.models import Model
from ddiff.sampling import KernelSampler, Sampler, make_sampler
from ddiff.sampling.grids import PLAN_VERSION
from ddiff.sampling.registry import sampler_name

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


def _raised(report: Report, gain: float, error: float) -> Report:
    """The default grid's figures from the plan's. The paired difference is far sharper than a second estimate."""
    values = {key: value + gain for key in ("discretization", "bound") if (value := getattr(report, key)) is not None}
    return replace(report, **values, stderr={key: math.hypot(report.stderr[key], error) for key in values})


def _figures(report: Report) -> dict[str, Any]:
    return {key: getattr(report, key) for key in ("discretization", "bound", "kl")}


class Planner:
    """Plans for at least `steps` steps, and checks each plan on paths that the planning did not see."""

    def __init__(self, evaluation: Evaluation, sampler: KernelSampler, steps: int) -> None:
        self.sampler, self.routes = sampler, Routes(evaluation, sampler, steps)
        self.evaluation = replace(evaluation, seed=derive_seed(evaluation.seed, "check"))

    def _usual_grid(self, steps: int) -> list[float]:
        sampler = self.sampler
        if len(self.evaluation.times(sampler)) != steps + 1:
            sampler = replace(sampler, steps=steps, kappa=None, grid="auto" if sampler.given_times else sampler.grid)
        return self.evaluation.times(sampler)

    def _gain(self, usual: list[float], planned: list[float]) -> tuple[float, float]:
        """By how much the planned grid's bound is the lower, and the standard error of that."""
        costs = step_costs(self.evaluation, self.sampler, [*pairwise(usual), *pairwise(planned)], "check")
        before, after = (half.sum(1) for half in costs.chunk(2, 1))
        gains = before - after
        return gains.mean().item(), gains.std().nan_to_num().item() / math.sqrt(len(gains)) if len(gains) > 1 else 0.0

    def _terms(self, grid: list[float]) -> Report:
        return self.evaluation.terms(replace(self.sampler, grid=grid))

    def plan(self, steps: int) -> Plan:
        """The better of the planned grid and the default one."""
        usual = self._usual_grid(steps)
        grid = self.routes.grid(steps) or usual
        gain, error = self._gain(usual, grid)
        if gain > 2 * error + 1e-12 and (chosen := self._terms(grid)).discretization != math.inf:
            default = self._terms(usual) if self.evaluation.enumeration else _raised(chosen, gain, error)
        else:
            grid, gain, error = usual, 0.0, 0.0
            chosen = default = self._terms(usual)
        return Plan(
            sampler=sampler_name(self.sampler),
            steps=steps,
            grid=grid,
            kept_default=grid is usual,
            gain=gain,
            method=self.evaluation.method,
            **_figures(chosen),
            stderr={**chosen.stderr, "gain": error},
            default={"grid": usual, **_figures(default), "stderr": default.stderr},
            uniformization_nfe=self.evaluation.uniformization_cost(self.routes.span),
            notes=[note for note in chosen.notes if "infinite" in note],
        )

    def fewest(self, tolerance: float, measure: str) -> Plan:
        """Bracket the step count, guided by the measure's order. An estimate must pass with its error added."""
        order = 2 if measure == "kl" else 1
        slack = 1.0 if self.evaluation.enumeration else 1.15  # estimates cannot tell closer counts apart
        failed, best, steps = 0, None, 16
        while True:
            found = self.plan(steps)
            value = getattr(found, measure) + (found.stderr.get(measure) or 0)
            log.info(f"{steps} steps: {measure} {getattr(found, measure):.3g}")
            failed, best = (failed, found) if value <= tolerance else (steps, best)
            require(
                failed < MAX_STEPS,
                f"Even {MAX_STEPS} steps leave {measure} at {value:.3g}. Raise tolerance, or use uniformization.",
            )
            least = max(failed + 1, math.floor(failed * slack))
            if best and best.steps <= least:
                return replace(best, tolerance=tolerance)
            most = max(failed + 1, min(best.steps - 1, math.floor(best.steps / slack))) if best else MAX_STEPS
            excess = min(16, max(1 / 8, value / tolerance)) if math.isfinite(value) else 8
            steps = min(most, max(least, math.ceil(steps * excess ** (1 / order))))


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
