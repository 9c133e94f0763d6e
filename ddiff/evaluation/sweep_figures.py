"""A sweep's results against one of its keys, with fitted slopes."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ddiff.core.drawing import figure, literal

MARKERS = "os^Dv"
Row = dict[str, Any]


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _draw_line(axes: Any, rows: list[Row], x: str, metric: str, label: str, index: int) -> float | None:
    """One line. On a logarithmic axis, return the slope that is fitted to it as drawn."""
    log_x, log_y = axes.get_xscale() == "log", axes.get_yscale() == "log"
    points = [row for row in rows if np.isfinite(row.get(metric, np.nan)) and (row[metric] > 0 or not log_y)]
    if not points:
        return None
    numeric, slope = all(is_number(row[x]) for row in points), None
    at = np.array([row[x] if numeric else literal(row[x]) for row in points])
    heights, errors = [row[metric] for row in points], [row.get(f"stderr.{metric}", 0) for row in points]
    if log_y and numeric and len(set(at)) > 2:
        slope = float(np.polyfit(np.log(at) if log_x else at, np.log(heights), 1)[0])
        label = f"{label} (slope {slope:.2f})" if label else f"slope {slope:.2f}"
    style = {"marker": MARKERS[index % len(MARKERS)], "fillstyle": "none", "linestyle": "-" if numeric else ":"}
    axes.errorbar(at, heights, errors if any(errors) else None, color=f"C{index}", label=literal(label), **style)
    return slope


def plot_sweep(path: Path, rows: list[Row], keys: list[str], x: str, metrics: Sequence[str], log_x: bool) -> list[Row]:
    """One panel a metric, and one line for each setting of the other swept `keys`. Returns the fitted slopes."""
    rows = [row for row in rows if row.get(x) is not None and row["status"] == "finished"]
    numeric = all(is_number(row[x]) for row in rows)
    others = [key for key in keys if key != x and (x in keys or not is_number(rows[0].get(key)))]
    lines, slopes = defaultdict(list), []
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
                    slopes.append({"log of": metric, "against": against, "line": label, "slope": slope})
            if log_x and x in keys and len(ticks := sorted({row[x] for row in rows})) <= 10:
                axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
                axes.set_xticks([], minor=True)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16))
    return slopes
