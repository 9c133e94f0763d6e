"""How many samples an evaluation takes by default.

Sizes follow from a count of operations, never from a clock, so results repeat exactly.
"""

import math
from dataclasses import dataclass, replace

from torch import nn

from ddiff.scores import Score

WORK = 2e12  # operations at effort 1: some half a minute on two CPU cores
CUDA_FACTOR = 50
ENOUGH_PATHS, ENOUGH_SAMPLES = 1 << 13, 1 << 15  # up to effort 1, however cheap the model
MAX_REQUEST = 1 << 26  # tokens in the paths or draws of one evaluation
SCORED_ENTRIES = 1 << 19  # of one sequence's [d, states]; past this, a random part of its positions is scored


def position_cost(score: Score) -> float:
    """The network's operations for one position. An oracle has no weights, and costs about six rows."""
    modules = (module for module in score.network.modules() if not isinstance(module, nn.Embedding))
    weights = sum(parameter.numel() for module in modules for parameter in module.parameters(recurse=False))
    return 2 * weights or 6 * row_cost(score)


def row_cost(score: Score) -> float:
    """The float64 arithmetic on one position's scores, in operations of a matrix product."""
    return 2500 * (score.rate.states + 8)


@dataclass(frozen=True)
class Workload:
    score: Score
    length: int
    effort: float = 1.0

    @property
    def work(self) -> float:
        return WORK * self.effort * (CUDA_FACTOR if self.score.rate.device.type == "cuda" else 1)

    @property
    def scored_positions(self) -> int:
        return min(self.length, max(8, SCORED_ENTRIES // self.score.rate.states))

    def evaluations(self, share: float, rows: float) -> float:
        """How many times that share of the work runs the network on a sequence and scores `rows` positions."""
        exponentials = 200 * self.score.rate.transition_size**1.5
        return (
            share * self.work / (self.length * position_cost(self.score) + rows * row_cost(self.score) + exponentials)
        )

    def _count(self, affordable: float, least: int, enough: int) -> int:
        return int(max(least, min(affordable, enough * max(1, self.effort), MAX_REQUEST // self.length)))

    def likelihood_samples(self) -> int:
        return self._count(self.evaluations(0.25, self.length / 2), 8, ENOUGH_SAMPLES)

    def paths(self, steps: int, positions: int, samples: int | None) -> tuple[int, int]:
        """The number of forward paths, and a stride: where work is short, each path scores every stride-th step."""
        if samples is not None:
            return samples, 1
        rows = positions * (24 if self.score.rate.ordinal else 2)  # the law of summed jumps takes a Fourier transform
        affordable = self.evaluations(0.5, rows) / (2 * steps)
        count = self._count(affordable, 16, ENOUGH_PATHS)
        return count, max(1, min(steps // 2, math.floor(count / affordable)))

    def draws(self, evaluations_each: float) -> int:
        """At least four, or none where even those would take minutes."""
        if 4 * evaluations_each > replace(self, effort=max(1, self.effort)).evaluations(5, 0):
            return 0
        return self._count(self.evaluations(0.25, 0) / evaluations_each, 4, ENOUGH_SAMPLES)
