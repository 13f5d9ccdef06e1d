"""Runs other programs: no shell, a time limit, and nothing left running after a stop."""

from __future__ import annotations

import contextlib
import os
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

# Only the end of a longer output is read.
_MAX_OUTPUT = 16 << 20
_PIPE_BYTES = 1 << 20  # no less than a pipe holds
_POLL_SECONDS = 0.05


class RunFailed(Exception):
    """A simulation gave no result.

    `timeout` is set if it was stopped at that time limit. Unless `lasting`, the same run may succeed next time.
    """

    def __init__(self, cause: str, timeout: float | None = None, *, lasting: bool = True) -> None:
        super().__init__(cause)
        self.timeout, self.lasting = timeout, lasting


class Launcher:
    """Starts programs from any number of threads, and can stop them all."""

    def __init__(self, timeout: float | None) -> None:
        self.stopped = False
        self._timeout = timeout
        self._live: set[subprocess.Popen[bytes]] = set()
        self._lock = threading.Lock()

    def run(
        self, arguments: Sequence[str], folder: Path, environment: Mapping[str, str] | None = None
    ) -> tuple[int, str, str]:
        """Run a program in `folder`; return its exit status, standard output and standard error."""
        with self._lock:
            if self.stopped:
                raise RunFailed("the job was stopped")
            try:
                # Pipes, not files, which a full disk would cut off unnoticed.
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env={**os.environ, **(environment or {})},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    start_new_session=True,
                )
            except OSError as error:
                raise RunFailed(f"cannot start {arguments[0]}: {error.strerror}") from error
            self._live.add(process)
        with process:
            try:
                return _finish(process, self._timeout)
            except subprocess.TimeoutExpired:
                raise RunFailed(f"stopped at the time limit of {self._timeout:g} s", self._timeout) from None
            finally:
                _kill(process)
                with self._lock:
                    self._live.discard(process)

    def stop(self) -> None:
        """Kill what is running and start nothing more."""
        with self._lock:
            self.stopped = True
            for process in self._live:
                _kill(process)


def describe_exit(status: int, detail: str) -> str:
    """Why a program failed, with the last lines of `detail`."""
    how = f"killed by signal {-status}" if status < 0 else f"exit status {status}"
    lines = [line.strip() for line in detail.splitlines() if line.strip()]
    return f"{how}: {' | '.join(lines[-3:])[-400:]}" if lines else how


def _kill(process: subprocess.Popen[bytes]) -> None:
    """Kill a program that still runs, and all it started."""
    if process.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if hasattr(os, "killpg"):
                os.killpg(process.pid, signal.SIGKILL)
            else:
                process.kill()


def _finish(process: subprocess.Popen[bytes], timeout: float | None) -> tuple[int, str, str]:
    """Read a program's output until it exits. A child that outlives it may hold the pipes open much longer."""
    began, out, err = time.monotonic(), bytearray(), bytearray()
    with selectors.DefaultSelector() as selector:
        for pipe, text in ((process.stdout, out), (process.stderr, err)):
            assert pipe is not None
            selector.register(pipe, selectors.EVENT_READ, text)
        ended = False
        while selector.get_map() and not ended:
            ended = process.poll() is not None  # one more read then empties each pipe
            if not ended and timeout is not None and time.monotonic() - began > timeout:
                raise subprocess.TimeoutExpired(process.args, timeout)
            for key, _ in selector.select(0 if ended else _POLL_SECONDS):
                if chunk := os.read(key.fd, _PIPE_BYTES):
                    key.data.extend(chunk)
                    del key.data[:-_MAX_OUTPUT]
                else:
                    selector.unregister(key.fileobj)
    status = process.wait(None if timeout is None else max(began + timeout - time.monotonic(), 0))
    return status, out.decode("utf-8", "replace"), err.decode("utf-8", "replace")
