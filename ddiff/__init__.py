"""Score-entropy discrete diffusion, with an error budget.

Each public name loads on first use, so that `ddiff --help` need not wait for PyTorch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ddiff.core.errors import DdiffError
    from ddiff.data import Corpus, Markov, Mixture, Table, load_data, load_target, prepare
    from ddiff.evaluation import Plan, Report, analyze, evaluate, plan, report_runs
    from ddiff.models import Model, import_sedd, load, oracle, sample, save
    from ddiff.rates import Absorbing, Custom, DenseRate, Gaussian, Hypercube, Lattice, Marginal, Rate, Span, Uniform
    from ddiff.sampling import Jump, KernelSampler, Samples
    from ddiff.scores import ModelConfig, Network
    from ddiff.training import EvalConfig, HookContext, LoggerConfig, OptimConfig, train

__all__ = [
    "Absorbing",
    "Corpus",
    "Custom",
    "DdiffError",
    "DenseRate",
    "EvalConfig",
    "Gaussian",
    "HookContext",
    "Hypercube",
    "Jump",
    "KernelSampler",
    "Lattice",
    "LoggerConfig",
    "Marginal",
    "Markov",
    "Mixture",
    "Model",
    "ModelConfig",
    "Network",
    "OptimConfig",
    "Plan",
    "Rate",
    "Report",
    "Samples",
    "Span",
    "Table",
    "Uniform",
    "analyze",
    "evaluate",
    "import_sedd",
    "load",
    "load_data",
    "load_target",
    "oracle",
    "plan",
    "prepare",
    "report_runs",
    "sample",
    "save",
    "train",
]
_HOMES = ("core.errors", "rates", "data", "scores", "sampling", "models", "evaluation", "training")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(f"ddiff.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module 'ddiff' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
