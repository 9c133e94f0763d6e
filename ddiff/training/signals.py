"""Turning a signal into a request to save and stop at the end of the step."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType

STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class Interrupted(SystemExit):
    """Training was stopped by a signal, and saved. The exit code is 128 plus the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)


@dataclass
class StopRequest:
    signal: int = 0


@contextmanager
def catching_signals() -> Iterator[StopRequest]:
    """If the block ends in Interrupted, a handler that was there before runs next: submitit's requeues the job."""
    request = StopRequest()

    def note(number: int, frame: FrameType | None) -> None:
        request.signal = number

    main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, note) for number in STOPPING if main}
    try:
        yield request
    except Interrupted:
        handler = previous.get(request.signal)
        if callable(handler) and handler is not signal.default_int_handler:
            handler(request.signal, None)
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
