"""The `[specs]` table, and the CSV files that it names."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.errors import InputError, Location, suggest
from hbopt.files import read_table
from hbopt.models.base import Array
from hbopt.study.file import Source, is_list
from hbopt.study.specs import Numbers, Spec
from hbopt.units import parse_number

VECTORS = ("min", "max", "target", "tolerance", "weight")
_KEYS = (*VECTORS, "goal", "priority", "band", "at", "join", "file")
_BRITISH = {"minimise": "minimize", "maximise": "maximize"}

# A heading is a name, and perhaps a unit: "Frequency (GHz)", "target [dB]", "f/MHz", "freq_khz".
_HEADING = re.compile(
    r"(.*?)\s*(?:[(\[/]\s*(.*?)\s*[)\]]?|[ _,](?:in )?([kmgt]?hz|dbm?|deg))?", re.IGNORECASE
)
FREQUENCY_HEADINGS = ("at", "f", "freq", "frequency")
REMARK_HEADINGS = ("comment", "comments", "note", "notes", "remark", "remarks")
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
_PREFIXED = re.compile(r"([fpnuµμmk])(?:s|V|A|W|F|H|[oO]hms?|Ω)")


def _numbers(source: Source, value: Any, *keys: object) -> Numbers:
    if not is_list(value):
        return source.number(value, *keys, finite=False) if value == value else source.number(value, *keys)
    if not len(value):
        raise source.error(f"the list '{keys[-1]}' is empty", *keys)
    return np.array([source.number(item, *keys, i, finite=False) for i, item in enumerate(value)])


def split_heading(heading: str) -> tuple[str, float]:
    """A column's name, and the factor that takes its unit to a base unit."""
    match = _HEADING.fullmatch(" ".join(heading.split()))
    assert match
    unit = match[2] or match[3] or ""
    prefixed = _PREFIXED.fullmatch(unit)
    return match[1].lower(), parse_number(f"1{prefixed[1]}") if prefixed else _HERTZ.get(unit.lower(), 1.0)


def _read_points(path: Path, measure: str, measures: Collection[str]) -> dict[str, Array]:
    """The positions (by default the first column) and the spec's values. Other measures' are skipped."""
    table, where = read_table(path), Location(str(path))
    if len(table) < 2:
        raise InputError("a spec's file needs the frequencies and at least one more column", where)
    columns: dict[str, Array] = {}
    axis = next(
        (heading for heading in table if split_heading(heading)[0] in FREQUENCY_HEADINGS), next(iter(table))
    )
    for heading in table:
        name, factor = (heading.lower(), 1.0) if heading.lower() in measures else split_heading(heading)
        name = re.sub(rf"^{re.escape(measure.lower())}[ _.](?={'|'.join(VECTORS)})", "", name)
        if heading == axis:
            key = "at"
        elif name == measure.lower():
            key = "target"
        elif name in VECTORS:
            key = name
        elif name in REMARK_HEADINGS or any(
            re.fullmatch(rf"{re.escape(m)}([ _.]({'|'.join(VECTORS)}))?", name) for m in measures
        ):
            continue
        else:
            known = (*VECTORS, measure)
            hint = suggest(name, known) or f"; beside the frequency, the columns are {', '.join(known)}"
            raise InputError(f"unknown column '{heading}'{hint}", where)
        if key in columns:
            raise InputError(f"two columns give the {key} of '{measure}'", where)
        blank = 1.0 if key == "weight" else np.nan
        if key == "at":
            table.numbers(heading)  # refuses an empty cell
        cells = list(enumerate(table[heading]))
        for row, cell in cells:
            if factor != 1 and isinstance(cell, str) and cell:
                raise InputError(f"'{cell}' has a unit, and so has its column '{heading}'", table.where(row))
        columns[key] = factor * np.array(
            [blank if c == "" else parse_number(c, table.where(r)) for r, c in cells]
        )
    order = np.argsort(columns["at"], kind="stable")
    for twice in order[1:][np.diff(columns["at"][order]) == 0]:
        raise InputError("this frequency is in the table twice", table.where(twice))
    return {key: column[order] for key, column in columns.items()}


def _spec(source: Source, measure: str, label: str, entry: Any, others: set[str], *keys: object) -> Spec:
    table = source.check_keys(entry, _KEYS, *keys)
    fields: dict[str, Any] = {}
    if "file" in table:
        fields = _read_points(source.file(table.pop("file"), *keys, "file"), measure, others)
    for key, value in table.items():
        if key in fields:
            raise source.error(f"'{key}' is given both here and in the spec's file", *keys, key)
        if key == "goal":
            goal = source.string(value, *keys, key).lower()
            fields[key] = _BRITISH.get(goal, goal)
        elif key == "priority":
            fields[key] = source.integer(value, *keys, key)
        elif key == "join":
            if not isinstance(value, bool):
                raise source.mistyped(value, "true or false", *keys, key)
            fields[key] = value
        elif key == "band":
            if not is_list(value) or len(value) != 2:
                raise source.mistyped(value, "a list of two frequencies", *keys, key)
            fields[key] = tuple(np.asarray(_numbers(source, value, *keys, key)).tolist())
        elif key == "at":
            fields[key] = np.atleast_1d(_numbers(source, value, *keys, key))
        else:
            fields[key] = _numbers(source, value, *keys, key)
    return Spec(measure, label=label, where=source.where(*keys), **fields)


def read_specs(source: Source, table: Any, measures: Iterable[str]) -> tuple[Spec, ...]:
    """The specs in order, under the spelling of their `measures`. A list gives one measure several."""
    spelling = {name.lower(): name for name in measures}
    specs, names = [], set(spelling)
    for name, entry in source.entries(table, "specs").items():
        measure = spelling.get(name.lower(), name)
        if is_list(entry) and len(entry) and isinstance(entry[0], Mapping):
            specs += [
                _spec(source, measure, f"{measure} ({i + 1})", item, names, "specs", name, i)
                for i, item in enumerate(entry)
            ]
        else:
            specs.append(_spec(source, measure, "", entry, names, "specs", name))
    return tuple(specs)
