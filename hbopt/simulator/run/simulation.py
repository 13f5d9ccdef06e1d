"""The result of `simulate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hbopt.results import Cell, Figure, Quantity, Result, Table, Trace, labelled, plain
from hbopt.simulator.pumped.summary import PumpedNoiseSpectra, PumpedSignals, share_tables
from hbopt.simulator.stability.verdict import UNCHECKED, Stability
from hbopt.units import engineering

Array = NDArray[Any]
#: None, as type checkers should see it where the netlist decides: `result.hb.v` then needs no test first.
Absent: TypeAlias = Any

_ANALYSES = ("op", "ac", "hb", "sp", "noise", "hbac", "hbnoise")
_ROWS, _COLUMNS, _TRACES = 40, 6, 8  # what a summary shows; `to_dict` has everything
_FREQUENCY = "Frequency (Hz)"


@dataclass(frozen=True)
class Signals:
    """The node voltages `v` and the currents `i` into voltage sources, by name, in V and A.

    They are numbers at the operating point, and otherwise peak phasors at the `frequencies`, in Hz.
    """

    frequencies: Array | Absent
    v: Mapping[str, Any]
    i: Mapping[str, Any]

    def waveform(self, node: str, times: Array) -> Array:
        """A node's voltage at these times, from its spectrum."""
        frequencies = np.zeros(1) if self.frequencies is None else self.frequencies
        turns = np.exp(2j * np.pi * np.multiply.outer(times, frequencies))
        return np.real(turns @ np.atleast_1d(self.v[node.lower()]))


@dataclass(frozen=True)
class Scattering:
    """S-parameters `s[f, i, j]` against the ports' `z0`; for two ports also Rollett's `k` and the maximum gain."""

    frequencies: Array
    s: Array
    z0: Array
    k: Array | Absent
    gmax: Array | Absent


@dataclass(frozen=True)
class NoiseSpectra:
    """Densities per root hertz at the output and referred to the input, and the noise figure in dB."""

    frequencies: Array
    output: Array
    input: Array
    nf: Array | Absent
    shares: Mapping[str, Array] | None = None


def _decibels(values: Array) -> Array:
    return 20 * np.log10(np.maximum(np.abs(values), 1e-30))


def _some(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()))


def _outer(names: Sequence[str], most: int) -> list[str]:
    """The names that are likeliest to be wanted: outputs first, and the insides of subcircuits last."""
    ranked = set(sorted(names, key=lambda name: ("." in name, "out" not in name))[:most])
    return [name for name in names if name in ranked]


def _loudest(signals: Mapping[str, Array]) -> list[str]:
    return sorted(signals, key=lambda name: -np.abs(signals[name]).max())


def _partial(title: str, shown: int, total: int, what: str) -> str:
    return title if shown == total else f"{title} ({shown} of {total} {what})"


@dataclass(frozen=True, repr=False)
class Simulation(Result):
    """The results of a netlist's analyses: an attribute for each, which is None if it did not run.

    With sweeps, `steps` has the name and values of each, and `points` has a simulation for each combination, the
    first sweep fastest. `step` is the sweep if there is only one.
    `truncation_error` estimates the relative error that the limited `harmonics` cause.
    """

    op: Signals | Absent = None
    ac: Signals | Absent = None
    hb: Signals | Absent = None
    sp: Scattering | Absent = None
    noise: NoiseSpectra | Absent = None
    harmonics: tuple[int, ...] | None = None
    truncation_error: float | None = None
    step: tuple[str, Array] | None = None
    step_unit: str = ""
    points: Sequence[Simulation] = ()
    steps: Sequence[tuple[str, Array]] = ()
    step_units: Sequence[str] = ()
    stability: Stability = UNCHECKED
    hbac: PumpedSignals | None = None
    hbnoise: PumpedNoiseSpectra | None = None
    oscillates: bool = False

    title = "Simulation"

    @property
    def stable(self) -> bool | None:
        """Whether the solutions are stable, at every point of a sweep; None where that cannot be told."""
        return self.stability.stable

    def to_dict(self) -> dict[str, Any]:
        return self._analyses() | self.stability.to_dict()

    def _analyses(self) -> dict[str, Any]:
        if self.steps:
            each = [point._analyses() for point in self.points]
            lists = {key: [point[key] for point in each] for key in each[0]}
            steps = [{"name": name, "values": values.tolist()} for name, values in self.steps]
            return ({"step": steps[0]} if self.step else {}) | {"steps": steps, **lists}
        found: dict[str, Any] = {}
        for name in _ANALYSES:
            if (analysis := getattr(self, name)) is not None:
                values = {field.name: getattr(analysis, field.name) for field in fields(analysis)}
                found[name] = {key: plain(value) for key, value in values.items() if value is not None}
        if self.harmonics:
            found["hb"] |= {"harmonics": list(self.harmonics), "truncation_error": self.truncation_error}
        return found

    def _curves(self) -> list[tuple[str, Array, dict[str, Array]]]:
        """The small-signal results, each as a title, frequencies, and labelled values."""
        curves = []
        if self.ac and self.ac.frequencies is not None:
            nodes = _outer(list(self.ac.v), _COLUMNS)
            title = _partial("AC voltages", len(nodes), len(self.ac.v), "nodes")
            curves.append(
                (title, self.ac.frequencies, {f"{node} (dBV)": _decibels(self.ac.v[node]) for node in nodes})
            )
        if (hbac := self.hbac) and hbac.v:
            values = {f"{node} (dBV)": _decibels(hbac.v[node]) for node in _outer(_loudest(hbac.v), _COLUMNS)}
            curves.append(
                (
                    _partial("Voltages under drive", len(values), len(hbac.v), "nodes"),
                    hbac.frequencies,
                    values,
                )
            )
        if hbac and hbac.s is not None:
            places = list(np.ndindex(hbac.s.shape[1:]))[:_TRACES]
            values = {f"S{i + 1}{j + 1} (dB)": _decibels(hbac.s[:, i, j]) for j, i in places}
            curves.append(("S-parameters under drive", hbac.frequencies, values))
        if sp := self.sp:
            ports = range(len(sp.z0))
            pairs = [(i, j) for j in ports for i in ports][:_TRACES]
            values = {f"S{i + 1}{j + 1} (dB)": _decibels(sp.s[:, i, j]) for i, j in pairs}
            values |= {} if sp.gmax is None else {"max gain (dB)": _decibels(sp.gmax) / 2}
            curves.append(("S-parameters", sp.frequencies, values))
        return curves

    def tables(self) -> list[Table]:
        if self.steps:
            return self._step_tables() + self.stability.tables()
        tables = []
        if op := self.op:
            nodes = _outer(list(op.v), _ROWS)
            rows: list[Sequence[Cell]] = [(f"v({node})", Quantity(op.v[node], "V")) for node in nodes]
            rows += [(f"i({name})", Quantity(value, "A")) for name, value in list(op.i.items())[:_ROWS]]
            tables.append(Table(_partial("Operating point", len(nodes), len(op.v), "nodes"), (), rows))
        curves = self._curves()
        if self.sp and self.sp.k is not None:
            curves[-1][2]["K"] = self.sp.k
        if noise := self.noise:
            values = {"output (V/√Hz)": noise.output, "at the input (/√Hz)": noise.input}
            curves.append(
                ("Noise", noise.frequencies, values | ({} if noise.nf is None else {"NF (dB)": noise.nf}))
            )
        if self.hbnoise:
            curves.append(("Noise under drive", self.hbnoise.frequencies, self.hbnoise.columns()))
        for title, frequencies, values in curves:
            picked = _some(len(frequencies), _ROWS // 2 + 1)
            rows = [
                [Quantity(frequencies[k], "Hz"), *(float(column[k]) for column in values.values())]
                for k in picked
            ]
            tables.append(
                Table(
                    _partial(title, len(picked), len(frequencies), "frequencies"),
                    ["frequency", *values],
                    rows,
                )
            )
        for title, spectra in (("Noise", self.noise), ("Noise under drive", self.hbnoise)):
            tables += share_tables(title, spectra.frequencies, spectra.shares) if spectra else []
        return tables + self._spectrum_tables() + self.stability.tables()

    def _strongest(self) -> list[int]:
        """DC and the largest lines, in the order of frequency."""
        assert self.hb is not None
        sizes = np.abs(list(self.hb.v.values()))[:, 1:]
        shares = (sizes / np.maximum(sizes.max(axis=1, keepdims=True), 1e-9)).max(axis=0)
        return [0, *sorted((1 + np.argsort(-shares, kind="stable")[: _COLUMNS - 1]).tolist())]

    def _spectrum_tables(self) -> list[Table]:
        if not (hb := self.hb) or hb.frequencies is None:
            return []
        nodes, lines = _outer(list(hb.v), _ROWS), self._strongest()
        rows: list[list[Cell]] = [
            [node, *(Quantity(abs(hb.v[node][k]) if k else hb.v[node][0].real, "V") for k in lines)]
            for node in nodes
        ]
        columns = ["node", "DC", *(engineering(hb.frequencies[k], "Hz", 6) for k in lines[1:])]
        facts: list[Sequence[Cell]] = [
            *([("oscillates at", engineering(hb.frequencies[1], "Hz", 9))] if self.oscillates else []),
            ("harmonics", ", ".join(map(str, self.harmonics or ()))),
            ("frequencies", len(hb.frequencies)),
            ("estimated truncation error", Quantity(float(f"{self.truncation_error or 0:.2g}"), "%")),
        ]
        title = _partial("Peak voltages at the largest lines", len(nodes), len(hb.v), "nodes")
        return [Table("Harmonic balance", (), facts), Table(title, columns, rows)]

    def _step_series(self) -> list[tuple[str, str, dict[str, list[float]]]]:
        """Each with its title and its unit."""
        first, series = self.points[0], []
        if first.oscillates:
            series.append(
                ("Oscillation", "Hz", {"frequency": [point.hb.frequencies[1] for point in self.points]})
            )
        if first.op:
            values = {node: [point.op.v[node] for point in self.points if point.op] for node in first.op.v}
            series.append(
                ("Operating point", "V", {node: values[node] for node in _outer(list(values), _COLUMNS)})
            )
        if first.hb:
            nodes, spectra = (
                _outer(list(first.hb.v), _COLUMNS),
                [point.hb.v for point in self.points if point.hb],
            )
            series.append(
                ("Harmonic balance: DC", "V", {node: [v[node][0].real for v in spectra] for node in nodes})
            )
            largest = {node: [np.abs(v[node][1:]).max() for v in spectra] for node in nodes}
            series.append(("Harmonic balance: the largest line", "V", largest))
        return series

    def _place(self, point: int) -> list[Quantity]:
        """The value of each sweep at one of the points."""
        indices = np.unravel_index(point, [len(values) for _, values in self.steps], order="F")
        return [
            Quantity(values[k], unit)
            for (_, values), k, unit in zip(self.steps, indices, self.step_units, strict=True)
        ]

    def _named(self, point: int, first: int = 0) -> str:
        pairs = list(zip(self.steps, self._place(point), strict=True))[first:]
        return ", ".join(f"{name} = {engineering(at.value, at.unit)}" for (name, _), at in pairs)

    def _step_tables(self) -> list[Table]:
        count, names = len(self.points), [name for name, _ in self.steps]
        picked, tables = _some(count, _ROWS // 2 + 1), []
        for title, unit, series in self._step_series():
            rows = [[*self._place(k), *(Quantity(v[k], unit) for v in series.values())] for k in picked]
            tables.append(Table(_partial(title, len(picked), count, "steps"), [*names, *series], rows))
        for k in _some(count, 3):
            small = Simulation(
                **{key: getattr(self.points[k], key) for key in _ANALYSES if key not in ("op", "hb")}
            )
            at = f" at {self._named(k)}"
            tables += [Table(table.title + at, table.columns, table.rows) for table in small.tables()]
        return tables

    def _step_figures(self) -> list[Figure]:
        """Against the first sweep, with a trace for some values of the others."""
        name, values = self.steps[0]
        starts = [k * len(values) for k in _some(len(self.points) // len(values), _TRACES)]
        figures = []
        for title, unit, series in self._step_series():
            traces = [
                Trace(
                    ", ".join(filter(None, (node, self._named(k, 1)))),
                    values,
                    series[node][k : k + len(values)],
                )
                for node in _outer(list(series), max(2 * _TRACES // len(starts), 1))
                for k in starts
            ]
            figures.append(
                Figure(
                    title,
                    traces,
                    labelled(name, self.step_units[0]),
                    _FREQUENCY if unit == "Hz" else "Voltage (V)",
                )
            )
        shown = {self._named(k): self.points[k]._curves() for k in _some(len(self.points), _TRACES)}
        for index, (_, frequencies, curves) in enumerate(self.points[0]._curves()):
            for key in _outer(list(curves), 4):
                traces = [Trace(at, frequencies, own[index][2][key]) for at, own in shown.items()]
                figures.append(_by_frequency(key.partition(" (")[0], traces, key))
        return figures

    def figures(self) -> list[Figure]:
        if self.steps:
            return self._step_figures()
        figures = []
        if (hb := self.hb) and hb.frequencies is not None:
            swings = {node: np.abs(v[1:]).max() for node, v in hb.v.items()}
            lively = sorted((node for node in swings if swings[node] > 1e-9), key=lambda node: -swings[node])
            nodes = _outer(lively, _COLUMNS - 2)
            centered = any(
                abs(hb.v[node][0]) > 5 * swings[lively[0]] for node in nodes
            )  # bias would hide them
            times = np.linspace(0.0, 2 / hb.frequencies[min(self._strongest()[1:], default=0)], 801)
            figures += [
                Figure(
                    "Spectrum",
                    [Trace(n, hb.frequencies, np.abs(hb.v[n]), "stem") for n in _outer(nodes, 3)],
                    _FREQUENCY,
                    "Peak voltage (V)",
                    ylog=True,
                ),
                Figure(
                    "Waveform without DC" if centered else "Waveform",
                    [
                        Trace(n, times, hb.waveform(n, times) - (hb.v[n][0].real if centered else 0))
                        for n in nodes
                    ],
                    "Time (s)",
                    "Voltage (V)",
                ),
            ]
        for title, frequencies, values in self._curves():
            traces = [
                Trace(key.partition(" (")[0], frequencies, y) for key, y in values.items() if y.max() > -500
            ]
            figures.append(_by_frequency(title, traces, "Magnitude (dB)"))
        if sp := self.sp:
            traces = [
                Trace(f"S{k + 1}{k + 1}", sp.s[:, k, k].real, sp.s[:, k, k].imag) for k in range(len(sp.z0))
            ]
            figures.append(Figure("Reflection", traces[:_TRACES], smith=True))
        if noise := self.noise:
            figures.append(
                _by_frequency(
                    "Output noise", [Trace("output", noise.frequencies, noise.output)], "Density (V/√Hz)"
                )
            )
            if noise.nf is not None:
                figures.append(
                    _by_frequency("Noise figure", [Trace("NF", noise.frequencies, noise.nf)], "NF (dB)")
                )
        if hbnoise := self.hbnoise:
            for key, y in hbnoise.columns().items():
                label = key.partition(" (")[0]
                figures.append(
                    _by_frequency(f"Under drive: {label}", [Trace(label, hbnoise.frequencies, y)], key)
                )
        return [figure for figure in figures if figure.traces]


def _by_frequency(title: str, traces: Sequence[Trace], ylabel: str) -> Figure:
    f = np.asarray(traces[0].x if traces else [0.0])
    return Figure(title, traces, _FREQUENCY, ylabel, xlog=bool(0 < 50 * f[0] < f[-1]))
