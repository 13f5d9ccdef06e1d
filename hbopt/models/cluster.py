"""Spread work over a Dask cluster.

What the workers share is the result of a task, not scattered data, so that the scheduler can make it again
when a worker dies. Work on the same rows gives the same result on any worker, so retries change nothing.
"""

from __future__ import annotations

import contextlib
import logging
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

import numpy as np

import hbopt
from hbopt.errors import InputError, SolveError, require, warn
from hbopt.models.base import Array, Batch, Model
from hbopt.models.chunks import GRAIN, TICK, ChunkJob, on_threads

T = TypeVar("T")

_CONNECT_SECONDS = 10
_SILENT_SECONDS = 60  # after which a scheduler that does not answer counts as lost
_TASK_SECONDS = 0.25  # long beside the scheduler's cost for a task, short for stopping
_MOST_CHUNKS = 16  # in one task, which bounds its memory
_FEW_ROWS = 8  # which take less time here than the way to a worker
_ONE_AT_A_TIME = threading.Lock()


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for a scheduler's address or a cluster. The caller's own client stays open."""
    distributed = require("distributed", "dask", "a scheduler")
    if isinstance(scheduler, distributed.Client):
        if scheduler.status != "running":
            raise InputError(f"the Dask client is {scheduler.status}")
        yield scheduler
        return
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or not address.strip():
        raise InputError(f"a scheduler is an address (tcp://host:8786) or a Dask client, not {scheduler!r}")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at '{address}': {error}") from None
    with _without_tracebacks():
        try:
            yield client
        finally:
            with contextlib.suppress(OSError, CancelledError):  # the scheduler may be gone
                client.close(timeout=_CONNECT_SECONDS)


@contextlib.contextmanager
def _without_tracebacks() -> Iterator[None]:
    """Keep Dask from logging how it fails to reconnect: the `SolveError` says that the scheduler is lost."""

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    loggers = [logging.getLogger(f"distributed.{name}") for name in ("client", "batched", "core")]
    for logger in loggers:
        logger.addFilter(plain)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(plain)


def spread(
    job: ChunkJob[T], work: Iterable[range], threads: int | None, scheduler: Any = None
) -> Generator[T | None]:
    """As `on_threads`, but on a cluster if there is a scheduler."""
    if scheduler is None:
        yield from on_threads(job, work, threads)
        return
    work, group = iter(work), 1
    pending: deque[Any] = deque()
    with connect(scheduler) as client:
        remote = _Remote(client, job)
        try:
            while True:
                while len(pending) < 3 * remote.slots() and (some := list(islice(work, group))):
                    pending.append(remote.submit(_run_chunks, some))
                if not pending:
                    return
                if (answer := remote.poll(pending[0])) is None:
                    yield None
                    continue
                pending.popleft()
                results, seconds = answer
                group = int(np.clip(len(results) * _TASK_SECONDS / max(seconds, 1e-6), 1, _MOST_CHUNKS))
                yield from results
        finally:
            pending.clear()  # the scheduler drops tasks whose futures are gone


class ClusterModel(Model):
    """A model whose batches are cut up and evaluated by the workers of a cluster."""

    def __init__(self, model: Model, client: Any) -> None:
        self.parameters, self.nominal, self.outputs = model.parameters, model.nominal, model.outputs
        self.gradient_methods, self.perturbation = model.gradient_methods, model.perturbation
        self._model, self._client, self._remote = model, client, _Remote(client, model)

    def around(self, center: Array, pilot: Array) -> Model:
        prepared = self._model.around(center, pilot)
        return self if prepared is self._model else ClusterModel(prepared, self._client)

    def evaluate(
        self, x: Array, *, wrt: Sequence[int] = (), method: str = "east", threads: int | None = None
    ) -> Batch:
        if len(x) <= (_FEW_ROWS if self._model.concurrent else 0):
            return self._model.evaluate(x, wrt=wrt, method=method, threads=threads)
        grain = GRAIN if self._model.concurrent else 1
        size = grain * -(-len(x) // (grain * 2 * self._remote.slots()))
        starts = range(0, len(x), size)
        futures = [self._remote.submit(_run_rows, x[k : k + size], list(wrt), method) for k in starts]
        parts: list[Batch] = []
        while len(parts) < len(futures):
            if (part := self._remote.poll(futures[len(parts)])) is not None:
                parts.append(part)

        def joined(field: str) -> Any:
            arrays = [getattr(part, field) for part in parts]
            return None if arrays[0] is None else np.concatenate(arrays)

        failures = {
            start + row: cause
            for start, part in zip(starts, parts, strict=True)
            for row, cause in part.failures.items()
        }
        return Batch(joined("values"), joined("ok"), joined("gradients"), joined("hessians"), failures)


class _Remote:
    """An object on the workers, and tasks that take it as their first argument."""

    def __init__(self, client: Any, shared: object) -> None:
        try:
            payload = require("cloudpickle", "dask", "a scheduler").dumps(shared)
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise InputError(f"the model cannot be sent to the cluster: {error}") from None
        self._client, self._threads, self._counted = client, 0, -np.inf
        self._staffed, self._warned = time.monotonic(), False
        with self._reported():
            self._shared = client.submit(_unpack, payload, hbopt.__version__, pure=False)

    @contextlib.contextmanager
    def _reported(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker:
            raise SolveError("several of the cluster's workers died on the same outcomes") from None
        except ImportError as error:
            raise SolveError(f"a worker of the cluster lacks a module: {error}") from None
        except (Exception, CancelledError) as error:
            lost = CancelledError | ConnectionError | CommClosedError | TimeoutError
            if isinstance(error, lost) or self._client.status != "running":
                raise SolveError("the connection to the Dask scheduler was lost") from None
            raise

    def slots(self) -> int:
        """How many tasks the cluster runs at once; at least one."""
        if (now := time.monotonic()) > self._counted + 1:
            with self._reported():
                self._threads = sum(self._client.nthreads(callback_timeout=_SILENT_SECONDS).values())
            self._counted = now
            if self._threads:
                self._staffed = now
            elif now > self._staffed + _CONNECT_SECONDS and not self._warned:
                self._warned = True
                warn("the cluster has no workers; waiting for one")
        return max(self._threads, 1)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._reported():
            return self._client.submit(function, self._shared, *arguments, pure=False)

    def poll(self, future: Any) -> Any:
        """A task's result, or None if it is not there within a tick."""
        self.slots()
        # Dask's own timeout would also cut off the transfer of a result that is ready.
        deadline = time.monotonic() + TICK
        while not future.done():
            if time.monotonic() > deadline:
                return None
            time.sleep(TICK / 50)
        with self._reported():
            return future.result()


def _unpack(payload: bytes, version: str) -> Any:
    if version != hbopt.__version__:
        raise SolveError(f"a worker of the cluster has hbopt {hbopt.__version__}, but this is {version}")
    return pickle.loads(payload)  # from this run's own client, as is every task


@contextlib.contextmanager
def _turn(model: Model) -> Iterator[int]:
    """The threads that a task may use. A model that is not concurrent has the worker to itself."""
    if model.concurrent:
        yield 1
        return
    from distributed import get_worker

    with _ONE_AT_A_TIME:
        yield get_worker().state.nthreads


def _run_chunks(job: ChunkJob[T], work: list[range]) -> tuple[list[T], float]:
    with _turn(job.model) as threads:
        began = time.perf_counter()
        return [job(chunk, threads) for chunk in work], time.perf_counter() - began


def _run_rows(model: Model, x: Array, wrt: list[int], method: str) -> Batch:
    with _turn(model) as threads:
        return model.evaluate(x, wrt=wrt, method=method, threads=threads)
