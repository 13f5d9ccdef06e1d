"""Tell whether a study is still the one that a saved run began with.

Two checks back each other up. Digests of the study's parts catch any edit, however rarely it matters, and
ignore comments and layout. A few outcomes simulated again catch what has no text: a Python function, another
program, a device's equations.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hbopt.models.base import Model
from hbopt.study.digests import cards, digest, essence
from hbopt.tasks.montecarlo.experiment import Experiment

if TYPE_CHECKING:
    from hbopt.study.definition import Definition

_PROBES = range(4)
_SAME = 1e-6  # of a measure's largest element: above the solver's tolerance, and another processor's rounding
_NOISE = 1e-12
_HOW_TO_RUN = ("jobs", "timeout", "cache", "retry")  # keys of a simulator that leave its results alone


def _benches(study: Definition, model: Model) -> Any:
    """The benches, corners and outside simulators, with all that they read."""
    if not study.subject.benched:
        return None
    from hbopt.models.benches import Benches
    from hbopt.models.circuit import CircuitModel
    from hbopt.models.external.model import ExternalModel

    def contents(model: Model) -> Any:
        if isinstance(model, Benches):
            return [contents(part.model) for part in model.parts]
        if isinstance(model, CircuitModel):
            return cards(model.circuit)
        return model.fingerprint() if isinstance(model, ExternalModel) else None

    def essential(table: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if key.lower() not in _HOW_TO_RUN}

    benches = {name: essential(table) for name, table in study.table("benches").items()}
    return [benches, study.table("corners"), essential(study.table("simulator")), contents(model)]


def _digests(study: Definition, experiment: Experiment) -> dict[str, str]:
    layout, tolerances, circuit = experiment.layout, experiment.tolerances, study.circuit
    parts = {
        "tolerances": [(s.names, s.kind, s.distribution) for s in tolerances.sources],
        "correlations": tolerances.correlation(),
        "variables or values": [layout.parameters, experiment.center, study.settings, study.parameters],
        "circuit": None if circuit is None else cards(circuit),
        "benches or simulator": _benches(study, experiment.model),
        "measures": [study.measures, [(name, o.shape, o.is_complex) for name, o in layout.outputs.items()]],
        "specs": [list(layout.specs.items()), layout.limits],
    }
    return {name: digest(essence(part)) for name, part in parts.items()}


def take(study: Definition, experiment: Experiment) -> dict[str, Any]:
    """The study's fingerprint, as plain data."""
    rows = experiment.rows(_PROBES)
    values = experiment.model.evaluate(rows).values
    responses = [[value if np.isfinite(value) else None for value in row] for row in values.tolist()]
    return {"digests": _digests(study, experiment), "rows": rows.tolist(), "responses": responses}


def change(saved: Mapping[str, Any], study: Definition, experiment: Experiment) -> str:
    """How the study differs from a fingerprint; empty if it does not."""
    now = _digests(study, experiment)
    if changed := [name for name, known in saved["digests"].items() if now.get(name) != known]:
        return f"there is a change in its {' and its '.join(changed)}"
    rows = experiment.rows(_PROBES)
    if not np.allclose(rows, saved["rows"], rtol=1e-9, atol=0):
        return "its tolerances now give other outcomes"
    values, before = experiment.model.evaluate(rows).values, np.array(saved["responses"], float)
    values = np.where(np.isfinite(values), values, np.nan)
    for name, output in experiment.layout.outputs.items():
        old, new = before[:, output.columns], values[:, output.columns]
        size = np.nanmax(abs(old), initial=0)
        # What should be zero, such as the offset of a balanced circuit, is rounding alone.
        noise = _NOISE if study.circuit is not None else 0.0
        if not np.allclose(new, old, rtol=0, atol=_SAME * size + noise, equal_nan=True):
            return f"'{name}' now has other values for the same outcomes"
    return ""
