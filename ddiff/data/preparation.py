"""Tokenizing once, in constant memory, into a folder of tokens.npy, vocabulary.json and prepared.json.

tokens.npy is one long stream for running text, and [records, length] for lines, FASTA and CSV.
"""

import hashlib
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import write_array_header_1_0

from ddiff.core.errors import DdiffError, log, require
from ddiff.core.files import atomic, write_json
from ddiff.data.config import DataConfig
from ddiff.data.readers import Piece, open_pieces
from ddiff.data.tokenizers import Characters, Tokenizer, UnknownSymbol, code_points, open_tokenizer
from ddiff.data.vocabulary import Vocabulary

FORMAT_VERSION = 1
RECORD_KINDS = ("lines", "fasta", "csv")
LONGEST_DEFAULT = 1024
GROUP_CHARACTERS, GROUP_PIECES = 1 << 19, 1024


def _groups(pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
    group: list[Piece] = []
    size = 0
    for piece in pieces:
        group.append(piece)
        size += len(piece.text)
        if size >= GROUP_CHARACTERS or len(group) >= GROUP_PIECES:
            yield group
            group, size = [], 0
    yield group


def _encoded(pieces: Iterable[Piece], tokenizer: Tokenizer) -> Iterator[tuple[Piece, np.ndarray]]:
    for group in _groups(pieces):
        try:
            yield from zip(group, tokenizer.encode_all([piece.text for piece in group]), strict=True)
        except UnknownSymbol as error:
            piece = next(piece for piece in group if piece.text is error.text)
            before = piece.text[: error.offset].split("\n")
            known_column = piece.opens_document or len(before) > 1
            place = f"line {piece.line + len(before) - 1}" + f", character {len(before[-1]) + 1}" * known_column
            raise DdiffError(
                f"{piece.source}, {place}: the symbol {error.symbol!r} is not in the vocabulary."
            ) from None


def _find_characters(pieces: Iterable[Piece], separated: bool) -> Characters:
    seen, documents = np.zeros(0x110000, bool), 0
    for group in _groups(pieces):
        seen[code_points("".join(piece.text for piece in group))] = True
        documents += sum(piece.opens_document for piece in group)
    seen[ord("\n")] |= separated and documents > 1
    return Characters(map(chr, np.flatnonzero(seen)))


def write_tokens(path: Path, blocks: Iterable[np.ndarray], size: int, row: tuple[int, ...]) -> tuple[int, str]:
    """Write blocks of shape [n, *row] as one .npy file. Return the total n and a digest of the tokens."""
    dtype = np.min_scalar_type(size - 1)
    header = {"descr": dtype.str, "fortran_order": False}
    count, digest = 0, hashlib.sha256()
    with path.open("wb") as file:
        write_array_header_1_0(file, {**header, "shape": (0, *row)})  # NumPy leaves room for the count to grow
        for block in blocks:
            data = block.astype(dtype).tobytes()
            file.write(data)
            digest.update(data)
            count += len(block)
        file.seek(0)
        write_array_header_1_0(file, {**header, "shape": (count, *row)})
    return count, digest.hexdigest()[:16]


def _stream(
    pieces: Iterable[Piece], tokenizer: Tokenizer, config: DataConfig, starts: deque[int]
) -> Iterator[np.ndarray]:
    separator, count = np.array(tokenizer.separator if config.separate else (), np.int64), 0
    for piece, ids in _encoded(pieces, tokenizer):
        if piece.opens_document and len(ids):
            ids = np.concatenate([separator, ids]) if count else ids
            starts.append(count)
        count += len(ids)
        yield ids


def _survey_records(
    pieces: Iterable[Piece], tokenizer: Tokenizer, config: DataConfig
) -> tuple[int, bool, dict[str, int]]:
    """The row length, whether any row needs padding, and the counts of records."""
    sizes = Counter(len(ids) for _, ids in _encoded(pieces, tokenizer))
    empty = sizes.pop(0, 0)
    require(sizes, f"{config.path} holds no records.")
    length = config.length or min(max(sizes), LONGEST_DEFAULT)
    long = sum(count for size, count in sizes.items() if size > length)
    summary = (
        f"{long:,} of {sizes.total():,} records are longer than data.length={length} (the longest has {max(sizes):,})"
    )
    require(not long or config.too_long != "error", f"{summary}. Set data.too_long to split, truncate or drop.")
    require(long < sizes.total() or config.too_long != "drop", f"{summary}, so data.too_long=drop leaves none.")
    notices = [f"{summary}; handled by data.too_long={config.too_long}."] * bool(long)
    for notice in notices + [f"Skipped {empty:,} empty records."] * bool(empty):
        log.warning(notice)
    padded = any(size % length and (size < length or config.too_long == "split") for size in sizes)
    return length, padded, {"records": sizes.total(), "too_long": long, "empty": empty}


def _rows(pieces: Iterable[Piece], vocabulary: Vocabulary, length: int, too_long: str) -> Iterator[np.ndarray]:
    for piece, ids in _encoded(pieces, vocabulary.tokenizer):
        if len(ids) > length and too_long != "split":
            ids = ids[: length if too_long == "truncate" else 0]
        require(
            vocabulary.padded or len(ids) % length == 0,
            f"{piece.source}, line {piece.line}: the record does not fill {length} positions, "
            "and the model was trained without padding.",
        )
        rows = np.full(-(-len(ids) // length) * length, vocabulary.pad)
        rows[: len(ids)] = ids
        yield rows.reshape(-1, length)


def _choose_tokenizer(config: DataConfig, pieces: Callable[[], Iterator[Piece]]) -> Tokenizer:
    if config.tokenizer not in (None, "characters", "chars", "char"):
        return open_tokenizer(str(config.tokenizer))
    tokenizer = _find_characters(pieces(), config.separate and config.kind not in RECORD_KINDS)
    require(tokenizer.symbols.strip(), f"{config.path} is empty, or holds only white space.")
    return tokenizer


def tokenize(config: DataConfig, out: Path, vocabulary: Vocabulary | None = None, key: str = "") -> dict[str, Any]:
    """Write the prepared folder, with a model's `vocabulary` or a new one. Return its summary."""
    pieces = open_pieces(config)
    tokenizer = vocabulary.tokenizer if vocabulary else _choose_tokenizer(config, pieces)
    starts: deque[int] = deque(maxlen=config.valid_documents or 1)
    row: tuple[int, ...]
    if config.kind in RECORD_KINDS:
        length, padded, counts = _survey_records(pieces(), tokenizer, config)
        vocabulary = vocabulary or Vocabulary(tokenizer, padded, config.kind, config.column)
        blocks, row = _rows(pieces(), vocabulary, length, config.too_long), (length,)
    else:
        vocabulary = vocabulary or Vocabulary(tokenizer, format="text")
        blocks, row, counts = _stream(pieces(), tokenizer, config, starts), (), {}
    with atomic(out / "tokens.npy") as scratch:
        count, digest = write_tokens(scratch, blocks, vocabulary.size, row)
        require(count, f"{config.path} is empty.")
        (out / "prepared.json").unlink(missing_ok=True)
    extra = {"valid_start": starts[0]} if config.valid_documents and starts else {}
    return write_summary(
        out, config, vocabulary, {"shape": [count, *row], "digest": digest, "key": key, **counts, **extra}
    )


def write_summary(out: Path, config: DataConfig, vocabulary: Vocabulary, facts: dict[str, Any]) -> dict[str, Any]:
    """prepared.json is written last: a folder without it is unfinished."""
    summary = {"format_version": FORMAT_VERSION, "tokens": vocabulary.size, **facts, "config": asdict(config)}
    write_json(out / "vocabulary.json", vocabulary.describe())
    write_json(out / "prepared.json", summary)
    return summary
