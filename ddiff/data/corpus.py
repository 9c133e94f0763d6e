"""Datasets: what training and evaluation draw clean sequences from.

A batch is a function of (seed, step) alone. So resuming needs no saved position, and every process sees
the same global batch.
"""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ddiff.core.draws import derive_seed, stream
from ddiff.core.errors import require
from ddiff.data.arrays import BLOCK, check_tokens
from ddiff.data.config import DataConfig
from ddiff.data.targets import Target
from ddiff.data.vocabulary import Vocabulary

DEFAULT_LENGTH = 128


class Dataset(ABC):
    vocabulary: Vocabulary
    length: int
    digest: str  # names the contents
    config: DataConfig | None = None  # how to read it again
    target: Target | None = None

    @property
    def tokens(self) -> int:
        return self.vocabulary.size

    @abstractmethod
    def batch(self, step: int, size: int, seed: int) -> Tensor:
        """The training batch of this step, on the CPU."""

    @abstractmethod
    def held_out(self, n: int, seed: int) -> Tensor:
        """n sequences that training never sees. If there are fewer, each comes equally often."""

    @property
    def held_out_size(self) -> float:
        return math.inf

    def frequencies(self) -> Tensor:
        """The law of a token at a random position, kept positive by one extra count for each."""
        counts = torch.bincount(self.batch(0, max(1, BLOCK // self.length), 0).flatten(), minlength=self.tokens) + 1
        return counts.double() / counts.sum()


class KnownData(Dataset):
    """Fresh draws from a known target."""

    target: Target

    def __init__(self, target: Target, vocabulary: Vocabulary | None = None) -> None:
        self.target, self.length = target.to("cpu"), target.length
        self.vocabulary = vocabulary or Vocabulary.integers(target.tokens)
        rounded = json.loads(json.dumps(target.describe()), parse_float=lambda text: round(float(text), 9))
        self.digest = hashlib.sha256(json.dumps(rounded).encode()).hexdigest()[:16]

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        return self.target.sample(size, stream(seed, "train", step))

    def held_out(self, n: int, seed: int) -> Tensor:
        return self.target.sample(n, stream(seed, "held out"))

    def frequencies(self) -> Tensor:
        blind = torch.ones(1, self.length, self.tokens, dtype=torch.float64, device="cpu")
        marginal = self.target.forecast(blind)[0].mean(0).clamp(min=1e-9)
        return marginal / marginal.sum()


@dataclass
class Windows:
    """Sequences of one length: the chosen `rows` of an array of records, or the windows of a stream."""

    array: np.ndarray
    length: int
    rows: np.ndarray | None = None
    _epoch: tuple[Any, ...] = (None, None, None)

    def __len__(self) -> int:
        return len(self.array) // self.length if self.rows is None else len(self.rows)

    def take(self, index: np.ndarray, shift: int = 0) -> np.ndarray:
        if self.rows is not None:
            return self.array[self.rows[index]].reshape(len(index), self.length).astype(np.int64)
        starts = np.minimum(index * self.length + shift, len(self.array) - self.length)
        return self.array[starts[:, None] + np.arange(self.length)].astype(np.int64)

    def blocks(self) -> Iterator[np.ndarray]:
        size = max(1, BLOCK // self.length)
        return (self.take(np.arange(start, min(start + size, len(self)))) for start in range(0, len(self), size))

    def shuffled(self, start: int, count: int, seed: int, shifted: bool) -> Tensor:
        """A stretch of the endless run of epochs, each in its own order and, if `shifted`, cut at its own places."""
        parts, end = [], start + count
        while start < end:
            epoch, offset = divmod(start, len(self))
            if self._epoch[0] != (seed, epoch):
                random = np.random.default_rng(derive_seed(seed, "epoch", epoch))
                self._epoch = (seed, epoch), random.permutation(len(self)), random.integers(self.length)
            _, order, shift = self._epoch
            parts.append(self.take(order[offset : offset + end - start], shift * shifted))
            start += len(parts[-1])
        return torch.from_numpy(np.concatenate(parts))


class Corpus(Dataset):
    """Token ids, split so that training and validation share no window.

    One axis is a stream, whose end is held out. More axes are records, a fixed random share of which is.
    """

    def __init__(
        self,
        array: Any,
        vocabulary: Vocabulary | int | None = None,
        length: int | None = None,
        valid_fraction: float = 0.1,
        test_fraction: float = 0.0,
        digest: str | None = None,
    ) -> None:
        array = array if isinstance(array, np.ndarray) else torch.as_tensor(array, device="cpu").numpy()
        size = vocabulary.size if isinstance(vocabulary, Vocabulary) else vocabulary
        if digest is None or size is None:
            size, digest = check_tokens(array, "The data", size)
        self.vocabulary = vocabulary if isinstance(vocabulary, Vocabulary) else Vocabulary.integers(size)
        self.digest = digest
        end = len(array) - round(len(array) * test_fraction)
        cut = max(0, end - round(len(array) * valid_fraction))
        if array.ndim == 1:
            self.length = length or DEFAULT_LENGTH
            self.train = Windows(array[:cut], self.length)
            self.valid = Windows(array[cut:end], self.length)
            extent = f"{len(array):,} tokens in windows of {self.length}"
        else:
            self.length = math.prod(array.shape[1:])
            require(length in (None, self.length), f"The records have length {self.length}, not {length}.")
            order = np.random.default_rng(0).permutation(len(array))
            self.train, self.valid = (
                Windows(array, self.length, np.sort(rows)) for rows in (order[:cut], order[cut:end])
            )
            extent = f"{len(array):,} records"
        advice = "Give more data or a shorter data.length, or change data.valid_fraction."
        require(len(self.valid), f"The validation split is empty: {valid_fraction:.0%} of {extent}. {advice}")
        require(len(self.train) or valid_fraction == 1, f"The training split is empty: {extent}. {advice}")

    def batch(self, step: int, size: int, seed: int) -> Tensor:
        require(len(self.train), "All of this data is held out.")
        return self.train.shuffled(step * size, size, seed, shifted=True)

    def held_out(self, n: int, seed: int) -> Tensor:
        return self.valid.shuffled(0, n, seed, shifted=False)

    @property
    def held_out_size(self) -> float:
        return len(self.valid)

    def frequencies(self) -> Tensor:
        counts = np.ones(self.tokens)
        for rows in self.train.blocks():
            counts += np.bincount(rows.ravel(), minlength=self.tokens)
        return torch.from_numpy(counts / counts.sum())
