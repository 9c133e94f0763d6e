"""A user's own token ids, in a .npy or raw .bin file."""

import hashlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ddiff.core.errors import DdiffError, first_line, log, require
from ddiff.core.files import existing_file
from ddiff.data.config import DataConfig

BLOCK = 1 << 20


def map_array(path: Path, dtype: str | None = None) -> np.ndarray:
    """The file, memory-mapped."""
    try:
        with path.open("rb") as file:
            headed = file.read(6) == b"\x93NUMPY"
        if headed:
            return np.load(path, mmap_mode="r", allow_pickle=False)
        require(path.suffix == ".bin" or dtype, "it is not a .npy file, nor a raw .bin file.")
        if dtype is None:
            log.warning(f"Reading {path} as uint16. Set data.dtype if it holds another type.")
        return np.memmap(path, np.dtype(dtype or "uint16"), mode="r")
    except (ValueError, TypeError, EOFError) as error:
        raise DdiffError(f"{path} cannot be read as token ids: {first_line(error)}") from None


def blocks(array: np.ndarray) -> Iterator[np.ndarray]:
    """The array in slices of its first axis. A mapped file is read in passing, so it never fills memory."""
    rows = max(1, BLOCK * len(array) // array.size)
    if isinstance(array, np.memmap) and array.flags.c_contiguous and array.filename:
        with open(array.filename, "rb") as file:
            file.seek(array.offset)
            for start in range(0, len(array), rows):
                data = file.read(array[start : start + rows].nbytes)
                yield np.frombuffer(data, array.dtype).reshape(-1, *array.shape[1:])
    else:
        yield from (array[start : start + rows] for start in range(0, len(array), rows))


def check_tokens(array: np.ndarray, name: str, size: int | None) -> tuple[int, str]:
    """Return the vocabulary size and a digest, after checking that every id lies in the vocabulary."""
    require(array.dtype.kind in "iub", f"{name} holds {array.dtype}, but token ids are integers.")
    require(array.ndim and array.size, f"{name} is empty.")
    digest, largest, seen = hashlib.sha256(), 0, 0
    for block in blocks(array):
        ids = block.ravel().astype(np.int64)
        for place in np.flatnonzero((ids < 0) | (ids >= (size or np.inf)))[:1]:
            index = [int(axis) for axis in np.unravel_index(seen + place, array.shape)]
            raise DdiffError(f"{name}: the token {ids[place]} at index {index} is not in the vocabulary.")
        digest.update(block.tobytes())
        largest, seen = max(largest, int(ids.max())), seen + len(ids)
    return size or largest + 1, digest.hexdigest()[:16]


def open_array(config: DataConfig, size: int | None) -> tuple[np.ndarray, int, str]:
    """The array of `data=tokens`, its vocabulary size and its digest."""
    array = map_array(existing_file(str(config.path)), config.dtype)
    return array, *check_tokens(array, str(config.path), size or config.tokens)
