"""The tables that say what is simulated: `[simulator]`, `[benches]`, `[corners]` and their like."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from hbopt.errors import InputError, Location
from hbopt.language.parse import parse
from hbopt.language.tree import Number, Tree
from hbopt.models.external.model import RunOptions
from hbopt.netlist.external_deck import Libraries
from hbopt.study.file import Source, is_list
from hbopt.study.tables import read_measures

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

CACHE_FOLDER = ".hbopt-cache"
KINDS = ("netlist", "ngspice", "command")
_CHANGES = ("set", "libraries", "sections")
_OPTIONS = ("touchstone", "timeout", "jobs", "files", "cache", "retry")
KEYS = (*KINDS, *_CHANGES, *_OPTIONS)


@dataclass(frozen=True)
class Changes:
    """What a bench or a corner alters: parameters by lower-case name, and model libraries."""

    values: Mapping[str, Tree] = field(default_factory=dict)
    libraries: Libraries = field(default_factory=Libraries)
    places: Mapping[str, Location | None] = field(default_factory=dict)  # of each value, file and section


@dataclass(frozen=True)
class BenchTable:
    """A test bench as the study describes it. `kind` is the key that names `subject`; it is empty if there is none."""

    name: str = ""
    kind: str = ""
    subject: Any = None
    changes: Changes = field(default_factory=Changes)
    options: RunOptions = field(default_factory=RunOptions)
    measures: Mapping[str, Any] = field(default_factory=dict)
    places: Mapping[str, Location] = field(default_factory=dict)  # of each measure
    where: Location | None = None


def measure_places(study: Definition, measures: Collection[str], *keys: str) -> dict[str, Location]:
    """The line of each measure in the table `measures` under `keys`."""
    return {name: place for name in measures if (place := study.where(*keys, "measures", name))}


def read_benches(study: Definition) -> tuple[BenchTable, list[BenchTable]]:
    """The study's own netlist or simulator, without measures, and the benches that build on it."""
    source = study.source
    own = read_bench(study, ("simulator",))
    subject = study.table("netlist")
    if not isinstance(subject, Mapping):
        if own.kind:
            raise InputError(
                f"the study has both a netlist and a simulator's {own.kind}; keep one", own.where
            )
        subject = source.file(subject, "netlist") if isinstance(subject, str | os.PathLike) else subject
        own = replace(own, kind="netlist", subject=subject, where=study.where("netlist"))
    benches = []
    for name, table in study.table("benches").items():
        bench = read_bench(study, ("benches", name), ("measures",), own)
        given = {key.lower(): value for key, value in table.items()}.get("measures", {})
        measures = read_measures(source, source.table(given, "benches", name, "measures"))
        if not measures:
            raise source.error(
                f"bench '{name}' has no measures: add [benches.{name}.measures]", "benches", name
            )
        places = measure_places(study, measures, "benches", name)
        benches.append(replace(require_subject(bench), name=name, measures=measures, places=places))
    if not benches:
        require_subject(own)
    if not any(bench.kind in ("ngspice", "command") for bench in (own, *benches)):
        _refuse_options(source, study.table("simulator"), "simulator")
    return own, benches


def require_subject(bench: BenchTable) -> BenchTable:
    """The bench, if it names something to simulate."""
    if not bench.kind:
        raise InputError("say what to simulate here, with netlist, ngspice or command", bench.where)
    return bench


def read_bench(
    study: Definition, keys: tuple[str, ...], own_keys: Collection[str] = (), base: BenchTable | None = None
) -> BenchTable:
    """The table under `keys`. What it leaves unsaid comes from `base`; `own_keys` are another's to read."""
    source = study.source
    table: Any = study.table(keys[0])
    for key in keys[1:]:
        table = table[key]
    table = source.check_keys(table, (*KEYS, *own_keys), *keys)
    base = base or BenchTable(options=RunOptions(cache=source.folder / CACHE_FOLDER if study.path else None))
    kinds = [kind for kind in KINDS if kind in table]
    if len(kinds) > 1:
        raise source.error(f"{'.'.join(keys)} has both {kinds[0]} and {kinds[1]}; keep one", *keys, kinds[1])
    changes = _read_changes(source, table, *keys)
    if kinds:
        kind, subject = kinds[0], _read_subject(source, table[kinds[0]], *keys, kinds[0])
        options = replace(base.options, touchstone=None, files=()) if base.kind else base.options
    else:
        kind, subject, options = base.kind, base.subject, base.options
    if not kinds or not base.kind:
        changes = Changes(
            {**base.changes.values, **changes.values},
            base.changes.libraries | changes.libraries,
            {**base.changes.places, **changes.places},
        )
    if kind == "netlist":
        _refuse_options(source, table, *keys)
    options = _read_options(source, table, options, *keys)
    return BenchTable("", kind, subject, changes, options, where=source.where(*keys, *kinds))


def read_corners(study: Definition) -> dict[str, Changes]:
    """Each corner's changes. A key other than `set`, `libraries` and `sections` names a parameter."""
    source, corners = study.source, {}
    for name, table in study.table("corners").items():
        entries = source.table(table, "corners", name)
        known = {key.lower(): value for key, value in entries.items() if key.lower() in _CHANGES}
        changes = _read_changes(source, known, "corners", name)
        values, places = _read_values(
            source,
            {key: value for key, value in entries.items() if key.lower() not in known},
            "corners",
            name,
        )
        for twice in values.keys() & changes.values.keys():
            raise InputError(f"corner '{name}' gives '{twice}' twice", places[twice])
        corners[name] = Changes({**changes.values, **values}, changes.libraries, {**changes.places, **places})
    return corners


def _read_subject(source: Source, value: Any, *keys: str) -> Any:
    if keys[-1] == "command":
        if not is_list(value) or not len(value):
            wanted = 'a list of the program and its arguments, such as ["python3", "model.py", "{w}"]'
            raise source.mistyped(value, wanted, *keys)
        for index, item in enumerate(value):
            if (
                isinstance(item, bool)
                or not isinstance(item, str | os.PathLike | int | float)
                or "\0" in str(item)
            ):
                raise source.mistyped(item, "text in quotes", *keys, index)
        return [str(item) for item in value]
    if keys[-1] == "netlist" and not isinstance(value, str | os.PathLike):
        from hbopt.models.base import Model
        from hbopt.netlist import Circuit

        if isinstance(value, Circuit | Model):
            return value
    return source.file(value, *keys).absolute()


def _read_values(
    source: Source, table: Any, *keys: str
) -> tuple[dict[str, Tree], dict[str, Location | None]]:
    values: dict[str, Tree] = {}
    places = {}
    for name, value in source.entries(table, *keys, leaves=True).items():
        place = places[name.lower()] = source.where(*keys, name)
        try:
            values[name.lower()] = Number(source.number(value, *keys, name))
        except InputError:
            if not isinstance(value, str):
                raise
            values[name.lower()] = parse(value, place)
    return values, places


def _read_changes(source: Source, table: Mapping[str, Any], *keys: str) -> Changes:
    values, places = _read_values(source, table.get("set", {}), *keys, "set")
    named = {
        key: source.entries(table.get(key, {}), *keys, key, leaves=True) for key in ("libraries", "sections")
    }
    files = {
        old: source.file(new, *keys, "libraries", old).absolute() for old, new in named["libraries"].items()
    }
    sections = {old: source.string(new, *keys, "sections", old) for old, new in named["sections"].items()}
    for old, new in sections.items():
        if len(new.split()) > 1:
            raise source.mistyped(new, "the name of a section, one word", *keys, "sections", old)
    places |= {old: source.where(*keys, key, old) for key, entries in named.items() for old in entries}
    return Changes(values, Libraries(files, sections), places)


def _refuse_options(source: Source, table: Mapping[str, Any], *keys: str) -> None:
    for key in table:
        if key.lower() in _OPTIONS:
            raise source.error(f"'{key}' applies only to ngspice or a command, not to a netlist", *keys, key)


def _read_options(source: Source, table: Mapping[str, Any], base: RunOptions, *keys: str) -> RunOptions:
    options: dict[str, Any] = {}
    for key in table.keys() & _OPTIONS:
        value, place = table[key], (*keys, key)
        if key == "timeout":
            options[key] = source.number(value, *place)
            if options[key] <= 0:
                raise source.mistyped(value, "a positive number of seconds", *place)
        elif key == "jobs":
            options[key] = source.integer(value, *place)
        elif key == "files":
            options[key] = tuple(
                source.file(v, *place).absolute() for v in (value if is_list(value) else [value])
            )
        elif key == "touchstone":
            options[key] = source.string(value, *place)
            if PurePath(options[key]).is_absolute() or ".." in PurePath(options[key]).parts:
                raise source.mistyped(value, "a file within the folder in which the simulation runs", *place)
        elif key == "retry":
            if not isinstance(value, bool):
                raise source.mistyped(value, "true or false", *place)
            options[key] = value
        elif isinstance(value, bool):
            options[key] = source.folder / CACHE_FOLDER if value else None
        else:
            options[key] = source.folder / (
                value if isinstance(value, Path) else source.string(value, *place)
            )
    return replace(base, **options)
