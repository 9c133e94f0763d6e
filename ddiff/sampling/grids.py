"""Time grids T = t_0 > ... > t_N = delta."""

import math
import os
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import torch

from ddiff.core.errors import require, suggestion
from ddiff.core.files import read_json
from ddiff.rates import Rate, Span
from ddiff.rates.time import CLOCKS, Clock, paper_clock

NAMES = ("paper", *CLOCKS)
MAX_STEPS = 1_000_000
PLAN_VERSION = 1
GridSpec = str | Sequence[float] | os.PathLike[str]


def even_grid(clock: Clock, span: Span, steps: int) -> list[float]:
    require(steps <= MAX_STEPS, f"A grid has at most {MAX_STEPS:,} steps, not {steps:,}.")
    fractions = torch.linspace(1, 0, steps + 1, dtype=torch.float64, device="cpu")
    return [span.T, *clock.spread(fractions, span.delta, span.T)[0][1:-1].tolist(), span.delta]


def named_grid(
    name: str, rate: Rate, span: Span, steps: int, kappa: float | None = None, eta: float = 1.0
) -> list[float]:
    """With `kappa`, the paper's grid gets the fewest steps such that h <= kappa min(1, t^eta) at each step's end."""
    require(name == "paper" or (kappa is None and eta == 1), "sampler.kappa and sampler.eta need sampler.grid=paper.")
    clock = paper_clock(eta) if name == "paper" else CLOCKS[name](rate.spectral_gap)
    length = clock.length(span.delta, span.T)
    require(
        math.isfinite(length),
        f"sampler.grid={name} never reaches time.delta=0. Use loglinear, linear, or paper with sampler.eta below 1.",
    )
    if kappa is not None:
        # A step of du on the clock has h <= (e^du - 1) min(1, t) for eta = 1. For eta < 1 the last step may
        # end at 0, where no step can meet the limit, so it is met at each step's start.
        steps = max(1, math.ceil(length / (math.log1p(kappa) if eta == 1 else kappa) - 1e-9))
    return even_grid(clock, span, steps)


def explicit_times(grid: GridSpec) -> list[float] | None:
    """The times of a list or a plan file, from late to early. None for a grid given by name."""
    if isinstance(grid, str | os.PathLike):
        if grid in (*NAMES, "auto"):
            return None
        path = Path(grid) / "plan.json" if Path(grid).is_dir() else Path(grid)
        hint = "" if path.suffix else suggestion(grid, NAMES)
        require(path.exists(), f"sampler.grid={grid} is neither a grid's name nor a plan file. {hint}")
        plan = read_json(path)
        require(isinstance(plan.get("grid"), list), f"{path} is not a plan: it has no grid.")
        require(plan.get("format_version", 1) == PLAN_VERSION, f"{path} was planned by a newer ddiff. Upgrade.")
        grid = list(plan["grid"])
    valid = len(grid) > 1 and all(isinstance(t, int | float) and 0 <= t < math.inf for t in grid)
    require(valid, "sampler.grid needs at least two times, each finite and at least 0.")
    times = [float(t) for t in (grid if grid[0] > grid[-1] else reversed(grid))]
    require(all(a > b for a, b in pairwise(times)), "The times of sampler.grid must fall strictly, from T to delta.")
    return times
