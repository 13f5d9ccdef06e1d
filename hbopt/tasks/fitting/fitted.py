"""Each measured file beside the fitted circuit's response, and the writing of files for them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hbopt.errors import InputError, require
from hbopt.files import PathLike, check_replaceable, protecting
from hbopt.models.base import Array
from hbopt.netlist.ports import renormalize
from hbopt.study.definition import Definition
from hbopt.tasks.fitting.data import FitRequest
from hbopt.tasks.fitting.measured import Complex, Curves, Measurement
from hbopt.tasks.fitting.problem import FitProblem
from hbopt.touchstone.data import SData, write_touchstone


@dataclass(frozen=True, eq=False)
class FittedFile:
    """One measured file, and the fitted circuit's response beside it.

    Attributes
    ----------
    name : str
    design : dict
        The values of all the variables for this file, in SI units.
    error : float
        The mean over frequency of the summed squared errors of S.
    f : array
        The frequencies, in Hz.
    z0 : array
        The reference impedance of each of the netlist's ports, in ohms.
    measured, s : array
        The measured and the fitted S-parameters, ``[frequency, i, j]``, against `z0`.
    """

    name: str
    design: dict[str, float]
    error: float
    f: Array = field(repr=False)
    z0: Array = field(repr=False)
    measured: Complex = field(repr=False)
    s: Complex = field(repr=False)
    measurement: Measurement = field(repr=False)

    def network(self) -> Any:
        """The fitted S-parameters as a scikit-rf `Network`, against the data's own reference impedances.

        Examples
        --------
        >>> study.fit().files[0].network().plot_s_db()
        """
        data, skrf = self.referred(), require("skrf", "touchstone", "a Network")
        z0 = np.tile(data.z0, (len(data.f), 1))
        return skrf.Network(f=data.f, f_unit="Hz", s=data.s, z0=z0, name=f"{self.name} fitted")

    def referred(self) -> SData:
        """The fitted S-parameters against the data's own reference impedances."""
        reference = self.measurement.original.z0
        return SData(self.f, renormalize(self.s, self.z0, reference), reference)


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """One measured table, and the fitted circuit's values beside it. Each array has an element for each row.

    Attributes
    ----------
    name : str
    design : dict
        The values of all the variables for this table, in SI units.
    errors : dict
        The r.m.s. error of each measure, as it counts in the fit: a fraction, unless its errors are "absolute".
    bias : dict
        The parameters that the rows set, and their frequency in Hz as "f" if they have one.
    measured, fitted : dict
        By measure, in its unit. An empty cell is NaN.
    """

    name: str
    design: dict[str, float]
    errors: dict[str, float]
    bias: dict[str, Array] = field(repr=False)
    measured: dict[str, Array] = field(repr=False)
    fitted: dict[str, Array] = field(repr=False)
    measurement: Curves = field(repr=False)


def compare(problem: FitProblem, u: Array) -> tuple[list[FittedFile], list[FittedCurves]]:
    """The problem's S-parameters and tables, with the circuit's responses at the point `u`."""
    files, tables = [], []
    pairs = zip(problem.parts, problem.responses(u), strict=True)
    for one, group in itertools.groupby(pairs, lambda pair: pair[0].measurement):
        parts, responses = zip(*group, strict=True)
        design, flat = problem.design(parts[0], u), [values for values, _ in responses]
        if isinstance(one, Curves):
            tables.append(_curves(one, design, flat))
            continue
        s = one.matrices(flat[0])
        error = float(np.sum(abs(s - one.s) ** 2) / len(one.f))
        files.append(FittedFile(one.name, design, error, one.f, one.z0, one.s, s, one))
    return files, tables


def _curves(one: Curves, design: dict[str, float], flat: list[Complex]) -> FittedCurves:
    counts = [row.values.shape[1] for row in one.rows]
    bias = {
        name: np.repeat([row.settings[name] for row in one.rows], counts) for name in one.rows[0].settings
    }
    bias |= {"f": np.concatenate([row.f for row in one.rows])} if len(one.rows[0].f) else {}
    given = np.hstack([row.values for row in one.rows])
    found = np.hstack([values.real.reshape(len(one.columns), -1) for values in flat])
    errors, measured, fitted = {}, {}, {}
    for column, data, model in zip(one.columns, given, found, strict=True):
        misses = (model - column.warped(data))[~np.isnan(data)]
        errors[column.measure] = column.scale * float(np.sqrt(np.sum(misses**2) / max(len(misses), 1)))
        measured[column.measure], fitted[column.measure] = data, column.unwarped(model)
    return FittedCurves(one.name, design, errors, bias, measured, fitted, one)


def protected(study: Definition, request: FitRequest) -> AbstractContextManager[None]:
    """Keep writing off the study's files, and off the measurements, which may have been given in their place."""
    return protecting(lambda: [*study.inputs(), *request.inputs])


def file_paths(path: PathLike, files: Sequence[FittedFile | FittedCurves]) -> list[Path]:
    """`path` itself for one file; for several, each one's name goes before the suffix."""
    path = Path(path)
    paths = (
        [path.with_name(f"{path.stem}-{file.name}{path.suffix}") for file in files] if files[1:] else [path]
    )
    for target in paths:
        check_replaceable(target)
    return paths


def save_touchstone(path: PathLike, files: Sequence[FittedFile]) -> list[Path]:
    if not files:
        raise InputError("there are no S-parameters to write: the fit had only tables")
    paths = file_paths(path, files)
    for target, file in zip(paths, files, strict=True):
        write_touchstone(target, file.referred())
    return paths
