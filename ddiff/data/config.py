"""What to read, and how."""

from dataclasses import dataclass

from ddiff.core.errors import require, require_choice, require_counts
from ddiff.data.targets import MAX_LENGTH

KINDS = ("known", "text", "lines", "fasta", "csv", "tokens", "hf")
SPLIT_KEYS = ("valid_fraction", "test_fraction", "valid_documents")
TOO_LONG = ("split", "truncate", "drop", "error")


@dataclass
class DataConfig:
    """The `data.*` keys; docs/data.md describes each. The kind `auto` stands for a model's own data."""

    kind: str = "text"
    path: str | None = None
    length: int | None = None
    tokenizer: str | None = None
    encoding: str | None = None
    column: str | None = None
    too_long: str = "split"
    tokens: int | None = None
    dtype: str | None = None
    subset: str | None = None
    split: str = "train"
    separate: bool = True
    valid_fraction: float = 0.1
    valid_documents: int | None = None
    test_fraction: float = 0.0
    markov: bool = False
    cache: str | None = None

    def __post_init__(self) -> None:
        require_choice("data", self.kind, (*KINDS, "auto"))
        require_choice("data.too_long", self.too_long, TOO_LONG)
        require_counts("data.", length=self.length, tokens=self.tokens, valid_documents=self.valid_documents)
        require((self.length or 0) <= MAX_LENGTH, f"data.length must be at most {MAX_LENGTH:,}.")
        require(self.valid_fraction > 0, "data.valid_fraction must be above 0: validation may not be empty.")
        require(
            self.test_fraction >= 0 and self.valid_fraction + self.test_fraction < 1,
            "data.valid_fraction and data.test_fraction must leave something to train on.",
        )
        require(self.path or self.kind in ("known", "text", "auto"), f"data={self.kind} needs data.path.")
        self.path = None if self.path is None else str(self.path)
