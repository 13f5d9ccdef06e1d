"""Checks of the counts that tasks take."""

from __future__ import annotations

import numbers
from typing import Any

from hbopt.errors import InputError


def whole_number(value: Any, what: str, least: int = 1) -> int:
    """A count as users give it, 1e6 included."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < 2**53 and value % 1 == 0):
        raise InputError(f"{what} must be a whole number, at least {least:,}, not {value!r}")
    return int(value)


def thread_limit(threads: Any) -> int | None:
    """The caller's `threads`; None stands for all cores."""
    return None if threads is None else whole_number(threads, "the number of threads")
