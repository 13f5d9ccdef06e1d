"""The weighted squared error of a study's response, with its gradient and Hessian on the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hbopt.errors import InputError, SolveError, warn
from hbopt.language.parse import parse
from hbopt.language.tree import Call, Index, Name, Tree
from hbopt.models.base import Array, Batch
from hbopt.models.circuit import CircuitModel
from hbopt.models.curvature import Curvature
from hbopt.models.gradients import with_gradients
from hbopt.optimize.newton.line_search import Point
from hbopt.study.specs import Errors

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_FEW = 6  # up to this many variables, one program for all second derivatives is the quickest to compile
_STEP = 1e-6  # for differences of an exact gradient


def _wraps(study: Definition, name: str) -> bool:
    """Whether a measure is a phase that jumps by 360 degrees."""
    texts = {key.lower(): text for key, text in study.measures.items() if isinstance(text, str)}

    def wraps(tree: Tree, seen: frozenset[str]) -> bool:
        if isinstance(tree, Name) and tree.name in texts.keys() - seen:
            return wraps(parse(texts[tree.name], measure=True), seen | {tree.name})
        if isinstance(tree, Index):
            return wraps(tree.value, seen)
        if isinstance(tree, Call) and tree.function in ("+", "-", "neg", "band", "at"):
            return any(wraps(arg, seen) for arg in tree.args)
        return isinstance(tree, Call) and tree.function == "phase"

    return wraps(Name(name.lower()), frozenset())


class Squares:
    """The sum of the squared errors of targets and of violated masks, plus the weighted goals.

    Its variables are the study's unit coordinates times `stretch`. `pull` moves each mask inwards, in
    weighted units, and `stiffness` multiplies the masks' squares: together they make masks constraints.
    """

    def __init__(self, study: Definition, gradient: str | None = None, threads: int | None = None) -> None:
        self.study, self.space, self._threads = study, study.space, threads
        self.model = study.model(self.space.names)
        if gradient in ("igat", "none"):
            raise InputError(
                f"a line search needs accurate gradients: use east, fast or past, not {gradient}"
            )
        limits = dict(enumerate(zip(self.space.min.tolist(), self.space.max.tolist(), strict=True)))
        self._sloped = with_gradients(self.model, gradient, limits)
        self.exact = self._sloped.method == "east" and "hessian" in self.model.gradient_methods
        self._hessians = 0
        self.errors = errors = Errors(study.specs, self.model.outputs, aim=True)
        self.verdict = Errors(study.specs, self.model.outputs)
        self.targets = (errors.kind == "target") & (errors.sign > 0)
        self.masks: NDArray[np.bool_] = np.isin(errors.kind, ("min", "max"))
        self.goals: NDArray[np.bool_] = errors.kind == "goal"
        self._phases = self.targets & np.array([_wraps(study, s.measure) for s in study.specs])[errors.spec]
        self.pull, self.stiffness = np.zeros(len(errors)), 1.0
        # A linear variable that is small within a wide range is measured against its own size.
        room = np.abs(self.space.start / self.space.slope(self.space.to_unit(self.space.start)))
        plain = np.array([v.scale == "linear" and v.min * v.max >= 0 for v in self.space]) & (room > 0)
        self.stretch = 2.0 ** np.rint(-np.log2(np.where(plain, np.clip(4 * room, 1e-9, 1.0), 1.0)))
        self._seen: dict[bytes, Batch] = {}

    @property
    def evaluations(self) -> int:
        return self._sloped.evaluations + self._hessians

    def values(self, x: Array) -> Array:
        """The variables' own values."""
        return self.space.from_unit(x / self.stretch)

    def place(self, values: Array) -> Array:
        return self.space.to_unit(values) * self.stretch

    def slope(self, x: Array) -> Array:
        """d value / d x."""
        return self.space.slope(x / self.stretch) / self.stretch

    def _batch(self, x: Array) -> Batch:
        if (key := x.tobytes()) not in self._seen:
            self._seen = dict(list(self._seen.items())[-7:])
            rows = self.values(x)[None]
            self._seen[key] = self._sloped.evaluate(rows, wrt=range(x.size), threads=self._threads)
        return self._seen[key]

    def responses(self, x: Array) -> Array:
        return self._batch(x).values[0]

    def simulate(self, rows: ArrayLike) -> Array:
        """The responses of designs that are given by their own values."""
        return self._sloped.evaluate(np.array(rows), threads=self._threads).values

    def judge(self, rows: Array) -> tuple[NDArray[np.bool_], Array]:
        """Which of these designs fail a spec, and their plain errors; infinite where there is none."""
        responses = self.simulate(rows)
        with np.errstate(all="ignore"):
            totals = np.array([self._terms(row, plain=True)[0] for row in responses])
        return ~self.verdict.passes(responses), np.where(np.isfinite(totals), totals, np.inf)

    def sensitivities(self, x: Array) -> Array:
        """For each variable, the length of the weighted errors' derivative with respect to its value."""
        gradients = self._batch(x).gradients
        assert gradients is not None
        return np.sqrt(np.nansum(self.errors.gradients(gradients[0]) ** 2, axis=0))

    def _terms(self, responses: Array, plain: bool = False) -> tuple[float, NDArray[np.bool_], Array, Array]:
        """The sum; the errors that count; and its first and second derivatives with respect to those."""
        pull, stiffness = (0.0, 1.0) if plain else (self.pull, self.stiffness)
        errors = self.errors(responses) + pull
        turn = 360 * self.errors.weight[self._phases]
        errors[self._phases] -= turn * np.rint(errors[self._phases] / turn)
        counts = self.targets | self.goals | (self.masks & ~(errors <= 0))
        errors, goal = errors[counts], self.goals[counts]
        second = np.where(goal, 0.0, np.where(self.masks[counts], 2 * stiffness, 2.0))
        total = np.where(goal, errors, second * errors**2 / 2).sum()
        return float(total), counts, np.where(goal, 1.0, second * errors), second

    def __call__(self, x: Array, plain: bool = False) -> Point:
        """The error and its gradient; if `plain`, with the masks as the user gave them."""
        batch = self._batch(x)
        assert batch.gradients is not None
        with np.errstate(all="ignore"):
            total, counts, first, _ = self._terms(batch.values[0], plain)
            return Point(x, total, first @ self.errors.gradients(batch.gradients[0])[counts] * self.slope(x))

    @cached_property
    def _second_derivatives(self) -> Callable[[Array], Array]:
        """What gives the responses' exact Hessians at the variables' values."""
        study, model, size = self.study, self.model, len(self.space)
        if isinstance(model, CircuitModel) and study.circuit and not study.circuit.steps and size > _FEW:
            wanted = [
                name
                for name, output in model.outputs.items()
                if any(output is o for o in self.errors.outputs)
            ]
            request = model.solver.request  # with the points that the study has added to the sweeps
            curvature = Curvature(request.circuit, model.parameters, request.measures, wanted)
            return partial(curvature, threads=self._threads)

        def at_once(values: Array) -> Array:
            batch = model.evaluate(values[None], wrt=range(size), method="hessian", threads=self._threads)
            assert batch.hessians is not None
            return batch.hessians[0]

        return at_once

    def hessian(self, point: Point) -> Array:
        """With the responses' exact second derivatives, else differences of exact first ones, else none."""
        x, batch, errors = point.x, self._batch(point.x), self.errors
        assert batch.gradients is not None
        _, counts, first, second = self._terms(batch.values[0])
        slope, jacobian = self.slope(x), errors.gradients(batch.gradients[0])[counts]
        hessian = (jacobian.T * second) @ jacobian
        weights, columns = first * (errors.weight * errors.sign)[counts], errors.column[counts]
        bend = first @ jacobian * self.space.curvature(x / self.stretch) / self.stretch**2
        if self.exact:
            self._hessians += 1
            own = self._second_derivatives(self.values(x))[columns]
            hessian += np.nan_to_num(np.tensordot(weights, own, 1), posinf=0.0, neginf=0.0)
        elif self._sloped.method != "past" or self.goals.any():
            step = _STEP if self._sloped.method == "east" else 1e3 * _STEP
            rows = self.values(x + np.diag(np.where(x + step > self.stretch, -step, step)))
            moved = self._sloped.evaluate(rows, wrt=range(x.size), threads=self._threads).gradients
            assert moved is not None
            change = weights @ (moved[:, columns] - batch.gradients[0, columns])
            hessian += np.nan_to_num(change / (rows.diagonal() - self.values(x))[:, None])
        else:
            bend = np.zeros(x.size)  # Gauss-Newton, in the optimizer's own coordinates
        return hessian * np.outer(slope, slope) + np.diag(bend)

    def check(self, x: Array) -> None:
        """Say why the error has no value or no gradient here, if it has none."""
        batch, errors = self._batch(x), self.errors
        if not batch.ok[0]:
            raise SolveError(f"the starting design cannot be simulated: {batch.failures.get(0, 'no result')}")
        if not self(x).defined:
            assert batch.gradients is not None
            with np.errstate(all="ignore"):
                counts = self._terms(batch.values[0])[1]
            finite = np.isfinite(batch.values[0]) & np.isfinite(batch.gradients[0]).all(axis=1)
            row = int(np.argmax(counts & ~finite[errors.column]))
            spec, response = errors.specs[errors.spec[row]], self.study.response(self.model, batch.values[0])
            name = response.verdicts[errors.spec[row]].measure
            place = response.place(name, int(errors.column[row] - response.outputs[name].start))
            raise SolveError(
                f"at the start, '{spec.name}' or its gradient is not finite{place and f' at {place}'}",
                spec.where,
            )

    def warn_of_turns(self, x: Array) -> None:
        """A phase is tuned to its target modulo 360 degrees, but its spec compares the plain numbers."""
        apart = self._phases & (np.abs(self.errors(self.responses(x))) > 270 * self.errors.weight)
        for index in np.unique(self.errors.spec[apart]):
            spec = self.errors.specs[index]
            warn(
                f"'{spec.name}' is a whole turn from its target at some points, and so fails its spec: "
                "phase() lies within 180 degrees of zero, so measure unwrap(phase(...))",
                spec.where,
            )
