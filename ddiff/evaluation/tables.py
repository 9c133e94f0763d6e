"""Results as plain text for a terminal or a log. Nothing is read as markup."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from ddiff.evaluation.report import Report

ROWS = {
    "truncation": "starting from the prior at T",
    "approximation": "the score's error",
    "discretization": "taking steps",
    "bound": "the sum of the three",
    "kl": "the KL itself, at most the bound",
    "empirical_kl": "the KL, from draws",
    "noise_floor": "empirical_kl below this is noise",
    "sample_entropy": "of the tokens in a draw",
    "data_entropy": "the same, for the data",
    "nfe": "network evaluations a sequence",
    "bits_per_token": "the likelihood bound, in bits",
    "bits_per_real_token": "the same, without padding",
}
ALWAYS = 5  # rows shown even when empty


def number(value: Any, error: float | None = None) -> str:
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.4g}" + (f" +- {error:.2g}" if error and math.isfinite(error) else "")


def columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def paragraph(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ")


def budget_table(reports: Sequence[Report]) -> str:
    """One column for each sampler. The verdict is the first one's."""
    first = reports[0]
    rows = [["", *(report.sampler + (f" ({report.steps})" if report.steps else "") for report in reports), ""]]
    for index, (key, meaning) in enumerate(ROWS.items()):
        cells = [number(getattr(report, key), report.stderr.get(key)) for report in reports]
        if index < ALWAYS or set(cells) != {"-"}:
            rows.append([key, *cells, meaning])
    orders = ", ".join(f"{key} {number(value)}" for key, value in first.theory.items() if isinstance(value, float))
    notes = dict.fromkeys(note for report in reports for note in report.notes)
    title = f"Error budget in nats per sequence (method {first.method}, T = {first.T:g}, delta = {first.delta:g})"
    ending = [f"The paper's orders, without constants: {orders}", *(f"Note: {note}" for note in notes)]
    return "\n".join([title, columns(rows), "", *map(paragraph, ending), "", first.verdict])
