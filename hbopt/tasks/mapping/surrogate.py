"""The study whose model is the coarse one seen through the mapping, corrected to agree with the fine one.

What the mapping cannot explain is added back as a residual, with a slope fitted to the nearby fine
simulations. For a netlist it is added to the complex results, before the measures are taken of them: a
difference in decibels, taken at a null, would be wildly wrong once the null has moved.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hbopt.compiler.phasor import Cx
from hbopt.errors import Location
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import parse
from hbopt.language.tree import Name, Probe, Tree
from hbopt.models.base import Array, Model, count_columns
from hbopt.models.mapped import LinearMap, Mapped, Residual
from hbopt.models.restricted import restrict
from hbopt.netlist import Circuit
from hbopt.study.definition import Definition
from hbopt.study.subject import Subject
from hbopt.tasks.mapping.coarse import Coarse, probe_name
from hbopt.tasks.mapping.fine import save_design

# A difference errs by the square of its length, or, if shorter than _NEAR, by the solver's noise.
_NEAR, _FAR = 0.01, 0.3  # of a scaled variable; a simulation at _FAR counts as much as assuming no slope


@dataclass(frozen=True)
class _Corrected:
    """A measure of a netlist, with residuals added to the probes that it reads."""

    tree: Tree
    residuals: Mapping[str, Residual]
    anchor: Mapping[str, float]

    def __call__(self, lookup: Callable[[Name | Probe], Any]) -> Any:
        def corrected(leaf: Name | Probe) -> Any:
            value = lookup(leaf)
            if not isinstance(leaf, Probe) or (residual := self.residuals.get(probe_name(leaf))) is None:
                return value
            moves = [lookup(Name(name)) - z for name, z in self.anchor.items()]
            parts = [
                sum((move * gain for move, gain in zip(moves, slope, strict=True) if gain), offset)
                for offset, slope in zip(residual.offset.tolist(), residual.slope.tolist(), strict=True)
            ]
            pairs = zip(value.items, parts, parts[len(value.items) :], strict=False)
            return replace(value, items=tuple(Cx.of(item) + Cx(re, im) for item, re, im in pairs))

        return evaluate(self.tree, corrected)


@dataclass(frozen=True)
class MappedSubject:
    """A coarse subject in the fine model's variables, on which the tasks cost no fine simulation.

    `corrected` are the study's measures with the residuals of their probes; `residual` is what remains.
    """

    coarse: Subject
    mapping: LinearMap
    corrected: Mapping[str, Any]
    residual: Residual | None = None

    @property
    def benched(self) -> bool:
        return self.coarse.benched

    @property
    def netlist(self) -> Circuit | None:
        return self.coarse.netlist

    def check(self, study: Definition) -> None:
        self.coarse.check(study)

    def nominal(self, study: Definition, name: str, where: Location | None) -> float | None:
        return self.coarse.nominal(study, name, where)

    def measures(self, study: Definition) -> dict[str, Any]:
        return self.coarse.measures(study)

    def start_circuit(self, study: Definition) -> Circuit | None:
        return self.coarse.start_circuit(study)

    def circuits(self, study: Definition) -> Iterator[tuple[Circuit, Mapping[str, Any]]]:
        return self.coarse.circuits(study)

    def coarse_model(self, study: Definition, parameters: Sequence[str]) -> Model:
        """The corrected coarse model, in its own variables."""
        plain = study.with_subject(self.coarse).with_measures(self.corrected)
        return plain.with_values(study.space.design(self.mapping.z)).model(parameters)

    def model(self, study: Definition, parameters: tuple[str, ...]) -> Model:
        variables = {study.identity(name) for name in study.space.names}
        others = [name for name in parameters if study.identity(name) not in variables]
        model = Mapped(self.coarse_model(study, [*study.space.names, *others]), self.mapping, self.residual)
        return restrict(model, {name: study.column(model, name) for name in parameters}, study.point(model))

    def save(self, study: Definition, path: str | os.PathLike[str]) -> None:
        save_design(study, path)


def _fit(differences: Array, moves: Array, scale: Array) -> Residual:
    """The residual that is `differences[0]` at the anchor, and near the others at `moves` from it."""
    differences = np.where(np.isfinite(differences).all(axis=0), differences, 0.0)
    steps = moves / scale
    weights = 1 / (_NEAR**2 + (steps**2).sum(axis=1, keepdims=True))
    left = weights * steps
    normal = left.T @ left + np.eye(len(scale)) / _FAR**2
    slope = np.linalg.solve(normal, left.T @ (weights * (differences - differences[0]))).T / scale
    return Residual(differences[0], slope)


def _tamed(residual: Residual, coarse: Coarse, fine: Array, scale: Array) -> Residual:
    """Hold the residual far from a spec's limits to the size that it has near them, for the nulls' sake."""
    offset, slope, errors = residual.offset.copy(), residual.slope.copy(), coarse.errors
    values = errors(fine)
    for output in errors.outputs:
        own = (errors.column >= output.start) & (errors.column < output.columns.stop)
        near = np.unique(
            [
                column
                for spec in np.unique(errors.spec[own])
                for rows in [errors.spec == spec]
                for column in errors.column[rows & ~(values < np.median(values[rows]))]
            ]
        )
        far = np.setdiff1d(errors.column[own], near)
        offset[far] = np.clip(offset[far], -abs(offset[near]).max(), abs(offset[near]).max())
        steepness = np.linalg.norm(slope * scale, axis=1)
        slope[far] *= np.minimum(1, steepness[near].max() / np.maximum(steepness[far], 1e-300))[:, None]
    return Residual(offset, slope)


def mapped_study(
    coarse: Coarse, mapping: LinearMap, designs: Array, rows: Array, scale: Array, magnitudes: bool
) -> Definition:
    """`designs` and `rows` are the fine simulations, of which the first is at `mapping.x`."""
    study, images = coarse.study, mapping(designs)
    values = coarse(images)
    solved = ~np.isnan(values).all(axis=1) | (np.arange(len(values)) == 0)
    designs, rows, values, moves = (part[solved] for part in (designs, rows, values, images - mapping.z))

    anchor = {study.identity(name): z for name, z in study.space.design(mapping.z).items()}
    # A measure hides a variable of its own name, so the slope along that one is left to the measures.
    visible = ~np.isin(list(anchor), [name.lower() for name in study.measures])
    residuals = {}
    if study.circuit is not None and not study.subject.benched and study.circuit.step is None:
        for name in coarse.probes:
            output = coarse.model.outputs[name]
            own, fine = output.take(values), output.take(rows)
            difference = (abs(fine) * np.exp(1j * np.angle(own)) if magnitudes else fine) - own
            if output.is_complex and len(output.shape) == 1 and np.isfinite(difference[0]).all():
                residuals[name] = _fit(np.hstack([difference.real, difference.imag]), moves * visible, scale)

    corrected = {
        name: _Corrected(parse(text, measure=True), residuals, anchor)
        if residuals and isinstance(text, str)
        else text
        for name, text in study.measures.items()
    }
    study = study.with_values(study.space.design(mapping.x))
    subject = MappedSubject(study.subject, mapping, corrected)
    model = subject.coarse_model(study, study.space.names)
    with np.errstate(invalid="ignore"):
        left = rows[:, : count_columns(coarse.outputs)]
        left = left - Mapped(model, mapping).evaluate(designs).values
    residual = _tamed(_fit(left, moves, scale), coarse, rows[0], scale)
    return study.with_subject(replace(subject, residual=residual), Mapped(model, mapping, residual))
