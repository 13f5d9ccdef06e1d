"""Tables of measured values for a fit, from CSV or MDM files: which columns are bias and which are results."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hbopt.errors import InputError, Location, suggest, warn
from hbopt.files import read_table
from hbopt.language.parse import parse
from hbopt.language.tree import Tree
from hbopt.models.base import Array
from hbopt.study.file import Source, is_list
from hbopt.study.spec_reader import FREQUENCY_HEADINGS, REMARK_HEADINGS, split_heading
from hbopt.tasks.fitting.measured import Column, Row
from hbopt.touchstone.mdm import MdmBlock
from hbopt.units import parse_number

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

_ERRORS = ("scaled", "relative", "absolute")
_FLOOR = 1e-9  # of a column's largest value, where a relative error has no floor of its own


class Sheet(NamedTuple):
    """A file's columns by their lower-case names, in base units, with NaN for an empty cell."""

    columns: dict[str, Array]
    places: list[Location]


def csv_sheet(path: Path, entry: TableEntry) -> Sheet:
    """The columns of a CSV file. A heading may carry a unit, as in "Id (mA)"."""
    table, columns = read_table(path), dict[str, Array]()
    for heading, cells in table.items():
        name, factor = (heading.lower(), 1.0) if entry.knows(heading.lower()) else split_heading(heading)
        if name in REMARK_HEADINGS or entry.renamed.get(name) == "":
            continue
        if name in columns:
            raise InputError(f"two columns are called '{name}'", Location(str(path)))
        for row, cell in enumerate(cells):
            if factor != 1 and isinstance(cell, str) and cell:
                raise InputError(f"'{cell}' has a unit, and so has its column '{heading}'", table.where(row))
        numbers = [
            math.nan if cell == "" else parse_number(cell, table.where(k)) for k, cell in enumerate(cells)
        ]
        columns[name] = factor * np.array(numbers)
    return Sheet(columns, [table.where(row) for row in range(len(table.lines))])


def mdm_sheet(blocks: list[MdmBlock]) -> Sheet:
    """The blocks of an MDM file one below the other, with their fixed inputs as further columns."""
    names = [*blocks[0].fixed, *blocks[0].columns]
    parts, places = [], []
    for block in blocks:
        count = len(next(iter(block.columns.values())))
        own = {name: np.full(count, value) for name, value in block.fixed.items()} | block.columns
        if set(own) != set(names):
            raise InputError("this block has other inputs or columns than the first", block.where)
        parts.append(own)
        places += [block.where] * count
    return Sheet({name: np.concatenate([own[name] for own in parts]) for name in names}, places)


class TableEntry:
    """The keys `columns`, `range`, `error` and `floor` of one entry of `[fit] data`, applied to its file."""

    def __init__(
        self,
        study: Definition,
        circuit: Circuit,
        source: Source,
        entry: Mapping[str, Any],
        keys: tuple[object, ...],
    ) -> None:
        self._study, self._circuit, self._source, self._entry, self._keys = (
            study,
            circuit,
            source,
            entry,
            keys,
        )
        self._measures = {name.lower(): name for name in study.measures}
        self._variables = {circuit.resolve(name) for name in study.space.names}
        self.renamed = {
            heading.lower(): source.string(name, *keys, "columns", heading).lower() if name != "" else ""
            for heading, name in source.entries(
                entry.get("columns", {}), *keys, "columns", leaves=True
            ).items()
        }

    def knows(self, heading: str) -> bool:
        """Whether a heading, as it stands, names something."""
        return heading in self.renamed or heading in self._measures or self._parameter(heading) is not None

    def trees(self) -> dict[str, Tree]:
        """The study's measures, by their lower-case names."""
        study = self._study
        return {
            name.lower(): parse(text, study.where("measures", name), measure=True)
            for name, text in study.measures.items()
        }

    def inside(self, columns: Mapping[str, Array]) -> Any:
        """Which rows lie within the entry's `range`."""
        source, keys = self._source, (*self._keys, "range")
        named = {
            **columns,
            **{self.renamed[name]: own for name, own in columns.items() if self.renamed.get(name)},
        }
        inside = np.ones(len(next(iter(columns.values()))), bool)
        for name, span in source.entries(self._entry.get("range", {}), *keys, leaves=True).items():
            if name.lower() not in named:
                raise source.error(f"the file has no column '{name}'{suggest(name, named)}", *keys, name)
            if not is_list(span) or len(span) != 2:
                raise source.mistyped(span, "the lowest and the highest value, as in [0.6, 0.9]", *keys, name)
            low, high = (source.number(end, *keys, name, finite=False) for end in span)
            inside &= (named[name.lower()] >= low - 1e-9 * abs(low)) & (
                named[name.lower()] <= high + 1e-9 * abs(high)
            )
        if not inside.any():
            raise source.error("no row of the file lies in this range", *keys)
        return inside

    def conditions(self, columns: Mapping[str, Array], where: Location, used: Any = ()) -> dict[str, Array]:
        """The columns that set parameters, by the netlist's names. It warns of others that are not `used` or zero."""
        for heading in self.renamed.keys() - columns.keys():
            if self.renamed[heading]:
                cause = f"the file has no column '{heading}'{suggest(heading, columns)}"
                raise self._source.error(cause, *self._keys, "columns")
        found, unused = {}, []
        for heading, values in columns.items():
            name = self.renamed.get(heading, heading)
            if heading in used or not name:
                continue
            if (parameter := self._parameter(name)) in self._variables:
                raise InputError(f"the column '{heading}' would set '{name}', which is a variable", where)
            if parameter in found:
                raise InputError(f"two columns set '{parameter}'", where)
            if parameter is not None:
                found[parameter] = values
            elif heading in self.renamed:
                cause = f"'{name}' is neither a parameter nor a measure{suggest(name, self._measures)}"
                raise self._source.error(cause, *self._keys, "columns")
            elif np.any(values != 0):
                unused.append(heading)
        if unused:
            warn(
                f'not used, as no parameter or measure has the name: {", ".join(unused)}; give each one, or "" to '
                f'leave it out, as in columns = {{ {unused[0]} = "" }}',
                where,
            )
        return found

    def table(self, sheet: Sheet, where: Location) -> tuple[tuple[Column, ...], tuple[Row, ...]]:
        """The measured columns of a sheet, and its bias points."""
        inside = self.inside(sheet.columns)
        columns = {heading: values[inside] for heading, values in sheet.columns.items()}
        places = [place for place, kept in zip(sheet.places, inside, strict=True) if kept]
        names = {heading: self.renamed.get(heading, heading) for heading in columns}
        measured = [heading for heading, name in names.items() if name in self._measures]
        if not measured:
            cause = f"no column is named after a measure of the study; the file has {', '.join(columns)}"
            raise InputError(cause, where)
        swept = [h for h, name in names.items() if name in FREQUENCY_HEADINGS and not self._parameter(name)][
            :1
        ]
        conditions = self.conditions(columns, where, (*measured, *swept))
        for name, values in (conditions | {heading: columns[heading] for heading in swept}).items():
            for row in np.flatnonzero(~np.isfinite(values)).tolist():
                raise InputError(f"'{name}' has no value in this row", places[row])
        values = np.array([columns[heading] for heading in measured])
        groups: dict[Any, list[int]] = {}
        for row in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist():
            groups.setdefault(tuple(own[row] for own in conditions.values()) if swept else row, []).append(
                row
            )
        rows = []
        for group in groups.values():
            f = columns[swept[0]][group] if swept else np.empty(0)
            order = np.array(group)[np.argsort(f)] if swept else group
            for twice in np.flatnonzero(np.diff(np.sort(f)) == 0):
                raise InputError(
                    "this frequency is in the table twice, at the same bias", places[order[twice + 1]]
                )
            rows.append(
                Row(
                    {name: float(own[group[0]]) for name, own in conditions.items()},
                    np.sort(f),
                    values[:, order],
                )
            )
        weighed = (
            self._column(names[heading], own, where) for heading, own in zip(measured, values, strict=True)
        )
        return tuple(weighed), tuple(rows)

    def _parameter(self, name: str) -> str | None:
        try:
            return self._circuit.resolve(name)
        except InputError:
            return None

    def _option(self, key: str, measure: str) -> Any:
        """An option that is given once, or in a table by measure."""
        given = self._entry.get(key)
        if not isinstance(given, Mapping):
            return given
        return self._source.check_keys(given, self._measures, *self._keys, key).get(measure)

    def _column(self, measure: str, values: Array, where: Location) -> Column:
        source, keys, name = self._source, self._keys, self._measures[measure]
        values, floor = values[~np.isnan(values)], self._option("floor", measure)
        if not len(values) or not np.isfinite(values).all():
            raise InputError(f"the column of '{name}' is empty, or has a value that is not finite", where)
        error = source.string(
            self._option("error", measure) or ("scaled" if floor is None else "relative"), *keys, "error"
        )
        if error.lower() not in _ERRORS:
            raise source.mistyped(error, '"scaled", "relative" or "absolute"', *keys, "error")
        if error.lower() != "relative":
            if floor is not None:
                raise source.error('a floor goes with error = "relative"', *keys, "floor")
            size = float(np.sqrt(np.mean(values**2))) if error.lower() == "scaled" else 1.0
            return Column(name, 1 / (size or 1.0), None)
        floor = _FLOOR * (abs(values).max() or 1.0) if floor is None else source.number(floor, *keys, "floor")
        if floor <= 0:
            raise source.mistyped(floor, "above zero", *keys, "floor")
        return Column(name, 1.0, float(floor))
