"""Checks of the counts that tasks take."""

from __future__ import annotations

import dataclasses
import numbers
from typing import Any

from hbopt.errors import InputError
from hbopt.results import Callback, Progress


def whole_number(value: Any, what: str, least: int = 1) -> int:
    """A count as users give it, 1e6 included."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < 2**53 and value % 1 == 0):
        raise InputError(f"{what} must be a whole number, at least {least:,}, not {value!r}")
    return int(value)


def thread_limit(threads: Any) -> int | None:
    """The caller's `threads`; None stands for all cores."""
    return None if threads is None else whole_number(threads, "the number of threads")


class Relay:
    """A callback that passes progress on, and remembers a request to stop."""

    def __init__(self, callback: Callback | None) -> None:
        self._callback, self.stopped = callback, False

    def __call__(self, step: Progress) -> bool:
        self.stopped |= bool(self._callback and self._callback(step))
        return self.stopped

    def named(self, task: str) -> Callback:
        """A callback for Monte Carlo, which is not stopped before it has something to report."""
        return lambda step: self(dataclasses.replace(step, task=task)) and step.done > 0
