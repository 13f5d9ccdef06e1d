"""Word of long simulations, for whoever waits for them: that one will be long, and how far it has come."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: Seconds of processor time before the first report on a run of the engine, and between the later ones
FIRST_REPORT, BETWEEN_REPORTS = 3.0, 5.0

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def reported_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Give each new message of the simulations that this thread starts to `listener`, perhaps on another thread."""
    said = set()

    def once(message: str) -> None:  # a task compiles its circuit several times
        if message not in said:
            said.add(message)
            listener(message)

    token = _listener.set(once)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(message: str) -> None:
    """Say that long work lies ahead."""
    if listener := _listener.get():
        listener(message)


@contextlib.contextmanager
def ticking(describe: Callable[[], str]) -> Iterator[None]:
    """Report what `describe` says every few seconds, while the block runs."""
    if (listener := _listener.get()) is None:
        yield
        return
    done, due = threading.Event(), time.process_time() + FIRST_REPORT

    def tick(due: float) -> None:
        while not done.wait(FIRST_REPORT / 10):
            if time.process_time() >= due:
                listener(describe())
                due = time.process_time() + BETWEEN_REPORTS

    thread = threading.Thread(target=tick, args=(due,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
