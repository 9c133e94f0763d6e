"""A network and a forward chain, read together as a score."""

import math
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ddiff.core.errors import require, require_choice
from ddiff.rates.base import Rate, Time, Transition, pick
from ddiff.rates.redraw import Redraw
from ddiff.scores.local import Direct, LocalScore, Posterior, sharpen
from ddiff.scores.network import Network
from ddiff.scores.pieces import Piece, in_chunks, stacked, unstacked
from ddiff.scores.transformer import ModelConfig, Transformer

LARGEST_LOG_SCORE = 25.0  # in the loss, so that a wild direct score still has a finite gradient


@dataclass(frozen=True)
class Score:
    """`posterior`: the head gives the logits of w. `direct`: it gives log s.

    With `time_scaled`, a direct head leaves out the term -log(S (e^t - 1)), which is then added.
    `clamp` is the paper's bound M on the score. `precision` is that of the network's matrix products,
    and `compiler` the backend, if any, that `torch.compile` uses for the loss.
    """

    network: Network
    rate: Rate
    parameterization: str = "posterior"
    time_scaled: bool = False
    precision: torch.dtype = torch.float32
    compiler: str | None = None
    temperature: float = 1.0
    top_p: float = 1.0
    clamp: float | None = None

    def __post_init__(self) -> None:
        require_choice("model.parameterization", self.parameterization, ("posterior", "direct"))
        require(0 < self.temperature < math.inf, f"sampler.temperature must be positive, not {self.temperature}.")
        require(0 < self.top_p <= 1, f"sampler.top_p must be in (0, 1], not {self.top_p}.")
        require(self.clamp is None or self.clamp > 0, f"sampler.clamp must be positive, not {self.clamp}.")

    @classmethod
    def transformer(cls, config: ModelConfig, rate: Rate) -> "Score":
        """A new transformer for this chain."""
        if config.time_conditioning is None:
            config = replace(config, time_conditioning=not rate.masked)
        direct = config.parameterization == "direct"
        network = Transformer(config, rate.states, rate.states if direct else rate.tokens)
        return cls(network, rate, config.parameterization, time_scaled=direct and rate.masked)

    @property
    def gives_posterior(self) -> bool:
        """Whether `local` knows w. Under a mask, scaling a direct score to R_t makes it a posterior."""
        return self.clamp is None and (self.parameterization == "posterior" or self.rate.masked)

    @property
    def uses_time(self) -> bool:
        return getattr(self.network, "uses_time", True)

    @property
    def default_schedule(self) -> str:
        """The density of t to draw from. Only a posterior's loss under a redraw chain is sure to decay like e^-t."""
        return "loglinear" if self.gives_posterior and isinstance(self.rate, Redraw) else "geometric"

    def to(self, device: torch.device) -> "Score":
        return replace(self, network=self.network.to(device), rate=self.rate.to(device))

    def autocast(self) -> AbstractContextManager[Any]:
        enabled = self.precision != torch.float32
        return torch.autocast(self.rate.device.type, self.precision if enabled else None, enabled)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """No gradients and no dropout."""
        training = self.network.training
        self.network.eval()
        try:
            with torch.no_grad():
                yield
        finally:
            self.network.train(training)

    def features(self, x: Tensor, t: Time) -> Tensor:
        """The trunk, for one time or one for each sequence."""
        t = self.rate.as_time(t).expand(len(x))
        with self.autocast():
            return self.network.trunk(x, t if getattr(self.network, "exact", False) else t.float())

    def logits(self, features: Tensor) -> Tensor:
        with self.autocast():
            logits = self.network.head(features)
        widths = {self.rate.tokens, self.rate.states}
        require(
            logits.shape[-1] in widths, f"The network gives {logits.shape[-1]} logits for {self.rate.tokens} tokens."
        )
        return logits.to(torch.promote_types(logits.dtype, torch.float32))

    def _direct(self, logits: Tensor, x: Tensor, P: Transition) -> Tensor:
        log_s = F.pad(logits, (0, self.rate.states - logits.shape[-1]))
        if self.time_scaled:
            log_s = log_s - (P.t.expm1() * self.rate.tokens).log().to(log_s.dtype)[..., None]
        return log_s.scatter(-1, x[..., None], 0.0)

    def local(self, logits: Tensor, x: Tensor, P: Transition) -> LocalScore:
        """The score that samplers use, in the precision of `logits`. Its total rate is at most R_t."""
        local: LocalScore
        if self.parameterization == "posterior" or self.rate.masked:
            local = Posterior(P, x, sharpen(logits[..., : self.rate.tokens], self.temperature, self.top_p).softmax(-1))
        else:
            log_s, shaped = self._direct(logits, x, P), None
            if self.temperature != 1 or self.top_p < 1:
                reachable = (self.rate.inflow(x) > 0).expand_as(log_s).scatter(-1, x[..., None], False)
                shaped = sharpen(log_s.masked_fill(~reachable, -torch.inf), self.temperature, self.top_p)
            local = Direct.within_bound(P, x, log_s, shaped)
        return local if self.clamp is None else Direct(P, x, local.ratios().nan_to_num().clamp(max=self.clamp))

    def piece_logits(self, features: Tensor, pieces: Iterable[Piece]) -> Iterator[Tensor]:
        """The logits of each piece in turn."""
        for chunk in in_chunks(pieces, self.rate.states):
            inputs, shapes = stacked(features, chunk)
            yield from unstacked(self.logits(inputs), shapes)

    def loss(self, logits: Tensor, x: Tensor, x0: Tensor, P: Transition) -> Tensor:
        """The training loss of each row. A direct score is not scaled to R_t here: that would hide its gradient."""
        if self.parameterization == "posterior":
            return P.posterior_loss(logits[..., : self.rate.tokens], x, x0)
        log_s = self._direct(logits, x, P)
        return P.score_entropy(log_s - (log_s - LARGEST_LOG_SCORE).relu().detach(), x, x0)

    def log_score(self, x: Tensor, t: Tensor) -> Tensor:
        """log s as [batch, d, states], before any scaling to R_t."""
        logits, P = self.logits(self.features(x, t)), self.rate.at(t[:, None])
        if self.parameterization == "direct":
            return self._direct(logits, x, P)
        log_p = P.apply(logits[..., : self.rate.tokens].double().softmax(-1)).log()
        return (log_p - pick(log_p, x)[..., None]).scatter(-1, x[..., None], 0.0).to(logits.dtype)
