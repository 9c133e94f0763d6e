"""Known targets: laws over sequences whose noisy marginals and scores can be computed exactly.

The evidence about a clean sequence is a likelihood [batch, d, S]: entry [i, a] is the chance of what is
seen at position i if the clean token there is a.
"""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Generator, Tensor

from ddiff.core.draws import categorical, uniform
from ddiff.core.errors import DdiffError, require
from ddiff.data.messages import IMPOSSIBLE, TINY, pass_messages

MAX_LENGTH, MAX_ENTRIES = 1 << 16, 1 << 25


def _laws(name: str, values: Any, ndim: int) -> Tensor:
    """An array whose last axis holds probabilities."""
    try:
        array = torch.from_numpy(np.asarray(values, dtype=np.float64).copy())
    except (TypeError, ValueError):
        raise DdiffError(f"{name} must be a rectangular array of numbers.") from None
    require(array.ndim == ndim and array.numel(), f"{name} must be an array with {ndim} axes.")
    require((array >= 0).all(), f"{name} has an entry that is negative or not a number.")
    total = array.sum(-1, keepdim=True)
    worst = total.flatten()[(total - 1).abs().argmax()]
    require(abs(worst - 1) < 1e-3, f"The probabilities in {name} sum to {worst:.6g}, not 1.")
    return array / total


def normalize(weights: Tensor) -> Tensor:
    """Laws from weights. Where the evidence is impossible, as a leap can make it, the law is uniform."""
    total = weights.sum(-1, keepdim=True)
    return torch.where(total > 0, weights / total, 1 / weights.shape[-1])


def _check_length(length: Any, tokens: int = 1) -> int:
    valid = isinstance(length, int) and 1 <= length <= MAX_LENGTH
    require(valid, f"length must be a whole number from 1 to {MAX_LENGTH:,}, not {length!r}.")
    require(length * tokens <= MAX_ENTRIES, f"A known target's length times its tokens has a limit of {MAX_ENTRIES:,}.")
    return length


class Target(ABC):
    tokens: int
    length: int

    @abstractmethod
    def given(self, before: Tensor, after: Tensor) -> Tensor:
        """The law of each clean token, given the evidence of `before` on its left and of `after` on its right."""

    @abstractmethod
    def sample(self, n: int, generator: Generator) -> Tensor: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The target as its JSON file holds it."""

    def posterior(self, likelihood: Tensor) -> Tensor:
        """w: the law of each clean token given the evidence at all the other positions."""
        return self.given(likelihood, likelihood)

    def forecast(self, likelihood: Tensor) -> Tensor:
        """The law of each clean token given the evidence on its left."""
        return self.given(likelihood, torch.ones_like(likelihood))

    def log_evidence(self, likelihood: Tensor) -> Tensor:
        """log p_t(x), for the likelihood of a noisy x."""
        return (self.forecast(likelihood) * likelihood).sum(-1).log().sum(-1)

    def with_length(self, length: int) -> "Target":
        require(length == self.length, f"This target has length {self.length}, not {length}.")
        return self

    def to(self, device: torch.device | str) -> Self:
        moved = copy.copy(self)
        vars(moved).update({key: value.to(device) for key, value in vars(self).items() if torch.is_tensor(value)})
        return moved


class Markov(Target):
    """A Markov chain: transition[a][b] is the chance that b follows a."""

    def __init__(self, initial: Any, transition: Any, length: int) -> None:
        self.initial, self.transition = _laws("initial", initial, 1), _laws("transition", transition, 2)
        self.tokens, self.length = len(self.initial), _check_length(length, len(self.initial))
        require(self.transition.shape == (self.tokens,) * 2, f"transition must be {self.tokens} by {self.tokens}.")

    def given(self, before: Tensor, after: Tensor) -> Tensor:
        """From forward and backward messages, passed side by side."""
        evidence = before.new_empty(before.shape[1], 2, len(before), self.tokens)
        evidence[:, 0], evidence[:, 1] = before.transpose(0, 1), after.transpose(0, 1).flip(0)
        first = torch.stack([self.initial, torch.ones_like(self.initial)])
        forward, backward = pass_messages(first, torch.stack([self.transition, self.transition.T]), evidence).unbind(1)
        return normalize((forward * backward.flip(0)).transpose(0, 1).contiguous())

    def sample(self, n: int, generator: Generator) -> Tensor:
        first, *rest = uniform((self.length, n), generator)
        columns = [categorical(self.initial, first)]
        for u in rest:
            columns.append(categorical(self.transition[columns[-1]], u))
        return torch.stack(columns, 1)

    def with_length(self, length: int) -> "Markov":
        return Markov(self.initial.cpu(), self.transition.cpu(), length)

    def describe(self) -> dict[str, Any]:
        arrays = {"initial": self.initial.tolist(), "transition": self.transition.tolist()}
        return {"kind": "markov", "length": self.length, **arrays}


class Mixture(Target):
    """A mixture of product laws: components[k][i] is the law of position i in component k.

    With a `length`, components[k] may be a single law that every position shares.
    """

    def __init__(self, weights: Any, components: Any, length: int | None = None) -> None:
        self.weights = _laws("weights", weights, 1)
        try:
            shared = np.ndim(components) == 2
        except ValueError:
            shared = False
        self.components = _laws("components", components, 2 if shared else 3)
        if shared:
            self.components = self.components[:, None].repeat(1, _check_length(length, self.components.shape[1]), 1)
        count, self.length, self.tokens = self.components.shape
        require(count == len(self.weights), f"There are {len(self.weights)} weights for {count} components.")
        self.with_length(self.length if length is None else length)

    def given(self, before: Tensor, after: Tensor) -> Tensor:
        left, right = (
            torch.einsum("kia,bia->bik", self.components, side).clamp(min=TINY).log() for side in (before, after)
        )
        seen = (left.cumsum(1) - left) + (right.sum(1, keepdim=True) - right.cumsum(1))
        belief = (self.weights.log() + seen).softmax(-1)
        return torch.einsum("bik,kia->bia", F.threshold(belief, IMPOSSIBLE, 0), self.components)

    def sample(self, n: int, generator: Generator) -> Tensor:
        component = categorical(self.weights, uniform((n,), generator))
        return categorical(self.components[component], uniform((n, self.length), generator))

    def describe(self) -> dict[str, Any]:
        return {"kind": "mixture", "weights": self.weights.tolist(), "components": self.components.tolist()}


class Table(Target):
    """Every sequence's probability: nested lists, or a flat list in lexicographic order with a `length`."""

    def __init__(self, probabilities: Any, length: int | None = None) -> None:
        try:
            array = np.array(probabilities, dtype=np.float64)
        except (TypeError, ValueError):
            raise DdiffError("probabilities must be a rectangular array of numbers.") from None
        self.length = _check_length(array.ndim if length is None else length)
        self.tokens = round(array.size ** (1 / self.length))
        require(
            self.tokens**self.length == array.size and array.shape in [(array.size,), (self.tokens,) * self.length],
            f"probabilities of shape {array.shape} are not a table of S^{self.length} sequences.",
        )
        self.probabilities = _laws("probabilities", array.ravel(), 1)

    def given(self, before: Tensor, after: Tensor) -> Tensor:
        batch, rows = len(before), max(1, (1 << 24) // len(self.probabilities))
        if batch > rows:
            return torch.cat(list(map(self.given, before.split(rows), after.split(rows))))
        suffixes = [after.new_ones(batch, 1)]
        for i in range(self.length - 1, 0, -1):
            suffixes.append((after[:, i, :, None] * suffixes[-1][:, None]).flatten(1))
        rest, laws = self.probabilities.expand(batch, -1), []
        for i in range(self.length):
            rest = rest.reshape(batch, self.tokens, -1)
            laws.append(torch.einsum("bar,br->ba", rest, suffixes.pop()))
            rest = torch.einsum("bar,ba->br", rest, before[:, i])
        return normalize(torch.stack(laws, 1))

    def sample(self, n: int, generator: Generator) -> Tensor:
        return digits(categorical(self.probabilities, uniform((n,), generator)), self.tokens, self.length)

    def describe(self) -> dict[str, Any]:
        return {"kind": "table", "length": self.length, "probabilities": self.probabilities.tolist()}


def digits(index: Tensor, base: int, length: int) -> Tensor:
    """The sequences at these places in lexicographic order."""
    return index[..., None] // base ** torch.arange(length - 1, -1, -1, device=index.device) % base


def count_states(states: int, length: int) -> float:
    """states^length, or infinity where that overflows."""
    return states**length if length * math.log2(states) < 62 else math.inf
