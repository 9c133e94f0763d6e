"""The one place where a user's file becomes text: compression, encoding and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from ddiff.core.errors import DdiffError, log, require

BLOCK = 1 << 20
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
SIGNATURES = {b"PK\x03\x04": "a zip archive or an Excel workbook", b"%PDF": "a PDF", b"\x93NUMPY": "an array"}


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if compressed else path.open("rb")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise DdiffError(f"{path} is a damaged gzip file: {error}.") from None
    except UnicodeError as error:
        raise DdiffError(f"{path} cannot be decoded ({error}). Set data.encoding.") from None


def _encoding_from_start(path: Path, start: bytes) -> str | None:
    for mark, encoding in MARKS.items():
        if start.startswith(mark):
            return encoding
    for signature, kind in SIGNATURES.items():
        require(not start.startswith(signature), f"{path} is {kind}, not text.")
    if b"\0" not in start:
        return None
    for encoding in ("utf-16-le", "utf-16-be")[:: 1 if start[1::2].count(0) > start[::2].count(0) else -1]:
        text = start.decode(encoding, errors="replace")
        if not re.search("[\0-\x08]", text) and sum(map(str.isascii, text)) > len(text) / 2:
            return encoding
    raise DdiffError(f"{path} is binary, not text. For an array of token ids, use data=tokens.")


def detect_encoding(path: Path) -> str:
    """A byte-order mark decides; then UTF-8 if all of the file is valid; then Windows-1252."""
    with _reading(path), _open_bytes(path) as file:
        if marked := _encoding_from_start(path, file.read(4096)):
            return marked
        file.seek(0)
        invalid_line, lines, valid_beyond_ascii, runs = None, 1, False, False
        for text in codecs.iterdecode(iter(lambda: file.read(BLOCK), b""), "utf-8", "surrogateescape"):
            if not text.isascii():
                valid_beyond_ascii = valid_beyond_ascii or bool(re.search("[^\0-\x7f\udc80-\udcff]", text))
                runs = runs or bool(re.search("[\udcc0-\udcff]{4}", text))
                if invalid_line is None and (bad := re.search("[\udc80-\udcff]", text)):
                    invalid_line = lines + text.count("\n", 0, bad.start())
            lines += text.count("\n")
    if invalid_line is None:
        return "utf-8"
    # Western text has no long runs of accented letters; Cyrillic, Greek and East Asian code pages do.
    require(
        not (valid_beyond_ascii or runs),
        f"{path} is not UTF-8 (line {invalid_line}) and does not look like Windows-1252: it mixes "
        "encodings or uses another code page. Save it as UTF-8, or set data.encoding.",
    )
    log.warning(f"{path} is not UTF-8 (line {invalid_line}); read as Windows-1252. data.encoding overrides.")
    return "cp1252"


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Open a possibly gzipped text file, with no byte-order mark and every line end as a newline."""
    try:
        name = codecs.lookup(encoding or detect_encoding(path)).name
    except LookupError:
        raise DdiffError(f"data.encoding={encoding} is not an encoding that Python knows.") from None
    with _reading(path), io.TextIOWrapper(_open_bytes(path), "utf-8-sig" if name == "utf-8" else name) as file:
        yield file
