"""Euler's method for the master equation."""

import torch
from torch import Tensor

from ddiff.rates import Rate
from ddiff.sampling.base import KernelSampler, Step
from ddiff.sampling.moves import Jump
from ddiff.scores import LocalScore, Score


class Euler(KernelSampler):
    """Move to y with probability h mu[y] / max(1, hL). First order."""

    def default_grid(self, rate: Rate) -> str:
        """Without a mask, the long first steps of the other grids would reach hL = 1, and an infinite bound."""
        return "loglinear" if rate.masked else "paper"

    def kernel(self, local: LocalScore, step: Step) -> Jump:
        return Jump(local.x, local.rates, torch.log1p(-(step.h * local.rates.total).clamp(max=1)))

    def move_bound(self, score: Score, x: Tensor, step: Step) -> Tensor:
        return (step.h * step.P.rate_bound(x)).clamp(max=1)
