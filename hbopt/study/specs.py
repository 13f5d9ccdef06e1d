"""Specs, and the linear map from a model's responses to their weighted errors."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from hbopt.errors import InputError, Location, suggest, warn
from hbopt.models.base import Array, Output

Numbers: TypeAlias = float | Sequence[float] | Array

GOALS = ("minimize", "maximize")
_DEFAULT_TOLERANCE = 0.01  # of the largest target
_ZERO_TOLERANCE = 1e-9  # where all targets are zero
SAME_POINT = 1e-8  # relative distance within which two frequencies are one


@dataclass(frozen=True, eq=False)
class Spec:
    """What is asked of one measure.

    `min`, `max`, `target`, `tolerance` and `weight` are numbers, or vectors with one entry for each element
    of the measure; with `at`, for each of those positions on its axis, joined by straight lines unless `join`
    is false. A NaN limit or a zero weight leaves an element free, and so does lying outside `band` or `at`.
    """

    measure: str
    min: Numbers | None = None
    max: Numbers | None = None
    target: Numbers | None = None
    goal: str | None = None
    weight: Numbers = 1.0
    priority: int = 1
    tolerance: Numbers | None = None
    band: tuple[float, float] | None = None
    at: Sequence[float] | Array | None = None
    join: bool = True
    label: str = ""  # tells apart several specs on one measure
    where: Location | None = None

    def __post_init__(self) -> None:
        limits = (self.min, self.max, self.target)
        if self.goal is None and all(limit is None for limit in limits):
            raise self.error("asks for nothing: give it min, max, target or goal")
        if self.goal is not None and self.goal not in GOALS:
            hint = suggest(self.goal, GOALS) or '; use "minimize" or "maximize"'
            raise self.error(f"has the unknown goal '{self.goal}'{hint}")
        if self.goal is not None and self.target is not None:
            raise self.error("has both a target and a goal; keep one")
        if self.tolerance is not None and self.target is None:
            raise self.error("has a tolerance but no target")
        for key, value in (("weight", self.weight), ("tolerance", self.tolerance)):
            if value is not None and not np.all(np.isfinite(value) & (np.asarray(value) >= 0)):
                raise self.error(f"needs a {key} that is finite and not negative")
        if np.any(np.isposinf(self.min if self.min is not None else 0.0)):
            raise self.error("has a min of infinity, which nothing can meet")
        if np.any(np.isneginf(self.max if self.max is not None else 0.0)):
            raise self.error("has a max of minus infinity, which nothing can meet")
        if np.any(np.isinf(self.target if self.target is not None else 0.0)):
            raise self.error("has an infinite target; use a goal")
        if self.band is not None and not self.band[0] <= self.band[1]:
            raise self.error(f"has a reversed band: {self.band[0]:g} is above {self.band[1]:g}")
        if self.at is None and not self.join:
            raise self.error("has no points ('at') that could be joined or not")
        if self.at is not None and not (np.all(np.isfinite(self.at)) and np.all(np.diff(self.at) > 0)):
            raise self.error("needs the positions of its points ('at') in ascending order, each once")

    @property
    def name(self) -> str:
        """A name that no other spec of the study has."""
        return self.label or self.measure

    def error(self, cause: str) -> InputError:
        """An error about this spec, at its line."""
        return InputError(f"spec '{self.name}' {cause}", self.where)


def positions(output: Output) -> Array | None:
    """The frequency or swept value of each element of a measure, flattened; None if it has no axis."""
    if output.axis is None:
        return None
    axis = np.asarray(output.axis, dtype=float)
    if axis.size == output.size:
        return axis.ravel()
    if axis.size != output.shape[-1]:
        axis = axis.reshape((-1,) + (1,) * (len(output.shape) - 1))
    return np.broadcast_to(axis, output.shape).ravel()


def _axis(spec: Spec, output: Output) -> Array:
    axis = positions(output)
    if axis is None:
        raise spec.error(f"names frequencies, but '{spec.measure}' is not a vector over a sweep")
    return axis


def _spread(spec: Spec, key: str, output: Output) -> Array:
    """One of a spec's values for each element of the measure; NaN where it says nothing."""
    given = getattr(spec, key)
    values = np.asarray(np.nan if given is None else given, dtype=float)
    values = np.where(np.isfinite(values), values, np.nan)
    if values.ndim and spec.at is not None:
        at, axis = np.asarray(spec.at, dtype=float), _axis(spec, output)
        if values.shape != at.shape:
            raise spec.error(f"has {values.size} values of {key} for {at.size} positions")
        nearest = np.rint(np.interp(axis, at, np.arange(at.size))).astype(int)
        hit = np.isclose(axis, at[nearest], rtol=SAME_POINT, atol=0)
        return np.where(hit, values[nearest], np.interp(axis, at, values, left=np.nan, right=np.nan))
    if values.size == output.size:
        return values.ravel()
    if values.ndim and values.shape != output.shape[-1:]:
        raise spec.error(f"has {values.size} values of {key}, but '{spec.measure}' has {output.size}")
    return np.broadcast_to(values, output.shape).ravel()


def _covered(spec: Spec, output: Output) -> NDArray[np.bool_]:
    """Which elements lie within the spec's band and its positions."""
    inside = np.ones(output.size, dtype=bool)
    for span in (spec.band, spec.at):
        if span is not None:
            axis, low, high = _axis(spec, output), span[0], span[-1]
            low, high = low - SAME_POINT * abs(low), high + SAME_POINT * abs(high)
            inside &= (axis >= low) & (axis <= high)
            if not inside.any():
                raise spec.error(
                    f"covers {span[0]:g} to {span[-1]:g}, where '{spec.measure}' has no point: "
                    f"its sweep has {axis.size} from {axis.min():g} to {axis.max():g}"
                )
    if spec.at is not None and not spec.join:
        axis = _axis(spec, output)
        hits = np.isclose(axis[:, None], np.asarray(spec.at), rtol=SAME_POINT, atol=0)
        for lost in np.asarray(spec.at)[~hits.any(axis=0)]:
            nearest = axis[np.argmin(abs(axis - lost))]
            raise spec.error(
                f"has a point at {lost:.9g}, where the sweep has none; the nearest is {nearest:.9g}"
            )
        inside &= hits.any(axis=1)
    elif spec.at is not None:
        axis, (low, high) = _axis(spec, output), (spec.at[0], spec.at[-1])
        if low < axis.min() - SAME_POINT * abs(low) or high > axis.max() + SAME_POINT * abs(high):
            warn(
                f"spec '{spec.name}' has points from {low:g} to {high:g}, but is checked only "
                f"within the sweep, from {axis.min():g} to {axis.max():g}",
                spec.where,
            )
    return inside


def _sides(spec: Spec, output: Output, aim: bool) -> Iterator[tuple[str, float, Array]]:
    """The one-sided limits of a spec: kind, sign, and the bound of each element."""
    low, high, target = (_spread(spec, key, output) for key in ("min", "max", "target"))
    if np.any(low > high):
        at = int(np.argmax(low > high))
        raise spec.error(f"has reversed limits: min {low[at]:g} is above max {high[at]:g}")
    yield "min", -1.0, low
    yield "max", 1.0, high
    if spec.target is not None:
        if aim:
            tolerance: float | Array = 0.0
        elif spec.tolerance is None:
            tolerance = _DEFAULT_TOLERANCE * float(np.nanmax(abs(target), initial=0)) or _ZERO_TOLERANCE
        else:
            tolerance = _spread(spec, "tolerance", output)
        yield "target", 1.0, target + tolerance
        yield "target", -1.0, target - tolerance
    if spec.goal is not None:
        yield "goal", 1.0 if spec.goal == "minimize" else -1.0, np.zeros(output.size)


def _output(spec: Spec, outputs: Mapping[str, Output]) -> Output:
    output = outputs.get(spec.measure) or {k.lower(): v for k, v in outputs.items()}.get(spec.measure.lower())
    if output is None:
        raise spec.error(f"names no measure{suggest(spec.measure, outputs)}")
    if output.is_complex:
        raise spec.error("is on a complex measure; take its mag(), db(), real() or phase()")
    return output


class Errors:
    """The errors e = weight * sign * (response[column] - bound), of which those at or below zero pass.

    Each attribute has one entry for each error. A `min` or a `max` gives one error for each element. A
    `target` gives two, one for each edge of its tolerance; with `aim`, both edges are the target itself.
    The error of a `goal` is the weighted measure, signed so that less is better; it is not `required`.
    """

    def __init__(self, specs: Sequence[Spec], outputs: Mapping[str, Output], *, aim: bool = False) -> None:
        self.specs = tuple(specs)
        self.outputs = tuple(_output(spec, outputs) for spec in self.specs)
        rows = []
        for index, (spec, output) in enumerate(zip(self.specs, self.outputs, strict=True)):
            weight = _spread(spec, "weight", output)
            covered = _covered(spec, output) & (weight > 0)
            own = [
                (index, output.start + element, kind, sign, bound[element], weight[element])
                for kind, sign, bound in _sides(spec, output, aim)
                for element in np.flatnonzero(covered & ~np.isnan(bound))
            ]
            if not own:
                raise spec.error("applies to no point: its limits are all blank, or its weights zero")
            rows += own
        self.spec = np.array([row[0] for row in rows], dtype=np.intp)
        self.column = np.array([row[1] for row in rows], dtype=np.intp)
        self.kind = np.array([row[2] for row in rows], dtype=str)
        self.sign, self.bound, self.weight = (np.array([row[k] for row in rows], float) for k in (3, 4, 5))
        self.priority = np.array([spec.priority for spec in self.specs], dtype=np.intp)[self.spec]
        self.required: NDArray[np.bool_] = self.kind != "goal"

    def __len__(self) -> int:
        return len(self.column)

    def __call__(self, values: Array) -> Array:
        """Errors (..., errors) from responses (..., responses). They are NaN where a response is."""
        return self.weight * self.sign * (values[..., self.column] - self.bound)

    def gradients(self, gradients: Array) -> Array:
        """Their gradients (..., errors, n) from those of the responses (..., responses, n)."""
        return (self.weight * self.sign)[:, None] * gradients[..., self.column, :]

    def failures(self, values: Array) -> NDArray[np.bool_]:
        """Which specs fail, (..., specs). NaN never passes; a goal fails only by being NaN."""
        errors = self(values)
        failed = np.isnan(errors) | (self.required & (errors > 0))
        if not self.specs:
            return failed
        return np.logical_or.reduceat(failed, np.searchsorted(self.spec, range(len(self.specs))), axis=-1)

    def passes(self, values: Array) -> NDArray[np.bool_]:
        """Whether all specs are met, (...)."""
        return np.logical_not(self.failures(values).any(axis=-1))
