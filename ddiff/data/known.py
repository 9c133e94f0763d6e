"""Where known targets come from: a JSON file, a built-in chain, or a fit to data."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ddiff.core.errors import DdiffError, require, require_choice
from ddiff.core.files import PathLike, read_json
from ddiff.data.corpus import Corpus
from ddiff.data.targets import Markov, Mixture, Table, Target

KINDS: dict[str, Callable[..., Target]] = {"markov": Markov, "mixture": Mixture, "table": Table}
MAX_CHAIN_TOKENS = 4096


def build_target(description: dict[str, Any]) -> Target:
    require("kind" in description, f'A known target needs a "kind": {", ".join(KINDS)}.')
    require_choice("kind", description["kind"], KINDS)
    kind = KINDS[description["kind"]]
    parameters = inspect.signature(kind).parameters
    for name, parameter in parameters.items():
        require(name in description or parameter.default is None, f'A {description["kind"]} target needs "{name}".')
    return kind(**{name: description[name] for name in parameters if name in description})


def load_target(path: PathLike) -> Target:
    try:
        description = read_json(path)
    except DdiffError as error:
        hint = " A known target is JSON; for other files, set data=text, lines, fasta, csv or tokens."
        raise DdiffError(f"{error}{hint * ('JSON' in str(error))}") from None
    try:
        return build_target(description)
    except DdiffError as error:
        raise DdiffError(f"{path}: {error}") from None


def _check_tokens(tokens: int) -> None:
    require(2 <= tokens <= MAX_CHAIN_TOKENS, f"A Markov target needs 2 to {MAX_CHAIN_TOKENS:,} tokens, not {tokens:,}.")


def counting_chain(tokens: int, length: int) -> Markov:
    """The built-in target. It starts low more often than high, and mostly counts upward, modulo `tokens`."""
    _check_tokens(tokens)
    identity, initial = np.eye(tokens), 1 / np.arange(1, tokens + 1)
    transition = 0.7 * np.roll(identity, 1, axis=1) + 0.15 * identity + 0.15 / tokens
    return Markov(initial / initial.sum(), transition, length)


def fit_markov(corpus: Corpus, smoothing: float = 0.01) -> Markov:
    """The chain with the training split's pair frequencies, each count raised by `smoothing`."""
    S = corpus.tokens
    _check_tokens(S)
    initial, pairs = np.full(S, smoothing), np.full(S * S, smoothing)
    for rows in corpus.train.blocks():
        initial += np.bincount(rows[:, 0], minlength=S)
        pairs += np.bincount((rows[:, :-1] * S + rows[:, 1:]).ravel(), minlength=S * S)
    transition = pairs.reshape(S, S)
    return Markov(initial / initial.sum(), transition / transition.sum(1, keepdims=True), corpus.length)
