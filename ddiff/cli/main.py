"""The entry point: help, dispatch, and errors without a traceback."""

import gc
import logging
import os
import sys
from collections.abc import Callable, Sequence
from functools import cache

import ddiff
from ddiff.cli.help import COMMANDS, command_help, overview
from ddiff.core.errors import DdiffError, log, require, suggestion


class _Console(logging.Handler):
    """Progress and results go to standard output, and notices to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        notice = record.levelno >= logging.WARNING
        stream = sys.stderr if notice else sys.stdout
        text = ("note: " * notice + record.getMessage()).encode(stream.encoding or "utf-8", "replace")
        print(text.decode(stream.encoding or "utf-8"), file=stream, flush=True)


def set_up_logging(rank: int) -> None:
    """Only the first process speaks."""
    log.handlers, log.propagate = [_Console()], False
    log.setLevel(logging.ERROR if rank else logging.INFO)


@cache
def _launcher() -> Callable[[str, list[str]], None]:
    """Imported late, so that help is instant, and out of the garbage collector's sight, which saves a second."""
    gc.disable()
    try:
        from ddiff.cli.launch import launch
    finally:
        gc.freeze()
        gc.enable()
    return launch


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code. DDIFF_DEBUG=1 shows the traceback of an error."""
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if command in ("-h", "--help", "help"):
            print(command_help(rest[0]) if rest and rest[0] in COMMANDS else overview())
        elif command == "--version":
            print(f"ddiff {ddiff.__version__}")
        else:
            require(command in COMMANDS, f"There is no command {command!r}. {suggestion(command, COMMANDS)}")
            if {"-h", "--help"} & set(rest):
                print(command_help(command))
            else:
                _launcher()(command, rest)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # the reader, such as head, has left
        return 141
    except (DdiffError, OSError) as error:
        if os.environ.get("DDIFF_DEBUG"):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
