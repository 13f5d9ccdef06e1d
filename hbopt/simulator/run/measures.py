"""The values of a study's measures as graphs, at every point of a `.step`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from hbopt.compiler.workspace import Workspace
from hbopt.errors import InputError, Location, suggest, warn
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import parse, subtrees
from hbopt.language.tree import Call, Index, Name, Probe, Tree, Vector
from hbopt.simulator.run.point import RESULTS, SweepPoint

Lookup: TypeAlias = Callable[[Name | Probe], Any]
#: An expression, or a function that builds the value from what it looks up.
Measure: TypeAlias = str | Tree | Callable[[Lookup], Any]

_POWERS = ("hb.power", "op.power", "sp.gmax")
_OF_A_VECTOR = ("sum", "mean", "rms", "min", "max", "ripple")  # with one argument
_ALONG_A_VECTOR = ("band", "at", "cross")
_KEEP_A_POWER = ("+", "-", "*", "/", "neg", "abs", "mag", "sum", "mean", "min", "max", "band", "at")


class Measures:
    """An evaluator of measures. Later ones may use earlier ones; one that moves with the step is a vector over it."""

    def __init__(self, space: Workspace, points: Sequence[SweepPoint]) -> None:
        self._space, self._points = space, points
        self._circuit = points[0].scope.circuit
        self._earlier: dict[str, list[Any]] = {}  # one value, or one for each point
        self._across: dict[Tree, Vector] = {}
        self._later: list[str] = []
        self._powers = set(_POWERS)  # and the measures that are powers, or ratios of them
        self._stepped = False

    def evaluate(self, measures: Mapping[str, Measure], where: Mapping[str, Location]) -> dict[str, Any]:
        found = {}
        self._later = [name.lower() for name in measures]
        for name, measure in measures.items():
            try:
                if isinstance(measure, str):
                    measure = parse(measure, where.get(name), measure=True)
                    self._check_decibels(name, measure, where.get(name))
                    measure = self._widened(measure) if self._circuit.step else measure
                values = self._at_points(measure)
            except InputError as error:
                if error.where not in (None, where.get(name)):
                    raise
                raise InputError(f"measure '{name}': {error.cause}", where.get(name)) from None
            self._earlier[name.lower()] = values
            self._across.clear()
            found[name] = self._over_step(values) if self._circuit.step and self._stepped else values[0]
        return found

    def _is_power(self, tree: Tree) -> bool:
        if isinstance(tree, Call):
            return tree.function in _KEEP_A_POWER and any(map(self._is_power, tree.args))
        if isinstance(tree, Index):
            return self._is_power(tree.value)
        return isinstance(tree, Name | Probe) and tree.name in self._powers

    def _check_decibels(self, name: str, tree: Tree, where: Location | None) -> None:
        calls = (node for node in subtrees(tree) if isinstance(node, Call) and node.function == "db")
        if any(self._is_power(arg) for call in calls for arg in call.args):
            advice = "for a power or a ratio of powers, write dbm() or 10*log10()"
            warn(f"measure '{name}': db() is 20 log10, which is for amplitudes; {advice}", where)
        if self._is_power(tree):
            self._powers.add(name.lower())

    def _widened(self, tree: Tree) -> Tree:
        """Where a vector is wanted and each point of the step has one value, as in max(gain), take them all."""
        if isinstance(tree, Index):
            return Index(self._as_vector(self._widened(tree.value)), tree.indices)
        if not isinstance(tree, Call) or not tree.args:
            return tree
        first, *others = map(self._widened, tree.args)
        if tree.function in _ALONG_A_VECTOR or (tree.function in _OF_A_VECTOR and not others):
            first = self._as_vector(first)
        return Call(tree.function, (first, *others))

    def _as_vector(self, tree: Tree) -> Tree:
        self._stepped = False
        single = not isinstance(self._at(tree, 0), Vector)
        return Call("across", (tree,)) if single and self._stepped else tree

    def _at_points(self, measure: Tree | Callable[[Lookup], Any]) -> list[Any]:
        self._stepped = False
        values = [self._at(measure, 0)]
        return values + [self._at(measure, k) for k in range(1, len(self._points) if self._stepped else 0)]

    def _at(self, measure: Tree | Callable[[Lookup], Any], index: int) -> Any:
        def lookup(key: Name | Probe) -> Any:
            return self._look_up(key, index)

        return (
            measure(lookup)
            if callable(measure)
            else evaluate(measure, lookup, across=self._whole_step if self._circuit.step else None)
        )

    def _over_step(self, values: Sequence[Any]) -> Vector:
        step = self._circuit.step
        assert step is not None
        unit = self._circuit.unit(step.name)
        items = tuple(values) * (len(self._points) // len(values))
        return Vector(items, np.array(step.values), step.name + (f" ({unit})" if unit else ""))

    def _whole_step(self, tree: Tree) -> Vector:
        if tree not in self._across:
            stepped = self._stepped
            self._across[tree] = self._over_step(self._at_points(tree))
            self._stepped = stepped
        return self._across[tree]

    def _look_up(self, key: Name | Probe, index: int) -> Any:
        name = key.name
        if isinstance(key, Name) and name in self._earlier:
            values = self._earlier[name]
            self._stepped |= len(values) > 1
            return values[index % len(values)]
        if isinstance(key, Probe) or name in RESULTS:
            self._stepped = True
            return self._points[index].result(name, key.args if isinstance(key, Probe) else ())
        try:
            canonical = self._circuit.resolve(name)
        except InputError:
            if name in self._later:
                raise InputError(f"'{name}' must be defined above the measure that uses it") from None
            if "." in name and name.partition(".")[0] in self._circuit.elements | self._circuit.models:
                raise
            known = [*self._earlier, *self._circuit.params, *self._circuit.elements, *RESULTS]
            raise InputError(f"there is no parameter or measure '{name}'{suggest(name, known)}") from None
        values = [point.scope.value(canonical) for point in self._points]
        self._stepped |= len(set(self._space.numbering.of(values))) > 1
        return values[index]
