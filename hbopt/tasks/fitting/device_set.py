"""Fit each of a set of devices, and turn their spread into tolerances and correlations."""

from __future__ import annotations

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.files import PathLike, write_atomic
from hbopt.results import Callback, Cell, Figure, Progress, Quantity, Result, Table, Trace, labelled
from hbopt.tasks.fitting.fitted import protected, save_touchstone
from hbopt.tasks.fitting.precision import correlation_of
from hbopt.tasks.fitting.problem import FitProblem
from hbopt.tasks.fitting.result import Fit, by_name, correlation_table
from hbopt.tasks.fitting.search import Effort, FitSearch, distinct, search

_ALIKE = 1.5  # the factor on a device's own lowest cost within which the set's common minimum is preferred
_STARTS = 8  # of the joint fit


def fit_each(problem: FitProblem, effort: Effort, callback: Callback | None) -> FitSet:
    """Search for each device alone, then bring all into one valley, or their spread would be the valleys'."""
    measurements = problem.request.measurements
    names = list(dict.fromkeys(one.device for one in measurements))
    searches: dict[str, FitSearch] = {}
    stop = False

    def watch(step: Progress) -> bool:
        nonlocal stop
        progress = Progress("Fit", len(searches), len(names), f"devices; now {name}", step.error)
        stop = stop or bool(callback and callback(progress))
        return stop

    for name in names:  # after a request to stop, each of the rest has one chain
        searches[name] = search(
            problem.of([one for one in measurements if one.device == name]), effort, watch
        )
    joint, strays = FitSearch(problem), []
    if effort.polish:
        starts = distinct([found.ends[0] for found in searches.values()], np.inf)
        centre = joint.descend(sorted(starts, key=lambda end: -end.count)[:_STARTS])[:1]
        for name, found in searches.items():
            near, own = found.descend(centre, fine=True) if centre else [], found.ends[0]
            if near and near[0].cost <= _ALIKE * own.cost + found.problem.floor:
                found.ends = [
                    replace(near[0], count=max(near[0].count, own.count)),
                    *(end for end in found.ends if end.cost >= near[0].cost),
                ]
            else:
                strays.append(name)
    fits = {name: Fit(found, effort) for name, found in searches.items()}
    return FitSet(problem, fits, joint.evaluations, strays)


class FitSet(Result):
    """The fits of a set of like devices, and the spread of their values.

    Attributes
    ----------
    devices : dict
        A `Fit` for each device's name.
    design, std : dict
        The mean and the standard deviation of each variable over the devices, in SI units.
    correlation : dict
        ``correlation[a][b]`` over the devices, from -1 to 1.
    tolerances, correlations
        The same spread, as the arguments of `Study` with these names.
    error : float
        The mean of the devices' errors.
    evaluations, unconverged : int
        The simulations of all fits, and those that had no solution.
    converged : bool
        Whether every fit converged.
    seed : int
    warnings : list of str

    Examples
    --------
    >>> wafer = study.fit("wafer/*.s2p", each=True)
    >>> wafer.design["gm"], wafer.tolerances["gm"]
    """

    title = "Fit of a set of devices"

    def __init__(
        self, problem: FitProblem, devices: dict[str, Fit], evaluations: int, strays: list[str]
    ) -> None:
        self._study, self.devices = problem.study, devices
        space, fits = problem.space, list(devices.values())
        self._request = problem.request
        self._files = [file for fit in fits for file in fit.files]
        self.seed = fits[0].seed
        self.evaluations = evaluations + sum(fit.evaluations for fit in fits)
        self.unconverged = sum(fit.unconverged for fit in fits)
        self.converged = all(fit.converged for fit in fits)
        self.error = float(np.mean([fit.error for fit in fits]))

        values = np.array([[fit.design[name] for name in space.names] for fit in fits])
        mean, std = values.mean(axis=0), values.std(axis=0, ddof=1)
        self.design, self.std = space.design(mean), space.design(std)
        moves = std > 1e-9 * abs(mean)
        names = [name for name, moving in zip(space.names, moves, strict=True) if moving]
        matrix = correlation_of(np.atleast_2d(np.cov(values[:, moves].T))) if names else np.empty((0, 0))
        self.correlation = by_name(names, matrix)
        self.correlations = [{"names": names, "matrix": matrix.tolist()}] if len(names) > 1 else []
        self.tolerances = {name: self._tolerance(name, values[:, space.names.index(name)]) for name in names}
        self._noise = {name: float(np.median([fit.std[name] for fit in fits])) for name in space.names}
        self.warnings = self._warnings(strays)

    def _tolerance(self, name: str, values: Any) -> dict[str, float | str]:
        """A normal spread; but a wide one of values with one sign is lognormal, which cannot cross zero."""
        mean, std = self.design[name], self.std[name]
        if values.min() <= 0 <= values.max():
            return {"normal": float(f"{std:.4g}")}
        if std < 0.2 * abs(mean):
            return {"normal": f"{100 * std / abs(mean):.4g}%"}
        return {"lognormal": float(f"{np.sqrt(np.log1p((std / mean) ** 2)):.4g}")}

    def _warnings(self, strays: list[str]) -> list[str]:
        fits, notes = self.devices.values(), []
        noisy = [name for name in self.tolerances if self._noise[name] > 0.5 * self.std[name]]
        pinned = [name for name in self.design if any(name in fit.at_bound for fit in fits)]
        typical = np.median([fit.error for fit in fits])
        poor = [name for name, fit in self.devices.items() if fit.error > 10 * typical + 1e-9]
        unfinished = [name for name, fit in self.devices.items() if not fit.converged]
        for names, text in (
            (
                noisy,
                "the spread of {} is largely the uncertainty of each fit; fix what the data cannot resolve",
            ),
            (pinned, "some devices have {} at a bound, which cuts the spread short"),
            (strays, "the best fit of {} lies in another minimum than the set's, which widens the spread"),
            (poor, "the error of {} is over ten times the median; check the data, or leave them out"),
            (unfinished, "the fit of {} did not converge, or its minimum was reached only once"),
        ):
            if names:
                notes.append(text.format(", ".join(names)))
        if len(fits) <= len(self.tolerances):
            count = len(self.tolerances)
            notes.append(f"{len(fits)} devices are too few to show the correlations of {count} values")
        return notes

    def save(self, path: PathLike) -> list[Path]:
        """Write the netlist with the mean values.

        Parameters
        ----------
        path : str or path
            The SPICE file.

        Returns
        -------
        list of Path
            The files that were written.

        Examples
        --------
        >>> study.fit(each=True).save("mean.cir")
        """
        with protected(self._study, self._request):
            self._study.save_netlist(path, self.design)
        return [Path(path)]

    def save_touchstone(self, path: PathLike) -> list[Path]:
        """Write the fitted S-parameters of each measured file.

        Parameters
        ----------
        path : str or path
            A Touchstone file's name. Each measured file's name goes before its suffix.

        Returns
        -------
        list of Path
            The files that were written.

        Examples
        --------
        >>> study.fit(each=True).save_touchstone("fitted.s2p")
        """
        with protected(self._study, self._request):
            return save_touchstone(path, self._files)

    def save_tolerances(self, path: PathLike) -> list[Path]:
        """Write `[tolerances]` and `[[correlations]]`, to be added to a study of the mean netlist.

        Parameters
        ----------
        path : str or path
            The TOML file.

        Returns
        -------
        list of Path
            The files that were written.

        Examples
        --------
        >>> study.fit(each=True).save_tolerances("spread.toml")
        """
        lines = [f"# The spread of {len(self.devices)} fitted devices.", "[tolerances]"]
        for name, entry in self.tolerances.items():
            lines += [
                f"{json.dumps(name)} = {{ {shape} = {json.dumps(size)} }}" for shape, size in entry.items()
            ]
        if self.correlations:
            lines += ["", "[[correlations]]", f"names = {json.dumps(list(self.correlation))}", "matrix = ["]
            # With fewer digits, the singular matrix of a few devices would not stay semidefinite.
            lines += [f"  {[round(x, 12) for x in row.values()]}," for row in self.correlation.values()] + [
                "]"
            ]
        with protected(self._study, self._request):
            write_atomic(path, "\n".join(lines) + "\n")
        return [Path(path)]

    def to_dict(self) -> dict[str, Any]:
        keys = ("design", "error", "std", "correlation", "tolerances", "correlations", "evaluations")
        own = {key: getattr(self, key) for key in (*keys, "unconverged", "converged", "seed", "warnings")}
        kept = ("design", "error", "std", "at_bound", "unresolved")
        return own | {
            "devices": {name: {key: getattr(fit, key) for key in kept} for name, fit in self.devices.items()}
        }

    def tables(self) -> list[Table]:
        summary: list[tuple[str, Cell]] = [
            ("Devices", len(self.devices)),
            ("Mean error", f"{self.error:.5g}"),
            ("Evaluations", self.evaluations),
            *[("Unconverged", self.unconverged)] * bool(self.unconverged),
            ("Seed", str(self.seed)),
        ]
        rows: list[list[Cell]] = []
        for name, mean in self.design.items():
            numbers = (mean, float(f"{self.std[name]:.3g}"), float(f"{self._noise[name]:.2g}"))
            text = "".join(f"{shape} {size}" for shape, size in self.tolerances.get(name, {}).items())
            rows.append([name, *(Quantity(number, self._study.unit(name)) for number in numbers), text])
        errors = [(name, f"{fit.error:.5g}") for name, fit in self.devices.items()]
        return [
            Table("", (), summary),
            Table("Spread", ("Variable", "Mean", "Std", "Std of one fit", "Tolerance"), rows),
            *correlation_table(self.correlation),
            Table("Devices", ("Device", "Error"), errors),
        ]

    def figures(self) -> list[Figure]:
        errors = Trace("error", list(self.devices), [fit.error for fit in self.devices.values()], "bar")
        figures = [Figure("Error of each device", [errors], "Device", "Error")]
        for name in self.tolerances:
            counts, edges = np.histogram([fit.design[name] for fit in self.devices.values()], "sturges")
            label = labelled(name, self._study.unit(name))
            figures.append(
                Figure(f"Spread of {name}", [Trace(name, edges, counts, "histogram")], label, "Devices")
            )
        return figures
