"""From a description of data to a dataset, or to a prepared folder."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ddiff.core.errors import log, require
from ddiff.core.files import PathLike, atomic
from ddiff.data.arrays import blocks, open_array
from ddiff.data.cache import Prepared, cache_entry, input_files, open_prepared, remember, tokenized
from ddiff.data.config import DataConfig
from ddiff.data.corpus import Corpus, Dataset, KnownData
from ddiff.data.known import counting_chain, fit_markov, load_target
from ddiff.data.preparation import tokenize, write_summary, write_tokens
from ddiff.data.targets import Target
from ddiff.data.tokenizers import open_tokenizer
from ddiff.data.vocabulary import Vocabulary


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
        array, found, summary = open_prepared(folder)
        same = vocabulary is None or vocabulary.describe() == found.describe()
        require(same, f"{folder} was prepared with another vocabulary than the model's. Give the original files.")
        inherited = ["length", "valid_fraction", "test_fraction"]
        unset = [key for key in inherited if getattr(config, key) == getattr(DataConfig, key)]
        config = replace(config, **{key: summary["config"][key] for key in unset})
    else:
        array, found, summary = (_token_file if config.kind == "tokens" else tokenized)(config, vocabulary)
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
    inside = (folder / "tokens.npy").resolve() in [file.resolve() for file in input_files(config)]
    require(not inside, f"out={out} would overwrite the input. Choose another folder.")
    if kind == "tokens":
        array, vocabulary, _ = _token_file(config, None)
        with atomic(folder / "tokens.npy") as scratch:
            _, digest = write_tokens(scratch, blocks(array), vocabulary.size, array.shape[1:])
        return write_summary(folder, config, vocabulary, {"shape": list(array.shape), "digest": digest, "key": ""})
    summary = tokenize(config, folder, key=cache_entry(config, None).name)
    remember(config, folder)
    return summary
