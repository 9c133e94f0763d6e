"""`report`: a run or a sweep as a table, and as figures against the swept keys."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddiff.core.drawing import figure, literal
from ddiff.core.errors import require, require_choice
from ddiff.core.files import PathLike, flatten, read_json, write_csv
from ddiff.evaluation.figures import plot_training
from ddiff.evaluation.tables import columns, number

RESULTS = ("report.json", "plan.json")
SHOWN = (
    "truncation",
    "approximation",
    "discretization",
    "bound",
    "kl",
    "empirical_kl",
    "bits_per_token",
    "steps",
    "nfe",
    "uniformization_nfe",
    "sample_entropy",
    "spectral_gap",
    "rho_lower",
    "mixing_time",
)
MARKERS = "os^Dv"
Row = dict[str, Any]


@dataclass
class Summary:
    """One row a run. `keys` were swept, `metrics` were measured, and `slopes` are those of the figures."""

    rows: list[Row]
    keys: list[str]
    metrics: list[str]
    slopes: list[Row]

    def __str__(self) -> str:
        names = (self.keys or ["run"]) + self.metrics
        cells = [[number(row.get(name), row.get(f"stderr.{name}")) for name in names] for row in self.rows]
        parts = [columns([names, *cells])]
        if self.slopes:
            parts.append(
                columns([list(self.slopes[0]), *([number(value) for value in fit.values()] for fit in self.slopes)])
            )
        unfinished = [
            f"{row['run']}: {row['status']}. {row.get('error') or ''}"
            for row in self.rows
            if row["status"] != "finished"
        ]
        return "\n\n".join(filter(None, [*parts, "\n".join(unfinished)]))


def read_metrics(path: Path) -> list[Row]:
    """The records of a metrics.jsonl. A line that a crash cut short ends them."""
    records = []
    for line in path.read_text("utf-8", "replace").splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except ValueError:
            break
    return records


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _read_run(folder: Path, root: Path) -> tuple[Row, Row]:
    job = read_json(folder / "job.json") if (folder / "job.json").exists() else {}
    result = next((read_json(folder / name) for name in RESULTS if (folder / name).exists()), None)
    status = job.get("status", "finished" if result else "unfinished")
    values = result if result and status == "finished" else {}
    measured = {key: value for key, value in flatten(values).items() if _is_number(value)}
    measured |= dict.fromkeys(values.get("infinite", []), np.inf)
    name = str(folder.relative_to(root)) if folder != root else root.resolve().name
    return {"run": name, **measured, **job.get("swept", {}), "status": status, "error": job.get("error")}, job


def _draw_line(axes: Any, rows: list[Row], x: str, metric: str, label: str, index: int) -> float | None:
    """One line. On a logarithmic axis, return the slope that is fitted to it as drawn."""
    log_x, log_y = axes.get_xscale() == "log", axes.get_yscale() == "log"
    points = [row for row in rows if np.isfinite(row.get(metric, np.nan)) and (row[metric] > 0 or not log_y)]
    if not points:
        return None
    numeric, slope = all(_is_number(row[x]) for row in points), None
    at = np.array([row[x] if numeric else literal(row[x]) for row in points])
    heights, errors = [row[metric] for row in points], [row.get(f"stderr.{metric}", 0) for row in points]
    if log_y and numeric and len(set(at)) > 2:
        slope = float(np.polyfit(np.log(at) if log_x else at, np.log(heights), 1)[0])
        label = f"{label} (slope {slope:.2f})".strip()
    style = {"marker": MARKERS[index % len(MARKERS)], "markersize": 5, "linestyle": "-" if numeric else ":"}
    axes.errorbar(at, heights, errors if any(errors) else None, color=f"C{index}", label=literal(label), **style)
    return slope


def _plot(path: Path, summary: Summary, x: str, metrics: Sequence[str], log_x: bool) -> None:
    """One panel a metric, and one line for each setting of the other swept keys."""
    rows = [row for row in summary.rows if row.get(x) is not None and row["status"] == "finished"]
    numeric = all(_is_number(row[x]) for row in rows)
    others = [key for key in summary.keys if key != x and (x in summary.keys or not _is_number(rows[0].get(key)))]
    lines = defaultdict(list)
    for row in sorted(rows, key=lambda row: row[x]) if numeric else rows:
        lines[", ".join(f"{key}={row.get(key)}" for key in others)].append(row)
    log_x = log_x and numeric and min(row[x] for row in rows) > 0
    with figure(path, len(metrics), size=(5, 3.8 + 0.2 * min(len(lines), 40))) as panels:
        for axes, metric in zip(panels, metrics, strict=True):
            values = [row[metric] for row in rows if np.isfinite(row.get(metric, np.nan))]
            positive = [value for value in values if value > 0]
            log_y = bool(positive) and min(values) >= 0 and max(positive) > 2 * min(positive)
            axes.set(xlabel=literal(x), ylabel=literal(metric), yscale="log" if log_y else "linear")
            if log_x:
                axes.set_xscale("log")
            for index, (label, line) in enumerate(lines.items()):
                if (slope := _draw_line(axes, line, x, metric, label, index)) is not None:
                    against = f"log {x}" if log_x else x
                    summary.slopes.append({"log of": metric, "against": against, "line": label, "slope": slope})
            if log_x and x in summary.keys and len(ticks := sorted({row[x] for row in rows})) <= 10:
                axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
                axes.set_xticks([], minor=True)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16))


def report_runs(
    runs: PathLike,
    out: PathLike | None = None,
    x: str | None = None,
    y: Sequence[str] | None = None,
    log_x: bool | None = None,
) -> Summary:
    """Collect the runs at or below `runs`. With `out`, write table.csv, the figures and slopes.csv there.

    `x` is a swept key or a measured one (by default, each numeric swept key in turn), and `y` the measured ones.
    """
    root = Path(runs).expanduser()
    require(root.is_dir(), f"runs={runs} is not a folder.")
    folders = {file.parent for name in (*RESULTS, "job.json", "metrics.jsonl") for file in root.rglob(name)}
    require(folders, f"{runs} holds no runs: there is no report.json, plan.json or metrics.jsonl below it.")
    found = sorted((_read_run(folder, root) for folder in sorted(folders)), key=lambda pair: pair[1].get("number", 0))
    rows, wishes = [row for row, _ in found], found[0][1].get("config", {}).get("plot", {})
    keys = list(dict.fromkeys(key for _, job in found for key in job.get("swept", {})))
    available = list(dict.fromkeys(key for row in rows for key in row if key not in ("run", "status", "error", *keys)))
    x, y = x or wishes.get("x"), y or wishes.get("y")
    for name in [*([x] if x else []), *(y or [])] if available else []:
        require_choice("plot", name, keys + available)
    varied = [
        key for key in SHOWN if key in available and not (key == "steps" and "uniformization_nfe" not in available)
    ]
    summary = Summary(rows, keys, [key for key in dict.fromkeys([x, *(y or varied)]) if key in available], [])
    if out is None:
        return summary
    names = ["run", *keys, "status", *available, "error"]
    write_csv(Path(out) / "table.csv", [names, *([row.get(name) for name in names] for row in rows)])
    axes = [x] if x else [key for key in keys if all(_is_number(row.get(key)) for row in rows)] or keys[:1] or ["run"]
    for key in axes:
        if metrics := [metric for metric in summary.metrics if metric != key]:
            name = "".join(letter if letter.isalnum() else "_" for letter in key)
            _plot(
                Path(out) / f"against_{name}.png",
                summary,
                key,
                metrics,
                wishes.get("log_x") is not False if log_x is None else log_x,
            )
    if summary.slopes:
        write_csv(Path(out) / "slopes.csv", [list(summary.slopes[0]), *(list(fit.values()) for fit in summary.slopes)])
    if records := read_metrics(root / "metrics.jsonl"):
        plot_training(Path(out) / "training.png", records)
    return summary
