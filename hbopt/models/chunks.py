"""Work on outcomes in chunks, on threads, with results in order."""

from __future__ import annotations

import queue
import threading
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, wait
from itertools import islice
from typing import Protocol, TypeVar

from hbopt.models.base import Model
from hbopt.simulator.balance.machine import count_threads

T = TypeVar("T", covariant=True)

#: Chunks begin at multiples of this, so that an outcome always has the same neighbours in the lanes.
GRAIN = 64
#: How often, in seconds, a caller that waits gets a turn.
TICK = 0.1
_LARGEST = 2048
_NUMBERS = 2**20  # in one chunk's parameters and responses


class ChunkJob(Protocol[T]):
    """Work on one chunk of outcomes, with `model`."""

    @property
    def model(self) -> Model: ...

    def __call__(self, chunk: range, threads: int | None) -> T: ...


def chunks(start: int, stop: int, width: int) -> Iterator[range]:
    """Cut outcomes of `width` numbers each into chunks, at boundaries that depend on nothing else.

    Chunks grow with the index: early ones keep the cores busy in a short or slow run, later ones cost less.
    Every power of two from `GRAIN` on is a boundary.
    """
    largest = min(_NUMBERS // max(width, 1), _LARGEST)
    while start < stop:
        size = 1 << (max(min(start // 4, largest), GRAIN).bit_length() - 1)
        end = min((start // size + 1) * size, stop)
        yield range(start, end)
        start = end


def on_threads(job: ChunkJob[T], work: Iterable[range], threads: int | None) -> Generator[T | None]:
    """The results of `job` in order, and None for each `TICK` of waiting. Closing it stops the work."""
    count = count_threads(threads)
    if count == 1 or not job.model.concurrent:
        for chunk in work:
            yield job(chunk, threads)
        return
    tasks: queue.SimpleQueue[tuple[Future[T], range] | None] = queue.SimpleQueue()
    pending: deque[Future[T]] = deque()
    workers: list[threading.Thread] = []

    def serve() -> None:
        for future, chunk in iter(tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job(chunk, 1))
                except BaseException as error:
                    future.set_exception(error)

    work = iter(work)
    try:
        while True:
            for chunk in islice(work, 4 * count - len(pending)):
                pending.append(Future())
                tasks.put((pending[-1], chunk))
                if len(workers) < count:  # daemons, unlike a pool's threads, cannot hold up the exit
                    workers.append(threading.Thread(target=serve, name="hbopt-outcomes", daemon=True))
                    workers[-1].start()
            if not pending:
                return
            ready = pending[0].done() or wait([pending[0]], TICK).done
            yield pending.popleft().result() if ready else None
    finally:
        running = [future for future in pending if not future.cancel()]
        for _ in workers:
            tasks.put(None)
        deadline = time.monotonic() + 4 * TICK
        while wait(running, TICK / 4).not_done and time.monotonic() < deadline:
            job.model.stop()
