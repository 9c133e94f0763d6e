"""Where a run's figures go. metrics.jsonl is the record, and wandb gets a copy."""

import json
import netrc
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from ddiff.core.errors import log, require_choice
from ddiff.core.files import strict, write_text
from ddiff.core.parallel import on_first, rank
from ddiff.evaluation.figures import plot_training
from ddiff.evaluation.sweeps import read_metrics

METRICS, FIGURE = "metrics.jsonl", "training.png"
SECONDS_BETWEEN_FIGURES = 60  # drawing one takes about a second


@dataclass
class LoggerConfig:
    """The `logger.*` keys. Without a `mode`, wandb is online only if it has a key."""

    kind: str = "jsonl"
    project: str = "ddiff"
    entity: str | None = None
    group: str | None = None
    mode: str | None = None
    tags: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_choice("logger", self.kind, ("jsonl", "wandb"))
        require_choice("logger.mode", self.mode or "online", ("online", "offline", "disabled"))


def wandb_mode(wanted: str | None) -> str:
    """Offline without a key, so that wandb never asks for one."""
    mode = wanted or os.environ.get("WANDB_MODE") or "online"
    if mode != "online" or os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return mode
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return "online" if host in netrc.netrc(os.environ.get("NETRC")).hosts else "offline"
    except (OSError, netrc.NetrcParseError):
        return "offline"


def _start_wandb(out: Path, config: LoggerConfig, run_id: str, settings: dict[str, Any]) -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    mode = wandb_mode(config.mode)
    if mode == "offline":
        log.info(f"wandb logs offline in {out / 'wandb'}. To upload it later, use wandb sync.")
    options: dict[str, Any] = {
        "project": config.project,
        "entity": config.entity,
        "group": config.group,
        "tags": config.tags,
    }
    options |= {"id": run_id, "name": out.resolve().name, "dir": out, "config": strict(settings)}
    options |= {"settings": wandb.Settings(silent=True, console="off", init_timeout=30)}
    if mode == "online":
        try:
            return wandb.init(mode="online", resume="allow", **options)
        except wandb.Error as error:
            log.warning(f"wandb could not go online ({error}), so it logs offline.")
            wandb.teardown()
    return wandb.init(mode="disabled" if mode == "disabled" else "offline", **options)


def draw_figure(out: Path) -> None:
    plot_training(out / FIGURE, read_metrics(out / METRICS))


class Logger:
    """Only rank 0 writes."""

    def __init__(self, out: Path, run: Any) -> None:
        self.out, self.run, self.drawn_at = out, run, time.monotonic()

    def _append(self, record: dict[str, Any], with_figure: bool) -> None:
        with (self.out / METRICS).open("a", encoding="utf-8") as file:
            file.write(json.dumps(record) + "\n")
        if with_figure and (self.run is not None or time.monotonic() - self.drawn_at > SECONDS_BETWEEN_FIGURES):
            draw_figure(self.out)
            self.drawn_at = time.monotonic()
        if self.run is not None:
            import wandb

            copy = {key: value for key, value in record.items() if value is not None}
            if "samples" in record:
                copy["samples"] = wandb.Table(["sample"], [[text] for text in record["samples"]])
            if with_figure:
                copy["figure"] = wandb.Image(str(self.out / FIGURE))
            self.run.log(copy, step=record["step"], commit=True)

    def write(self, record: dict[str, Any], with_figure: bool = False) -> None:
        on_first(lambda: self._append(strict(record), with_figure))


@contextmanager
def logging_run(out: Path, config: LoggerConfig, run_id: str, step: int, settings: dict[str, Any]) -> Iterator[Logger]:
    """Records past `step` belong to work that was lost and will be done again, so they are dropped."""

    def rewind() -> None:
        kept = [record for record in read_metrics(out / METRICS) if record["step"] <= step]
        write_text(out / METRICS, "".join(json.dumps(record) + "\n" for record in kept))

    on_first(rewind)
    run = _start_wandb(out, config, run_id, settings) if config.kind == "wandb" and rank() == 0 else None
    code = 1
    try:
        yield Logger(out, run)
        code = 0
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else 1
        raise
    finally:
        if run is not None:
            run.finish(exit_code=code)
