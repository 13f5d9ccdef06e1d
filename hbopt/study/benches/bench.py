"""Test benches: a netlist, a model, an ngspice deck or a command, each able to build a `Model`."""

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
from hbopt.models.external.ngspice import Ngspice, first_doubt
from hbopt.models.external.readings import ExternalMeasures
from hbopt.models.restricted import restrict
from hbopt.netlist.external_deck import ExternalDeck, Libraries
from hbopt.study.benches.tables import BenchTable

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

_PERMISSION = "if you trust it, allow that with --allow-run (in Python, allow_run=True)"


@dataclass(frozen=True)
class BenchRequest:
    """The model that is asked of a test bench.

    `nominal` has its parameters' values, and `definitions` the expressions of other parameters. `follow` says
    of a parameter with an expression whether a tolerance scales it or is added to it.
    """

    nominal: Mapping[str, float]
    definitions: Mapping[str, Tree]
    measures: Mapping[str, Any]
    follow: Mapping[str, Any]


class TestBench(ABC):
    """One thing to simulate, read with the model libraries of one corner. Parameter names are lower case."""

    #: The keys of the libraries and sections that were found and replaced.
    replaced: Collection[str] = ()

    def __init__(self, table: BenchTable) -> None:
        self.table = table

    @abstractmethod
    def names(self) -> Collection[str]:
        """Its parameters, or the main ones."""

    def has(self, name: str) -> bool:
        """Whether it has this parameter."""
        return name in self.names()

    @abstractmethod
    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        """A parameter's value once the definitions are in place."""

    @abstractmethod
    def model(self, study: Definition, request: BenchRequest) -> Model:
        """Its measures as a function of the parameters that are asked for."""


def open_bench(table: BenchTable, libraries: Libraries) -> TestBench:
    """Read the bench's netlist, if it has one, with `libraries` replaced. Nothing is run."""
    if table.kind == "command":
        return _CommandBench(table)
    if isinstance(table.subject, Model):
        return _ModelBench(table)
    if not isinstance(table.subject, Path):
        return CircuitBench(table, table.subject)
    text, replaced = libraries.apply(read_text(table.subject))
    if table.kind == "ngspice":
        bench: TestBench = _NgspiceBench(table, ExternalDeck(text, table.subject))
    else:
        from hbopt.netlist import Circuit

        bench = CircuitBench(table, Circuit.parse(text, table.subject))
    bench.replaced = replaced
    return bench


class CircuitBench(TestBench):
    """A netlist that hbopt simulates itself."""

    def __init__(self, table: BenchTable, circuit: Circuit) -> None:
        super().__init__(table)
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
        """The netlist with the definitions, and the study's number of harmonics."""
        return study.resolve_harmonics(self._circuit.with_params(definitions), self.table.measures)

    def model(self, study: Definition, request: BenchRequest) -> Model:
        from hbopt.models.stability import circuit_model
        from hbopt.study.sweep_points import sampled_model

        circuit = self.circuit(study, request.definitions)
        if circuit.spreads and circuit.spreads.keys().isdisjoint(study.tolerances.names):
            place = next(iter(circuit.spreads.values())).where
            warn("a bench's random functions stay at their nominal values; use [tolerances]", place)
        # A value written with a random function keeps its draw as it moves.
        drawn = [name for name in request.nominal if name not in circuit.spreads]
        follow = {name: how for name in drawn if (how := circuit.follows(name))} | dict(request.follow)
        names, places = list(request.nominal), self.table.places
        return sampled_model(
            study,
            circuit,
            request.measures,
            lambda own, measures: circuit_model(own, names, measures, follow=follow, where=places),
        )


class _ModelBench(TestBench):
    """A `Model` given from Python."""

    def names(self) -> list[str]:
        return [name.lower() for name in self.table.subject.parameters]

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        tree = definitions.get(name)
        if not self.has(name) or not isinstance(tree, Number | None):
            raise InputError(f"a Python model takes only numbers for its own parameters: '{name}' is not one")
        return tree.value if tree else float(self.table.subject.nominal[self.names().index(name)])

    def model(self, study: Definition, request: BenchRequest) -> Model:
        if request.measures:
            raise InputError("a Python model brings its own measures", self.table.where)
        values = {
            name: self.value(name, request.definitions) for name in (*self.names(), *request.definitions)
        }
        columns = {name: self.names().index(name.lower()) for name in request.nominal}
        return restrict(self.table.subject, columns, np.array(list(values.values())))


class _ExternalBench(TestBench):
    """A bench that another program simulates."""

    def _model(self, simulator: Simulator, measures: ExternalMeasures, request: BenchRequest) -> Model:
        simulator.check()
        return ExternalModel(
            simulator,
            request.nominal,
            measures,
            self.table.options,
            definitions=request.definitions,
            follow=request.follow,
            where=self.table.where,
        )

    def _measures(self, request: BenchRequest) -> ExternalMeasures:
        if not request.measures:
            raise InputError("nothing is measured: name the results in [measures]", self.table.where)
        return ExternalMeasures(request.measures, self.table.places)


class _NgspiceBench(_ExternalBench):
    """A netlist for ngspice."""

    def __init__(self, table: BenchTable, deck: ExternalDeck) -> None:
        super().__init__(table)
        self._deck = deck

    def names(self) -> Collection[str]:
        return self._deck.params

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        return resolver(self._deck.definition, definitions, {})(name)

    def model(self, study: Definition, request: BenchRequest) -> Model:
        if not study.allow_run and (doubt := first_doubt(self._deck, self.table.options.files)):
            raise InputError(f"{doubt[0]}; {_PERMISSION}", doubt[1])
        measures = self._measures(request)
        return self._model(Ngspice(self._deck, measures.leaves(), self.table.where), measures, request)


class _CommandBench(_ExternalBench):
    """A command that prints its results."""

    def names(self) -> Collection[str]:
        return [name.lower() for name in placeholders(self.table.subject)]

    def value(self, name: str, definitions: Mapping[str, Tree]) -> float | None:
        return resolver(lambda name: None, definitions, {})(name)

    def model(self, study: Definition, request: BenchRequest) -> Model:
        table = self.table
        if not study.allow_run:
            raise InputError(f"the study runs the command {table.subject!r}; {_PERMISSION}", table.where)
        spelling = {name.lower(): name for name in (*study.parameters, *study.space.names, *request.nominal)}
        names = [spelling.get(name, name) for name in {**request.definitions, **spelling}]
        given = {name.lower() for name in (*request.nominal, *request.definitions)}
        local = [*(path.name for path in table.options.files), table.options.touchstone or ""]
        folder = study.source.folder
        command = Command(table.subject, [n for n in names if n.lower() in given], folder, local, table.where)
        return self._model(command, self._measures(request), request)
