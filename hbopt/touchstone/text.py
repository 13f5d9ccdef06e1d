"""The text of a Touchstone file: checked line by line, and restated in the one form that scikit-rf is given.

scikit-rf names no line in its errors, and reads some damaged files as if they were whole.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from hbopt.errors import InputError, Location, warn
from hbopt.units import engineering

MAX_PORTS = 200

_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
# What a field solver says in comments about references that change with frequency.
_IMPEDANCES = re.compile(r"!\s*+(port impedance)?([-+.\d][-+.\de\s]*+)?", re.IGNORECASE)
_WAVES = re.compile(r"S-parameter uses the (power|pseudo|traveling) definition")


@dataclass
class Sheet:
    """The options and numbers of a Touchstone file. A row is a frequency and all its numbers."""

    ports: int = 0
    version: int = 1
    unit: str = "ghz"
    kind: str = "s"
    form: str = "ma"
    references: list[float] = field(default_factory=lambda: [50.0])
    resistance: float = 50.0
    matrix: str = "full"
    order: str = "21_12"
    rows: list[list[float]] = field(default_factory=list)
    noise: list[list[float]] = field(default_factory=list)
    impedances: list[list[float]] = field(default_factory=list)  # real and imaginary parts, by frequency
    comments: list[str] = field(default_factory=list)

    @property
    def hertz(self) -> float:
        """The unit of the frequencies."""
        return _HERTZ[self.unit]

    @property
    def width(self) -> int:
        """The length of a row."""
        return 1 + (2 * self.ports**2 if self.matrix == "full" else self.ports * (self.ports + 1))

    def text(self) -> str:
        """As Touchstone 2 without the noise, labelled S whatever the kind, so that it is not converted."""
        references = self.references * (self.ports // len(self.references))
        lines = [
            "[Version] 2.0",
            *self.comments,
            *(f"! Port Impedance {' '.join(map(repr, row))}" for row in self.impedances),
            f"# {self.unit} s {self.form} r 50",
            f"[Number of Ports] {self.ports}",
            f"[Two-Port Data Order] {self.order if self.matrix == 'full' else '12_21'}",
            f"[Reference] {' '.join(map(repr, references))}",
            f"[Matrix Format] {self.matrix}",
            "[Network Data]",
            *(" ".join(map(repr, row)) for row in self.rows),
        ]
        return "\n".join(lines)


def read_sheet(text: str, file: str) -> Sheet:
    """The checked contents of a file."""
    reader = _SheetReader(file)
    number = 0
    try:
        for number, line in enumerate(text.split("\n"), 1):
            reader.take(line.strip(), number)
        number = reader.row_line if reader.partial else 0
        reader.finish()
    except InputError as error:
        raise InputError(error.cause, Location(file, number)) from None
    _drop_repeats(reader.sheet, file)
    return reader.sheet


def _drop_repeats(sheet: Sheet, file: str) -> None:
    """Keep the first of the rows at one frequency: a segmented sweep repeats the point at each edge."""
    for rows, beside in ((sheet.rows, sheet.impedances), (sheet.noise, [])):
        repeats = [k for k in range(1, len(rows)) if rows[k][0] == rows[k - 1][0]]
        if other := [rows[k][0] for k in repeats if rows[k] != rows[k - 1]]:
            at = engineering(other[0] * sheet.hertz, "Hz")
            warn(
                f"{len(other)} of its rows repeat a frequency with other values, as at {at}; the first counts",
                Location(file),
            )
        dropped = set(repeats)
        for table in (rows, beside):
            table[:] = [row for k, row in enumerate(table) if k not in dropped]


class _SheetReader:
    def __init__(self, file: str) -> None:
        suffix = re.search(r"\.[syzgh]([0-9]{1,6})p$", file, re.IGNORECASE)
        self.sheet = Sheet(ports=int(suffix[1]) if suffix else 0)
        self.part = "data"
        self.has_options = self.in_impedances = False
        self.promised: dict[str, int] = {}
        self.partial: list[float] = []
        self.row_line = 0

    def take(self, line: str, number: int) -> None:
        if line.startswith("!"):
            self.comment(line)
            return
        self.in_impedances = False
        line = line.partition("!")[0].strip().lower()
        if not line or self.part == "end":
            return
        if keyword := _KEYWORD.match(line):
            self.keyword(" ".join(keyword[1].split()), keyword[2].strip())
        elif self.part == "information":
            return
        elif line[0] == "#":
            if not self.has_options:
                self.options(line[1:].split())
        elif self.part == "reference":
            self.references(line)
        else:
            self.data(_numbers(line), number)

    def comment(self, line: str) -> None:
        if waves := _WAVES.search(line):
            self.sheet.comments = [f"! {waves[0]}"]
        match = _IMPEDANCES.fullmatch(re.sub(r"(?i)(?<=port impedance)\s+", "", line))
        self.in_impedances = bool(match and match[2] and (match[1] or self.in_impedances))
        if match and self.in_impedances:
            self.sheet.impedances += [[]] if match[1] else []
            self.sheet.impedances[-1] += _numbers(match[2])

    def options(self, words: list[str]) -> None:
        sheet, self.has_options = self.sheet, True
        while words:
            word = words.pop(0)
            if word in _HERTZ:
                sheet.unit = word
            elif word in ("s", "y", "z", "h", "g"):
                sheet.kind = word
            elif word in ("ma", "db", "ri"):
                sheet.form = word
            elif word == "r":
                count = next((k for k, value in enumerate(words) if value[0].isalpha()), len(words))
                sheet.references = _numbers(" ".join(words[:count])) or [50.0]
                sheet.resistance, words = sheet.references[0], words[count:]
            elif word not in ("ohm", "ohms"):
                raise InputError(f"'{word[:40]}' does not belong in an option line, such as # GHz S MA R 50")

    def keyword(self, name: str, rest: str) -> None:
        sheet = self.sheet
        if self.part == "information" and name != "end information":
            return
        if self.part == "reference":
            raise InputError(f"[Reference] has {len(sheet.references)} values for {sheet.ports} ports")
        parts = {"network data": "data", "noise data": "noise", "begin information": "information"}
        parts |= {"end information": "data", "end": "end"}
        if name in parts:
            self.part = parts[name]
        elif sheet.rows or self.partial:
            raise InputError(f"[{name[:40]}] must come before the data")
        elif name == "version" and rest[:1] in ("1", "2"):
            sheet.version = int(rest[0])
        elif name in ("number of ports", "number of frequencies", "number of noise frequencies"):
            if not re.fullmatch(r"[0-9]{1,9}", rest):
                raise InputError(f"[{name}] needs a whole number")
            self.promised[name] = int(rest)
            sheet.ports = self.promised.get("number of ports", sheet.ports)
        elif name == "two-port data order" and rest in ("12_21", "21_12"):
            sheet.order = rest
        elif name == "matrix format" and rest in ("full", "lower", "upper"):
            sheet.matrix = rest
        elif name == "reference":
            sheet.references = []
            self.references(rest)
        else:
            raise InputError(f"[{name[:40]}] {rest[:40]} is not supported")

    def references(self, line: str) -> None:
        self.sheet.references += _numbers(line)
        self.part = "reference" if len(self.sheet.references) < self.sheet.ports else "data"

    def data(self, numbers: list[float], line: int) -> None:
        sheet = self.sheet
        if not 1 <= sheet.ports <= MAX_PORTS:
            if sheet.ports:
                raise InputError(f"the file has more than the limit of {MAX_PORTS} ports")
            raise InputError(
                "the number of ports is unknown: the file's name must end in .s1p, .s2p and so on"
            )
        if not self.has_options:
            raise InputError("an option line, such as # GHz S MA R 50, must come before the data")
        falls = not self.partial and bool(sheet.rows) and numbers[0] <= sheet.rows[-1][0]
        if falls and sheet.version == 1 and sheet.ports == 2 and len(numbers) == 5:
            self.part = "noise"
        if self.part == "noise":
            if len(numbers) != 5 or sheet.ports != 2:
                raise InputError("a two-port's noise line has 5 numbers; is the file cut short?")
            if not 0 <= numbers[1] < 1000 or not abs(numbers[2]) < 1 or numbers[4] < 0:
                raise InputError(
                    "noise parameters need a figure from 0 dB, a reflection below 1 and Rn from 0"
                )
            _append(sheet.noise, numbers)
            return
        # A line that starts a row has the frequency and pairs; one that goes on with it has only pairs.
        whole_line = sheet.version == 1 and sheet.ports <= 2 and len(numbers) < sheet.width
        misplaced = sheet.version == 1 and len(numbers) % 2 == bool(self.partial)
        if len(self.partial) + len(numbers) > sheet.width or (misplaced and self.partial):
            count = (
                len(self.partial) + len(numbers) if len(numbers) % 2 == 0 else len(self.partial or numbers)
            )
            raise InputError(self.misfit(count, self.row_line if self.partial else line))
        if misplaced and not whole_line:
            raise InputError(self.misfit(len(numbers), line))
        self.row_line = self.row_line if self.partial else line
        self.partial += numbers
        if len(self.partial) == sheet.width:
            _append(sheet.rows, self.partial)
            self.partial = []

    def misfit(self, count: int, line: int) -> str:
        return (
            f"the row that starts on line {line} has {count} numbers, but a {self.sheet.ports}-port has "
            f"{self.sheet.width} at each frequency: is the file cut short, or its number of ports wrong?"
        )

    def finish(self) -> None:
        sheet = self.sheet
        if self.partial:
            raise InputError(self.misfit(len(self.partial), self.row_line))
        if not sheet.rows:
            raise InputError("the file has no data")
        for name, rows in (("frequencies", sheet.rows), ("noise frequencies", sheet.noise)):
            if (count := self.promised.get(f"number of {name}", len(rows))) != len(rows):
                raise InputError(f"the file promises {count} {name} and has {len(rows)}: is it cut short?")
        if len(sheet.references) not in (1, sheet.ports) or min(*sheet.references, sheet.resistance) <= 0:
            raise InputError(
                "the reference resistance must be positive, and one for all ports or one for each"
            )
        sizes = {len(row) for row in sheet.impedances}
        whole = sizes in ({2 * sheet.ports}, {2 * sheet.ports**2}) and len(sheet.impedances) == len(
            sheet.rows
        )
        if sizes and not whole:
            raise InputError("the 'Port Impedance' comments must give every port's at every frequency")
        if sheet.kind in "hg" and sheet.ports != 2:
            raise InputError(f"{sheet.kind.upper()} parameters are for two-ports only")


def _append(rows: list[list[float]], row: list[float]) -> None:
    if row[0] < 0:
        raise InputError("a frequency cannot be negative")
    if rows and row[0] < rows[-1][0]:
        raise InputError(f"the frequencies must rise, but {row[0]:g} follows {rows[-1][0]:g}")
    rows.append(row)


def _numbers(line: str) -> list[float]:
    """Commas are decimal marks where spaces part the numbers; otherwise they part the numbers."""
    if "," in line:
        decimal = "." not in line and not re.search(r"\s,|,\s|,[-+]|,\w*,|,$", line)
        line = line.replace(",", "." if decimal else " ")
    numbers = []
    for word in line.replace("−", "-").replace(";", " ").split():
        try:
            number = float(word.replace("_", "?"))
        except ValueError:
            raise InputError(f"'{word[:40]}' is not a number; a comment begins with !") from None
        if not math.isfinite(number):
            raise InputError(
                f"the data hold {'NaN' if math.isnan(number) else 'an infinite value'}: '{word[:40]}'"
            )
        numbers.append(number)
    if line and not numbers:
        raise InputError("this line has no numbers")
    return numbers
