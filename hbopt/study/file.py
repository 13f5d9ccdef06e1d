"""A study's text: reading the TOML, finding a key's line, and checking the plain values in it."""

from __future__ import annotations

import math
import numbers
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.errors import InputError, Location, suggest
from hbopt.files import find_file, plain_lines
from hbopt.study.toml_lines import Key, key_lines, key_of
from hbopt.units import parse_number

_POSITION = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")

# What people write that TOML forbids, each with the cure. The first pattern to match the line wins.
_CURES = (
    ("[\xa0\u2000-\u200b\u202f]", "the line has a no-break or invisible space; type a plain one"),
    (r"^\s*```", "remove this line, which is Markdown"),
    (r"[“”‘’]", "use straight quotes"),
    (
        r'"[^"]*\\[^"]*"',
        "in double quotes a backslash starts an escape; write a path with / or in 'single quotes'",
    ),
    (r"^\s*(\*|;|//)", "a comment in a study starts with #"),
    (r"^\s*([\w.]+\[[^\]=]*\])\s*=", 'put a name with brackets in quotes: "{0}"'),
    (r"=\s*([-+]?\d+,\d+)", "write {0} with a decimal point"),
    (r"[=\[,]\s*([-+]?\.\d+|[-+]?\d+\.)\s*(?:[,}\]]|$)", "{0} needs a digit on each side of the point"),
    (
        r"[=\[,]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?(?![eE][-+]?\d) ?(?:[^\W\d_]|%)[\w%]*)",
        'put a number with a suffix or a unit in quotes: "{0}"',
    ),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write {0} in lower case"),
    (r"^\s*[\w.]+\s*=\s*(?!true|false)([A-Za-z./][^#\"']*?)\s*(?:#|$)", 'put text in quotes: "{0}"'),
    (r"=\s*(?!true|false|inf|nan)([A-Za-z]\w*)\s*[,}]", 'put text in quotes: "{0}"'),
    (r"\{[^}]*$", "a { ... } table has to stay on one line"),
    (r",\s*\}", "a { ... } table takes no comma at its end"),
)


def _syntax_error(error: tomllib.TOMLDecodeError, text: str, file: str) -> InputError:
    lines = text.rstrip().split("\n")
    position = _POSITION.search(str(error))
    number = min(int(position[1]), len(lines)) if position and position[1] else len(lines)
    cause, line = _POSITION.sub("", str(error)), lines[number - 1]
    cause = cause[0].lower() + cause[1:]
    if cause.startswith(("cannot overwrite", "cannot declare", "duplicate", "cannot mutate")):
        cause += ": the name is given twice"
    elif re.search(r"^\s*\.(end|param|model|hb|op|ac|sp)\b", text, re.I | re.M):
        cause = 'this is a netlist; a study is a TOML file that names one: netlist = "FILE"'
        return InputError(cause, Location(file))
    else:
        for pattern, cure in _CURES:
            if match := re.search(pattern, line):
                cause += "; " + (cure.format(*match.groups()) if match.groups() else cure)
                break
    return InputError(f"not valid TOML: {cause}", Location(file, number))


def is_list(value: Any) -> bool:
    """Whether a value is a TOML array, or what stands for one in Python."""
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a table"
    return "a list" if is_list(value) else str(value).lower() if isinstance(value, bool) else repr(value)


@dataclass(frozen=True)
class Source:
    """The origin of a study's tables: its file and their lines. One built in Python has neither.

    Its checks take the value and the keys that lead to it, from which they name the place in an error.
    """

    path: Path | None = None
    text: str | None = None
    lines: Mapping[Key, int] = field(default_factory=dict)
    folder: Path = field(default_factory=Path)

    def where(self, *keys: object) -> Location | None:
        """The line of a key, or else of the nearest table that holds it."""
        if self.text is None:
            return None
        key = key_of(*keys)
        while key and key not in self.lines:
            key = key[:-1]
        return Location(str(self.path or "<study>"), self.lines.get(key, 0))

    def error(self, cause: str, *keys: object) -> InputError:
        """An error at the line of a key."""
        return InputError(cause, self.where(*keys))

    def mistyped(self, value: Any, wanted: str, *keys: object) -> InputError:
        """The error for a value that is not what is `wanted`."""
        name = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)[1:]
        return self.error(f"{name} has to be {wanted}, not {_shown(value)}", *keys)

    def table(self, value: Any, *keys: object) -> Mapping[str, Any]:
        """A table in which no two keys differ by case alone."""
        if not isinstance(value, Mapping):
            raise self.mistyped(value, "a table", *keys)
        seen: dict[str, str] = {}
        for key in value:
            if not isinstance(key, str):
                raise self.error(f"a name has to be text, not {_shown(key)}", *keys)
            if seen.setdefault(key.lower(), key) != key:
                cause = f"'{seen[key.lower()]}' and '{key}' are the same name, as case does not matter"
                raise self.error(cause, *keys, key)
        return value

    def check_keys(self, value: Any, allowed: Collection[str], *keys: object) -> dict[str, Any]:
        """A table with its keys in lower case, all of which are `allowed`."""
        if not isinstance(value, Mapping):
            raise self.mistyped(value, f"a table with keys from {', '.join(allowed)}", *keys)
        for key in self.table(value, *keys):
            if key.lower() not in allowed:
                place = f" in {'.'.join(map(str, keys))}" if keys else ""
                hint = suggest(key, allowed) or f"; the keys are {', '.join(allowed)}"
                raise self.error(f"unknown key '{key}'{place}{hint}", *keys, key)
        return {key.lower(): item for key, item in value.items()}

    def entries(self, value: Any, *keys: object, leaves: bool = False) -> dict[str, Any]:
        """A table by dotted name: TOML reads `fet.idss = {...}` as a table `idss` inside a table `fet`.

        An entry is a table that holds something other than tables; with `leaves`, anything but a table.
        """
        found: dict[str, Any] = {}
        for name, item in self.table(value, *keys).items():
            inner: dict[str, Any] = {name: item}
            parts = item.values() if isinstance(item, Mapping) else ()
            if parts and (leaves or all(isinstance(part, Mapping) for part in parts)):
                nested = self.entries(item, *keys, name, leaves=leaves)
                inner = {f"{name}.{rest}": part for rest, part in nested.items()}
            for twice in inner.keys() & found.keys():
                raise self.error(f"'{twice}' is given twice", *keys, twice)
            found |= inner
        return dict(self.table(found, *keys))

    def string(self, value: Any, *keys: object) -> str:
        """Text that is not blank, without the spaces around it."""
        if not isinstance(value, str) or not value.strip():
            raise self.mistyped(value, "text in quotes", *keys)
        return value.strip()

    def number(self, value: Any, *keys: object, finite: bool = True) -> float:
        """A number, or text with a SPICE suffix or a unit."""
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise self.mistyped(value, "a number", *keys)
        if not finite and isinstance(value, float) and not math.isfinite(value):
            return value
        return parse_number(value if isinstance(value, str | int) else float(value), self.where(*keys))

    def integer(self, value: Any, *keys: object, least: int = 1) -> int:
        """A whole number, from `least` on."""
        number = self.number(value, *keys)
        if number != int(number) or not least <= number < 2**31:
            raise self.mistyped(value, f"a whole number, at least {least}", *keys)
        return int(number)

    def file(self, value: Any, *keys: object) -> Path:
        """An existing file, by its path from the study's folder; backslashes separate folders too."""
        name = os.fspath(value) if isinstance(value, os.PathLike) else self.string(value, *keys)
        path = self.folder / name
        return path if os.path.isdir(path) else find_file(name, self.folder, self.where(*keys))


def read_toml(text: str, path: str | os.PathLike[str] | None = None) -> tuple[dict[str, Any], Source]:
    """A study's tables, and the source that locates their keys."""
    file, text = str(path or "<study>"), plain_lines(text)
    try:
        tables = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text, file) from None
    except RecursionError:
        raise InputError("its tables or lists are nested too deeply", Location(file)) from None
    except ValueError as error:  # an integer of thousands of digits
        raise InputError(f"not valid TOML: {error}", Location(file)) from None
    path = None if path is None else Path(path)
    return tables, Source(path, text, key_lines(text), Path() if path is None else path.parent)
