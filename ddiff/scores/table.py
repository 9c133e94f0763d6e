"""A score on every sequence of a small state space, and laws over that space, in float64."""

from functools import lru_cache

import torch
from torch import Tensor

from ddiff.data.targets import digits
from ddiff.scores.local import LocalScore
from ddiff.scores.score import Score

TOKENS_AT_ONCE = 1 << 13


def product_law(factors: Tensor) -> Tensor:
    """[n, d, states] laws of independent positions as [n, states^d] laws of sequences."""
    law = factors.new_ones(len(factors), 1)
    for factor in factors.unbind(1):
        law = (law[:, :, None] * factor[:, None]).flatten(1)
    return law


def push(law: Tensor, kernel: Tensor) -> Tensor:
    """sum_n law[n] prod_i kernel[n, i, y_i]. Splitting the positions in two makes it one matrix product."""
    half = kernel.shape[1] // 2
    return ((law[:, None] * product_law(kernel[:, :half])).T @ product_law(kernel[:, half:])).flatten()


class ScoreTable:
    """`x` holds all the sequences, in lexicographic order."""

    def __init__(self, score: Score, length: int) -> None:
        self.score, self.rate = score, score.rate
        self.x = digits(torch.arange(self.rate.states**length, device=self.rate.device), self.rate.states, length)
        self._logits, self.at = lru_cache(maxsize=1)(self._evaluate), lru_cache(maxsize=1)(self._at)

    def _evaluate(self, t: float) -> Tensor:
        batches = self.x.split(max(1, TOKENS_AT_ONCE // self.x.shape[1]))
        return torch.cat([self.score.logits(self.score.features(x, t)) for x in batches]).double()

    def _at(self, t: float) -> LocalScore:
        return self.score.local(self._logits(t if self.score.uses_time else 1.0), self.x, self.rate.at(t))
