"""The one clock: t is total noise. A noise schedule or a grid is a way to space points on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ddiff.core.errors import require, require_choice
from ddiff.rates.base import Rate

EARLIEST = 1e-9  # integrals down to delta = 0 start here
DEFAULT_DELTA = 1e-3


@dataclass(frozen=True)
class Span:
    """The process runs between the noise levels delta and T."""

    T: float
    delta: float = DEFAULT_DELTA

    def __post_init__(self) -> None:
        require(0 < self.T < math.inf, f"time.T must be positive and finite, not {self.T}.")
        require(self.delta >= 0, f"time.delta must be at least 0, not {self.delta}.")
        require(self.delta < self.T, f"time.delta={self.delta:g} must be below time.T={self.T:g}.")

    @classmethod
    def default(cls, rate: Rate, T: float | None = None, delta: float | None = None) -> "Span":
        return cls(rate.default_horizon() if T is None else T, DEFAULT_DELTA if delta is None else delta)

    @property
    def start(self) -> float:
        """The lower limit of integrals over the span."""
        return self.delta or EARLIEST * min(1.0, self.T)


@dataclass(frozen=True)
class Clock:
    """A monotone reading u(t), its inverse t(u), and the derivative dt/du as a function of t."""

    u: Callable[[Tensor], Tensor]
    t: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]

    def spread(self, fraction: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
        """The times that lie `fraction` of the way from low to high on this clock, and dt/dfraction."""
        first, last = self._readings(low, high)
        t = self.t((1 - fraction) * first + fraction * last).clamp(low, high)
        return t, self.slope(t) * (last - first)

    def length(self, low: float, high: float) -> float:
        return self._readings(low, high).diff().item()

    def _readings(self, low: float, high: float) -> Tensor:
        return self.u(torch.tensor([low, high], dtype=torch.float64, device="cpu"))


def paper_clock(eta: float = 1.0) -> Clock:
    """u = t - 1 above t = 1. Below it u = log t, or (t^(1 - eta) - 1) / (1 - eta) for eta < 1."""
    a = 1 - eta
    return Clock(
        u=lambda t: torch.where(t >= 1, t - 1, (t**a - 1) / a if a else t.log()),
        t=lambda u: torch.where(u >= 0, u + 1, (1 + a * u).clamp(min=0) ** (1 / a) if a else u.exp()),
        slope=lambda t: t.clamp(max=1) ** eta,
    )


def _decay_clock(gap: float) -> Clock:
    return Clock(lambda t: -torch.exp(-gap * t), lambda u: -torch.log(-u) / gap, lambda t: torch.exp(gap * t) / gap)


def _cosine_clock(gap: float) -> Clock:
    return Clock(
        u=lambda t: -torch.asin(torch.exp(-gap * t)),
        t=lambda u: -torch.sin(-u).log() / gap,
        slope=lambda t: torch.expm1(2 * gap * t).sqrt() / gap,
    )


CLOCKS: dict[str, Callable[[float], Clock]] = {  # each takes the chain's spectral gap
    "loglinear": _decay_clock,
    "cosine": _cosine_clock,
    "geometric": lambda gap: Clock(torch.log, torch.exp, torch.clone),
    "linear": lambda gap: Clock(torch.clone, torch.clone, torch.ones_like),
}

Schedule = Callable[[Tensor], tuple[Tensor, Tensor]]


def schedule(name: str, rate: Rate, span: Span) -> Schedule:
    """A map from uniforms to (t, weight), such that the mean of weight * f(t) is the integral of f."""
    require_choice("train.schedule", name, CLOCKS)
    return partial(CLOCKS[name](rate.spectral_gap).spread, low=span.start, high=span.T)
