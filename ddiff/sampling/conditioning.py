"""Prompts, suffixes and templates, as a row of fixed tokens."""

import re
from collections.abc import Sequence

import torch
from torch import Tensor

from ddiff.core.errors import DdiffError, require
from ddiff.data.tokenizers import UnknownSymbol
from ddiff.data.vocabulary import Vocabulary
from ddiff.sampling.drawing import FREE

Text = str | Sequence[int] | Tensor


def _given(name: str, text: Text | None, vocabulary: Vocabulary) -> list[int]:
    """Text is tokenized; a sequence of integers is taken as token ids."""
    if text is None:
        return []
    if not isinstance(text, str):
        text, vocabulary = " ".join(str(int(token)) for token in text), Vocabulary.integers(vocabulary.size)
    try:
        return vocabulary.encode(text)
    except UnknownSymbol as error:
        raise DdiffError(f"{name}: {error}") from None


def _template(template: str, hole: str, vocabulary: Vocabulary) -> list[int]:
    require(hole, "hole must not be empty.")
    row: list[int] = []
    for match in re.finditer(rf"(?s)({re.escape(hole)})|(?:(?!{re.escape(hole)}).)+", template):
        try:
            row += [FREE] if match[1] else vocabulary.encode(match[0])
        except UnknownSymbol as error:
            placed = UnknownSymbol(template, match.start() + error.offset, len(error.symbol))
            raise DdiffError(f"template: {placed}") from None
    return row


def fixed_row(
    vocabulary: Vocabulary,
    length: int,
    prompt: Text | None = None,
    suffix: Text | None = None,
    template: str | None = None,
    hole: str = "_",
) -> Tensor:
    """The prompt or the template from the first position on, and the suffix up to the last.

    Each `hole` in the template is one free token. Where records are padded, a template is a whole record.
    """
    require(prompt is None or template is None, "Give a prompt or a template, not both: each starts the sample.")
    start = _given("prompt", prompt, vocabulary) if template is None else _template(template, hole, vocabulary)
    end = _given("suffix", suffix, vocabulary)
    names = [name for name, part in (("prompt" if template is None else "template", start), ("suffix", end)) if part]
    room = length - len(start) - len(end)
    require(room >= 0, f"The {' and '.join(names)}: {length - room} tokens, but the model's length is only {length}.")
    filler = vocabulary.pad if template is not None and vocabulary.padded and not end else FREE
    return torch.tensor(start + [filler] * room + end, device="cpu")
