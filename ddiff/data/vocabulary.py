"""The vocabulary that a checkpoint carries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ddiff.core.errors import require_choice
from ddiff.data.tokenizers import TOKENIZERS, Integers, Tokenizer


@dataclass(frozen=True)
class Vocabulary:
    """A tokenizer, whether a padding token follows its own, and the format that samples are written in."""

    tokenizer: Tokenizer
    padded: bool = False
    format: str = "tokens"
    column: str | None = None

    @classmethod
    def integers(cls, size: int) -> "Vocabulary":
        return cls(Integers(size))

    @property
    def size(self) -> int:
        return self.tokenizer.size + self.padded

    @property
    def pad(self) -> int:
        """The padding token, or -1 if there is none."""
        return self.tokenizer.size if self.padded else -1

    def encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text.upper() if self.format == "fasta" else text).tolist()

    def decode(self, ids: Sequence[int]) -> str:
        """The text without its padding. A mask, which only an unfinished sample holds, shows as a box."""
        if max(ids, default=0) < self.tokenizer.size:
            return self.tokenizer.decode(ids)
        runs: list[list[int]] = [[]]
        for index in ids:
            if index >= self.size:
                runs.append([])
            elif index != self.pad:
                runs[-1].append(index)
        parts = [part for run in runs for part in ("\N{WHITE SQUARE}", self.tokenizer.decode(run))][1:]
        return (" " if isinstance(self.tokenizer, Integers) else "").join(filter(None, parts))

    def describe(self) -> dict[str, Any]:
        return {**vars(self), "tokenizer": self.tokenizer.describe()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Vocabulary":
        arguments = dict(description["tokenizer"])
        kind = arguments.pop("kind")
        require_choice("tokenizer", kind, TOKENIZERS)
        return cls(**{**description, "tokenizer": TOKENIZERS[kind](**arguments)})
