"""The model of a study that has test benches, corners or an external simulator.

A parameter's value comes from, in rising order: the netlist, `[parameters]`, the bench's `set`,
the study's settings (`--set`), and the corner.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import InputError, Location, suggest, warn
from hbopt.files import write_atomic
from hbopt.language.evaluate import CONSTANTS
from hbopt.language.parse import names, parse, unparse
from hbopt.language.tree import Number, Tree
from hbopt.models.base import Model
from hbopt.models.benches import BenchAtCorner, Benches
from hbopt.models.external.readings import ExternalMeasures
from hbopt.study.benches.bench import BenchRequest, CircuitBench, TestBench, open_bench
from hbopt.study.benches.tables import (
    BenchTable,
    Changes,
    measure_places,
    read_bench,
    read_benches,
    read_corners,
    require_subject,
)
from hbopt.units import spice_number

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

# A foundry's model library takes long to read, and each variable asks for its nominal value.
_OPENED: weakref.WeakKeyDictionary[Definition, list[TestBench]] = weakref.WeakKeyDictionary()


def nominal_value(study: Definition, name: str) -> float | None:
    """A parameter's value in the first bench that has it; None if none has. Nothing is run."""
    if study not in _OPENED:
        own, tables = read_benches(study)
        _OPENED[study] = [open_bench(b, b.changes.libraries) for b in (own, *tables) if b.kind]
    for bench in _OPENED[study]:
        values = bench.table.changes.values
        if bench.has(name.lower()) or name.lower() in values:
            try:
                return bench.value(
                    name.lower(), {key: values[key] for key in _closure([name.lower()], values)}
                )
            except InputError as error:
                warn(f"the nominal value of '{name}' is not known: {error.cause}", error.where)
                return None
    return None


def build_model(study: Definition, parameters: Sequence[str]) -> Model:
    """The study's measures, from all its benches at all its corners, as a function of `parameters`."""
    tables, derived = _all_benches(study)
    return _Assembly(study, parameters, strict=True).model(tables, read_corners(study), derived)


def bench_measures(study: Definition) -> dict[str, Any]:
    """The measures that the benches define."""
    return {name: text for table in read_benches(study)[1] for name, text in table.measures.items()}


def own_circuit(study: Definition, table: BenchTable) -> Circuit | None:
    """A bench's netlist at the starting values and no corner; None unless hbopt simulates it itself."""
    if table.kind == "netlist" and isinstance(
        bench := open_bench(table, table.changes.libraries), CircuitBench
    ):
        return bench.circuit(study, _Assembly(study, (), strict=True).prepare(bench, Changes())[0])
    return None


def bench_circuits(study: Definition) -> Iterator[tuple[Circuit, Mapping[str, Any]]]:
    """Each netlist that hbopt simulates itself, at the starting values and no corner, with its measures."""
    for table in _all_benches(study)[0]:
        if (circuit := own_circuit(study, table)) is not None:
            yield circuit, table.measures


def save_design(study: Definition, path: str | os.PathLike[str]) -> None:
    """Write the study's own netlist at the starting values; without one, these values as `.param` cards."""
    own, _ = read_benches(study)
    if (circuit := own_circuit(study, own)) is not None:
        circuit.save(path)
        return
    values = {variable.name: variable.start for variable in study.variables} | study.settings
    cards = [f".param {name}={spice_number(value)}" for name, value in values.items()]
    settled = {name.lower() for name in values}
    cards += [
        f".param {n}={{{unparse(parse(t))}}}" for n, t in study.parameters.items() if n.lower() not in settled
    ]
    write_atomic(path, "\n".join(["* Design values from hbopt", *cards, ""]))


def _all_benches(study: Definition) -> tuple[list[BenchTable], dict[str, str]]:
    """The benches, the study's own netlist among them, and the measures that are derived from theirs."""
    own, tables = read_benches(study)
    owners: dict[str, str] = {}
    for label, place, measures in (
        *((f"bench '{table.name}'", table.places, table.measures) for table in tables),
        ("[measures]", measure_places(study, study.measures), study.measures),
    ):
        for name in measures:
            if owners.setdefault(name.lower(), label) != label:
                raise InputError(
                    f"the measure '{name}' is already in {owners[name.lower()]}", place.get(name)
                )

    # A measure that reads a bench's is worked out from the benches' results; the rest need a simulation.
    elsewhere = {name.lower() for table in tables for name in table.measures}
    direct, derived = {}, {}
    for name, text in study.measures.items():
        if not own.kind or not elsewhere.isdisjoint(_read_by({name: text}, measure_places(study, [name]))):
            derived[name] = text
            elsewhere.add(name.lower())
        else:
            direct[name] = text
    if direct or not tables:
        tables.insert(0, replace(own, measures=direct, places=measure_places(study, direct)))
    return tables, derived


def table_model(
    study: Definition,
    keys: Sequence[str],
    parameters: Sequence[str],
    measures: Mapping[str, str] | None = None,
    *,
    own_keys: Collection[str] = (),
) -> Model:
    """The model of a table such as `[fine]`, found under `keys`. `own_keys` are the caller's to read."""
    measures = study.measures if measures is None else measures
    table = require_subject(read_bench(study, tuple(keys), own_keys))
    measures = {} if isinstance(table.subject, Model) else measures
    table = replace(table, measures=measures, places=measure_places(study, measures))
    return _Assembly(study, parameters, strict=False).model([table], {}, {})


def _read_by(measures: Mapping[str, Any], places: Mapping[str, Location]) -> list[str]:
    """The names that measures read, other than each other."""
    read: list[str] = []
    earlier = set()
    for name, text in measures.items():
        if isinstance(text, str):
            read += [n for n in names(parse(text, places.get(name), measure=True)) if n not in earlier]
        earlier.add(name.lower())
    return read


def _closure(roots: Iterable[str], definitions: Mapping[str, Tree]) -> list[str]:
    """The definitions that `roots` need, directly or through others."""
    todo, seen = list(roots), set()
    while todo:
        if (name := todo.pop()) in definitions and name not in seen:
            seen.add(name)
            todo += names(definitions[name])
    return [name for name in definitions if name in seen]


class _Assembly:
    """Builds the model of each bench at each corner, and refuses what would change nothing.

    Unless `strict`, the benches are a second model of the study's circuit, which may lack its settings.
    """

    def __init__(self, study: Definition, parameters: Sequence[str], strict: bool) -> None:
        self._study, self._parameters, self._strict = study, tuple(parameters), strict
        self._starts = {variable.name.lower(): Number(variable.start) for variable in study.variables}
        self._settings = {name.lower(): Number(value) for name, value in study.settings.items()}
        self._driven = {
            name.lower(): parse(text, study.where("parameters", name))
            for name, text in study.parameters.items()
        }
        for name in self._starts.keys() & self._driven.keys():
            raise InputError(
                f"'{name}' is a variable, so it cannot follow others", study.where("parameters", name)
            )
        self._follow = {name.lower(): how for name, how in study.tolerances.follow.items()}
        self._nominal: dict[str, float] = {}
        self._used: set[str] = set()
        self._known = {*self._starts, *self._driven}

    def model(
        self, tables: list[BenchTable], corners: Mapping[str, Changes], derived: Mapping[str, str]
    ) -> Model:
        for changes in (*(table.changes for table in tables), *corners.values()):
            self._known |= changes.values.keys()
            for name in changes.values.keys() & self._starts.keys():
                raise InputError(f"'{name}' is a variable, so it cannot be set here", changes.places[name])
        benches = [open_bench(table, table.changes.libraries) for table in tables]
        self._supply(benches, derived)
        own = {}
        for bench in benches:
            definitions, own[id(bench)] = self.prepare(bench, Changes())
            _refuse_unused(bench.table.changes, [*definitions, *bench.replaced], bench.names(), "this bench")
            self._nominal = own[id(bench)] | self._nominal
        grid = [
            self._corner(benches, name, changes) for name, changes in (corners or {"": Changes()}).items()
        ]
        self._check(benches, corners)
        parts = [[self._part(*entry) for entry in row] for row in grid]
        if len(tables) == 1 and not corners and not derived:
            return parts[0][0].model
        nominal = {name: self._nominal[name] for name in self._parameters}
        return Benches(
            nominal, parts, ExternalMeasures(derived, measure_places(self._study, derived)), list(corners)
        )

    def _supply(self, benches: list[TestBench], derived: Mapping[str, str]) -> None:
        """Make each parameter that a derived measure reads a measure of the first bench that has it."""
        measured = {name.lower() for bench in benches for name in bench.table.measures}
        for name in _read_by(derived, measure_places(self._study, derived)):
            if name in measured:
                continue
            if name in self._starts and (spelt := self._spelling(name)):
                self._used.add(name)
                self._nominal[spelt] = self._starts[name].value
            elif having := [
                bench for bench in benches if bench.has(name) or name in self._definitions(bench, Changes())
            ]:
                having[0].table = replace(having[0].table, measures={**having[0].table.measures, name: name})
                measured.add(name)
            elif name not in CONSTANTS:
                hint = suggest(name, measured | self._known)
                raise InputError(f"no bench has a measure '{name}'{hint}", self._study.where("measures"))

    def _spelling(self, name: str) -> str | None:
        return next((spelt for spelt in self._parameters if spelt.lower() == name), None)

    def _definitions(self, bench: TestBench, corner: Changes) -> dict[str, Tree]:
        settings = {n: v for n, v in self._settings.items() if n in self._known or bench.has(n)}
        return {**self._starts, **self._driven, **bench.table.changes.values, **settings, **corner.values}

    def prepare(self, bench: TestBench, corner: Changes) -> tuple[dict[str, Tree], dict[str, float]]:
        """The definitions that bear on a bench, and its own value of each of the model's parameters it has."""
        definitions = self._definitions(bench, corner)
        roots = [name for name in definitions if bench.table.kind == "command" or bench.has(name)]
        roots += _read_by(bench.table.measures, bench.table.places)
        definitions = {name: definitions[name] for name in _closure(roots, definitions)}
        for name, tree in definitions.items():
            for read in names(tree):
                if read not in definitions and read not in CONSTANTS and not bench.has(read):
                    places = {**bench.table.changes.places, **corner.places}
                    raise InputError(
                        f"'{name}' needs '{read}', which is not a parameter"
                        + suggest(read, [*self._known, *bench.names()]),
                        places.get(name) or self._study.where("parameters", name),
                    )
        values = {}
        for name in self._parameters:
            if name.lower() in definitions or bench.has(name.lower()):
                value = bench.value(name.lower(), definitions)
            elif bench.table.kind == "command" and not self._strict:
                value = nominal_value(self._study, name)
            else:
                value = None
            if value is not None:
                values[name] = value
        self._used |= {*definitions, *(name.lower() for name in values)}
        return definitions, values

    def _corner(
        self, benches: list[TestBench], name: str, corner: Changes
    ) -> list[tuple[str, TestBench, BenchRequest]]:
        entries = []
        used: set[str] = set()
        for bench in benches:
            if corner.libraries.files or corner.libraries.sections:
                bench = open_bench(bench.table, bench.table.changes.libraries | corner.libraries)
            definitions, values = self.prepare(bench, corner)
            used |= {*definitions, *bench.replaced}
            self._nominal = values | self._nominal
            follow = {key: self._follow[key.lower()] for key in values if key.lower() in self._follow}
            label = ", ".join(f"{k} '{v}'" for k, v in (("bench", bench.table.name), ("corner", name)) if v)
            entries.append((label, bench, BenchRequest(values, definitions, bench.table.measures, follow)))
        _refuse_unused(corner, used, [n for bench in benches for n in bench.names()], "any bench")
        return entries

    def _check(self, benches: list[TestBench], corners: Mapping[str, Changes]) -> None:
        study = self._study
        known = [*self._known, *(name for bench in benches for name in bench.names())]
        wanted = [
            (name, "variables" if name.lower() in self._starts else "tolerances") for name in self._parameters
        ]
        if self._strict:
            wanted += [(name, "parameters") for name in self._driven] + [
                (name, "") for name in self._settings
            ]
        for name, table in sorted(wanted, key=lambda entry: entry[1] != "parameters"):
            if name.lower() not in self._used or (name in self._parameters and name not in self._nominal):
                hint = suggest(name, (other for other in known if other != name.lower()))
                if any(bench.table.kind == "command" for bench in benches):
                    hint = hint or "; give a command's parameter its nominal value in set = { ... }"
                elif any(bench.table.kind == "ngspice" for bench in benches):
                    hint = hint or "; with ngspice, only a .param outside subcircuits can be changed"
                where = study.where(table, name) if self._strict and table else benches[0].table.where
                raise InputError(f"nothing that is simulated has the parameter '{name}'{hint}", where)
        for name in self._settings:
            if name not in self._used:
                warn(
                    f"this model has no parameter '{name}', so that setting leaves it as it is",
                    benches[0].table.where,
                )
            elif overriding := [corner for corner, changes in corners.items() if name in changes.values]:
                warn(
                    f"'{name}' keeps its own value at the corners {', '.join(overriding)}",
                    study.where("corners"),
                )

    def _part(self, label: str, bench: TestBench, request: BenchRequest) -> BenchAtCorner:
        """A value that differs from the study's nominal one deviates as that does: by ratio or by offset."""
        gain, offset = np.ones(len(request.nominal)), np.zeros(len(request.nominal))
        for index, (name, value) in enumerate(request.nominal.items()):
            if request.follow.get(name) == "scale" and self._nominal[name]:
                gain[index] = value / self._nominal[name]
            elif name in request.follow or name not in self._study.tolerances.names:
                offset[index] = value - self._nominal[name]
        columns = [self._parameters.index(name) for name in request.nominal]
        return BenchAtCorner(label, bench.model(self._study, request), columns, gain, offset)


def _refuse_unused(changes: Changes, used: Collection[str], known: Collection[str], whose: str) -> None:
    for name in changes.values:
        if name not in used:
            raise InputError(
                f"'{name}' is not a parameter of {whose}{suggest(name, known)}", changes.places[name]
            )
    for keys, what in ((changes.libraries.files, "file"), (changes.libraries.sections, "section")):
        for key in keys:
            if key not in used:
                cause = f"no .include or .lib line in the netlist of {whose} names the {what} '{key}'"
                raise InputError(cause, changes.places[key])
