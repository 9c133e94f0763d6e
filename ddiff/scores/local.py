"""The score at some positions, in each parameterization, and what samplers ask of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from ddiff.rates.base import Transition, pick


@dataclass
class Flow:
    """A vector over the destinations y != x: its sum, in float64, and weights in proportion to it."""

    total: Tensor
    weights: Tensor

    @classmethod
    def of(cls, gain: Tensor, values: Tensor, x: Tensor, divisor: Tensor | float = 1.0) -> "Flow":
        """gain[y] values[y] / divisor. This may overwrite `values`. A gain of size 1 costs no pass over them."""
        if gain.shape[-1] > 1:
            values, gain = values * gain, torch.ones_like(gain[..., :1])
        weights = values.scatter_(-1, x[..., None], 0.0)
        return cls(torch.where(gain[..., 0] > 0, gain[..., 0] * weights.sum(-1) / divisor, 0), weights)

    def dense(self, total: Tensor | None = None) -> Tensor:
        """The vector itself, or the one in proportion to it that has another `total`."""
        mass = self.weights.sum(-1)
        scale = torch.where(mass > 0, (self.total if total is None else total) / mass, 0)
        return self.weights * scale[..., None].to(self.weights.dtype)


class LocalScore(ABC):
    """The score at rows that hold the tokens x, at the time of the transition P = P_t."""

    def __init__(self, P: Transition, x: Tensor) -> None:
        self.P, self.x, self.rate = P, x, P.rate

    @abstractmethod
    def ratios(self) -> Tensor:
        """s[y] = p_t(y in place of x) / p_t(x)."""

    @abstractmethod
    def rewound(self, P_h: Transition, P_next: Transition) -> Tensor:
        """A new tensor in proportion to P_h^-1 s: the law at the time of P_next, given the other positions."""

    def loss(self, x0: Tensor) -> Tensor:
        """The denoising score entropy of each row."""
        return self.P.score_entropy(self.ratios().log(), self.x, x0)

    @cached_property
    def rates(self) -> Flow:
        """The reverse rates mu[y] = s[y] Q[x, y]. Their total is L."""
        return Flow.of(self.rate.inflow(self.x), self.ratios().clone(), self.x)


class Posterior(LocalScore):
    """From w, the law of the clean token given the other positions: s = P_t w / (P_t w)[x]."""

    def __init__(self, P: Transition, x: Tensor, w: Tensor) -> None:
        super().__init__(P, x)
        self.w = w

    @classmethod
    def certain(cls, P: Transition, x: Tensor, x0: Tensor) -> "Posterior":
        """The score given the clean tokens."""
        w = torch.zeros(*x0.shape, P.rate.tokens, dtype=torch.float64, device=x.device)
        return cls(P, x, w.scatter_(-1, x0[..., None], 1.0))

    def ratios(self) -> Tensor:
        p = self.P.apply(self.w)
        return p / pick(p, self.x)[..., None]

    def rewound(self, P_h: Transition, P_next: Transition) -> Tensor:
        return P_next.apply(self.w)

    def loss(self, x0: Tensor) -> Tensor:
        return self.P.posterior_loss(self.w.log(), self.x, x0)

    @cached_property
    def rates(self) -> Flow:
        p = self.P.apply(self.w)
        return Flow.of(self.rate.inflow(self.x), p, self.x, pick(p, self.x))


class Direct(LocalScore):
    """From s itself, with s[x] = 1."""

    def __init__(self, P: Transition, x: Tensor, s: Tensor) -> None:
        super().__init__(P, x)
        self.s = s.scatter(-1, x[..., None], 1.0)

    @classmethod
    def within_bound(cls, P: Transition, x: Tensor, log_s: Tensor, shaped: Tensor | None = None) -> "Direct":
        """exp(log_s), scaled down where its total rate exceeds R_t. `shaped` redistributes that rate."""
        inflow = P.rate.inflow(x).expand_as(log_s).scatter(-1, x[..., None], 0.0).log().to(log_s.dtype)
        log_total = (log_s + inflow).logsumexp(-1).minimum(P.rate_bound(x).log().to(log_s.dtype))
        shaped = log_s if shaped is None else shaped
        log_s = shaped + (log_total - (shaped + inflow).logsumexp(-1))[..., None]
        return cls(P, x, log_s.clamp(max=80).exp())

    def ratios(self) -> Tensor:
        return self.s

    def rewound(self, P_h: Transition, P_next: Transition) -> Tensor:
        return P_h.invert(self.s).clamp_(min=0)


def sharpen(logits: Tensor, temperature: float, top_p: float) -> Tensor:
    """Divide by the temperature, then keep the fewest entries that hold `top_p` of the probability."""
    if temperature != 1:
        logits = logits / temperature
    if top_p < 1:
        ordered, order = logits.sort(dim=-1, descending=True, stable=True)
        before = F.pad(ordered.softmax(-1).cumsum(-1, dtype=torch.float64)[..., :-1], (1, 0))
        logits = logits.scatter(-1, order, ordered.masked_fill(before >= top_p, -torch.inf))
    return logits
