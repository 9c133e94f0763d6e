"""The `train.*`, `optim.*` and `eval.*` keys. docs/training.md describes each."""

import math
from dataclasses import dataclass, field
from typing import Any

from ddiff.core.errors import require, require_choice, require_counts
from ddiff.data import Dataset
from ddiff.rates.time import CLOCKS


@dataclass
class TrainConfig:
    steps: int | None = None
    batch_size: int | None = None
    accumulate: int = 1
    schedule: str | None = None
    ema: float = 0.9999
    precision: str = "auto"
    compile: bool = False
    compile_backend: str = "inductor"
    recompute: bool = False
    parallel: str = "ddp"
    log_every: int = 10
    checkpoint_every: int = 500
    keep: int = 3

    def __post_init__(self) -> None:
        counts = ("steps", "batch_size", "accumulate", "log_every", "checkpoint_every", "keep")
        require_counts("train.", **{key: getattr(self, key) for key in counts})
        require(0 <= self.ema < 1, f"train.ema must be in [0, 1), not {self.ema}.")
        require_choice("train.parallel", self.parallel, ("ddp", "fsdp"))
        if self.schedule is not None:
            require_choice("train.schedule", self.schedule, CLOCKS)

    def sizes(self, data: Dataset) -> tuple[int, int]:
        """The number of steps and the global batch size. A known target is learnt in fewer steps."""
        return self.steps or (400 if data.target else 1000), self.batch_size or max(16, 512 // data.length)


@dataclass
class OptimConfig:
    name: str = "muon"
    lr: float = 3e-3
    muon_lr: float = 0.02
    beta1: float = 0.9
    beta2: float = 0.99
    weight_decay: float = 0.01
    clip: float = 1.0
    warmup: int = 30
    decay: float = 0.7

    def __post_init__(self) -> None:
        require_choice("optim.name", self.name, ("muon", "adamw"))
        for key in ("lr", "muon_lr", "weight_decay", "warmup", "clip"):
            require(0 <= getattr(self, key) < math.inf, f"optim.{key} must be finite and at least 0.")
        require(0 <= self.beta1 < 1 and 0 <= self.beta2 < 1, "optim.beta1 and optim.beta2 must be in [0, 1).")
        require(0 <= self.decay <= 1, f"optim.decay is a share of the run, from 0 to 1, not {self.decay}.")


@dataclass
class EvalConfig:
    every: int | None = None
    hooks: list[Any] = field(default_factory=lambda: ["budget", "samples"])
    compare: list[str] | None = None
    method: str = "auto"
    effort: float | None = None
    samples: int | None = None
    draws: int | None = None

    def __post_init__(self) -> None:
        require(self.every is None or self.every >= 0, "eval.every must be a step count, or 0 for the end only.")
