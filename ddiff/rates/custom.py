"""A rate matrix from a CSV or .npy file."""

import csv
import re
from pathlib import Path

import numpy as np

from ddiff.core.decoding import open_text
from ddiff.core.errors import DdiffError, first_line, log, require
from ddiff.core.files import PathLike, existing_file
from ddiff.rates.dense import DenseRate, sums_to_zero


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace("\N{MINUS SIGN}", "-").replace(",", "."))
    except ValueError:
        return None


def _split(lines: list[str]) -> list[list[str]]:
    """Cells by the delimiter of the last line, without the empty columns at either side."""
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    delimiter = next((mark for mark in ";\t|," if mark in last.strip()), " ")
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    used = [index for row in rows for index, cell in enumerate(row) if cell]
    return [row[min(used) : max(used) + 1] for row in rows] if used else []


def _read_table(path: Path) -> np.ndarray:
    """The block of numbers, below any title and header and beside any column of labels."""
    with open_text(path) as file:
        lines = ["" if line.lstrip().startswith("#") else line for line in file.read().splitlines()]
    rows = [(line, row) for line, row in enumerate(_split(lines), 1) if any(row)]
    count = len(rows)
    while rows and (not rows[0][1][0] or all(_number(cell) is None for cell in rows[0][1][1:])):
        rows.pop(0)
    require(rows, f"{path} holds no table of numbers.")
    first = rows[0][1]
    counting = [[float(start + index) for index in range(len(first))] for start in (0, 1)]
    if len(rows) == len(first) + 1 and [_number(cell) for cell in first] in counting:
        rows.pop(0)  # a header of state numbers
    elif _number(first[0]) is None and [row[0] for _, row in rows[1:]] == first[1:]:
        rows.pop(0)  # the same, with a named column of labels
    labels = [_number(row[0]) for _, row in rows]
    headed = len(rows) < count
    numbered = headed and len(rows[0][1]) == len(rows) + 1 and labels in [numbers[:-1] for numbers in counting]
    if numbered or all(label is None for label in labels):
        rows = [(line, row[1:]) for line, row in rows]
    for line, row in rows:
        require(len(row) == len(rows[0][1]), f"{path}, line {line}: {len(row)} entries, not {len(rows[0][1])}.")
        for cell in row:
            require(_number(cell) is not None, f"{path}, line {line}: {cell[:30]!r} is not a number.")
    return np.array([[_number(cell) for cell in row] for _, row in rows])


def read_matrix(path: PathLike) -> np.ndarray:
    file = existing_file(path)
    if file.suffix.lower() != ".npy":
        return _read_table(file)
    try:
        return np.load(file, allow_pickle=False).astype(np.float64, casting="same_kind")
    except (ValueError, TypeError, EOFError, AttributeError) as error:
        raise DdiffError(f"{path} is not an array of numbers: {first_line(error)}") from None


class Custom(DenseRate):
    """The generator in a file. If its rows sum to zero and its columns do not, it is transposed."""

    def __init__(self, path: PathLike, ordinal: bool = False) -> None:
        Q = read_matrix(path)
        square = Q.ndim == 2 and Q.shape[0] == Q.shape[1]
        valid = square and np.isfinite(Q).all() and (Q - np.diag(Q.diagonal()) >= 0).all()
        if valid and sums_to_zero(Q.T).all() and np.abs(Q.sum(0)).max() > 2 * np.abs(Q.sum(1)).max() + 1e-12:
            log.warning(f"The rows of {path} sum to zero, not its columns: reading it as the transpose.")
            Q = Q.T
        try:
            super().__init__(Q, ordinal)
        except DdiffError as error:
            raise DdiffError(f"{path}: {error}") from None
