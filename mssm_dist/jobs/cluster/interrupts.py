"""Ctrl-C and SIGTERM. Python handles signals in the main thread: elsewhere these do nothing."""

import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_SIGNALLED = 128


@contextmanager
def stoppable() -> Iterator[Callable[[], None]]:
    """Let SIGTERM unwind the block as Ctrl-C does, unless the program has its own handlers.

    Python ignores an exception that is raised within a finalizer, so a signal can get lost. The
    yielded function raises that exception again.
    """
    stops: list[BaseException] = []

    def check() -> None:
        if stops:
            raise stops[0]

    def stop(number: int, _: FrameType | None) -> None:
        is_ctrl_c = number == signal.SIGINT
        stops.append(KeyboardInterrupt() if is_ctrl_c else SystemExit(_SIGNALLED + number))
        check()

    try:
        with _handled({n: stop for n, usual in _DEFAULTS.items() if signal.getsignal(n) == usual}):
            yield check
    except Exception:
        # A library that is interrupted may turn the signal's exception into any other.
        if not stops:
            raise
    check()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C and SIGTERM until the end of the block."""
    received: list[int] = []

    def note(number: int, _: FrameType | None) -> None:
        received.append(number)

    try:
        with _handled({n: note for n in _DEFAULTS if callable(signal.getsignal(n))}):
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)


@contextmanager
def _handled(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in handlers if is_main}
    try:
        for number in before:
            signal.signal(number, handlers[number])
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
