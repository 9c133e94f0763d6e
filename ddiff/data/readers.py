"""Streaming readers: a user's files become pieces of text, each with the place it came from."""

import csv
import glob
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from ddiff.core.decoding import detect_encoding, open_text
from ddiff.core.errors import DdiffError, first_line, import_extra, require, suggestion
from ddiff.core.files import existing_file
from ddiff.data.config import DataConfig

PIECE = 1 << 16
HEADER_WITHIN = 50  # lines


class Piece(NamedTuple):
    """A record, or a part of a document."""

    text: str
    source: str
    line: int
    opens_document: bool = True


def find_files(pattern: str) -> list[Path]:
    """A file, the visible files below a folder, or the matches of a glob, in sorted order."""
    path = Path(pattern).expanduser()
    if path.is_dir():
        names = glob.glob(f"{glob.escape(str(path))}/**", recursive=True)
    elif path.exists() or not re.search(r"[*?\[]", pattern):
        return [existing_file(pattern)]
    else:
        names = glob.glob(str(path), recursive=True)
    files = [file for file in map(Path, sorted(names)) if file.is_file() and file.stat().st_size]
    require(files, f"{pattern} has no files with anything in them.")
    return files


def read_text(file: IO[str], source: str, config: DataConfig) -> Iterator[Piece]:
    """Pieces end where a word does, so that a subword tokenizer sees what it would in the whole."""
    line, rest, first = 1, "", True
    while text := rest + (block := file.read(PIECE)):
        end = block and (re.match(r"(?s).*\S(?= \S)", text) or re.match(r"(?s).*\S(?=\s)", text))
        text, rest = (text[: end.end()], text[end.end() :]) if end else (text, "")
        yield Piece(text, source, line, first)
        line, first = line + text.count("\n"), False


def read_lines(file: IO[str], source: str, config: DataConfig) -> Iterator[Piece]:
    return (Piece(text.strip(), source, line) for line, text in enumerate(file, 1) if text.strip())


def read_fasta(file: IO[str], source: str, config: DataConfig) -> Iterator[Piece]:
    """Upper case, unwrapped. Comments and anything before the first header are skipped; gaps are kept."""
    parts: list[str] = []
    header = 0
    for line, text in enumerate(map(str.strip, file), 1):
        if text.startswith(">"):
            if header:
                yield Piece("".join(parts), source, header + 1)
            parts, header = [], line
        elif not text or text.startswith((";", "#", "!")):
            continue
        elif not header:
            lost = re.fullmatch("[A-Za-z-]{20,}", text)
            require(not lost, f"{source}, line {line}: a sequence without a '>' header. Is this FASTA, or data=lines?")
        elif bad := re.search(r"[^A-Za-z*.~?\s-]", text):
            raise DdiffError(f"{source}, line {line}: {bad[0]!r} cannot be part of a FASTA sequence.")
        else:
            parts.append("".join(text.upper().split()))
    require(header, f"{source} is not FASTA: no line starts with '>'. For one record a line, use data=lines.")
    yield Piece("".join(parts), source, header + 1)


def _find_header(lines: list[str], source: str, column: str | None) -> tuple[int, str, list[str], int]:
    """The header's line index, the delimiter, the column names, and the place of `column` among them."""
    tables = [
        (index, mark, [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])])
        for index, line in enumerate(lines)
        for mark in ",;\t|"
    ]
    tables.sort(key=lambda table: -sum(map(bool, table[2])))
    for fold in (str, str.casefold):
        for index, mark, names in tables:
            places = [place for place, name in enumerate(names) if column and fold(name) == fold(column.strip())]
            require(len(places) < 2, f"{source} has {len(places)} columns named {column!r}.")
            if places:
                return index, mark, names, places[0]
    problem = f"has no column {column!r}" if column else "needs data.column"
    raise DdiffError(f"{source} {problem}. {suggestion(column, [name[:30] for name in tables[0][2][:20]])}")


def read_csv(file: IO[str], source: str, config: DataConfig) -> Iterator[Piece]:
    """One column, under the first line that names it."""
    csv.field_size_limit(1 << 30)
    start = list(itertools.islice(file, HEADER_WITHIN))
    require(start, f"{source} is empty.")
    index, mark, names, place = _find_header(start, source, config.column)
    rows = csv.reader(itertools.chain(start[index + 1 :], file), delimiter=mark, skipinitialspace=True, strict=True)
    line = index + 2
    try:
        for row in rows:
            if "".join(row).strip():
                require(
                    len(row) > place and not "".join(row[len(names) :]).strip(),
                    f"{source}, line {line}: {len(row)} cells under a header of {len(names)}. Is a quote missing?",
                )
                yield Piece(row[place].strip(), source, line)
            line = index + 2 + rows.line_num
    except csv.Error as error:
        raise DdiffError(f"{source}, line {line}: broken quoting ({error}).") from None


READERS = {"text": read_text, "hf": read_text, "lines": read_lines, "fasta": read_fasta, "csv": read_csv}


def builtin_text() -> str:
    """The prose of Python's own `help()`. Its topics overlap, so each paragraph is kept once."""
    from pydoc_data.topics import topics

    paragraphs = (" ".join(part.split()) for topic in topics.values() for part in re.split(r"\n\s*\n", topic))
    return "\n".join(dict.fromkeys(part for part in paragraphs if part and not re.search(r"[-=*~+^]{4}", part)))


def _open_dataset(config: DataConfig) -> Callable[[], Iterator[Piece]]:
    datasets, name, column = import_extra("datasets", "hub"), str(config.path), config.column or "text"
    require(Path(name).exists() or not name.startswith((".", "/")), f"{name} does not exist.")
    try:
        if any((Path(name) / marker).exists() for marker in ("state.json", "dataset_dict.json")):
            table = datasets.load_from_disk(name)
            if isinstance(table, dict):
                table = datasets.concatenate_datasets([table[part] for part in config.split.split("+")])
        else:
            table = datasets.load_dataset(name, config.subset, split=config.split)
    except Exception as error:  # network, format and split errors share no base class
        raise DdiffError(f"The dataset {name} (split {config.split}) did not load: {first_line(error)}") from None
    require(column in table.column_names, f"{name} has no column {column!r}. {suggestion(column, table.column_names)}")

    def pieces() -> Iterator[Piece]:
        texts = (text for batch in table.select_columns(column).iter(256) for text in batch[column])
        for row, text in enumerate(texts, 1):
            require(isinstance(text, str | None), f"{name}, row {row}: column {column!r} does not hold text.")
            yield Piece(text or "", f"{name}, row {row}", 1)

    return pieces


def is_dataset(config: DataConfig) -> bool:
    """Whether the `datasets` library reads it. A plain file given to a preset is read as text."""
    return config.kind == "hf" and not Path(str(config.path)).is_file()


def open_pieces(config: DataConfig) -> Callable[[], Iterator[Piece]]:
    """A function that reads the data from its start each time it is called."""
    if config.path is None:
        return lambda: iter([Piece(builtin_text(), "the built-in text", 1)])
    if is_dataset(config):
        return _open_dataset(config)
    encodings = {path: config.encoding or detect_encoding(path) for path in find_files(config.path)}

    def pieces() -> Iterator[Piece]:
        for path, encoding in encodings.items():
            with open_text(path, encoding) as file:
                yield from READERS[config.kind](file, str(path), config)

    return pieces
