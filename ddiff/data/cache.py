"""Finding tokens that were prepared before, and tokenizing only where there are none."""

import contextlib
import hashlib
import json
import os
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ddiff.core.errors import DdiffError, log, require
from ddiff.core.files import existing_file, read_json, write_text
from ddiff.data.arrays import map_array
from ddiff.data.config import DataConfig
from ddiff.data.preparation import FORMAT_VERSION, RECORD_KINDS, tokenize
from ddiff.data.readers import find_files, is_dataset
from ddiff.data.vocabulary import Vocabulary

CACHE_FROM_BYTES = 16 << 20  # smaller inputs are tokenized in memory, each time
Prepared = tuple[np.ndarray, Vocabulary, dict[str, Any]]


def input_files(config: DataConfig) -> list[Path]:
    on_hub = is_dataset(config) and not Path(str(config.path)).exists()
    return [] if config.path is None or on_hub else find_files(config.path)


def cache_entry(config: DataConfig, vocabulary: Vocabulary | None) -> Path:
    """A folder named after all that decides the tokens."""
    ignored = ["path", "valid_fraction", "test_fraction", "markov", "cache"]
    ignored += ["length"] * (config.kind not in RECORD_KINDS)
    files = input_files(config)
    if config.tokenizer and (tokenizer := Path(config.tokenizer)).exists():
        files, ignored = files + find_files(str(tokenizer)), [*ignored, "tokenizer"]
    facts = [
        FORMAT_VERSION,
        {key: value for key, value in asdict(config).items() if key not in ignored},
        [(str(file.resolve()), file.stat().st_size, file.stat().st_mtime_ns) for file in files],
        config.path if is_dataset(config) else None,
        vocabulary and vocabulary.describe(),
    ]
    root = config.cache or Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "ddiff")
    return Path(root).expanduser() / hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:24]


def open_prepared(folder: Path) -> Prepared:
    summary = read_json(folder / "prepared.json")
    require(summary.get("format_version") == FORMAT_VERSION, f"{folder} was prepared by a newer ddiff. Upgrade.")
    array = map_array(existing_file(folder / "tokens.npy"))
    require(list(array.shape) == summary["shape"], f"{folder} is damaged: tokens.npy does not match prepared.json.")
    return array, Vocabulary.from_description(read_json(folder / "vocabulary.json")), summary


def _reusable(entry: Path, vocabulary: Vocabulary | None) -> Prepared | None:
    """The cached tokens, or those of the `prepare` that the entry points to, if they still fit."""
    pointer = entry.with_suffix(".txt")
    for folder in [entry] + ([Path(pointer.read_text("utf-8"))] if pointer.exists() else []):
        with contextlib.suppress(DdiffError):
            _, found, summary = prepared = open_prepared(folder)
            if summary["key"] == entry.name and (vocabulary is None or vocabulary.describe() == found.describe()):
                log.info(f"Reusing the tokens in {folder}")
                return prepared
    return None


def tokenized(config: DataConfig, vocabulary: Vocabulary | None) -> Prepared:
    if prepared := _reusable(cache_entry(config, None), vocabulary):
        return prepared
    if not is_dataset(config) and sum(file.stat().st_size for file in input_files(config)) < CACHE_FROM_BYTES:
        with tempfile.TemporaryDirectory() as folder:
            tokenize(config, Path(folder), vocabulary)
            array, vocabulary, summary = open_prepared(Path(folder))
            return np.array(array), vocabulary, summary
    entry = cache_entry(config, vocabulary)
    entry.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):  # other ranks and jobs wait, then reuse
        if prepared := _reusable(entry, vocabulary):
            return prepared
        log.info(f"Tokenizing {config.path} into {entry}")
        tokenize(config, entry, vocabulary, entry.name)
        return open_prepared(entry)


def remember(config: DataConfig, folder: Path) -> None:
    """Point the cache at a prepared folder. Without a writable cache, data.path=FOLDER still reuses it."""
    with contextlib.suppress(OSError):
        write_text(cache_entry(config, None).with_suffix(".txt"), str(folder.resolve()))
