"""Runs other programs: no shell, a time limit, and nothing left running after a stop."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

# Only the end of a longer output is read.
_MAX_OUTPUT = 16 << 20


class RunFailed(Exception):
    """A simulation gave no result. `timeout` is set if it was stopped at that time limit."""

    def __init__(self, cause: str, timeout: float | None = None) -> None:
        super().__init__(cause)
        self.timeout = timeout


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
        # Files, not pipes: a child that outlives the program would hold a pipe open.
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
            with self._lock:
                if self.stopped:
                    raise RunFailed("the job was stopped")
                try:
                    process = subprocess.Popen(
                        arguments,
                        cwd=folder,
                        env={**os.environ, **(environment or {})},
                        stdin=subprocess.DEVNULL,
                        stdout=out,
                        stderr=err,
                        start_new_session=True,
                    )
                except OSError as error:
                    raise RunFailed(f"cannot start {arguments[0]}: {error.strerror}") from error
                self._live.add(process)
            try:
                status = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                raise RunFailed(f"stopped at the time limit of {self._timeout:g} s", self._timeout) from None
            finally:
                _kill(process)
                process.wait()
                with self._lock:
                    self._live.discard(process)
            return status, _tail(out), _tail(err)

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


def _tail(file: IO[bytes]) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - _MAX_OUTPUT))
    return file.read().decode("utf-8", errors="replace")
