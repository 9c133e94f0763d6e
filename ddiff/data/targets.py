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
from torch import Generator, Tensor

from ddiff.core.draws import categorical, uniform
from ddiff.core.errors import DdiffError, require

TINY = 1e-300
MAX_LENGTH = 1 << 16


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


def _check_length(length: Any) -> int:
    valid = isinstance(length, int) and 1 <= length <= MAX_LENGTH
    require(valid, f"length must be a whole number from 1 to {MAX_LENGTH:,}, not {length!r}.")
    return length


class Target(ABC):
    tokens: int
    length: int

    @abstractmethod
    def forecast(self, likelihood: Tensor) -> Tensor:
        """The law of each clean token given the evidence before it."""

    @abstractmethod
    def posterior(self, likelihood: Tensor) -> Tensor:
        """w: the law of each clean token given the evidence at all the other positions."""

    @abstractmethod
    def sample(self, n: int, generator: Generator) -> Tensor: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The target as its JSON file holds it."""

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
        self.tokens, self.length = len(self.initial), _check_length(length)
        require(self.transition.shape == (self.tokens,) * 2, f"transition must be {self.tokens} by {self.tokens}.")

    @staticmethod
    def _messages(first: Tensor, matrices: Tensor, likelihoods: Tensor) -> Tensor:
        """m[i + 1] = (m[i] * likelihood[i]) @ matrix, rescaled, for likelihoods [d, directions, batch, S]."""
        messages = torch.empty_like(likelihoods)
        messages[0] = first[:, None]
        slots = messages.unbind()
        for message, likelihood, following in zip(slots, likelihoods.unbind(), slots[1:], strict=False):
            # TINY restarts a message that impossible evidence has wiped out.
            joint = (message * likelihood).add_(TINY)
            torch.bmm(joint.div_(joint.sum(-1, keepdim=True)), matrices, out=following)
        return messages.masked_fill_(messages < 1e-200, 0).permute(1, 2, 0, 3)

    def forecast(self, likelihood: Tensor) -> Tensor:
        return self._messages(self.initial[None], self.transition[None], likelihood.transpose(0, 1)[:, None])[0]

    def posterior(self, likelihood: Tensor) -> Tensor:
        along = likelihood.transpose(0, 1)
        forward, backward = self._messages(
            torch.stack([self.initial, torch.ones_like(self.initial)]),
            torch.stack([self.transition, self.transition.T]),
            torch.stack([along, along.flip(0)], 1),
        )
        return normalize(forward * backward.flip(1))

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
            self.components = self.components[:, None].repeat(1, _check_length(length), 1)
        count, self.length, self.tokens = self.components.shape
        require(count == len(self.weights), f"There are {len(self.weights)} weights for {count} components.")
        self.with_length(self.length if length is None else length)

    def _given(self, likelihood: Tensor, later_too: bool) -> Tensor:
        own = torch.einsum("kia,bia->bik", self.components, likelihood).clamp(min=TINY).log()
        seen = own.sum(1, keepdim=True) if later_too else own.cumsum(1)
        belief = (self.weights.log() + (seen - own)).softmax(-1)
        return torch.einsum("bik,kia->bia", belief.masked_fill(belief < 1e-200, 0), self.components)

    def forecast(self, likelihood: Tensor) -> Tensor:
        return self._given(likelihood, later_too=False)

    def posterior(self, likelihood: Tensor) -> Tensor:
        return self._given(likelihood, later_too=True)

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

    def _given(self, likelihood: Tensor, later_too: bool) -> Tensor:
        rows = max(1, (1 << 24) // len(self.probabilities))
        if len(likelihood) > rows:
            return torch.cat([self._given(part, later_too) for part in likelihood.split(rows)])
        batch, S = len(likelihood), self.tokens
        after = [likelihood.new_ones(batch, 1)]
        for i in range(self.length - 1, 0, -1):
            seen = likelihood[:, i] if later_too else torch.ones_like(likelihood[:, i])
            after.append((seen[:, :, None] * after[-1][:, None]).flatten(1))
        rest, laws = self.probabilities.expand(batch, -1), []
        for i in range(self.length):
            rest = rest.reshape(batch, S, -1)
            laws.append(torch.einsum("bar,br->ba", rest, after.pop()))
            rest = torch.einsum("bar,ba->br", rest, likelihood[:, i])
        return normalize(torch.stack(laws, 1))

    def forecast(self, likelihood: Tensor) -> Tensor:
        return self._given(likelihood, later_too=False)

    def posterior(self, likelihood: Tensor) -> Tensor:
        return self._given(likelihood, later_too=True)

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
