"""Errors and notices that are meant for the user."""

import difflib
import importlib
import logging
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

log = logging.getLogger("ddiff")


class DdiffError(ValueError):
    """A problem that the user can put right. The command prints it without a traceback."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise DdiffError(message)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    names = list(known)
    near = difflib.get_close_matches(str(name), names, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"Choose from: {', '.join(names)}."


def require_choice(key: str, value: object, known: Iterable[str]) -> None:
    names = list(known)
    require(value in names, f"{key}={value} is unknown. {suggestion(value, names)}")


def require_counts(prefix: str, **counts: int | None) -> None:
    """Each value is a whole number of at least 1, or None."""
    for key, value in counts.items():
        valid = value is None or (isinstance(value, int) and value >= 1)
        require(valid, f"{prefix}{key} must be a whole number of at least 1, not {value!r}.")


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0]


def missing_extra(package: str, extra: str) -> str:
    return f'This needs {package}. Run: pip install {package}   (or, in a clone of ddiff: pip install ".[{extra}]")'


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DdiffError(missing_extra(module, extra)) from None


def import_named(path: str) -> Any:
    """The object that a config names as `module.name`. The module may lie in the working folder."""
    module, _, name = path.rpartition(".")
    if "" not in sys.path:
        sys.path.append("")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise DdiffError(f"{path} did not load: {first_line(error)}") from None
