"""The Verilog-A preprocessor: from files to one list of tokens, with macros and includes expanded."""

from __future__ import annotations

import hashlib
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

from hbopt.devices.veriloga.standard import HEADERS
from hbopt.devices.veriloga.syntax import LINES, locate
from hbopt.errors import InputError, Location, suggest
from hbopt.files import find_file, read_text

MAX_TOKENS = 3_000_000  # that are read or come out of macros; the largest public model has a sixth of this
MAX_DEPTH = 50  # of macros and includes within each other
MAX_INCLUDES = 500

Token: TypeAlias = tuple[str, int]  # its text, and its place

_TOKEN = re.compile(
    r"""[ \t\f\v\xa0]*+(?:
      (?P<skipped>//[^\n]*\\[^\S\n]*\n | //[^\n]* | /\*.*?\*/ | \\[^\S\n]*\n)
    | (?P<token>[A-Za-z_$][\w$]*+ | `define[^\S\n]+\w+\(? | `\w+ | "(?:[^"\\\n]|\\.)*+"
        | (?:\d[\d_]*+(?:\.[\d_]*+)?|\.\d++)(?:[eE][+-]?\d++)?\w*+ | \\\S+
        | <\+ | \(\* | \*\) | \*\* | /\* | [<>=!]= | && | \|\| | << | >> | \n | \S)
    | $)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_LEAVE = ""  # marks the end of a macro's or a file's tokens
_PREDEFINED = ("__VAMS_ENABLE__", "__VAMS_COMPACT_MODELING__", "__HBOPT__")
_WITHOUT_EFFECT = ("`resetall", "`timescale", "`default_transition", "`celldefine", "`endcelldefine")


class _Macro(NamedTuple):
    arguments: list[str] | None
    body: list[str]


def find_source(name: str, folder: Path, where: Location | None = None) -> tuple[str, str]:
    """The path and the text of an included file. A standard header needs no file."""
    try:
        path = find_file(name, folder, where)
    except InputError:
        if name in HEADERS:
            return name, HEADERS[name]
        raise
    return str(path), read_text(path)


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode("utf-8", "replace")).hexdigest()


class Preprocessor:
    """The `tokens` of a file. `includes` has the name, folder and digest of each file that it read besides."""

    def __init__(self, path: str, text: str) -> None:
        self.files: list[str] = []
        self.includes: list[tuple[str, str, str]] = []
        self.tokens: list[Token] = []
        self._macros = {name: _Macro(None, ["1"]) for name in _PREDEFINED}
        self._pending: list[Token] = []  # the next one is last
        self._conditions: list[int] = []  # the places of the open `ifdef
        self._depth = self._count = 0
        self._enter(self._split(path, text), 1)
        while self._pending:
            token = self._pending.pop()
            if token[0] == _LEAVE:
                self._depth -= 1
            elif token[0][0] == "`":
                self._directive(*token)
            elif token[0] != "\n":
                self.tokens.append(token)
        if self._conditions:
            raise self._error("this `ifdef has no `endif", self._conditions[-1])

    def _error(self, cause: str, place: int) -> InputError:
        return InputError(cause, locate(self.files, place))

    def _split(self, path: str, text: str) -> list[Token]:
        place = len(self.files) * LINES + 1
        self.files.append(path)
        tokens = []
        for match in _TOKEN.finditer(text):
            if word := match["token"]:
                if word == "/*":
                    raise self._error("this comment has no end", place)
                tokens.append((word, place))
                place += word.count("\n")
                if len(tokens) > MAX_TOKENS:
                    break
            elif match["skipped"]:
                place += match["skipped"].count("\n")
        return [*tokens, ("\n", place)]

    def _enter(self, tokens: list[Token], place: int) -> None:
        self._depth += 1
        self._count += len(tokens) + 1
        if self._depth > MAX_DEPTH:
            cause = (
                f"macros and includes are nested deeper than the limit of {MAX_DEPTH}: does one use itself?"
            )
            raise self._error(cause, place)
        if self._count > MAX_TOKENS:
            raise self._error(f"the model expands to more than the limit of {MAX_TOKENS:,} tokens", place)
        self._pending.append((_LEAVE, place))
        self._pending.extend(reversed(tokens))

    def _next(self, wanted: str, place: int) -> str:
        while self._pending:
            word = self._pending.pop()[0]
            if word != _LEAVE:
                return word
            self._depth -= 1
        raise self._error(f"the file ends where {wanted} should follow", place)

    def _line(self, place: int) -> list[str]:
        return list(iter(lambda: self._next("the end of the line", place), "\n"))

    def _directive(self, word: str, place: int) -> None:
        if word[1:] in self._macros:
            self._expand(word[1:], place)
        elif word.split()[0] == "`define":
            self._define(word, place)
        elif word == "`undef":
            self._macros.pop(self._next("a name", place), None)
        elif word == "`include":
            self._include(self._next("a file's name", place), place)
        elif word in ("`ifdef", "`ifndef"):
            self._conditions.append(place)
            if (self._next("a name", place) in self._macros) != (word == "`ifdef"):
                self._skip(to_end=False)
        elif word in ("`else", "`elsif", "`endif"):
            if not self._conditions:
                raise self._error(f"this {word} has no `ifdef", place)
            if word == "`endif":
                self._conditions.pop()
            else:
                self._skip(to_end=True)
        elif word in _WITHOUT_EFFECT:
            self._line(place)
        else:
            raise self._error(
                f"the macro {word[:60]} is not defined{suggest(word[1:60], self._macros)}", place
            )

    def _skip(self, *, to_end: bool) -> None:
        """Drop tokens up to the next alternative that holds, or up to the `endif."""
        place, nested = self._conditions[-1], 0
        while True:
            word = self._next("the `endif of this `ifdef", place)
            if word in ("`ifdef", "`ifndef"):
                nested += 1
            elif nested:
                nested -= word == "`endif"
            elif word == "`endif":
                self._conditions.pop()
                return
            elif not to_end and (
                word == "`else" or (word == "`elsif" and self._next("a name", place) in self._macros)
            ):
                return

    def _define(self, word: str, place: int) -> None:
        name, body = word.removeprefix("`define").strip(), self._line(place)
        if not name:
            raise self._error("`define needs a name", place)
        arguments = None
        if name.endswith("("):
            if ")" not in body:
                raise self._error("the macro's arguments have no closing ')'", place)
            end = body.index(")")
            arguments, body = [word for word in body[:end] if word != ","], body[end + 1 :]
        self._macros[name.rstrip("(")] = _Macro(arguments, body)

    def _include(self, word: str, place: int) -> None:
        if len(word) < 3 or word[0] != '"':
            raise self._error("`include needs a file's name in double quotes", place)
        if len(self.includes) >= MAX_INCLUDES:
            raise self._error(f"there are more than the limit of {MAX_INCLUDES} includes", place)
        where = locate(self.files, place)
        folder = Path(where.file).parent
        path, text = find_source(word[1:-1], folder, where)
        self.includes.append((word[1:-1], str(folder), text_digest(text)))
        self._enter(self._split(path, text), place)

    def _expand(self, name: str, place: int) -> None:
        """What comes out of a macro has the place of its use."""
        names, body = self._macros[name]
        if names is not None:
            values = self._arguments(name, len(names), place)
            if len(values) != len(names) and (names or values != [[]]):
                raise self._error(f"the macro `{name} takes {len(names)} arguments, not {len(values)}", place)
            given = dict(zip(names, values, strict=False))
            if sum(len(given.get(word, "")) for word in body) > MAX_TOKENS:
                raise self._error(f"the model expands to more than the limit of {MAX_TOKENS:,} tokens", place)
            body = [part for word in body for part in given.get(word, (word,))]
        self._enter([(word, place) for word in body], place)

    def _arguments(self, name: str, count: int, place: int) -> list[list[str]]:
        """The last argument takes any that are over, as models' macros for printing expect."""
        wanted = f"the arguments of `{name}"
        while (word := self._next(wanted, place)) == "\n":
            pass
        if word != "(":
            raise self._error(f"the macro `{name} needs its arguments in parentheses", place)
        values: list[list[str]] = [[]]
        nested = 0
        while (word := self._next(wanted, place)) != ")" or nested:
            nested += (word in ("(", "[", "{", "(*")) - (word in (")", "]", "}", "*)"))
            if word == "," and not nested and len(values) < count:
                values.append([])
            elif word != "\n":
                values[-1].append(word)
        return values
