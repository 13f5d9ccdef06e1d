"""The errors and the warning that users see."""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import NamedTuple


class Location(NamedTuple):
    """A place in a user's file; line 0 stands for the whole file."""

    file: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


class HboptError(Exception):
    """Base of the errors that hbopt raises on purpose."""

    def __init__(self, cause: str, where: Location | None = None) -> None:
        super().__init__(cause, where)
        self.cause = cause
        self.where = where

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}" if self.where else self.cause


class InputError(HboptError, ValueError):
    """A file or an argument is wrong. The command line exits with 2."""


class SolveError(HboptError, RuntimeError):
    """The input is well formed but could not be solved. The command line exits with 1."""


class HboptWarning(UserWarning):
    """Something the user should know about a result that was still delivered."""


_quiet = contextvars.ContextVar("quiet", default=False)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Drop this thread's warnings, for work that repeats what the user has been warned of."""
    token = _quiet.set(True)
    try:
        yield
    finally:
        _quiet.reset(token)


def warn(message: str, where: Location | None = None) -> None:
    """Issue a `HboptWarning`."""
    if not _quiet.get():
        warnings.warn(f"{where}: {message}" if where else message, HboptWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str]) -> str:
    """Return "; did you mean 'x'?" for the closest known name, or nothing if none is close."""
    spelling = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name.lower(), spelling, n=1, cutoff=0.5)
    return f"; did you mean '{spelling[close[0]]}'?" if close else ""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package '{module.partition('.')[0]}': "
            f"install hbopt's '{extra}' extra (in a checkout: pip install '.[{extra}]')"
        ) from error
