"""Figures of one budget, of a budget over training, and of a plan."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddiff.core.drawing import PALETTE, figure
from ddiff.evaluation.report import TERMS, Report
from ddiff.evaluation.tables import number

COLOURS = {
    "truncation": PALETTE[2],
    "approximation": PALETTE[0],
    "loss": PALETTE[0],
    "discretization": PALETTE[1],
    "bound": PALETTE[6],
    "kl": "black",
    "empirical_kl": PALETTE[3],
}
BINS = 24
ROUNDING = 1e-12  # nats; a smaller term has no shape along t
VISIBLE = 1e-3  # of the bound; a smaller term would flatten the other curves


def _bars(axes: Any, report: Report) -> None:
    keys = [key for key in COLOURS if getattr(report, key, None) is not None]
    values = [getattr(report, key) for key in keys]
    sizes = [value if math.isfinite(value) else 0 for value in values]
    errors = np.nan_to_num([report.stderr.get(key, 0) for key in keys])
    axes.barh(keys, sizes, xerr=errors if errors.any() else None, color=[COLOURS[key] for key in keys])
    for row, (value, size, error) in enumerate(zip(values, sizes, errors, strict=True)):
        axes.annotate(number(value), (max(size + error, 0), row), (4, 0), textcoords="offset points", va="center")
    steps = f", {report.steps} steps" if report.steps else ""
    axes.set(xlabel="nats per sequence", title=f"Error budget: {report.sampler}{steps} ({report.method})")
    axes.margins(x=0.25)
    axes.set_xlim(left=1.05 * min(0, *(sizes - errors)))
    axes.grid(axis="y", visible=False)
    spare = max(0, 4 - len(keys)) / 2
    axes.set_ylim(len(keys) - 0.5 + spare, -0.5 - spare)


def _along_time(axes: Any, times: Sequence[float], key: str, values: Sequence[float]) -> None:
    """The share of the term in each stretch of log t, so that equal areas are equal nats."""
    edges = np.log10([*times[:-1], times[-1] or times[-2] / 10])
    kept = np.unique(np.abs(edges - np.linspace(edges[0], edges[-1], BINS + 1)[:, None]).argmin(1))
    density = np.add.reduceat(values, kept[:-1]) / -np.diff(edges[kept])
    if np.isfinite(density).all():
        axes.stairs(density, 10 ** edges[kept], color=COLOURS[key], label=key, linewidth=2)
    axes.set(
        xscale="log",
        xlim=10 ** edges[[0, -1]],
        xlabel="noise t (sampling runs left to right)",
        ylabel="nats per decade of t",
    )


def plot_budget(path: Path, report: Report) -> None:
    terms: list[str] = [key for key in TERMS if np.abs(report.profile.get(key, 0)).sum() > ROUNDING]
    groups = [("Where each error arises", terms)] * bool(terms)
    groups += [("Where the likelihood bound arises", ["loss"])] * ("loss" in report.profile)
    with figure(path, 1 + len(groups)) as (bars, *rest):
        _bars(bars, report)
        for axes, (title, keys) in zip(rest, groups, strict=True):
            for key in keys:
                _along_time(axes, report.profile["t"], key, report.profile[key])
            axes.set_title(title)
            if axes.get_legend_handles_labels()[0]:
                axes.legend()


def _curve(axes: Any, records: Sequence[dict[str, Any]], key: str, **style: Any) -> None:
    points = [(at["step"], at[key], at.get(f"stderr/{key}") or 0) for at in records if at.get(key) is not None]
    if any(value > 0 for _, value, _ in points):
        steps, values, errors = zip(*points, strict=True)
        style = {"label": key, "marker": "o", "markersize": 4, **style}
        axes.errorbar(steps, values, errors if any(errors) else None, **style)


def plot_training(path: Path, records: Sequence[dict[str, Any]]) -> None:
    """The loss and the budget against the step, from the records of metrics.jsonl."""
    with figure(path, 2) as (loss, budget):
        _curve(loss, records, "loss", label="training loss", marker="", color=PALETTE[5], linewidth=1)
        _curve(loss, records, "bits_per_token", label="held-out bound (EMA)", color="black")
        loss.set(ylabel="bits per token", title="Likelihood")
        exact, last = any(record.get("kl") for record in records), records[-1] if records else {}
        tiny = exact and (last.get("truncation") or 0) < VISIBLE * (last.get("bound") or 0)
        for key in (*TERMS, "bound", "kl"):
            if not (tiny and key == "truncation"):
                _curve(budget, records, key, color=COLOURS[key], linestyle="--" if key == "bound" else "-")
        title = f"Error budget (truncation is only {last.get('truncation') or 0:.2g})" if tiny else "Error budget"
        budget.set(ylabel="nats per sequence", title=title, yscale="log" if exact else "linear")
        for axes in (loss, budget):
            axes.set_xlabel("step")
            if axes.get_legend_handles_labels()[0]:
                axes.legend()


def plot_grids(path: Path, grids: dict[str, Sequence[float]]) -> None:
    with figure(path, size=(6, 4)) as (axes,):
        for label, times in grids.items():
            axes.plot([t or math.nan for t in times], marker="o" if len(times) < 70 else "", markersize=4, label=label)
        axes.set(yscale="log", xlabel="step", ylabel="noise t", title="Time grids")
        axes.locator_params(axis="x", integer=True)
        axes.legend()
