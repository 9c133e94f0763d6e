"""From a description of data to a dataset, reusing prepared tokens where there are some."""

import contextlib
import hashlib
import json
import os
import tempfile
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from ddiff.core.errors import DdiffError, log, require
from ddiff.core.files import PathLike, atomic, existing_file, read_json, write_text
from ddiff.data.arrays import blocks, map_array, open_array
from ddiff.data.config import DataConfig
from ddiff.data.corpus import Corpus, Dataset, KnownData
from ddiff.data.known import counting_chain, fit_markov, load_target
from ddiff.data.preparation import FORMAT_VERSION, RECORD_KINDS, tokenize, write_summary, write_tokens
from ddiff.data.readers import find_files, is_dataset
from ddiff.data.targets import Target
from ddiff.data.vocabulary import Vocabulary, open_tokenizer

CACHE_FROM_BYTES = 16 << 20  # smaller inputs are tokenized in memory, each time
Prepared = tuple[np.ndarray, Vocabulary, dict[str, Any]]


def _files(config: DataConfig) -> list[Path]:
    on_hub = is_dataset(config) and not Path(str(config.path)).exists()
    return [] if config.path is None or on_hub else find_files(config.path)


def _cache_entry(config: DataConfig, vocabulary: Vocabulary | None) -> Path:
    """A folder named after all that decides the tokens."""
    ignored = ["path", "valid_fraction", "test_fraction", "markov", "cache"] + ["length"] * (
        config.kind not in RECORD_KINDS
    )
    files = _files(config)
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


def _open_prepared(folder: Path) -> Prepared:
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
            _, found, summary = prepared = _open_prepared(folder)
            if summary["key"] == entry.name and (vocabulary is None or vocabulary.describe() == found.describe()):
                log.info(f"Reusing the tokens in {folder}")
                return prepared
    return None


def _tokenized(config: DataConfig, vocabulary: Vocabulary | None) -> Prepared:
    if prepared := _reusable(_cache_entry(config, None), vocabulary):
        return prepared
    if not is_dataset(config) and sum(file.stat().st_size for file in _files(config)) < CACHE_FROM_BYTES:
        with tempfile.TemporaryDirectory() as folder:
            tokenize(config, Path(folder), vocabulary)
            array, vocabulary, summary = _open_prepared(Path(folder))
            return np.array(array), vocabulary, summary
    entry = _cache_entry(config, vocabulary)
    entry.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(entry.with_suffix(".lock")):  # other ranks and jobs wait, then reuse
        if prepared := _reusable(entry, vocabulary):
            return prepared
        log.info(f"Tokenizing {config.path} into {entry}")
        tokenize(config, entry, vocabulary, entry.name)
        return _open_prepared(entry)


def _token_file(config: DataConfig, vocabulary: Vocabulary | None) -> Prepared:
    if vocabulary is None and config.tokenizer:
        vocabulary = Vocabulary(open_tokenizer(config.tokenizer), format="text")
    array, size, digest = open_array(config, vocabulary.size if vocabulary else None)
    return array, vocabulary or Vocabulary.integers(size), {"digest": digest}


def _prepared_folder(config: DataConfig) -> Path | None:
    path = Path(config.path or "").expanduser()
    folder = path.parent if path.name == "tokens.npy" else path
    return folder if config.path and (folder / "prepared.json").exists() else None


def _corpus(config: DataConfig, vocabulary: Vocabulary | None, held_out_unless: str | None) -> Corpus:
    if folder := _prepared_folder(config):
        array, found, summary = _open_prepared(folder)
        same = vocabulary is None or vocabulary.describe() == found.describe()
        require(same, f"{folder} was prepared with another vocabulary than the model's. Give the original files.")
        inherited = ["length", "valid_fraction", "test_fraction"]
        unset = [key for key in inherited if getattr(config, key) == getattr(DataConfig, key)]
        config = replace(config, **{key: summary["config"][key] for key in unset})
    else:
        array, found, summary = (_token_file if config.kind == "tokens" else _tokenized)(config, vocabulary)
    valid, test = config.valid_fraction, config.test_fraction
    if held_out_unless not in (None, summary["digest"]):
        log.info("These are not the tokens that the model was trained on, so all of them count as held out.")
        valid, test = 1.0, 0.0
    elif "valid_start" in summary:
        require(summary["valid_start"], "data.valid_documents leaves no document to train on.")
        valid, test = 1 - summary["valid_start"] / len(array), 0.0
    return Corpus(array, found, config.length, valid, test, summary["digest"])


def _known(config: DataConfig) -> Target:
    if config.path is None:
        return counting_chain(config.tokens or 3, config.length or 4)
    target = load_target(config.path)
    require(config.tokens in (None, target.tokens), f"{config.path} has {target.tokens} tokens, not {config.tokens}.")
    return target.with_length(config.length or target.length)


def _absolute(name: str | None) -> str | None:
    """A local path as it can be found from any folder; a hub name as it is."""
    local = name and (Path(name).expanduser().exists() or any(mark in name for mark in "*?["))
    return str(Path(str(name)).expanduser().absolute()) if local else name


def open_data(config: DataConfig, vocabulary: Vocabulary | None = None, held_out_unless: str | None = None) -> Dataset:
    """Data whose digest is not `held_out_unless` (where that is given) is held out whole."""
    data: Dataset
    require(config.kind != "auto", "data=auto stands for a checkpoint's data, but there is no checkpoint.")
    if config.kind == "known":
        data = KnownData(_known(config))
    elif config.markov:
        corpus = _corpus(config, vocabulary, None)
        data = KnownData(fit_markov(corpus), corpus.vocabulary)
    else:
        data = _corpus(config, vocabulary, held_out_unless)
    data.config = replace(
        config, path=_absolute(config.path), tokenizer=_absolute(config.tokenizer), length=data.length
    )
    return data


def load_data(
    kind: str = "text", path: PathLike | None = None, *, vocabulary: Vocabulary | None = None, **options: Any
) -> Dataset:
    """Read a dataset. `options` are the `data.*` keys; give a model's `vocabulary` to read with its tokens."""
    return open_data(DataConfig(kind, None if path is None else os.fspath(path), **options), vocabulary)


def prepare(kind: str = "text", path: PathLike | None = None, *, out: PathLike, **options: Any) -> dict[str, Any]:
    """Tokenize into the folder `out`, and return its summary. Loading the same data later reuses it."""
    config, folder = DataConfig(kind, None if path is None else os.fspath(path), **options), Path(out)
    require(
        kind not in ("known", "auto"),
        "A known target needs no preparing. Choose data=text, lines, fasta, csv, tokens or hf.",
    )
    inside = any(folder.resolve() == file.resolve().parent and file.name == "tokens.npy" for file in _files(config))
    require(not inside, f"out={out} would overwrite the input. Choose another folder.")
    if kind == "tokens":
        array, vocabulary, _ = _token_file(config, None)
        with atomic(folder / "tokens.npy") as scratch:
            _, digest = write_tokens(scratch, blocks(array), vocabulary.size, array.shape[1:])
        return write_summary(folder, config, vocabulary, {"shape": list(array.shape), "digest": digest, "key": ""})
    entry = _cache_entry(config, None)
    summary = tokenize(config, folder, key=entry.name)
    with contextlib.suppress(OSError):  # without a writable cache, data.path=OUT still reuses it
        write_text(entry.with_suffix(".txt"), str(folder.resolve()))
    return summary
