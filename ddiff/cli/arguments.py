"""Keeping text and paths on the command line away from Hydra's grammar, and explaining Hydra's errors."""

import os
import re
from collections.abc import Callable
from typing import Any

from omegaconf import OmegaConf

from ddiff.core.errors import first_line, missing_extra, require, suggestion

TEXTS = ("prompt", "suffix", "template", "hole")
NAMES = (
    "out",
    "checkpoint",
    "oracle",
    "source",
    "runs",
    "tokenizer",
    "rate.path",
    "sampler.grid",
    "data.path",
    "data.column",
    "data.tokenizer",
    "data.cache",
    "data.split",
)
QUOTED = r"""'[^']*'|"[^"]*\""""
SWEEP_FLAGS = {"-m", "--multirun"}

# What a resolver returns is never parsed again, so any text can pass through this one.
OmegaConf.register_new_resolver("literal", lambda code: os.fsdecode(bytes.fromhex(code[1:])), replace=True)


def unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text


def _literal(text: str) -> str:
    text = unquoted(text)
    return f"'{text}'" if re.fullmatch(r"[\w ./-]*", text, re.ASCII) else f"${{literal:x{os.fsencode(text).hex()}}}"


def protect(argument: str, sweeping: bool) -> str:
    """Text is taken as typed, less Hydra's own quotes around all of it.

    In a sweep, commas part paths; they part texts only if each is quoted.
    """
    key, equals, value = argument.partition("=")
    name = key.lstrip("+")
    if not equals or name not in TEXTS + NAMES:
        return argument
    if name in NAMES and (value == "null" or (name == "sampler.grid" and value.startswith("["))):
        return argument
    require(value or name in TEXTS, f"{name}= needs a value.")
    part = f"{QUOTED}|[^,]+" if name in NAMES else QUOTED
    several = sweeping and name != "out" and re.fullmatch(f"(?:{part})(?:,(?:{part}))+", value)
    return f"{key}={','.join(map(_literal, re.findall(part, value) if several else [value]))}"


def explain(error: BaseException, known_keys: Callable[[], dict[str, Any]]) -> str:
    """One of Hydra's or OmegaConf's errors, in a line."""
    message, cause = str(error), error.__cause__
    if re.search(r"Could not (find|load) 'hydra/launcher/submitit", message):
        return missing_extra("hydra-submitit-launcher", "slurm")
    if missing := re.search(r"Could not find '(.*)/(.*)'", message):
        return f"{missing[1]}={missing[2]} is unknown. {suggestion(missing[2], getattr(error, 'options', None) or [])}"
    if unknown := re.search(r"Could not override '(.*?)'", message):
        return f"There is no key {unknown[1]!r} here. {suggestion(unknown[1], known_keys())}"
    if ambiguous := re.search(r"Ambiguous value for argument '(.*?)'", message):
        return f"{ambiguous[1]} has several values. Add -m to sweep over them, or write a list as [a,b]."
    if hasattr(error, "override"):
        return f"Cannot read {error.override!r}: an argument has the form key=value."
    if "Error merging override" in message and cause is not None:
        return f"{message.split('override ', 1)[1].splitlines()[0]}: {first_line(cause)}"
    return first_line(error)
