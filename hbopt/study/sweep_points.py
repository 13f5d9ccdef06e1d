"""Points that a study adds to a netlist's sweeps: the edges of its bands, and finer grids where a limit needs one.

A limit over a band is usually tightest at the band's edge, where the netlist's sweep seldom has a point. Added
frequencies go into the sweep, but each measure sees only those that concern it. So an index, a mean, or a list of
limits with one for each point, means what it meant on the netlist's own sweep. Added values of a `.step` are seen by
all measures, and so are added only if none counts on positions.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hbopt.errors import InputError, warn
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import parse
from hbopt.language.tree import Call, Index, Name, Number, Probe, Slice, Tree
from hbopt.language.vectors import TAKE, constant
from hbopt.models.base import Array, Model
from hbopt.study.specs import SAME_POINT, Spec, positions
from hbopt.units import engineering

if TYPE_CHECKING:
    from hbopt.netlist import Circuit
    from hbopt.study.definition import Definition

_SWEEPS = ("ac", "sp", "noise", "hbac", "hbnoise")
_STEP, _OTHER = "step", "other"  # the axes that are no frequency sweep; a spectrum or a list has the other
_EXTREMES = ("min", "max", "ripple")
_BY_POSITION = ("sum", "mean", "rms", "thd", "p1db")
_BY_PLACE = ("at", "cross")
_CORNERS = 16  # of a mask, up to which each one is simulated
_MOST_STEPS, _MOST_FREQUENCIES = 64, 4000  # that a finer grid adds
_MOST_WORK = 200_000  # frequencies times elements, beyond which a grid is made only twice as fine

Span = tuple[float, float]
_WHOLE = (-math.inf, math.inf)


class _Need(NamedTuple):
    """What one use of a sweep asks for: added points, and how many times finer its bands and extremes are."""

    points: frozenset[float] = frozenset()
    fineness: int = 1


def sampled_model(
    study: Definition,
    circuit: Circuit,
    measures: Mapping[str, Any],
    make: Callable[[Circuit, Mapping[str, Any]], Model],
) -> Model:
    """`make(circuit, measures)` with the points that the study needs. It warns of edges that are left out."""
    plan = _Plan(study, circuit, measures)
    model, cause = None, plan.obstacle
    if study.refinement is not None and any(plan.added.values()):
        try:
            model = make(*plan.rewritten())
        except InputError as error:
            cause = error.cause
    hidden = plan.inner_edges if model is None else plan.step_edges if plan.obstacle else {}
    model = model or make(circuit, measures)
    for name in measures:
        lost = set(hidden.get(name, ()))
        if name in plan.swept and (axis := positions(model.outputs[name])) is not None:
            lost |= missing_edges(specs_on(study, name), axis, beyond=plan.swept[name] != _STEP)
        warn_of_edges(study, name, lost, cause)
    return model


def check_other_sweeps(study: Definition, model: Model) -> None:
    """Warn of the bands' edges that the sweeps of other programs leave out. Those are not ours to change."""
    if not runs_programs(study):
        return
    own = {name for _, measures in study.subject.circuits(study) for name in measures}
    for name, output in model.outputs.items():
        if name not in own and (axis := positions(output)) is not None:
            warn_of_edges(study, name, missing_edges(specs_on(study, name), axis, beyond=True))


def runs_programs(study: Definition) -> bool:
    """Whether another program simulates for the study."""
    benches = study.table("benches").values()
    return bool(study.table("simulator")) or any(
        {"ngspice", "command"} & set(map(str.lower, one)) for one in benches
    )


def specs_on(study: Definition, measure: str) -> list[Spec]:
    return [spec for spec in study.specs if spec.measure.lower() == measure.lower()]


def warn_of_edges(study: Definition, measure: str, edges: Iterable[float], cause: str = "") -> None:
    """Say that a measure is not simulated at these edges of its bands, if there are any."""
    if places := ", ".join(map(engineering, sorted(edges))):
        warn(
            f"'{measure}' is not simulated at {places}, where a band ends, and may fail there unseen"
            f"{f' ({cause})' * bool(cause)}; add that to the sweep",
            study.where("specs", measure) or study.where("measures", measure),
        )


def missing_edges(specs: Iterable[Spec], axis: Array, *, beyond: bool = False) -> set[float]:
    """The ends of the specs' bands and the corners of their masks that are no points of the `axis`.

    Only with `beyond` does this include the end of a band that reaches out of the axis.
    """
    found: set[float] = set()
    for spec in specs:
        if spec.band:
            found |= _ends(spec.band, axis, beyond)
        if spec.at is not None and spec.join:
            every = len(spec.at) <= _CORNERS and spec.target is None
            low, high = _common((axis.min(), axis.max()), spec.band)
            found |= {
                x for x in map(float, spec.at if every else (spec.at[0], spec.at[-1])) if low < x < high
            }
    return _absent(found, axis)


def can_refine(study: Definition, circuit: Circuit, measures: Mapping[str, Any]) -> bool:
    """Whether the study's finer grids add a point to this circuit's sweeps."""
    return _Plan(study, circuit, measures).refines


def _ends(band: Span, axis: Array, beyond: bool) -> set[float]:
    """None for a band that misses the axis, which is a mistake. Zero and infinity are open ends."""
    low, high = axis.min(), axis.max()
    if band[1] < low or band[0] > high:
        return set()
    return {x for x in band if low < x < high or (beyond and 0 < x < math.inf)}


def _absent(points: Iterable[float], axis: Array) -> set[float]:
    wanted, known = np.fromiter(points, float), np.sort(axis)
    after = np.searchsorted(known, wanted)
    nearest = np.minimum(*(abs(known[np.clip(after - k, 0, len(known) - 1)] - wanted) for k in (0, 1)))
    return set(wanted[nearest > SAME_POINT * abs(wanted)].tolist())


def _common(span: Span, other: Any) -> Span:
    return span if other is None else (max(span[0], other[0]), min(span[1], other[-1]))


def _lists_each_point(spec: Spec) -> bool:
    given = (spec.min, spec.max, spec.target, spec.tolerance, spec.weight)
    return spec.at is None and any(np.ndim(value) for value in given if value is not None)


class _Plan:
    """The points that each use of a sweep in the measures needs."""

    def __init__(self, study: Definition, circuit: Circuit, measures: Mapping[str, Any]) -> None:
        self._circuit, self._measures = circuit, measures
        self._cards = {key: card for key in (*_SWEEPS, _STEP) if (card := getattr(circuit, key))}
        self._own = {
            key: np.sort(card.values if key == _STEP else card.frequencies)
            for key, card in self._cards.items()
        }
        self._grids: dict[str, list[float]] = {}
        #: By measure: its expression, its axis at one point of a step, its need, and the measures above it.
        self._known: dict[str, tuple[Tree, str | None, _Need, frozenset[str]]] = {}
        self.added: dict[str, set[float]] = defaultdict(set)
        #: By measure: the sweep that its specs' bands lie on, the edges of band() that the netlist lacks, and those
        #: of them that lie on the step.
        self.swept: dict[str, str] = {}
        self.inner_edges: dict[str, set[float]] = defaultdict(set)
        self.step_edges: dict[str, set[float]] = defaultdict(set)
        #: Why no value can be added to the step.
        self.obstacle = "the sweeps are nested" * bool(circuit.outer_steps)
        self._name, self._finer_on = "", set[str]()
        for name, measure in measures.items() if self._own else ():
            with contextlib.suppress(InputError):  # the simulator reports it, with its place
                if not callable(measure):
                    self._name = name
                    self._read(study, parse(measure, measure=True) if isinstance(measure, str) else measure)
        if self.obstacle:
            self.added.pop(_STEP, None)
            self._finer_on.discard(_STEP)
        self.refines = bool(self._finer_on)

    def rewritten(self) -> tuple[Circuit, dict[str, Any]]:
        """The circuit with the added points, and measures that take theirs."""
        circuit, measures = self._circuit.copy(), dict(self._measures)
        for key, added in self.added.items():
            card, points = self._cards[key], sorted({*self._own[key].tolist(), *added})
            if added and key == _STEP:
                circuit.step = replace(
                    card, values=tuple(points[:: -1 if card.values[0] > card.values[-1] else 1])
                )
            elif added:
                self._grids[key] = points
                setattr(circuit, key, replace(card, frequencies=tuple(points)))
        for name in measures:
            if name.lower() in self._known:
                self._name, (tree, _, need, above) = name, self._known[name.lower()]
                if (own := self._visit(tree, need, above)) != tree:
                    measures[name] = own
        return circuit, measures

    def _read(self, study: Definition, tree: Tree) -> None:
        name, above = self._name, frozenset(self._known)
        axis = self._axis(tree, above)
        specs = specs_on(study, name)
        need = _Need(fineness=(study.refinement or {}).get(name.lower(), 1))
        along = _STEP if _STEP in self._own else axis
        if along is not None and along in self._own:
            self.swept[name] = along
            edges = missing_edges(specs, self._own[along], beyond=along != _STEP)
            if any(map(_lists_each_point, specs)):
                need = _Need()
                self._count_on(along)
            else:
                spans = [
                    _common(_common(_WHOLE, spec.band), spec.at)
                    for spec in specs
                    if spec.join and (spec.goal is None or spec.min is not None or spec.max is not None)
                ]
                points = edges | self._finer(along, spans, edges, need.fineness)
                if along == _STEP:
                    self.added[_STEP] |= points
                    points = self._finer(axis, [_WHOLE] * bool(spans), set(), need.fineness)
                need = need._replace(points=frozenset(points))
        self._visit(tree, need, above)
        self._known[name.lower()] = tree, axis, need, above

    def _count_on(self, axis: str | None) -> None:
        """Note that the present measure goes by the positions along this axis."""
        if axis in (None, _STEP) and _STEP in self._own:
            self.obstacle = f"'{self._name}' goes by the positions in the sweep"

    def _finer(self, key: str | None, spans: Iterable[Span], edges: set[float], fineness: int) -> set[float]:
        """Points between the sweep's own and the `edges`, within the spans.

        A list of frequencies and a step may be meant as single points, so only a band with ends is filled there.
        """
        if key is None or key not in self._own or fineness == 1:
            return set()
        grid = self._cards[key].grid
        even = key != _STEP and grid is not None and grid.spacing != "list"
        spans = [span for span in spans if even or np.isfinite(span).any()]
        gaps = [
            (a, b)
            for a, b in itertools.pairwise(sorted({*self._own[key].tolist(), *edges}))
            if any(low < (a + b) / 2 < high for low, high in spans)
        ]
        most = min(
            _MOST_STEPS if key == _STEP else _MOST_FREQUENCIES, _MOST_WORK // len(self._circuit.elements)
        )
        parts = min(fineness, max(most // max(len(gaps), 1), 2))
        self._finer_on |= {key} if gaps else set()
        return {a + (b - a) * k / parts for a, b in gaps for k in range(1, parts)}

    def _axis(self, tree: Tree, above: frozenset[str]) -> str | None:
        """What a value runs along at one point of a step; None for a single number."""
        if isinstance(tree, Name) and tree.name in above:
            return self._known[tree.name][1]
        if isinstance(tree, Name | Probe):
            analysis, dot, _ = tree.name.partition(".")
            return (
                None if not dot else analysis if analysis in _SWEEPS else _OTHER if analysis == "hb" else None
            )
        if isinstance(tree, Index):
            sliced = isinstance(tree.indices[0], Slice)
            return (self._axis(tree.value, above) or _STEP) if sliced else None
        if not isinstance(tree, Call) or not tree.args:
            return None
        if tree.function in ("across", "list"):
            return _STEP if tree.function == "across" else _OTHER
        if tree.function == "band":
            return self._axis(tree.args[0], above) or _STEP
        if tree.function in _BY_PLACE or (tree.function in _EXTREMES + _BY_POSITION and len(tree.args) == 1):
            return None
        return next(filter(None, (self._axis(arg, above) for arg in tree.args)), None)

    def _visit(self, tree: Tree, need: _Need, above: frozenset[str]) -> Tree:
        """Note the points that an expression needs; once the grids are laid out, return it with those."""
        if isinstance(tree, Name) and tree.name in above:
            own, axis, own_need, its_above = self._known[tree.name]
            alike = need.fineness == own_need.fineness and (axis not in _SWEEPS or need == own_need)
            return tree if alike else self._visit(own, need, its_above)
        if isinstance(tree, Name | Probe):
            return self._leaf(tree, need, self._axis(tree, above))
        if isinstance(tree, Index):
            self._count_on(self._axis(tree.value, above))
            return Index(self._visit(tree.value, _Need(), above), tree.indices)
        if not isinstance(tree, Call) or not tree.args:
            return tree
        function, axis, plain = tree.function, self._axis(tree.args[0], above), _Need(fineness=need.fineness)
        if function == "band" and len(tree.args) == 3:
            need = self._band(axis or _STEP, tree.args[1:], need)
        elif function in _EXTREMES and len(tree.args) == 1:
            inner = self._finer(axis, [_WHOLE], set(), need.fineness)
            need = plain._replace(points=frozenset(inner))
        elif function in _BY_POSITION + _BY_PLACE:
            need = _Need()
            if function in ("sum", "mean", "rms"):
                self._count_on(axis)
        elif function in ("across", "list"):
            need = plain
        return Call(function, tuple(self._visit(arg, need, above) for arg in tree.args))

    def _band(self, axis: str, ends: tuple[Tree, ...], need: _Need) -> _Need:
        if axis not in self._own:
            return need
        low, high = (constant(evaluate(end, self._fixed), "a band's edge") for end in ends)
        edges = _absent(_ends((low, high), self._own[axis], axis != _STEP), self._own[axis])
        points = edges | self._finer(axis, [(low, high)], edges, need.fineness)
        self.inner_edges[self._name] |= edges
        if axis != _STEP:
            return need._replace(points=need.points | points)
        self.step_edges[self._name] |= edges
        if not self.obstacle:
            self.added[_STEP] |= points
        return need

    def _fixed(self, leaf: Name | Probe) -> float:
        """A value that a band's edge is written with: an earlier measure's, or a parameter's."""
        if leaf.name in self._known and leaf.name not in self._circuit.params:
            return evaluate(self._known[leaf.name][0], self._fixed)
        return self._circuit.value(leaf.name)

    def _leaf(self, leaf: Name | Probe, need: _Need, axis: str | None) -> Tree:
        if axis is None or axis not in self._own:
            return leaf
        points = _absent(need.points, self._own[axis])
        if axis not in self._grids:
            self.added[axis] |= points
            return leaf
        grid, seen = self._grids[axis], {*self._own[axis].tolist(), *points}
        kept = tuple(Number(float(k)) for k, point in enumerate(grid) if point in seen)
        return leaf if len(kept) == len(grid) else Call(TAKE, (leaf, *kept))
