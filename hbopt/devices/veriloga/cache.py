"""Loading Verilog-A files, through a cache on disk.

An entry is JSON: the parsed modules, and the digest of every file that they came from. It is data that is
only ever walked, never run, and one that is stale, damaged or unreadable is passed over.
"""

from __future__ import annotations

import functools
import json
import os
from contextlib import suppress
from pathlib import Path

from hbopt.devices.veriloga.parser import parse_modules
from hbopt.devices.veriloga.syntax import Module
from hbopt.devices.veriloga.tokens import Preprocessor, find_source, text_digest
from hbopt.errors import InputError
from hbopt.files import read_text, write_atomic

MAX_ENTRIES = 100


def cache_folder() -> Path | None:
    """Where compiled models are kept; None if `HBOPT_CACHE` is set to nothing."""
    chosen = os.environ.get("HBOPT_CACHE")
    if chosen is None:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        chosen = os.path.join(home, "hbopt")
    return Path(chosen, "veriloga") if chosen else None


def load_modules(path: Path) -> list[Module]:
    """The modules of a Verilog-A file."""
    name, text = os.path.abspath(path), read_text(path)
    folder = cache_folder()
    entry = folder and folder / f"{text_digest(f'{_front_end()} {name} {text}')[:32]}.json"
    if entry and (modules := _read(entry)) is not None:
        return modules
    source = Preprocessor(name, text)
    modules = parse_modules(source.tokens, source.files)
    if entry:
        with suppress(OSError, InputError, RecursionError):
            _write(entry, json.dumps([source.includes, [vars(m) for m in modules]], separators=(",", ":")))
    return modules


@functools.cache
def _front_end() -> str:
    """A digest of this package, which is the version of the entries that it writes."""
    return text_digest(
        "".join(path.read_text("utf-8") for path in sorted(Path(__file__).parent.glob("*.py")))
    )


def _read(entry: Path) -> list[Module] | None:
    try:
        if hasattr(os, "getuid") and entry.stat().st_uid != os.getuid():
            return None
        checksum, _, content = entry.read_text("ascii").partition("\n")
        if checksum != text_digest(content):
            return None
        includes, modules = json.loads(content)
        if any(text_digest(find_source(name, Path(folder))[1]) != known for name, folder, known in includes):
            return None
        return [Module.from_json(module) for module in modules]
    except (OSError, ValueError, TypeError, RecursionError):
        return None


def _write(entry: Path, content: str) -> None:
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_atomic(entry, f"{text_digest(content)}\n{content}")
    for old in sorted(entry.parent.glob("*.json"), key=os.path.getmtime)[:-MAX_ENTRIES]:
        old.unlink()
