"""Tweedie's step: each position's exact reverse law, as if the others stood still."""

import torch
from torch import Tensor

from ddiff.rates import Rate
from ddiff.rates.base import pick
from ddiff.sampling.base import KernelSampler, Step
from ddiff.sampling.moves import Jump
from ddiff.scores import Flow, LocalScore, Score


class Analytic(KernelSampler):
    """Move to y with probability P_h[x, y] (P_{t-h} w)[y] / (P_t w)[x]. First order.

    From a direct score, in proportion to P_h[x, y] max(0, P_h^-1 s)[y].
    """

    def default_grid(self, rate: Rate) -> str:
        return "loglinear" if rate.masked else super().default_grid(rate)

    def kernel(self, local: LocalScore, step: Step) -> Jump:
        x, earlier = local.x, local.rewound(step.P_h, step.P_next)
        stay = step.P_h.entry(x, x) * pick(earlier, x)
        flow = Flow.of(step.P_h.arrivals(x), earlier, x)
        return Jump(x, flow, -torch.log1p(torch.where(flow.total == 0, 0, flow.total / stay)))

    def move_bound(self, score: Score, x: Tensor, step: Step) -> Tensor:
        stay = step.P_h.entry(x, x) * step.P.least_ratio(step.P_next, x)
        if not score.gives_posterior:
            stay = stay / (1 + step.P_h.clipped_mass(step.P, x))
        return torch.where(step.P.rate_bound(x) > 0, 1 - stay, 0)
