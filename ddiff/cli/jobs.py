"""Running a command as a job: alone, or in a sweep, where each job has its own folder and a job.json."""

import hashlib
import importlib
import json
import keyword
import os
import re
import sys
import time
import traceback
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf

import ddiff.cli.arguments  # noqa: F401  (a worker on another machine needs its resolver too)
from ddiff.cli.main import set_up_logging
from ddiff.core.errors import DdiffError, first_line, log, require
from ddiff.core.files import read_json, write_json
from ddiff.core.parallel import join, on_first, rank
from ddiff.evaluation import report_runs


class JobFailed(Exception):
    """A sweep's job has failed, and its job.json says why."""


def _join(config: DictConfig) -> None:
    """Join the other processes of this job, and agree with them on one output folder."""
    if os.environ.get("SUBMITIT_EXECUTOR") and "WORLD_SIZE" not in os.environ:
        import submitit

        if submitit.JobEnvironment().num_tasks > 1:
            submitit.helpers.TorchDistributedEnvironment().export(set_cuda_visible_devices=False)
    config.device = str(join(config.device))
    set_up_logging(rank())


def _run(command: str, config: DictConfig, out: Path) -> None:
    settings: Any = OmegaConf.to_object(config)
    settings.out = str(out)
    require(not out.is_file(), f"out={out} is a file, but a folder is needed.")
    above = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    require(above.is_dir() and os.access(above, os.W_OK), f"out={out} cannot be written.")
    try:
        importlib.import_module(f"ddiff.cli.commands.{command}{'_' * keyword.iskeyword(command)}").run(settings)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError | torch.OutOfMemoryError) and "allocate memory" not in str(error):
            raise
        raise DdiffError(
            "Out of memory. Lower the batch size, raise train.accumulate, or use a smaller model."
        ) from None


def run_command(command: str, config: DictConfig) -> None:
    _join(config)
    out = on_first(lambda: Path(config.out).expanduser())
    _run(command, config, out)
    log.info(f"\nWritten to {out}")


def _swept_values(config: DictConfig, overrides: list[str]) -> dict[str, Any]:
    hydra = HydraConfig.get()
    listed = [f"{key}={value}" for key, value in (hydra.sweeper.get("params") or {}).items()]
    parsed = OverridesParser.create().parse_overrides(listed + [text for text in overrides if "=" in text])
    keys = [
        key for key, override in {item.key_or_group: item for item in parsed}.items() if override.is_sweep_override()
    ]
    values = {key: hydra.runtime.choices.get(key) or OmegaConf.select(config, key) for key in keys}
    return {key: str(value) if OmegaConf.is_config(value) else value for key, value in values.items()}


def folder_name(swept: dict[str, Any]) -> str:
    """Named by the swept values alone, so a job finds its folder again when the sweep has grown."""
    name = "_".join(f"{key}-{value}" for key, value in sorted(swept.items())) or "job"
    safe = re.sub(r"[^\w.+-]+", "-", name, flags=re.ASCII)[:100]
    return name if safe == name else f"{safe}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def run_in_sweep(command: str, config: DictConfig, overrides: list[str]) -> None:
    _join(config)
    swept = _swept_values(config, overrides)
    out = on_first(lambda: Path(config.out).expanduser() / folder_name(swept))
    plain: Any = OmegaConf.to_container(config, resolve=True)
    settings = json.loads(json.dumps({key: value for key, value in plain.items() if key not in ("out", "device")}))
    job = {"command": command, "number": HydraConfig.get().job.num, "swept": swept, "config": settings}
    before = on_first(lambda: read_json(out / "job.json") if (out / "job.json").exists() else {})

    def record(status: str, error: str | None = None) -> None:
        if rank() == 0:
            write_json(out / "job.json", {**job, "status": status, "error": error, "time": time.time()})

    if (before.get("status"), before.get("command"), before.get("config")) == ("finished", command, settings):
        log.info(f"{out.name}: finished before, so skipped")
        return
    log.info(f"\n== {out.name} ==")
    record("unfinished")
    try:
        _run(command, config, out)
    except Exception as error:
        if not isinstance(error, DdiffError | OSError):
            traceback.print_exc()
        print(f"error: {out.name}: {first_line(error)}", file=sys.stderr)
        record("failed", first_line(error))
        raise JobFailed(first_line(error)) from None
    record("finished")


def summarize(out: Path, began: float) -> None:
    """Report on the sweep, and fail if a job that ran since `began` did not finish."""
    summary = report_runs(out, out)
    log.info(f"\n{summary}\n\nWritten to {out}")
    jobs = [read_json(path) for path in out.glob("*/job.json")]
    failed = sum(job["status"] != "finished" and job["time"] >= began for job in jobs)
    require(not failed, f"{failed} of the sweep's {len(jobs)} jobs did not finish. The same command runs those again.")
