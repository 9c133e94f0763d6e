"""What runs every `eval.every` steps. A hook takes a HookContext and returns figures for the log."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ddiff.core.draws import derive_seed, global_seed
from ddiff.core.errors import import_named, require, suggestion
from ddiff.data import Dataset
from ddiff.evaluation.budget import Evaluation
from ddiff.models import Model, sample
from ddiff.sampling import Sampler
from ddiff.training.config import EvalConfig

SAMPLES_SHOWN = 2


@dataclass(frozen=True)
class HookContext:
    """`model` has the averaged weights. `effort` is the evaluation effort that suits the training between hooks."""

    model: Model
    data: Dataset
    sampler: Sampler
    step: int
    out: Path
    config: EvalConfig
    effort: float
    seed: int


Hook = Callable[[HookContext], Mapping[str, Any] | None]


def budget(context: HookContext) -> Mapping[str, Any]:
    """The error budget and the likelihood bound. One seed serves every step, so the curves are smooth."""
    config = context.config
    evaluation = Evaluation(
        context.model, context.data, config.method, context.effort, config.samples, config.draws or 0, context.seed
    )
    return evaluation.report(context.sampler).scalars()


def samples(context: HookContext) -> Mapping[str, Any]:
    """Two samples, from 32 analytic steps."""
    drawn = sample(context.model, SAMPLES_SHOWN, "analytic", steps=32, seed=context.seed)
    return {"samples": context.model.decode(drawn.tokens)}


HOOKS: dict[str, Hook] = {"budget": budget, "samples": samples}


def find_hook(hook: str | Hook) -> Hook:
    """A function, a built-in hook's name, or `module.function`, looked for in the working folder too."""
    if callable(hook) or hook in HOOKS:
        return hook if callable(hook) else HOOKS[hook]
    require(
        "." in str(hook),
        f"eval.hooks has {hook!r}, which is neither built in nor module.function. {suggestion(hook, HOOKS)}",
    )
    return import_named(hook)


def run_hooks(hooks: Sequence[Hook], context: HookContext) -> dict[str, Any]:
    """A hook may draw from PyTorch's global generator: it is seeded for the step, and put back after."""
    with global_seed(derive_seed(context.seed, "hooks", context.step), context.model.device):
        return {key: value for hook in hooks for key, value in (hook(context) or {}).items()}
