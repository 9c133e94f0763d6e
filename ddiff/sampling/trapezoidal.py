"""The two-stage trapezoidal leap, after arXiv 2502.00234."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ddiff.core.errors import require
from ddiff.sampling.base import Step, Walk
from ddiff.sampling.moves import Move
from ddiff.sampling.tau_leaping import Leaping
from ddiff.scores import Flow
from ddiff.scores.table import ScoreTable, product_law, push

MAX_PAIRED_STATES = 1024


@dataclass
class Trapezoidal(Leaping):
    """Leap theta h with mu, evaluate mu* there, and leap the rest with max(0, a1 mu* - a2 mu).

    Here a1 = 1 / (2 theta (1 - theta)) and a2 = a1 - 1, and rates are paired by destination. mu* is zero on
    a move that Q forbids, so the second leap makes none. A step takes two evaluations.
    """

    theta: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.theta < 1, f"sampler.theta must lie between 0 and 1, not {self.theta}.")
        self.a1 = 1 / (2 * self.theta * (1 - self.theta))

    def _stages(self, step: Step) -> tuple[Step, Step]:
        middle = step.t - self.theta * step.h
        return Step(step.rate, step.t, middle), Step(step.rate, middle, step.t_next)

    def _second_leap(self, x: Tensor, mu: Tensor, mu_star: Tensor, stage: Step) -> Move:
        rates = (self.a1 * mu_star - (self.a1 - 1) * mu).clamp_(min=0)
        return self.leap(stage.rate, x, Flow(rates.sum(-1).double(), rates), stage.h)

    def step(self, walk: Walk, step: Step) -> None:
        first, second = self._stages(step)
        u, v = walk.uniforms(), walk.uniforms()

        def second_bound() -> Tensor:
            return -torch.expm1(-second.h * self.a1 * second.P.rate_bound(walk.x))

        # The second leap needs mu too. A sequence with no first candidate stays put, so its second are known.
        bound = -torch.expm1(-first.h * first.P.rate_bound(walk.x))
        before, pieces = walk.evaluate(first.t, u < bound, also=v < second_bound())
        moves = (self.leap(step.rate, local.x, local.rates, first.h) for local in before.at(pieces, first.P))
        walk.advance(pieces, moves, u, bound)

        bound = second_bound()
        after, pieces = walk.evaluate(second.t, v < bound)
        pairs = zip(before.at(pieces, first.P), after.at(pieces, second.P), strict=True)
        moves = (self._second_leap(new.x, old.rates.dense(), new.rates.dense(), second) for old, new in pairs)
        walk.advance(pieces, moves, v, bound)

    def push(self, table: ScoreTable, law: Tensor, step: Step) -> Tensor | None:
        """The second leap depends on the states both before and after the first, so this sums over pairs."""
        if len(law) > MAX_PAIRED_STATES:
            return None
        first, second = self._stages(step)
        flow, mu_star = table.at(first.t).rates, table.at(second.t).rates.dense()
        mu = flow.dense()
        pairs = law[:, None] * product_law(self.leap(step.rate, table.x, flow, first.h).law())
        result = torch.zeros_like(law)
        for start, middle in (chunk.T for chunk in pairs.nonzero().split(1 << 14)):
            result += push(
                pairs[start, middle], self._second_leap(table.x[middle], mu[start], mu_star[middle], second).law()
            )
        return result
