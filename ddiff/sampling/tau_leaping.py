"""Tau-leaping: freeze the rates for a step, and draw Poisson(h mu[y]) jumps to each y."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddiff.core.errors import require, require_choice
from ddiff.rates import Rate, Span
from ddiff.sampling.base import GridSampler, KernelSampler, Step
from ddiff.sampling.moves import Jump, Move, SummedJumps
from ddiff.scores import Flow, LocalScore, Score


@dataclass
class Leaping(GridSampler):
    """`multi_jump` says what a position does with several jumps in one leap.

    `sum` adds their displacements and clips, `first` keeps the first, and `reject` stays. `auto` is `sum`
    for ordinal tokens and `first` for others.
    """

    multi_jump: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("sampler.multi_jump", self.multi_jump, ("auto", "sum", "first", "reject"))

    def check(self, score: Score, span: Span) -> None:
        super().check(score, span)
        require(
            not (self.multi_jump == "sum" and score.rate.masked),
            "sampler.multi_jump=sum adds displacements, which mean nothing for a mask. Use first or reject.",
        )

    def leap(self, rate: Rate, x: Tensor, flow: Flow, h: float) -> Move:
        if self.multi_jump == "sum" or (self.multi_jump == "auto" and rate.ordinal):
            return SummedJumps(x, flow, h)
        mean = h * flow.total
        return Jump(x, flow, torch.log1p(-mean * torch.exp(-mean)) if self.multi_jump == "reject" else -mean)


@dataclass
class TauLeaping(Leaping, KernelSampler):
    """Algorithm 1 of the paper. First order."""

    def kernel(self, local: LocalScore, step: Step) -> Move:
        return self.leap(step.rate, local.x, local.rates, step.h)

    def move_bound(self, score: Score, x: Tensor, step: Step) -> Tensor:
        return -torch.expm1(-step.h * step.P.rate_bound(x))
