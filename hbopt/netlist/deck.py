"""A netlist's deck: the cards of its main file, with those that `.include` and `.lib` bring in."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from hbopt.errors import InputError, Location, suggest, warn
from hbopt.files import MAX_FILE_BYTES, find_file, read_text
from hbopt.netlist.lexer import COMMAND_COMMENT, statements
from hbopt.netlist.scan import Card

MAX_INCLUDE_DEPTH = 30
MAX_INCLUDES = 2_000
MAX_NOTES = 20
MAX_LINES = 1_000_000
MAX_CARD_LENGTH = 1_000_000

LIBRARY = Path(__file__).parent.parent / "library"
_SHIPPED = "hbopt:"

_VARIABLE = re.compile(r"\$(?:([A-Za-z_]\w*)|\{(\w+)\})")
_ALTERS = re.compile(r"alter|(?:set|options?)\s.*\b(?:temp|tnom|scale|gmin)\s*=", re.IGNORECASE)
_ARGUMENT = re.compile(r'"([^"]*)"|\'([^\']*)\'|(\S+)')
_LTSPICE_PARTS = re.compile(r"(?:^|[\\/])standard\.(?:dio|bjt|jft|mos)$", re.IGNORECASE)
_ELEMENT = re.compile(r"[rlcvi]\w*\s+\w+\s+\w+\s+((dc|ac)\s+|sine?\s*\()?[-+.]?[0-9{].*", re.IGNORECASE)


@dataclass
class TextLayout:
    """The offsets of values and cards in the main file, by which it can be written again with other values."""

    end: int = 0  # where new cards go
    values: dict[str, tuple[int, int]] = field(default_factory=dict)  # by canonical name
    tails: dict[str, int] = field(default_factory=dict)  # where an element, model or instance takes more
    cards: dict[tuple[str, str], list[Card]] = field(default_factory=dict)  # by field of `Netlist`, and name
    files: list[tuple[int, int, Path]] = field(default_factory=list)  # those named by a relative path


@dataclass
class Notes:
    """The reader's messages to the user: warnings, and a list of what was skipped."""

    warnings: dict[str, Location | None] = field(default_factory=dict)
    skipped: dict[str, None] = field(default_factory=dict)

    def warn(self, message: str, where: Location | None) -> None:
        """Keep a warning, once however often its subcircuit is used."""
        self.warnings.setdefault(message, where)

    def skip(self, what: str) -> None:
        """Keep the name of something that cannot change a result."""
        self.skipped[what[:40]] = None

    def issue_warnings(self) -> None:
        """Pass on the warnings that were kept."""
        for message, where in list(self.warnings.items())[:MAX_NOTES]:
            warn(message, where)


class Deck:
    """The title and cards of a netlist, with those of the files it includes."""

    def __init__(self, text: str, name: str, folder: Path) -> None:
        self.layout = TextLayout(end=len(text))
        self.notes = Notes()
        self.folder = folder
        self.cards: list[Card] = []
        self._open: list[tuple[str, str]] = []
        self._libraries: set[tuple[str, str]] = set()
        self._files: dict[str, list[Card]] = {}
        self._characters = self._lines = self._includes = self._visits = 0
        first = text.partition("\n")[0].strip()
        titled = not re.match(r"\.[a-z]", first, re.IGNORECASE)
        self.title = first.lstrip("* \t") if titled else ""
        if _ELEMENT.fullmatch(first):
            cause = f"the first line is the title, so '{first[:60]}' is not part of the circuit"
            self.notes.warn(cause, Location(name, 1))
        cards = list(self._split(text, name, folder, titled=titled, included=False))
        self._files[os.path.realpath(folder / Path(name).name)] = cards
        self._gather(cards, "", Location(name))

    def _split(self, text: str, name: str, folder: Path, *, titled: bool, included: bool) -> Iterator[Card]:
        self._characters += len(text)
        self._lines += text.count("\n")
        if self._characters > MAX_FILE_BYTES or self._lines > MAX_LINES:
            limit = f"{MAX_FILE_BYTES >> 20} MB or {MAX_LINES:,} lines"
            raise InputError(
                f"the netlist, with what it includes, is over the limit of {limit}", Location(name)
            )
        control: Location | None = None
        ended = False
        for keyword, line, start, body in (_lexed if included else _lexed.__wrapped__)(text, name, titled):
            where = Location(name, line)
            if control or keyword == ".control":
                control = None if keyword == ".endc" else control or where
                self.notes.skip(".control block")
                if _ALTERS.match(body):
                    self.notes.warn(
                        f"commands in .control are not run, so this '{keyword}' changes nothing", where
                    )
                if keyword in ("osdi", "pre_osdi"):
                    body = ".osdi" + body[len(keyword) :]
                    yield Card(".osdi", body, where, start, folder, included)
            elif ended:
                self.notes.warn("what follows .end is not part of the circuit", where)
                return
            elif keyword != ".end":
                yield Card(keyword, body, where, start, folder, included)
            elif not included:
                self.layout.end, ended = text.rfind("\n", 0, start) + 1, True
        if control:
            raise InputError("this .control has no .endc", control)

    def _gather(self, cards: list[Card], section: str, asked: Location) -> None:
        """Take the cards of one section of a file; those outside any section if `section` is empty."""
        self._visits += len(cards)
        if self._visits > 5 * MAX_LINES or len(self.cards) > MAX_LINES:
            raise InputError(
                f"the included files add up to more than the limit of {MAX_LINES:,} lines", asked
            )
        headings = _headings(cards)
        if section and section not in headings.values():
            hint = suggest(section, headings.values())
            raise InputError(f"the library has no section '{section}'{hint}", asked)
        current = ""
        for card in cards:
            if card.start in headings or card.keyword == ".endl":
                current = headings.get(card.start, "")
            elif current != section:
                continue
            elif card.keyword in (".include", ".inc", ".incl", ".lib"):
                self._include(card)
            else:
                self.cards.append(card)
        if headings and not section and cards[0].included:
            sections = ", ".join(list(headings.values())[:10])
            self.notes.warn(f"no section of the library was chosen; it has {sections}", asked)

    def _include(self, card: Card) -> None:
        name, section, span = file_argument(card)
        try:
            path = self.find(name, card, span)
        except InputError:
            if not _LTSPICE_PARTS.search(name):
                raise
            self.notes.skip(f"LTspice's {name[-12:]} (not found)")
            return
        key = (os.path.realpath(path), section)
        if key in self._open:
            circle = " -> ".join(Path(file).name for file, _ in [*self._open[self._open.index(key) :], key])
            raise InputError(f"the files include each other in a circle: {circle}", card.where)
        if card.keyword == ".lib" and not section and key in self._libraries:
            return
        self._includes += 1
        if len(self._open) >= MAX_INCLUDE_DEPTH:
            raise InputError(f"includes are nested deeper than the limit of {MAX_INCLUDE_DEPTH}", card.where)
        if self._includes > MAX_INCLUDES:
            raise InputError(f"there are more than the limit of {MAX_INCLUDES:,} includes", card.where)
        if key[0] not in self._files:
            shown = name if path.is_relative_to(LIBRARY) and name.startswith(_SHIPPED) else str(path)
            cards = self._split(read_text(path), shown, path.parent, titled=False, included=True)
            self._files[key[0]] = list(cards)
        self._libraries.add(key)
        self._open.append(key)
        self._gather(self._files[key[0]], section, card.where)
        self._open.pop()

    def find(self, name: str, card: Card, span: tuple[int, int]) -> Path:
        """The file that `card` names at `span`."""
        if name.lower().startswith(_SHIPPED):
            shipped = {f"{_SHIPPED}{path.name}".lower(): path for path in LIBRARY.glob("*.lib")}
            if name.lower() not in shipped:
                raise InputError(f"hbopt ships no library '{name}'{suggest(name, shipped)}", card.where)
            return shipped[name.lower()]
        full = name if os.path.isfile(card.folder / name) else _with_variables(name, card.where)
        path = find_file(full, card.folder, card.where)
        if not card.included and not os.path.isabs(os.path.expanduser(full)):
            self.layout.files.append((card.start + span[0], card.start + span[1], path))
        return path


@functools.lru_cache(maxsize=512)
def _lexed(text: str, name: str, titled: bool) -> list[tuple[str, int, int, str]]:
    """Each statement's keyword, line, offset and text. Kept, as a PDK's files are read again for each corner."""
    found = []
    for statement in statements(text, name, titled=titled):
        if len(body := statement.in_place(text)) > MAX_CARD_LENGTH:
            cause = f"a line, with its continuations, is over the limit of {MAX_CARD_LENGTH:,} characters"
            raise InputError(cause, Location(name, statement.line))
        if statement.keyword != COMMAND_COMMENT:
            found.append((statement.keyword, statement.line, statement.start, body))
    return found


def _with_variables(name: str, where: Location) -> str:
    """A file's name, with each `$NAME` or `${NAME}` replaced by that environment variable."""

    def value(match: re.Match[str]) -> str:
        if not (found := os.environ.get(variable := match[1] or match[2])):
            raise InputError(
                f"the environment variable {variable} is not set, so '{name}' cannot be found", where
            )
        return found

    return _VARIABLE.sub(value, name)


def _headings(cards: list[Card]) -> dict[int, str]:
    """The name of each section by its card's offset: a `.lib` with one word that an `.endl` closes."""
    headings = {}
    candidates: list[Card] = []
    for card in cards:
        if card.keyword == ".lib" and len(card.text.split()) == 2:
            candidates.append(card)
        elif card.keyword == ".endl":
            if not candidates:
                raise InputError("this .endl closes no .lib section", card.where)
            heading = next((c for c in reversed(candidates) if "." not in c.text[1:]), candidates[-1])
            headings[heading.start] = heading.text.split()[1].strip("\"'").lower()
            candidates = []
    return headings


def file_argument(card: Card) -> tuple[str, str, tuple[int, int]]:
    """The file's name, the section, and the place of the name. Names with spaces may lack their quotes."""
    words = list(_ARGUMENT.finditer(card.text, len(card.keyword)))
    if not words:
        raise InputError(f"{card.keyword} needs the name of a file", card.where)
    section = ""
    if card.keyword == ".lib" and len(words) > 1 and not re.search(r"[./\\]", words[-1][0]):
        section = words.pop()[0].strip("\"'").lower()
    start, end = words[0].start(), words[-1].end()
    name = words[0][words[0].lastindex or 0] if len(words) == 1 else card.text[start:end]
    return name, section, (start, end)
