"""All that decides a run's weights, and so must not change when it resumes."""

import json
from dataclasses import asdict
from typing import Any

from ddiff.core.files import flatten, strict
from ddiff.data.config import SPLIT_KEYS
from ddiff.scores import ModelConfig
from ddiff.training.trainer import Trainer


def training_recipe(trainer: Trainer, init: str | None) -> dict[str, Any]:
    """The part that a model does not describe itself. `init` names the weights that fine-tuning began with."""
    train = {"batch_size": trainer.batch_size, "schedule": trainer.config.schedule, "ema": trainer.config.ema}
    return {"seed": trainer.seed, "train": train, "optim": asdict(trainer.optimizer.config), "init": init}


def _decisive(manifest: dict[str, Any]) -> dict[str, Any]:
    """By config key. The data counts by its contents, so it may have moved."""
    data = {key: (manifest["data"] or {}).get(key) for key in SPLIT_KEYS}
    data |= {"length": manifest["length"], "contents": manifest["digest"], "vocabulary": manifest["vocabulary"]}
    network = asdict(ModelConfig(**manifest["network"])) if manifest["network"] else {}
    model = {**network, "parameterization": manifest["parameterization"]}
    parts = {"data": data, "model": model, "rate": manifest["rate"], "time": manifest["time"]}
    return flatten(strict({**parts, **manifest["training"]["recipe"]}))


def _short(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) <= 40 else f"{text[:37]}..."


def changes(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The differences between two manifests that forbid resuming the one as the other."""
    old, new = _decisive(stored), _decisive(wanted)
    found = [f"{key}: {_short(old[key])} -> {_short(new[key])}" for key in old if key in new and old[key] != new[key]]
    before, after = stored["training"]["steps"], wanted["training"]["steps"]
    return found + [f"train.steps: {before} -> {after} (a run can only grow)"] * (after < before)
