"""Rows of parameters that call for other branches of `.if`, or other bins of models, than the nominal design."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbopt.compiler import graph as g
from hbopt.compiler.graph import PER_SAMPLE, Expr
from hbopt.compiler.numeric import Values
from hbopt.errors import HboptError, warn
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import names
from hbopt.models.base import Array
from hbopt.netlist.circuit import Circuit, choices_of, chosen_for
from hbopt.simulator.network.parameters import ParameterScope
from hbopt.simulator.run.compiled import CircuitRequest, override
from hbopt.simulator.run.solver import Solved
from hbopt.simulator.run.swept_solver import AnySolver, solver_for

_MOST_VARIANTS = 64  # that are kept compiled


class Region:
    """The rows of parameters for which a flat circuit is right: those that would make its choices as it did."""

    def __init__(self, request: CircuitRequest) -> None:
        self._request = request
        choices = choices_of(request.circuit)
        self._leaves = [g.leaf(name, PER_SAMPLE) for name in request.parameters] if choices else []
        moved = zip(request.parameters, self._leaves, request.nominal, strict=False)
        overrides = {name: override(x, nominal, request.follow.get(name)) for name, x, nominal in moved}
        scope = self._scope = ParameterScope(request.circuit, overrides)
        conditions = [(evaluate(c.condition, lambda name: scope.value(name.name)), c.holds) for c in choices]
        self._conditions = [(value, holds) for value, holds in conditions if isinstance(value, Expr)]

    @property
    def bounded(self) -> bool:
        """Whether any row can lie outside it."""
        return bool(self._conditions)

    def _at(self, rows: Array, roots: Sequence[Any]) -> list[Any]:
        return Values(zip(self._leaves, rows.T, strict=False)).of(roots)

    def holds(self, rows: Array) -> NDArray[np.bool_]:
        """For each row, whether it lies inside. One that is not finite is left to the solver to refuse."""
        inside = np.ones(len(rows), bool)
        values = self._at(rows, [value for value, _ in self._conditions])
        for value, (_, holds) in zip(values, self._conditions, strict=True):
            inside &= (value != 0) == holds
        return inside | ~np.isfinite(rows).all(axis=1)

    def circuit_at(self, row: Array) -> Circuit:
        """The circuit with its own values, but the branches and bins of this row."""
        circuit = self._request.circuit
        # An element's size may hold a random draw, which the text does not name.
        sizes = {
            name for c in choices_of(circuit) for name in names(c.condition) if name not in circuit.params
        }
        pinned = [*self._request.parameters, *sorted(sizes)]
        numbers = self._at(row[None], [self._scope.value(name) for name in pinned])
        other = chosen_for(circuit, {n: float(np.ravel(x)[0]) for n, x in zip(pinned, numbers, strict=True)})
        fresh = [draw for name, draw in other.spreads.items() if name not in circuit.spreads]
        drawing = any(
            x for name, x in zip(self._request.parameters, row, strict=True) if name in circuit.spreads
        )
        if fresh and drawing:
            warn(
                "only some outcomes take this branch or bin, and a random value that it alone has does not vary",
                fresh[0].where,
            )
        return other


class Variants:
    """The flat circuits of one netlist, each compiled when a row first calls for its branches and bins."""

    def __init__(self, request: CircuitRequest) -> None:
        self._request, self.own = request, Region(request)
        self._others: list[tuple[Region, list[int], AnySolver]] = []  # each with the columns that it has
        self._lock = threading.Lock()

    def stop(self) -> None:
        for _, _, solver in self._others:
            solver.stop()

    def solve(
        self, solver: AnySolver, rows: Array, wrt: Sequence[int], method: str, threads: int | None
    ) -> Solved:
        """As `solver.solve`, with each row in its own variant. `solver` is that of the netlist as it was read."""
        if not self.own.bounded or (inside := self.own.holds(rows)).all():
            return solver.solve(rows, wrt, method, threads)
        width, orders = solver.width, range(3 if method == "hessian" else 2)
        parts = [np.full((len(rows), width, *[len(wrt)] * order), np.nan) for order in orders]
        ok, failures = np.zeros(len(rows), bool), dict[int, HboptError]()
        waiting, columns = np.arange(len(rows)), list(range(rows.shape[1]))
        while True:
            taken, waiting = waiting[inside], waiting[~inside]
            if len(taken):
                known = [k for k, column in enumerate(wrt) if column in columns]
                own = [columns.index(wrt[k]) for k in known]
                solved = solver.solve(np.ascontiguousarray(rows[taken][:, columns]), own, method, threads)
                _scatter(solved, taken, known, parts)
                ok[taken] = solved.ok
                failures |= {int(taken[row]): error for row, error in solved.failures.items()}
            if not len(waiting):
                return Solved(np.hstack([part.reshape(len(rows), -1) for part in parts]), ok, failures)
            try:
                region, columns, solver = self._variant(rows[waiting[0]])
                inside = region.holds(rows[waiting][:, columns])
                inside[0] = True
            except HboptError as error:
                failures[int(waiting[0])], waiting = error, waiting[1:]
                inside = np.zeros(len(waiting), bool)

    def _variant(self, row: Array) -> tuple[Region, list[int], AnySolver]:
        with self._lock:
            for other in self._others:
                if other[0].holds(row[None, other[1]])[0]:
                    return other
            if len(self._others) >= _MOST_VARIANTS:
                del self._others[0]
            circuit, request = self.own.circuit_at(row), self._request
            columns = [k for k, name in enumerate(request.parameters) if _has(circuit, name)]
            kept, nominal = [request.parameters[k] for k in columns], [request.nominal[k] for k in columns]
            request = replace(request, circuit=circuit, parameters=kept, nominal=nominal)
            self._others.append((Region(request), columns, solver_for(request, at=row[columns].tolist())))
            return self._others[-1]


def _has(circuit: Circuit, name: str) -> bool:
    owner = name.rpartition(".")[0]
    return (
        name in circuit.params
        or name in circuit.spreads
        or owner in circuit.elements
        or owner in circuit.models
    )


def _scatter(solved: Solved, rows: NDArray[np.intp], known: list[int], parts: list[Array]) -> None:
    """Put values and derivatives in their places. Those by a parameter that the variant lacks are zero."""
    start, width = 0, parts[0].shape[1]
    for order, part in enumerate(parts):
        size = width * len(known) ** order
        part[rows[solved.ok]] = 0.0
        block = solved.values[:, start : start + size].reshape(len(rows), width, *[len(known)] * order)
        if size:
            part[np.ix_(rows, np.arange(width), *[np.array(known)] * order)] = block
        start += size
