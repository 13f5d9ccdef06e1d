"""The SPICE lexer: a file's text as statements, without comments and with continuation lines joined.

It serves hbopt's own reader and the decks that go to ngspice, so both see the same circuit. As in ngspice,
a `$` begins a comment if it starts a line or follows a space or a comma, and is a letter anywhere else.
There are two exceptions: PSpice's node names `$G_...`, `$N_...` and `$D_...`, and an environment variable
at the start of a file's name, as in `.lib $PDK/models.lib tt`.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from hbopt.errors import InputError, Location

COMMAND_COMMENT = "*#"  # ngspice runs the rest of such a comment as a command

# What holds no comment (quoted text, a path's variable), or else in group 1 the start of one.
_COMMENT = re.compile(
    r'"[^"]*+"|^\.(?:inc|lib|hdl)\w*+\s++\$(?=[\w{])|(;|(?<!\S)//|(?<![^\s,])\$(?![gnd]_))', re.IGNORECASE
)
_KEYWORD = re.compile(r"\.?[^\s,;()=\"']*")
_NOT_A_LINE_END = re.compile(r"[^\n]")
_MINUS = str.maketrans("−–", "--")


class Statement(NamedTuple):
    """A line of a netlist with its continuation lines."""

    keyword: str  # the first word, in lower case
    line: int  # the number of its first line
    pieces: list[tuple[int, str]]  # of each line, the offset in the file and the text, without its `+`
    command: bool  # it stands between `.control` and `.endc`, where `$` reads a variable

    @property
    def start(self) -> int:
        """Its offset in the file."""
        return self.pieces[0][0]

    def joined(self) -> str:
        """Its text on one line."""
        return " ".join(piece for _, piece in self.pieces)

    def in_place(self, source: str) -> str:
        """Its part of the file's text `source`, with comments and `+` signs blanked, so that offsets hold."""
        parts, end = [], self.start
        for start, piece in self.pieces:
            gap = source[end:start]
            parts += ["\n " if gap == "\n+" else gap and _NOT_A_LINE_END.sub(" ", gap), piece]
            end = start + len(piece)
        return "".join(parts)


def statements(text: str, file: str, *, titled: bool) -> Iterator[Statement]:
    """The statements of a file. With `titled`, its first line is none. `file` is for messages."""
    pending: Statement | None = None
    offset, carried, control = 0, False, False
    for number, line in enumerate(text.split("\n"), 1):
        start, offset = offset, offset + len(line) + 1
        body = line.lstrip()
        if not body or (titled and number == 1):
            continue
        start += len(line) - len(body)
        if body[0] in "*#":
            if body.startswith(COMMAND_COMMENT):
                yield Statement(COMMAND_COMMENT, number, [(start, body.rstrip())], control)
            continue
        if not control and (";" in body or "$" in body or "//" in body):
            body = body[: next((match.start() for match in _COMMENT.finditer(body) if match[1]), None)]
        body = body.rstrip() if body.isascii() else body.rstrip().translate(_MINUS)
        if not body:
            continue
        marked = body[0] == "+"
        continues, carried = carried or marked, body.endswith("\\\\")
        body = body[:-2] if carried else body
        if not continues:
            if pending:
                yield pending
            keyword = _KEYWORD.match(body)[0].lower()  # type: ignore[index]
            control = control and keyword != ".endc"
            pending = Statement(keyword, number, [(start, body)], control)
            control = control or keyword == ".control"
        elif pending:
            pending.pieces.append((start + marked, body[marked:]))
        else:
            cause = "this '+' line continues nothing; the first line is the title"
            raise InputError(cause, Location(file, number))
    if pending:
        yield pending
