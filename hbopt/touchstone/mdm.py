"""IC-CAP's measured-data (MDM) files: blocks of swept columns, each block at fixed values of the other inputs."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from hbopt.errors import InputError, Location, suggest
from hbopt.files import PathLike, read_text
from hbopt.touchstone.data import SData
from hbopt.units import parse_number

_PART = re.compile(r"([RI]):(\w+)\((\d+),(\d+)\)", re.IGNORECASE)
_VALUE = re.compile(r'temp\s+"?\s*([-+]?\d+\.?\d*)\s*"?', re.IGNORECASE)
_Z0 = 50.0  # ohms; the format does not state it


@dataclass(frozen=True, eq=False)
class MdmBlock:
    """One `BEGIN_DB` block. Names are lower case, and `columns` keeps the file's order, the swept input first.

    `fixed` has the inputs that are constant in the block, and `temp` in Celsius if the header states it.
    `matrices` has complex outputs such as S-parameters, as `[point, i, j]`.
    """

    fixed: dict[str, float]
    columns: dict[str, NDArray[np.float64]]
    matrices: dict[str, NDArray[np.complex128]]
    where: Location

    def network(self, matrix: str | None = None) -> SData:
        """A matrix as S-parameters against 50 ohms: the one named, else "S", else the only one."""
        name = matrix.lower() if matrix else next(iter(self.matrices)) if len(self.matrices) == 1 else "s"
        if name not in self.matrices:
            hint = suggest(name, self.matrices) or f"; it has {', '.join(self.matrices) or 'none'}"
            raise InputError(f"this block has no matrix '{name}'{hint}", self.where)
        if not matrix and not name.startswith("s"):
            raise InputError(
                f"'{name}' may not be S-parameters; if it is, say matrix = \"{name}\"", self.where
            )
        swept, f = next(iter(self.columns.items()))
        if not swept.startswith("f"):
            raise InputError(
                f"these S-parameters are swept over '{swept}', and not over frequency", self.where
            )
        if f[0] < 0 or np.any(np.diff(f) <= 0):
            raise InputError("the frequencies of this block must rise from zero or more", self.where)
        s = self.matrices[name]
        return SData(f, s, np.full(s.shape[1], _Z0), path=Path(self.where.file))


def is_mdm(source: object) -> bool:
    """Whether this is the path of an MDM file."""
    return isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".mdm"


def read_mdm(path: PathLike) -> list[MdmBlock]:
    """The blocks of an MDM file, in its order."""
    file, blocks = os.fspath(path), list[MdmBlock]()
    common: dict[str, float] = {}
    lines: list[tuple[Location, str]] | None = None
    for number, raw in enumerate(read_text(path).split("\n"), 1):
        where, line = Location(file, number), raw.partition("!")[0].strip()
        if line.upper() == "BEGIN_DB":
            if lines is not None:
                raise InputError("the block before this one has no END_DB", where)
            lines = [(where, line)]
        elif line.upper() == "END_DB":
            if lines is None:
                raise InputError("END_DB without BEGIN_DB", where)
            blocks.append(_block(lines, common))
            lines = None
        elif lines is not None and line:
            lines.append((where, line))
        elif match := _VALUE.fullmatch(line):
            common["temp"] = float(match[1])
    if lines is not None:
        raise InputError("this block has no END_DB: the file is cut off", lines[0][0])
    if not blocks:
        raise InputError("this is not an MDM file: it has no BEGIN_DB", Location(file))
    return blocks


def _block(lines: list[tuple[Location, str]], common: dict[str, float]) -> MdmBlock:
    start, fixed = lines[0][0], dict(common)
    headings: list[str] = []
    rows: list[list[float]] = []
    for where, line in lines[1:]:
        words = line.split()
        if words[0].upper() in ("ICCAP_VAR", "USER_VAR"):
            if len(words) != 3:
                raise InputError(f"{words[0]} takes a name and a number", where)
            fixed[words[1].lower()] = _number(words[2], where)
        elif line.startswith("#") and not rows:
            headings = re.sub(r",\s+", ",", line[1:]).lower().split()
            if len(set(headings)) < len(headings):
                raise InputError("two columns have the same heading", where)
        elif not headings:
            raise InputError("data must follow a line of headings that starts with #", where)
        elif len(words) != len(headings):
            raise InputError(f"this row has {len(words)} values for {len(headings)} columns", where)
        else:
            rows.append([_number(word, where) for word in words])
    if not rows:
        raise InputError("this block has no data", start)
    columns = dict(zip(headings, np.array(rows).T, strict=True))
    parts = {heading: match for heading in headings if (match := _PART.fullmatch(heading))}
    if headings[0] in parts:
        raise InputError("the first column must be the swept input", start)
    matrices = {}
    for name in dict.fromkeys(match[2] for match in parts.values()):
        size = max(int(match[k]) for match in parts.values() if match[2] == name for k in (3, 4))
        wanted = (
            f"{p}:{name}({i},{j})" for i in range(1, size + 1) for j in range(1, size + 1) for p in "ri"
        )
        numbers = []
        for heading in wanted:
            if heading not in columns:
                raise InputError(f"the matrix '{name}' lacks the column {heading.upper()}", start)
            numbers.append(columns[heading])
        if not numbers:
            raise InputError(f"the ports of the matrix '{name}' must be numbered from 1", start)
        matrices[name] = np.transpose(numbers).reshape(len(rows), size, size, 2) @ np.array([1, 1j])
    return MdmBlock(fixed, {name: own for name, own in columns.items() if name not in parts}, matrices, start)


def _number(word: str, where: Location) -> float:
    try:
        number = float(word)
    except ValueError:
        number = parse_number(word, where)
    if not math.isfinite(number):
        raise InputError(f"'{word}' is not a finite number", where)
    return number
