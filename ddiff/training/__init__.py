"""The training loop, its hooks, checkpoints, loggers, and distribution over processes."""

from ddiff.training.config import EvalConfig, OptimConfig, TrainConfig
from ddiff.training.hooks import HookContext
from ddiff.training.loggers import LoggerConfig
from ddiff.training.run import train
from ddiff.training.signals import Interrupted

__all__ = ["EvalConfig", "HookContext", "Interrupted", "LoggerConfig", "OptimConfig", "TrainConfig", "train"]
