"""The built-in samplers by name."""

import dataclasses
from typing import Any

from ddiff.core.errors import require, require_choice, suggestion
from ddiff.rates import Rate, Span
from ddiff.sampling.analytic import Analytic
from ddiff.sampling.base import GridSampler, Sampler
from ddiff.sampling.euler import Euler
from ddiff.sampling.tau_leaping import TauLeaping
from ddiff.sampling.trapezoidal import Trapezoidal
from ddiff.sampling.uniformization import Uniformization

SAMPLERS: dict[str, Any] = {
    "tau_leaping": TauLeaping,
    "euler": Euler,
    "analytic": Analytic,
    "trapezoidal": Trapezoidal,
    "uniformization": Uniformization,
}
SHARED_OPTIONS = ("steps", "grid", "kappa", "eta", "multi_jump")  # a sampler with no use for one ignores it


def make_sampler(sampler: str | Sampler, **options: Any) -> Sampler:
    """A sampler by name, or a copy of one, with the `options` that are not None."""
    if isinstance(sampler, str):
        require_choice("sampler", sampler, SAMPLERS)
    base: Any = SAMPLERS[sampler]() if isinstance(sampler, str) else sampler
    own = [field.name for field in dataclasses.fields(base)] if dataclasses.is_dataclass(base) else []
    for key in options:
        known = dict.fromkeys([*own, *SHARED_OPTIONS])
        require(key in known, f"{sampler_name(base)} has no option {key!r}. {suggestion(key, known)}")
    changes = {key: value for key, value in options.items() if key in own and value is not None}
    return dataclasses.replace(base, **changes) if changes else base


def sampler_name(sampler: Sampler) -> str:
    return next((name for name, kind in SAMPLERS.items() if type(sampler) is kind), type(sampler).__name__)


def describe_sampler(sampler: Sampler, rate: Rate, span: Span) -> dict[str, Any]:
    """The settings that a report states."""
    span = sampler.span(span)
    steps = len(sampler.times(rate, span)) - 1 if isinstance(sampler, GridSampler) else None
    return {"sampler": sampler_name(sampler), "steps": steps, "T": span.T, "delta": span.delta}
