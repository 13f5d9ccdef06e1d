"""Measured against fitted S-parameters, stability factor and maximum gain."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hbopt.models.base import Array
from hbopt.results import Figure, Trace, labelled
from hbopt.tasks.fitting.data import s_name
from hbopt.tasks.fitting.fitted import FittedCurves
from hbopt.tasks.fitting.measured import Complex

_FREQUENCY = "Frequency (Hz)"


def stability_and_gain(s: Complex) -> tuple[Array, Array]:
    """A two-port's K, and its maximum power gain: the available gain where K > 1, else the stable gain."""
    (s11, s12), (s21, s22) = abs(s).transpose(1, 2, 0)
    half, loop = (1 - s11**2 - s22**2 + abs(np.linalg.det(s)) ** 2) / 2, s12 * s21
    with np.errstate(all="ignore"):
        return half / loop, np.where(half > loop, s21**2 / (half + np.sqrt(half**2 - loop**2)), s21 / s12)


def comparison(f: Array, measured: Complex, fitted: Complex, suffix: str = "") -> list[Figure]:
    """The data as points and the model as lines. `suffix` ends each title."""
    ports = measured.shape[1]
    sides = (("measured", measured, "points"), ("fitted", fitted, "line"))
    log = bool(f[0] > 0 and np.median(f) < 0.2 * f[-1])

    def traces(places: Sequence[tuple[int, int]], axes: Callable[[Complex], tuple[Any, Any]]) -> list[Trace]:
        return [
            Trace(f"{s_name(i, j, ports)} {side}", *axes(s[:, i, j]), style)  # type: ignore[arg-type]
            for i, j in places
            for side, s, style in sides
        ]

    def sweep(title: str, lines: list[Trace], label: str) -> Figure:
        return Figure(title + suffix, lines, _FREQUENCY, label, xlog=log)

    reflections = [(k, k) for k in range(ports)]
    figures = [Figure("Reflection" + suffix, traces(reflections, lambda s: (s.real, s.imag)), smith=True)]
    with np.errstate(divide="ignore"):
        for into in range(ports):
            column, title = [(out, into) for out in range(ports)], f", from port {into + 1}" * (ports > 1)
            size = traces(column, lambda s: (f, 20 * np.log10(abs(s))))
            phase = traces(column, lambda s: (f, np.angle(s, deg=True)))
            figures += [
                sweep("Magnitude" + title, size, "|S| (dB)"),
                sweep("Phase" + title, phase, "Phase (deg)"),
            ]
        if ports == 2:
            (k, gain), (model_k, model_gain) = stability_and_gain(measured), stability_and_gain(fitted)
            for title, label, data, model in (
                ("Stability factor", "K", k, model_k),
                ("Maximum gain", "Gain (dB)", 10 * np.log10(gain), 10 * np.log10(model_gain)),
            ):
                figures.append(
                    sweep(title, [Trace("measured", f, data, "points"), Trace("fitted", f, model)], label)
                )
    return figures


def curve_figures(table: FittedCurves, units: Mapping[str, str]) -> list[Figure]:
    """Each measure of a table against its fastest-moving bias, with a fitted line for each sweep of it."""
    count = len(next(iter(table.measured.values())))
    label, x = max(
        table.bias.items() or [("Row", np.arange(1.0, count + 1))],
        key=lambda item: np.count_nonzero(np.diff(item[1])),
    )
    steps = np.sign(np.diff(x))
    breaks = 1 + np.flatnonzero(steps != (np.sign(steps.sum()) or 1))
    figures = []
    for column in table.measurement.columns:
        name, log = column.measure, column.floor is not None
        measured, fitted = (abs(own[name]) if log else own[name] for own in (table.measured, table.fitted))
        line = Trace("fitted", np.insert(x, breaks, np.nan), np.insert(fitted, breaks, np.nan))
        axis = labelled(f"|{name}|" if log else name, units.get(name, ""))
        traces = [Trace("measured", x, measured, "points"), line]
        figures.append(
            Figure(f"{name}: {table.name}", traces, _FREQUENCY if label == "f" else label, axis, ylog=log)
        )
    return figures
