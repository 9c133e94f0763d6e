"""Progress: a bar on a terminal, a plain line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from ddiff.core.errors import log

SECONDS_BETWEEN_LINES = 15
_showing = ContextVar("showing", default=False)


@contextmanager
def progress(label: str, total: float, unit: str = "", start: float = 0) -> Iterator[Callable[..., None]]:
    """Yield `update(done, note="")`. Only the outermost task shows, and only if ddiff logs at INFO."""
    if _showing.get() or not log.isEnabledFor(logging.INFO):
        yield lambda done, note="": None
        return
    began = last_line = time.monotonic()
    text = TextColumn("{task.fields[status]}", markup=False)
    bar = Progress(TextColumn(label), BarColumn(20), text, console=Console(stderr=True), transient=True)
    task = bar.add_task(label, total=total, completed=int(start), status="")

    def update(done: float, note: str = "") -> None:
        nonlocal last_line
        now = time.monotonic()
        speed = max(done - start, 1e-9) / max(now - began, 1e-9)
        left = timedelta(seconds=round(min((total - done) / speed, 1e9)))
        throughput = f"{speed:,.0f} {unit}/s" if speed >= 100 else f"{speed:.2g} {unit}/s"
        status = "  ".join(filter(None, [f"{done / total:.0%}", note, unit and throughput, f"{left} left"]))
        if bar.live.is_started:
            bar.update(task, completed=done, status=status)
        elif now - last_line >= SECONDS_BETWEEN_LINES:
            last_line = now
            log.info(f"{label}: {status}")

    token = _showing.set(True)
    if sys.stderr.isatty():
        bar.start()
    try:
        yield update
    finally:
        _showing.reset(token)
        if bar.live.is_started:
            bar.stop()
