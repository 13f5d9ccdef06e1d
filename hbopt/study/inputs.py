"""The files that a study depends on, which no output may replace."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hbopt.errors import HboptError
from hbopt.files import find_file, read_text, watching
from hbopt.netlist import Circuit
from hbopt.netlist.external_deck import ExternalDeck

_NOT_INPUTS = ("measures", "touchstone", "cache")


def named_files(value: Any, folder: Path, key: str = "") -> Iterator[Path]:
    """Each file that the tables `value` name, with all that it includes, whichever task would read it.

    Any text that is the name of a file counts, so a table that gains a key for a file needs no change here.
    """
    if isinstance(value, Mapping):
        for name, item in value.items():
            if str(name).lower() not in _NOT_INPUTS:
                yield from named_files(item, folder, key if key == "libraries" else str(name).lower())
    elif isinstance(value, list | tuple):
        for item in value:
            yield from named_files(item, folder, key)
    elif isinstance(value, Circuit):
        yield from value.inputs
    elif isinstance(value, str | os.PathLike):
        found: list[Path] = []
        # What is wrong with a file is for the task that needs it to say.
        with contextlib.suppress(HboptError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found.append(path := find_file(os.fspath(value), folder))
            with watching(found.append):
                if key == "netlist":
                    Circuit.load(path)
                elif key in ("ngspice", "libraries"):
                    found.append(path.with_name(".spiceinit"))
                    ExternalDeck("\n" * (key == "libraries") + read_text(path), path)
        yield from found
