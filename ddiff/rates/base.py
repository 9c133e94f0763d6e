"""What a forward chain must be able to do. Q[y, x] is the rate from x to y, and P_t = exp(tQ).

Every method works on rows: tokens have any shape [...], and vectors over the states [..., states].
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import scipy
import torch
from torch import Generator, Tensor

Time = float | Tensor
DEFAULT_TRUNCATION = 1e-5  # nats a position, at the default horizon


def pick(values: Tensor, x: Tensor) -> Tensor:
    """values[..., x], row by row."""
    return values.gather(-1, x[..., None])[..., 0]


def bregman(true: Tensor, model: Tensor) -> Tensor:
    """true log(true / model) - true + model, entry by entry: never negative, and 0 only at equality."""
    return torch.where(true > 0, true * (true.log() - model.log()), 0) - true + model


class Envelope(Protocol):
    """An upper bound on the reverse rate R_t(x), with a Poisson clock that runs backward in time."""

    def rate(self, x: Tensor, t: Tensor) -> Tensor: ...

    def next_event(self, x: Tensor, t: Tensor, generator: Generator) -> Tensor:
        """The time of the first event below t."""


class Transition(ABC):
    """P_t. The times t are float64 and broadcast against the rows."""

    def __init__(self, rate: "Rate", t: Tensor) -> None:
        self.rate, self.t = rate, t

    @abstractmethod
    def apply(self, w: Tensor) -> Tensor:
        """P_t w, as a new tensor, for a law w of the clean token."""

    @abstractmethod
    def invert(self, s: Tensor) -> Tensor:
        """P_t^-1 s, for a vector s over the states."""

    @abstractmethod
    def entry(self, y: Tensor, x: Tensor) -> Tensor:
        """P_t[y, x]."""

    @abstractmethod
    def arrivals(self, x: Tensor) -> Tensor:
        """P_t[x, y] for y != x. The last axis has size 1 if that is the same for all y."""

    @abstractmethod
    def draw(self, x0: Tensor, u: Tensor) -> Tensor:
        """A draw from P_t[., x0], given one uniform for each row."""

    @abstractmethod
    def rate_bound(self, x: Tensor) -> Tensor:
        """R_t(x): no law of the clean token gives a larger total reverse rate."""

    @abstractmethod
    def least_ratio(self, earlier: Any, x: Tensor) -> Tensor:
        """The minimum over clean tokens a of earlier[x, a] / P_t[x, a]."""

    def clipped_mass(self, later: Any, x: Tensor) -> Tensor:
        """A bound on sum_y P_t[x, y] max(0, -P_t^-1 s)[y] for scores s within the `later` rate bound."""
        return torch.full_like(x, math.inf, dtype=torch.float64)

    def row(self, x: Tensor) -> Tensor:
        """P_t[x, .]: the likelihood of x under each earlier state."""
        full = self.arrivals(x).expand(*x.shape, self.rate.states)
        return full.scatter(-1, x[..., None], self.entry(x, x)[..., None])

    def column(self, x0: Tensor) -> Tensor:
        """P_t[., x0]."""
        return self.entry(torch.arange(self.rate.states, device=x0.device), x0[..., None])

    def score_entropy(self, log_score: Tensor, x: Tensor, x0: Tensor) -> Tensor:
        """sum_{y != x} Q[x, y] (s - r + r log(r / s)), with r[y] = P_t[y, x0] / P_t[x, x0]."""
        weight = self.rate.inflow(x).expand_as(log_score).scatter(-1, x[..., None], 0.0)
        r = torch.where(weight > 0, self.column(x0) / self.entry(x, x0)[..., None], 0)
        log_s = torch.where(weight > 0, log_score.double(), 0)
        return (weight * (log_s.exp() - r + torch.xlogy(r, r) - r * log_s)).sum(-1)

    def posterior_loss(self, logits: Tensor, x: Tensor, x0: Tensor) -> Tensor:
        """The score entropy of s = P_t w / (P_t w)[x], where w = softmax(logits)."""
        log_p = self.apply(logits.double().softmax(-1)).log()
        return self.score_entropy(log_p - pick(log_p, x)[..., None], x, x0)


class Rate(ABC):
    """The chain that each position runs. It has `tokens` clean tokens, and perhaps a mask after them."""

    tokens: int
    stationary: Tensor
    masked = False
    ordinal = False  # whether the difference of two tokens means something

    @property
    def states(self) -> int:
        return self.tokens + self.masked

    @property
    def device(self) -> torch.device:
        return self.stationary.device

    @property
    @abstractmethod
    def spectral_gap(self) -> float: ...

    @property
    @abstractmethod
    def exit_rates(self) -> Tensor:
        """-Q[x, x] for each state."""

    @property
    @abstractmethod
    def transition_size(self) -> int:
        """How many numbers `at` holds for each time."""

    @abstractmethod
    def matrix(self) -> Tensor:
        """Q, dense."""

    @abstractmethod
    def inflow(self, x: Tensor) -> Tensor:
        """Q[x, y] for y != x. The last axis has size 1 if that is the same for all y."""

    @abstractmethod
    def at(self, t: Time) -> Transition: ...

    @abstractmethod
    def envelope(self, T: float, delta: float) -> Envelope:
        """A bound on R_t that holds for delta <= t <= T."""

    @abstractmethod
    def prior_divergence(self, T: float) -> Tensor:
        """KL(P_T[., a] || q_0) for each clean token a."""

    def prior(self, T: float) -> Tensor:
        """q_0."""
        return self.stationary

    def start(self, T: float) -> Tensor:
        """The law that sampling starts from: q_0, unless the model was published with another."""
        return self.prior(T)

    def to(self, device: torch.device | str) -> Self:
        moved = copy.copy(self)
        vars(moved).update({key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)})
        return moved

    def as_time(self, t: Time) -> Tensor:
        if isinstance(t, Tensor):
            return t.double()
        return torch.full((), t, dtype=torch.float64, device=self.device)

    def time_to_reach(self, divergence: float) -> float:
        """The least T at which every clean token is within `divergence` nats of the prior."""

        def excess(T: float) -> float:
            return self.prior_divergence(T).max().item() - divergence

        high = 1 / self.spectral_gap
        while excess(high) > 0 and high * self.spectral_gap < 64:
            high *= 2
        if excess(high) > 0:
            return math.inf
        return scipy.optimize.brentq(excess, 0, high, xtol=1e-9 * high) if excess(0) > 0 else 0.0

    def default_horizon(self) -> float:
        """A T that makes truncation negligible, to two digits."""
        return float(f"{self.time_to_reach(DEFAULT_TRUNCATION):.2g}")
