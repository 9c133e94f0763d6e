"""`report`: a run or a sweep as a table, and as figures against the swept keys."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ddiff.core.errors import require, require_choice
from ddiff.core.files import PathLike, flatten, read_json, write_csv
from ddiff.evaluation.figures import plot_training
from ddiff.evaluation.sweep_figures import Row, is_number, plot_sweep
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
            fits = [[number(value) for value in fit.values()] for fit in self.slopes]
            parts.append(columns([list(self.slopes[0]), *fits]))
        unfinished = [row for row in self.rows if row["status"] != "finished"]
        causes = [f"{row['run']}: {row['status']}. {row.get('error') or ''}" for row in unfinished]
        return "\n\n".join(filter(None, [*parts, "\n".join(causes)]))


def read_metrics(path: Path) -> list[Row]:
    """The records of a metrics.jsonl. A line that a crash cut short ends them."""
    records = []
    for line in path.read_text("utf-8", "replace").splitlines() if path.exists() else []:
        try:
            records.append(json.loads(line))
        except ValueError:
            break
    return records


def _read_run(folder: Path, root: Path) -> tuple[Row, Row]:
    job = read_json(folder / "job.json") if (folder / "job.json").exists() else {}
    result = next((read_json(folder / name) for name in RESULTS if (folder / name).exists()), None)
    status = job.get("status", "finished" if result else "unfinished")
    values = result if result and status == "finished" else {}
    measured = {key: value for key, value in flatten(values).items() if is_number(value)}
    measured |= dict.fromkeys(values.get("infinite", []), np.inf)
    name = str(folder.relative_to(root)) if folder != root else root.resolve().name
    return {"run": name, **measured, **job.get("swept", {}), "status": status, "error": job.get("error")}, job


def _write_figures(out: Path, summary: Summary, x: str | None, log_x: bool) -> None:
    rows, keys, slopes = summary.rows, summary.keys, summary.slopes
    numeric = [key for key in keys if all(is_number(row.get(key)) for row in rows)]
    for key in [x] if x else numeric or keys[:1] or ["run"]:
        if metrics := [metric for metric in summary.metrics if metric != key]:
            name = "".join(letter if letter.isalnum() else "_" for letter in key)
            slopes += plot_sweep(out / f"against_{name}.png", rows, keys, key, metrics, log_x)
    if slopes:
        write_csv(out / "slopes.csv", [list(slopes[0]), *(list(fit.values()) for fit in slopes)])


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
    planned = "uniformization_nfe" in available  # elsewhere, steps is a setting and no result
    varied = [key for key in SHOWN if key in available and (planned or key != "steps")]
    summary = Summary(rows, keys, [key for key in dict.fromkeys([x, *(y or varied)]) if key in available], [])
    if out is not None:
        names = ["run", *keys, "status", *available, "error"]
        write_csv(Path(out) / "table.csv", [names, *([row.get(name) for name in names] for row in rows)])
        _write_figures(Path(out), summary, x, wishes.get("log_x") is not False if log_x is None else log_x)
        if records := read_metrics(root / "metrics.jsonl"):
            plot_training(Path(out) / "training.png", records)
    return summary
