"""Chains that redraw the token from a law pi at some speed: P_t = alpha I + (1 - alpha) pi 1^T.

Here alpha = exp(-speed t). Everything has a closed form, so the cost is O(S) a position.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ddiff.core.draws import categorical, uniform
from ddiff.core.errors import require
from ddiff.rates.base import Envelope, Rate, Time, Transition, pick
from ddiff.rates.lift import Lift

MAX_TOKENS = 1 << 22


def _check_tokens(tokens: int, least: int = 2) -> None:
    require(least <= tokens <= MAX_TOKENS, f"The vocabulary needs {least} to {MAX_TOKENS:,} tokens, not {tokens:,}.")


def _entropy_gap(z: Tensor) -> Tensor:
    """(1 + z) log(1 + z) - z, which keeps its digits for small z."""
    return torch.special.xlog1py(1 + z, z) - z


class Redraw(Rate):
    """Q[y, x] = speed pi[y] for y != x."""

    def __init__(self, stationary: Tensor, speed: float = 1.0) -> None:
        self.stationary, self.speed = stationary, speed
        self.tokens = len(stationary) - self.masked

    @property
    def spectral_gap(self) -> float:
        return self.speed

    @property
    def exit_rates(self) -> Tensor:
        return self.speed * (1 - self.stationary)

    @property
    def transition_size(self) -> int:
        return 1

    def matrix(self) -> Tensor:
        identity = torch.eye(self.states, dtype=torch.float64, device=self.device)
        return self.speed * (self.stationary[:, None] - identity)

    def inflow(self, x: Tensor) -> Tensor:
        return self.speed * self.stationary[x][..., None]

    def at(self, t: Time) -> "RedrawTransition":
        return RedrawTransition(self, self.as_time(t))

    def envelope(self, T: float, delta: float) -> Envelope:
        return RedrawEnvelope(self)

    def prior_divergence(self, T: float) -> Tensor:
        alpha, pi = self.at(T).alpha, self.stationary
        return pi * _entropy_gap(alpha * (1 - pi) / pi) + (1 - pi) * _entropy_gap(-alpha)


class RedrawTransition(Transition):
    rate: Redraw

    def __init__(self, rate: Redraw, t: Tensor) -> None:
        super().__init__(rate, t)
        self.pi = rate.stationary
        self.alpha = torch.exp(-rate.speed * t)
        self.redrawn = -torch.expm1(-rate.speed * t)

    @cached_property
    def odds(self) -> Tensor:
        return self.alpha / self.redrawn

    def apply(self, w: Tensor) -> Tensor:
        kept = w * self.alpha[..., None].to(w.dtype)
        return kept.addcmul_(self.redrawn[..., None].to(w.dtype), self.pi.to(w.dtype))

    def invert(self, s: Tensor) -> Tensor:
        return (s - self.redrawn[..., None] * s.sum(-1, keepdim=True) * self.pi) / self.alpha[..., None]

    def entry(self, y: Tensor, x: Tensor) -> Tensor:
        return self.redrawn * self.pi[y] + self.alpha * (y == x)

    def column(self, x0: Tensor) -> Tensor:
        spread = (self.redrawn[..., None] * self.pi).expand(*x0.shape, -1)
        return spread.scatter(-1, x0[..., None], self.entry(x0, x0)[..., None])

    def arrivals(self, x: Tensor) -> Tensor:
        return (self.redrawn * self.pi[x])[..., None]

    def draw(self, x0: Tensor, u: Tensor) -> Tensor:
        return torch.where(u < self.redrawn, categorical(self.pi, (u / self.redrawn).nan_to_num()), x0)

    def rate_bound(self, x: Tensor) -> Tensor:
        pi = self.pi[x]
        return torch.where(pi > 0, self.rate.speed * (self.odds + (1 - pi)), 0)

    def least_ratio(self, earlier: "RedrawTransition", x: Tensor) -> Tensor:
        return torch.where(self.pi[x] > 0, earlier.redrawn / self.redrawn, earlier.alpha / self.alpha)

    def clipped_mass(self, later: "RedrawTransition", x: Tensor) -> Tensor:
        pi = self.pi[x]
        return torch.where(pi > 0, (1 - pi) * self.redrawn / (self.odds * later.redrawn), 0)

    def posterior_loss(self, logits: Tensor, x: Tensor, x0: Tensor) -> Tensor:
        """With k = P_t[., x0], p = P_t w and z = k[x] / p[x], the sum over y collapses to

            speed pi[x] / k[x] * (KL(k || p) + z - 1 - log z).

        Both laws are taken relative to (1 - alpha) pi, so that nothing large cancels at large t.
        """
        mean_lift, lifts = Lift.apply(logits, self.odds, self.pi, torch.stack([x, x0], -1))
        (at_x, at_x0), lift_k = lifts.unbind(-1), torch.log1p(self.odds / self.pi[x0])
        divergence = self.entry(x0, x0) * lift_k - self.alpha * at_x0 - self.redrawn * mean_lift
        log_z = lift_k * (x == x0) - at_x
        return self.rate.speed * self.pi[x] / self.entry(x, x0) * (divergence + log_z.expm1() - log_z)


class RedrawEnvelope:
    """R_t(x) itself. It is a constant plus speed / (e^(speed t) - 1), and each part inverts exactly."""

    def __init__(self, chain: Redraw) -> None:
        self.chain = chain

    def rate(self, x: Tensor, t: Tensor) -> Tensor:
        return self.chain.at(t).rate_bound(x)

    def next_event(self, x: Tensor, t: Tensor, generator: Generator) -> Tensor:
        u, v = uniform((2, *x.shape), generator)
        pi, speed = self.chain.stationary[x], self.chain.speed
        steady = t + u.log() / (speed * (1 - pi))
        singular = -torch.log1p(v * torch.expm1(-speed * t)) / speed
        return torch.where(pi > 0, torch.maximum(steady, singular), -torch.inf)


class Uniform(Redraw):
    """Rate 1/S from any token to any other."""

    def __init__(self, tokens: int) -> None:
        _check_tokens(tokens)
        super().__init__(torch.full((tokens,), 1 / tokens, dtype=torch.float64, device="cpu"))


class Hypercube(Redraw):
    """Two tokens, each flipping at rate 1."""

    def __init__(self, tokens: int = 2) -> None:
        require(tokens == 2, f"rate=hypercube needs 2 tokens, not {tokens}. Use rate=uniform.")
        super().__init__(torch.full((2,), 0.5, dtype=torch.float64, device="cpu"), speed=2.0)


class Marginal(Redraw):
    """Rate pi[y] into y. With two tokens this is the asymmetric hypercube."""

    def __init__(self, stationary: Sequence[float] | Tensor) -> None:
        pi = torch.as_tensor(stationary, dtype=torch.float64, device="cpu")
        require(pi.ndim == 1 and (pi > 0).all(), "rate.stationary must be a list of positive numbers.")
        _check_tokens(len(pi))
        require(abs(pi.sum() - 1) < 1e-3, f"rate.stationary must sum to 1, not {pi.sum():.6g}.")
        super().__init__(pi / pi.sum())


class Absorbing(Redraw):
    """Rate 1 from each token to the mask, which is token S. `start_masked` starts samples from masks alone."""

    masked = True

    def __init__(self, tokens: int, start_masked: bool = False) -> None:
        _check_tokens(tokens, least=1)
        self.start_masked = start_masked
        super().__init__((torch.arange(tokens + 1, device="cpu") == tokens).double())

    def at(self, t: Time) -> RedrawTransition:
        return AbsorbingTransition(self, self.as_time(t))

    def prior(self, T: float) -> Tensor:
        """Uniformly random tokens noised to T. From masks alone, KL(p_T || q_0) would be infinite."""
        return self.at(T).apply(torch.full_like(self.stationary[:-1], 1 / self.tokens))

    def start(self, T: float) -> Tensor:
        return self.stationary if self.start_masked else self.prior(T)

    def prior_divergence(self, T: float) -> Tensor:
        return self.at(T).alpha * torch.full_like(self.stationary[:-1], self.tokens).log()

    def default_horizon(self) -> float:
        return 12.0  # six tokens in a million start unmasked


class AbsorbingTransition(RedrawTransition):
    def apply(self, w: Tensor) -> Tensor:
        return super().apply(F.pad(w, (0, 1)))

    def posterior_loss(self, logits: Tensor, x: Tensor, x0: Tensor) -> Tensor:
        """Cross entropy at the masks, weighted by the rate of unmasking."""
        return -self.rate_bound(x) * pick(logits.log_softmax(-1), x0)
