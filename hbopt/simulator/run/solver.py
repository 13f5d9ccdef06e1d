"""Solving a compiled circuit for a batch of rows, and compiling it anew for rows that its pivots do not suit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbopt._kernels.layout import BAD_PIVOT, Floats, Predictor
from hbopt.errors import HboptError
from hbopt.simulator.balance.machine import Machine, cold
from hbopt.simulator.run import predictor as predictors
from hbopt.simulator.run.compiled import CompiledCircuit

_MOST_RECOMPILATIONS = 32  # for one batch
_MOST_CAUSES = 20


class Solved(NamedTuple):
    """The outputs for a batch of rows, and why some failed."""

    values: Floats  # as the program gives them; NaN in the rows that are not ok
    ok: NDArray[np.bool_]
    failures: dict[int, HboptError]  # of the first rows that failed


class Solver:
    """A compiled circuit with a predictor of its solutions.

    Without a predictor, rows start from the solution at the row for which the circuit was compiled.
    """

    def __init__(self, compiled: CompiledCircuit, predictor: Predictor | None = None) -> None:
        self.compiled, self.known_predictor = compiled, predictor
        self._machines: dict[tuple[tuple[int, ...], str], Machine] = {}
        self.request, self.outputs, self.width = compiled.request, compiled.outputs, compiled.width
        self.has_hessians = compiled.has_hessians

    @property
    def predictor(self) -> Predictor:
        if self.known_predictor is None:
            start = cold(self.compiled.at)
            self.known_predictor = predictors.at_point(self.compiled.program(), start, start.center)
        return self.known_predictor

    def around(self, center: Floats, pilot: Floats) -> Solver:
        """A solver whose predictor is fitted to rows like `pilot`."""
        program = self.compiled.program()
        return Solver(
            self.compiled,
            predictors.fitted(program, predictors.at_point(program, self.predictor, center), pilot),
        )

    @property
    def state(self) -> Floats | None:
        """The unknowns of harmonic balance at the row that others start from, if they are known."""
        balances, known = self.compiled.program().balances, self.predictor.coefficients
        return known[-1][:, 0] if known and balances[-1].network.analysis == "hb" else None

    def started_at(self, row: Floats, state: Floats | None = None) -> Solver:
        """A solver whose rows start from the solution at `row`: the one beside `state`, or else a cold one."""
        program, start = self.compiled.program(), cold(row)
        sizes = [plan.unknowns * (2 * plan.frequencies - 1) for plan in program.program.balances]
        if state is not None and sizes[-1:] == [state.size]:
            known = [*(np.zeros((size, 1)) for size in sizes[:-1]), np.array(state)[:, None]]
            start = dataclasses.replace(start, coefficients=known, factors=[None] * len(known))
        return Solver(self.compiled, predictors.at_point(program, start, start.center))

    def machine(self, wrt: Sequence[int] = (), method: str = "east") -> Machine:
        key = (tuple(wrt), method)
        if key not in self._machines:
            self._machines[key] = Machine(self.compiled.program(wrt, method), self.predictor)
        return self._machines[key]

    def stop(self) -> None:
        for machine in list(self._machines.values()):
            machine.stop()

    def solve(
        self, x: Floats, wrt: Sequence[int] = (), method: str = "east", threads: int | None = None
    ) -> Solved:
        machine = self.machine(wrt, method)
        found = machine.run(x, threads)
        values, ok = found.values, found.ok
        if ok.all():
            return Solved(values, ok, {})
        failures: dict[int, HboptError] = {
            int(row): machine.compiled.failure(found.faults[row])
            for row in np.flatnonzero(~ok)[:_MOST_CAUSES]
        }
        waiting = np.flatnonzero(found.faults[:, 0] == BAD_PIVOT)
        for _ in range(_MOST_RECOMPILATIONS):
            if not len(waiting):
                break
            first = int(waiting[0])
            try:
                machine = Solver(CompiledCircuit(self.compiled.request, x[first].tolist())).machine(
                    wrt, method
                )
            except HboptError as error:
                failures[first], waiting = error, waiting[1:]
                continue
            found = machine.run(x[waiting], threads)
            values[waiting], ok[waiting] = found.values, found.ok
            if not ok[first]:
                failures[first] = machine.compiled.failure(found.faults[0])
            waiting = waiting[1:][found.faults[1:, 0] == BAD_PIVOT]
        for row in np.flatnonzero(~ok)[:1].tolist():
            failures.setdefault(row, HboptError("the circuit could not be solved"))
        return Solved(values, ok, {row: error for row, error in failures.items() if not ok[row]})
