"""A bench's netlist, model, ngspice deck or command, behind one face."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.errors import InputError, warn
from hbopt.files import read_text
from hbopt.language.tree import Number, Tree
from hbopt.models.base import Model
from hbopt.models.external.command import Command, placeholders
from hbopt.models.external.model import ExternalModel, Simulator, resolver
from hbopt.models.external.ngspice import Ngspice, first_script
from hbopt.models.external.readings import Measures
from hbopt.models.restricted import restrict
from hbopt.netlist.external_deck import Deck, Libraries
from hbopt.study.benches.tables import Bench

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

_PERMISSION = "if you trust it, allow that with --allow-run (in Python, allow_run=True)"


@dataclass(frozen=True)
class BenchRequest:
    """What a rig's model is to be: its parameters' values, other parameters' expressions, its measures."""

    nominal: Mapping[str, float]
    definitions: Mapping[str, Tree]
    measures: Mapping[str, Any]
    follow: Mapping[str, Any]


class Rig(ABC):
    """A bench with its libraries chosen. Parameter names are lower case."""

    #: The keys of the libraries and sections that were found and replaced.
    replaced: Collection[str] = ()

    def __init__(self, bench: Bench) -> None:
        self.bench = bench

    @abstractmethod
    def names(self) -> Collection[str]:
        """Its parameters, or the main ones."""

    def has(self, name: str) -> bool:
        return name in self.names()

    @abstractmethod
    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        """A parameter's value once the definitions are in place."""

    @abstractmethod
    def model(self, study: Definition, order: BenchRequest) -> Model: ...


def open_rig(bench: Bench, libraries: Libraries) -> Rig:
    """Read the bench's netlist, if it has one, with `libraries` replaced. Nothing is run."""
    if bench.kind == "command":
        return _CommandRig(bench)
    if isinstance(bench.subject, Model):
        return _ModelRig(bench)
    if not isinstance(bench.subject, Path):
        return CircuitRig(bench, bench.subject)
    text, replaced = libraries.apply(read_text(bench.subject))
    if bench.kind == "ngspice":
        rig: Rig = _NgspiceRig(bench, Deck(text, bench.subject))
    else:
        from hbopt.netlist import Circuit

        rig = CircuitRig(bench, Circuit.parse(text, bench.subject))
    rig.replaced = replaced
    return rig


class CircuitRig(Rig):
    def __init__(self, bench: Bench, circuit: Circuit) -> None:
        super().__init__(bench)
        self._circuit = circuit

    def names(self) -> Collection[str]:
        return [*self._circuit.params, *self._circuit.elements]

    def has(self, name: str) -> bool:
        try:
            self._circuit.resolve(name)
        except InputError:
            return name in self._circuit.spreads
        return True

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        if name in self._circuit.spreads:
            return 0.0
        return self._circuit.with_params(definitions).value(name)

    def circuit(self, study: Definition, definitions: Mapping[str, Tree]) -> Circuit:
        return study.resolve_harmonics(self._circuit.with_params(definitions), self.bench.measures)

    def model(self, study: Definition, order: BenchRequest) -> Model:
        from hbopt.models.circuit import CircuitModel

        circuit = self.circuit(study, order.definitions)
        if circuit.spreads and circuit.spreads.keys().isdisjoint(study.tolerances.names):
            place = next(iter(circuit.spreads.values())).where
            warn("a bench's random functions stay at their nominal values; use [tolerances]", place)
        # A value written with a random function keeps its draw as it moves.
        drawn = [name for name in order.nominal if name not in circuit.spreads]
        follow = {name: how for name in drawn if (how := circuit.follows(name))} | dict(order.follow)
        return CircuitModel(
            circuit, list(order.nominal), order.measures, follow=follow, where=self.bench.places
        )


class _ModelRig(Rig):
    def names(self) -> list[str]:
        return [name.lower() for name in self.bench.subject.parameters]

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        tree = definitions.get(name)
        if not self.has(name) or not isinstance(tree, Number | None):
            raise InputError(f"a Python model takes only numbers for its own parameters: '{name}' is not one")
        return tree.value if tree else float(self.bench.subject.nominal[self.names().index(name)])

    def model(self, study: Definition, order: BenchRequest) -> Model:
        if order.measures:
            raise InputError("a Python model brings its own measures", self.bench.where)
        values = {name: self.value(name, order.definitions) for name in (*self.names(), *order.definitions)}
        columns = {name: self.names().index(name.lower()) for name in order.nominal}
        return restrict(self.bench.subject, columns, np.array(list(values.values())))


class _ExternalRig(Rig):
    def _model(self, simulator: Simulator, measures: Measures, order: BenchRequest) -> Model:
        simulator.check()
        return ExternalModel(
            simulator,
            order.nominal,
            measures,
            self.bench.options,
            definitions=order.definitions,
            follow=order.follow,
            where=self.bench.where,
        )

    def _measures(self, order: BenchRequest) -> Measures:
        if not order.measures:
            raise InputError("nothing is measured: name the results in [measures]", self.bench.where)
        return Measures(order.measures, self.bench.places)


class _NgspiceRig(_ExternalRig):
    def __init__(self, bench: Bench, deck: Deck) -> None:
        super().__init__(bench)
        self._deck = deck

    def names(self) -> Collection[str]:
        return self._deck.params

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        return resolver(self._deck.definition, definitions, {})(name)

    def model(self, study: Definition, order: BenchRequest) -> Model:
        if not study.allow_run and (place := first_script(self._deck)):
            raise InputError(f"this is a script for ngspice, which can run any program; {_PERMISSION}", place)
        measures = self._measures(order)
        return self._model(Ngspice(self._deck, measures.leaves(), self.bench.where), measures, order)


class _CommandRig(_ExternalRig):
    def names(self) -> Collection[str]:
        return [name.lower() for name in placeholders(self.bench.subject)]

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        return resolver(lambda name: None, definitions, {})(name)

    def model(self, study: Definition, order: BenchRequest) -> Model:
        bench = self.bench
        if not study.allow_run:
            raise InputError(f"the study runs the command {bench.subject!r}; {_PERMISSION}", bench.where)
        spelling = {name.lower(): name for name in (*study.parameters, *study.space.names, *order.nominal)}
        names = [spelling.get(name, name) for name in {**order.definitions, **spelling}]
        given = {name.lower() for name in (*order.nominal, *order.definitions)}
        local = [*(path.name for path in bench.options.files), bench.options.touchstone or ""]
        folder = study.source.folder
        command = Command(bench.subject, [n for n in names if n.lower() in given], folder, local, bench.where)
        return self._model(command, self._measures(order), order)
