"""The line of every key and array item in a TOML text, which `tomllib` does not report."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from typing import TypeAlias

Key: TypeAlias = tuple[str, ...]

_TOKEN = re.compile(
    r"""
    \#[^\n]*
  | \"\"\"(?:\\.|[^\\])*?\"{3,5} | '''.*?'{3,5}
  | "(?:\\.|[^"\\])*" | '[^']*'
  | [\[\]{},=\n]
  | [^\s\[\]{},=\#"']+
    """,
    re.VERBOSE | re.DOTALL,
)


def key_of(*parts: object) -> Key:
    """The form in which keys are compared: lower case, split at every dot, quoted or not."""
    return tuple(piece for part in parts for piece in str(part).lower().split(".") if piece)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        yield match[0], line
        line += match[0].count("\n")


def comments(text: str) -> dict[int, str]:
    """The comment on each line that has one."""
    return {line: token for token, line in _tokens(text) if token.startswith("#")}


def key_lines(text: str) -> dict[Key, int]:
    """Map each key of a valid TOML text, and each prefix of it, to its first line. Items go by index."""
    lines: dict[Key, int] = {}
    prefixes: dict[Key, int] = {}
    repeats: Counter[Key] = Counter()  # of each [[table]]
    table: Key = ()
    key: Key = ()
    nest: list[tuple[Key, int | None]] = []  # open arrays with their next index, and inline tables
    words: list[str] = []
    in_value, brackets = False, 0

    def note(path: Key, line: int) -> None:
        lines.setdefault(path, line)
        for end in range(1, len(path)):
            prefixes.setdefault(path[:end], line)

    for token, line in _tokens(text):
        if token.startswith("#"):
            continue
        if token == "\n":
            if not nest:
                in_value, brackets = False, 0
        elif not in_value and not nest and token in "[]":
            brackets += token == "["
            if words:
                table, words = key_of(*words), []
                if brackets == 2:
                    repeats[table] += 1
                    table = key_of(*table, repeats[table] - 1)
                note(table, line)
        elif token in "]}":
            nest.pop()
            in_value = True
        elif token == ",":
            path, index = nest[-1]
            nest[-1] = (path, None if index is None else index + 1)
            in_value = index is not None
        elif token == "=":
            key, words, in_value = (nest[-1][0] if nest else table) + key_of(*words), [], True
            note(key, line)
        elif not in_value:
            words.append(token.strip("\"'"))
        else:
            if nest and nest[-1][1] is not None:
                key = key_of(*nest[-1][0], nest[-1][1])
                note(key, line)
            if token in "[{":
                nest.append((key, 0 if token == "[" else None))
                in_value = token == "["
    return prefixes | lines
