"""Target markers: the points of a spec's target, as the page places and moves them."""

from __future__ import annotations

from typing import Any

import numpy as np

from hbopt.errors import InputError
from hbopt.study.file import Source
from hbopt.study.response import Response
from hbopt.study.specs import Spec
from hbopt.workbench.study_edits import number

_MOST = 120  # a target with more points is drawn as a curve


def can_mark(response: Response, measure: str) -> bool:
    """Whether the measure is one real curve over a sweep."""
    output = response.outputs[measure]
    return not output.is_complex and output.axis is not None and np.size(output.axis) == output.size > 1


def spec_of(response: Response, measure: str) -> Spec | None:
    """The measure's first spec that consists of target points alone."""
    for spec, output in zip(response.errors.specs, response.errors.outputs, strict=True):
        bare = all(other is None for other in (spec.min, spec.max, spec.band))
        target, tolerance = np.asarray(spec.target), np.asarray(spec.tolerance)
        points = target.ndim and target.size <= _MOST and not tolerance.ndim
        if output is response.outputs[measure] and bare and points:
            return spec
    return None


def describe(response: Response, measure: str) -> dict[str, Any]:
    """The sweep, and the markers as [position, value, weight]."""
    sweep, spec = np.asarray(response.outputs[measure].axis).ravel(), spec_of(response, measure)
    if spec is None:
        return {"sweep": sweep.tolist(), "points": [], "join": False}
    points = np.column_stack(
        np.broadcast_arrays(sweep if spec.at is None else spec.at, np.asarray(spec.target), spec.weight)
    )
    finite = points[np.isfinite(points).all(axis=1)]
    return {"sweep": sweep.tolist(), "points": finite.tolist(), "join": spec.at is not None and spec.join}


def fields(response: Response, measure: str, points: list[Any], join: bool) -> dict[str, Any]:
    """The spec's fields for these markers. Unless joined, each goes to the nearest point of the sweep.

    Of two markers at one place, the later stays.
    """
    if len(points) > _MOST or not all(isinstance(point, list) and len(point) == 3 for point in points):
        raise InputError(f"there can be up to {_MOST} markers, each with a position, a value and a weight")
    sweep, placed = np.asarray(response.outputs[measure].axis).ravel(), {}
    for point in points:
        x, value, weight = (Source().number(given, "marker") for given in point)
        x = np.clip(x, sweep.min(), sweep.max()) if join else sweep[np.argmin(abs(sweep - x))]
        placed[float(f"{x:.10g}")] = (value, weight)
    at = sorted(placed)
    targets, weights = ([number(placed[x][k]) for x in at] for k in (0, 1))
    weight_field = weights if len(set(weights)) > 1 else None if weights[0] == 1 else weights[0]
    fields = {"at": [number(x) for x in at], "target": targets, "weight": weight_field}
    return fields | {"join": None if join else False, "file": None}
