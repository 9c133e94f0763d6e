"""The type of every command's config. Defaults live here and in the library; configs/ holds the choices."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore

from ddiff.data import DataConfig
from ddiff.scores import ModelConfig
from ddiff.training import EvalConfig, LoggerConfig, OptimConfig, TrainConfig


@dataclass
class TimeConfig:
    T: float | None = None
    delta: float | None = None


@dataclass
class PlotConfig:
    x: str | None = None
    y: list[str] | None = None
    log_x: bool | None = None


@dataclass
class Common:
    """`rate` and `sampler` name a class in `_target_`, and are checked against its constructor."""

    out: str = "???"
    seed: int = 0
    device: str = "auto"
    plot: PlotConfig = field(default_factory=PlotConfig)


@dataclass
class Prepare(Common):
    data: DataConfig = field(default_factory=DataConfig)


@dataclass
class Analyze(Prepare):
    rate: Any = None
    tokens: int | None = None
    length: int | None = None
    accuracy: float = 0.01
    oracle: str | None = None


@dataclass
class WithModel(Prepare):
    checkpoint: str | None = None
    rate: Any = None
    time: TimeConfig = field(default_factory=TimeConfig)
    sampler: Any = None


@dataclass
class Train(WithModel):
    model: ModelConfig = field(default_factory=ModelConfig)
    train: TrainConfig = field(default_factory=TrainConfig)
    optim: OptimConfig = field(default_factory=OptimConfig)
    eval: EvalConfig = field(default_factory=EvalConfig)
    logger: LoggerConfig = field(default_factory=LoggerConfig)


@dataclass
class WithOracle(WithModel):
    oracle: str | None = None
    precision: str | None = None


@dataclass
class Sample(WithOracle):
    n: int = 4
    prompt: str | None = None
    suffix: str | None = None
    template: str | None = None
    hole: str = "_"
    batch_size: int | None = None
    trajectory: bool = False


@dataclass
class MeasureConfig:
    method: str = "auto"
    effort: float = 1.0
    samples: int | None = None
    draws: int | None = None


@dataclass
class Evaluate(WithOracle):
    eval: MeasureConfig = field(default_factory=MeasureConfig)


@dataclass
class Plan(Evaluate):
    tolerance: float | None = None
    measure: str = "discretization"


@dataclass
class Report(Common):
    runs: str | None = None


@dataclass
class Import(Common):
    source: str | None = None
    tokenizer: str | None = None


def register() -> None:
    for schema in (Train, Sample, Evaluate, Plan, Analyze, Prepare, Report, Import):
        ConfigStore.instance().store(f"{schema.__name__.lower()}_schema", schema)
