"""The `[fit]` table: the measurements that a circuit is fitted to, and how their errors count."""

from __future__ import annotations

import glob
import itertools
import math
import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import InputError, Location, suggest, warn
from hbopt.models.base import Array
from hbopt.netlist.ports import port_impedances, renormalize
from hbopt.study.file import Source, is_list
from hbopt.tasks.fitting.measured import Complex, Curves, Measured, Measurement
from hbopt.tasks.fitting.tables import TableEntry, csv_sheet, mdm_sheet
from hbopt.touchstone.data import SData, read_touchstone
from hbopt.touchstone.deembedding import deembed
from hbopt.touchstone.mdm import is_mdm, read_mdm
from hbopt.units import engineering

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

_KEYS = ("data", "band", "weights", "huber", "separate", "uncertainty", "each", "open", "short", "hold_out")
_ENTRY_KEYS = (
    *("file", "name", "set", "weight", "band", "device"),
    *("open", "short", "matrix", "columns", "range", "error", "floor"),
)
_TABLE_SUFFIXES = (".csv", ".tsv")


@dataclass(frozen=True)
class FitRequest:
    """The measurements to fit, and the options of the fit. `huber` is infinite for least squares."""

    measurements: tuple[Measured, ...]
    separate: tuple[str, ...]
    huber: float
    uncertainty: float | None
    each: bool
    held_out: tuple[Measured, ...] = ()
    #: The files that were read.
    inputs: tuple[Path, ...] = ()


def s_name(i: int, j: int, ports: int) -> str:
    return f"S{i + 1}{'_' * (ports > 9)}{j + 1}"


def read_request(study: Definition, options: Mapping[str, Any]) -> FitRequest:
    """The study's `[fit]`, in which the `options` that are not None replace the keys of their names."""
    if study.circuit is None or study.table("benches") or study.table("simulator"):
        raise InputError("a fit needs a netlist of its own, which hbopt simulates", study.where())
    if not study.variables:
        raise InputError("there is nothing to fit: the study has no [variables]", study.where())
    return _FitTableReader(study, study.circuit, options).request()


class _FitTableReader:
    """Reads the `[fit]` table, with the caller's arguments in place of its keys."""

    def __init__(self, study: Definition, circuit: Circuit, options: Mapping[str, Any]) -> None:
        self.study, self.circuit = study, circuit
        self.given = {key: value for key, value in options.items() if value is not None}
        self.table = study.source.check_keys(study.table("fit"), _KEYS, "fit") | self.given
        self.variables = {circuit.resolve(name): name for name in study.space.names}
        self.dummies: dict[Path, SData] = {}

    def source(self, key: str) -> Source:
        """An argument has no line, and its files are found from the working folder."""
        return Source() if key in self.given else self.study.source

    def request(self) -> FitRequest:
        if "data" not in self.table:
            cause = 'there are no data to fit: add [fit] data = "FILE.s2p" to the study, or give --data'
            raise InputError(cause, self.study.where("fit"))
        each = self.table.get("each", False)
        if not isinstance(each, bool):
            raise self.source("each").mistyped(each, "true or false", "fit", "each")
        separate = self.separate()
        if each and separate:
            cause = "with each, every variable has a value for each device, so none can be separate"
            raise self.source("separate").error(cause, "fit", "separate")
        entries = list(self.entries())
        measurements = _named([one for entry in entries for one in self.measured(*entry)])
        if each and len({one.device for one in measurements}) < 3:
            raise self.source("data").error("a spread needs three or more devices", "fit", "data")
        for step in self.circuit.steps:
            if any(self.circuit.resolve(step.name) not in one.points()[0].settings for one in measurements):
                warn(
                    f"a fit does not sweep {step.name}: give each file its value with set = {{...}}",
                    step.where,
                )
        fitted, held_out = self.split(measurements, each or bool(separate))
        files = (getattr(entry["file"], "path", entry["file"]) for entry, _ in entries)
        inputs = (*(file for file in files if isinstance(file, Path)), *self.dummies)
        huber = self.positive("huber") or math.inf
        return FitRequest(fitted, separate, huber, self.uncertainty(), each, held_out, inputs)

    def positive(self, key: str) -> float | None:
        if key not in self.table:
            return None
        if (number := self.source(key).number(self.table[key], "fit", key)) <= 0:
            raise self.source(key).mistyped(self.table[key], "above zero", "fit", key)
        return number

    def uncertainty(self) -> float | None:
        given = self.table.get("uncertainty")
        percent = isinstance(given, str) and given.strip().endswith("%")
        if percent:
            self.table["uncertainty"] = str(given).strip()[:-1]
        number = self.positive("uncertainty")
        if number is not None and not percent and number >= 1:
            raise self.source("uncertainty").mistyped(given, 'a fraction, or "10%"', "fit", "uncertainty")
        return number / 100 if number and percent else number

    def separate(self) -> tuple[str, ...]:
        source, keys = self.source("separate"), ("fit", "separate")
        given = self.table.get("separate", ())
        found = set()
        for name in given if is_list(given) else [given]:
            canonical = self.circuit.resolve(source.string(name, *keys), source.where(*keys))
            if canonical not in self.variables:
                raise source.error(f"'{name}' is not a variable{suggest(name, self.variables)}", *keys)
            found.add(canonical)
        return tuple(name for canonical, name in self.variables.items() if canonical in found)

    def entries(self) -> Iterator[tuple[dict[str, Any], tuple[object, ...]]]:
        """Each file's table, and the keys that lead to it. A name with * or ? stands for all that match."""
        source, data = self.source("data"), self.table["data"]
        if is_list(data) and not len(data):
            raise source.error("data is an empty list", "fit", "data")
        for index, item in enumerate(data if is_list(data) else [data]):
            keys = ("fit", "data", index) if is_list(data) else ("fit", "data")
            entry = (
                source.check_keys(item, _ENTRY_KEYS, *keys) if isinstance(item, Mapping) else {"file": item}
            )
            if "file" not in entry:
                raise source.error('each table in data needs a file = "FILE.s2p"', *keys)
            files = [file := entry["file"]]
            if isinstance(file, str) and re.search(r"[*?]", file):
                pattern = file.replace("\\", "/").replace("[", "[[]")
                if not (files := sorted(glob.glob(pattern, root_dir=source.folder))):
                    raise source.error(f"no file matches '{file}'", *keys)
            for file in files:
                found = source.file(file, *keys) if isinstance(file, str | os.PathLike) else file
                yield entry | {"file": found}, keys

    def measured(self, entry: dict[str, Any], keys: tuple[object, ...]) -> list[Measured]:
        """What one file holds: S-parameters at one bias point or several, or a table."""
        source, file = self.source("data"), entry["file"]
        where = Location(str(file)) if isinstance(file, Path) else source.where(*keys)
        weight = source.number(entry.get("weight", 1.0), *keys, "weight")
        if weight <= 0:
            raise source.mistyped(entry["weight"], "above zero", *keys, "weight")
        own = file.stem if isinstance(file, Path) else getattr(file, "name", None) or "data"
        common: dict[str, Any] = {
            "name": source.string(entry.get("name", own), *keys, "name"),
            "device": source.string(entry["device"], *keys, "device") if "device" in entry else "",
            "weight": weight,
            "settings": self.settings(entry.get("set", {}), (*keys, "set")),
        }
        blocks = read_mdm(file) if is_mdm(file) else []
        if not blocks and not (isinstance(file, Path) and file.suffix.lower() in _TABLE_SUFFIXES):
            self.refuse(entry, keys, ("columns", "range", "error", "floor", "matrix"), "a Touchstone file")
            return [self.network(read_touchstone(file, source.where(*keys)), entry, keys, where, common)]
        assert where is not None
        reader = TableEntry(self.study, self.circuit, source, entry, keys)
        if blocks and blocks[0].matrices:
            self.refuse(entry, keys, ("error", "floor"), "S-parameters")
            matrix = source.string(entry["matrix"], *keys, "matrix") if "matrix" in entry else None
            biases = mdm_sheet([replace(block, columns={"": np.zeros(1)}) for block in blocks]).columns
            conditions, found = reader.conditions(biases, where), list[Measured]()
            for k in np.flatnonzero(reader.inside(biases)).tolist():
                bias = {name: float(values[k]) for name, values in conditions.items()} | common["settings"]
                named = {
                    "name": f"{common['name']}-{k + 1}" if blocks[1:] else common["name"],
                    "settings": bias,
                }
                named["device"] = common["device"] or common["name"]
                found.append(
                    self.network(blocks[k].network(matrix), entry, keys, blocks[k].where, common | named)
                )
            return found
        self.refuse(entry, keys, ("band", "open", "short", "matrix"), "a table")
        columns, rows = reader.table(mdm_sheet(blocks) if blocks else csv_sheet(file, reader), where)
        rows = tuple(row._replace(settings=row.settings | common["settings"]) for row in rows)
        return [Curves(columns=columns, trees=reader.trees(), rows=rows, **common)]

    def refuse(
        self, entry: dict[str, Any], keys: tuple[object, ...], foreign: tuple[str, ...], kind: str
    ) -> None:
        for key in foreign:
            if key in entry:
                raise self.source("data").error(f"'{key}' does not apply to {kind}", *keys, key)

    def network(
        self,
        data: SData,
        entry: dict[str, Any],
        keys: tuple[object, ...],
        where: Location | None,
        common: dict[str, Any],
    ) -> Measurement:
        source = self.source("data")
        z0 = port_impedances(self.circuit.with_values(common["settings"]))
        if len(z0) != len(data.z0):
            counts = (f"{count} port{'s' * (count != 1)}" for count in (len(data.z0), len(z0)))
            raise InputError("the data have {}, but the netlist has {}".format(*counts), where)

        inside = np.ones(len(data.f), dtype=bool)
        if "band" in entry:
            inside &= _inside(data.f, entry["band"], source, (*keys, "band"))
        if "band" in self.table:
            inside &= _inside(data.f, self.table["band"], self.source("band"), ("fit", "band"))
        if not inside.any():
            span = " to ".join(engineering(f, "Hz") for f in data.f[[0, -1]])
            raise InputError(f"no frequency lies in the band: the data run from {span}", where)
        open_, short = (self.dummy(key, entry, keys) for key in ("open", "short"))
        bare = deembed(replace(data, f=data.f[inside], s=data.s[inside]), open_, short, where)
        try:
            s = renormalize(bare.s, data.z0, z0)
        except np.linalg.LinAlgError:
            raise InputError("the data cannot be referred to the netlist's port impedances", where) from None
        return Measurement(f=bare.f, s=s, z0=z0, original=data, scale=self.scale(s), **common)

    def dummy(self, key: str, entry: dict[str, Any], keys: tuple[object, ...]) -> SData | None:
        """The `open` or the `short` of an entry, or else of the whole fit."""
        given, source, keys = (
            (entry, self.source("data"), keys) if key in entry else (self.table, self.source(key), ("fit",))
        )
        if key not in given:
            return None
        if not isinstance(given[key], str | os.PathLike):
            return read_touchstone(given[key], source.where(*keys, key))
        if (path := source.file(given[key], *keys, key)) not in self.dummies:
            blocks = read_mdm(path) if is_mdm(path) else []
            if blocks[1:]:
                raise InputError(f"the {key} must be one measurement, and here is a second", blocks[1].where)
            self.dummies[path] = blocks[0].network() if blocks else read_touchstone(path)
        return self.dummies[path]

    def split(
        self, measurements: tuple[Measured, ...], apart: bool
    ) -> tuple[tuple[Measured, ...], tuple[Measured, ...]]:
        """The measurements to fit, and the bias points that `hold_out` leaves out to check the fit with."""
        if "hold_out" not in self.table:
            return measurements, ()
        source, keys = self.source("hold_out"), ("fit", "hold_out")
        if (every := source.integer(self.table["hold_out"], *keys)) < 2:
            raise source.mistyped(
                self.table["hold_out"], "2 or more, to leave out one bias point in so many", *keys
            )
        if apart:
            raise source.error(
                "with separate or each, a point that is left out would have no values of its own", *keys
            )
        sides: tuple[list[Measured], list[Measured]] = ([], [])
        networks = itertools.count()
        for one in measurements:
            if isinstance(one, Measurement):
                sides[next(networks) % every == every // 2].append(one)
                continue
            out = np.arange(len(one.rows)) % every == every // 2
            for side, chosen in zip(sides, (~out, out), strict=True):
                side += [one.at(chosen)] if chosen.any() else []
        if not sides[1]:
            raise source.error(f"the data have too few bias points to leave out one in {every}", *keys)
        return tuple(sides[0]), tuple(sides[1])

    def settings(self, given: Any, keys: tuple[object, ...]) -> dict[str, float]:
        source, found = self.source("data"), {}
        for name, value in source.entries(given, *keys, leaves=True).items():
            canonical = self.circuit.resolve(name, source.where(*keys))
            if canonical in self.variables:
                cause = f"'{name}' is a variable, so it cannot be set; list it in separate to fit it by file"
                raise source.error(cause, *keys)
            if canonical in map(self.circuit.resolve, self.study.settings):
                warn(
                    f"the value that this file sets for {name} replaces the one given for the study",
                    source.where(*keys),
                )
            found[canonical] = source.number(value, *keys, name)
        return found

    def scale(self, s: Complex) -> Array:
        source, keys, ports = self.source("weights"), ("fit", "weights"), s.shape[1]
        given = self.table.get("weights", {})
        if isinstance(given, str) and given.lower() == "relative":
            size = np.sqrt(np.mean(abs(s) ** 2, axis=0))
            return 1 / np.maximum(size, 1e-4 * size.max() or 1.0)
        if not isinstance(given, Mapping):
            raise source.mistyped(given, '"relative", or a table such as { s21 = 0.1 }', *keys)
        places = {s_name(i, j, ports).lower(): (i, j) for i, j in np.ndindex(ports, ports)}
        weights = np.ones((ports, ports))
        for name, value in source.check_keys(given, places, *keys).items():
            weights[places[name]] = source.number(value, *keys, name)
        if weights.min() < 0 or not weights.any():
            raise source.error("weights cannot be negative, or all zero", *keys)
        return np.sqrt(weights)


def _inside(f: Array, band: Any, source: Source, keys: tuple[object, ...]) -> Any:
    if not is_list(band) or len(band) != 2:
        raise source.mistyped(band, 'two frequencies, as in ["1G", "10G"]', *keys)
    low, high = (source.number(edge, *keys, finite=False) for edge in band)
    if not low <= high:
        edges = engineering(low, "Hz"), engineering(high, "Hz")
        raise source.error("the band is reversed: {} is above {}".format(*edges), *keys)
    return (f >= low * (1 - 1e-9)) & (f <= high * (1 + 1e-9))


def _named(measurements: list[Measured]) -> tuple[Measured, ...]:
    """The measurements, with names that differ and suit a file. A file is a device unless it names one."""
    taken: set[str] = set()
    named = []
    for one in measurements:
        name = stem = re.sub(r"[^\w.+-]+", "_", one.name)
        count = 1
        while name.lower() in taken:
            name = f"{stem}-{(count := count + 1)}"
        taken.add(name.lower())
        named.append(replace(one, name=name, device=one.device or name))
    return tuple(named)
