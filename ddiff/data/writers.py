"""Samples as files, in the format that the training data came in."""

import json
import re
import textwrap
from pathlib import Path

import numpy as np

from ddiff.core.files import atomic, write_csv, write_text
from ddiff.data.vocabulary import Vocabulary

RULE = "\n" + "-" * 40 + "\n"


def format_samples(texts: list[str], vocabulary: Vocabulary) -> str:
    """FASTA for FASTA; running text with a rule between samples; otherwise one sample a line."""
    if vocabulary.format == "fasta":
        lines = textwrap.TextWrapper(60, break_on_hyphens=False)
        texts = [f">sample_{number}\n{lines.fill(text)}" for number, text in enumerate(texts, 1)]
    return (RULE if vocabulary.format == "text" else "\n").join(texts) + "\n"


def preview(texts: list[str], vocabulary: Vocabulary) -> str:
    """Samples for a terminal, where a control character would act as a command."""
    return re.sub("[\0-\x08\x0b-\x1f\x7f-\x9f]", "\N{REPLACEMENT CHARACTER}", format_samples(texts, vocabulary))


def write_samples(out: Path, tokens: np.ndarray, vocabulary: Vocabulary) -> None:
    with atomic(out / "samples.npy") as scratch:
        np.save(scratch, tokens)
    texts = [vocabulary.decode(row.tolist()) for row in tokens]
    formatted = format_samples(texts, vocabulary)
    write_text(out / "samples.txt", formatted)
    if vocabulary.format == "fasta":
        write_text(out / "samples.fasta", formatted)
    elif vocabulary.format == "csv":
        write_csv(out / "samples.csv", [[vocabulary.column], *([text] for text in texts)])
    elif vocabulary.format == "text":
        write_text(out / "samples.jsonl", "".join(json.dumps({"text": text}) + "\n" for text in texts))
