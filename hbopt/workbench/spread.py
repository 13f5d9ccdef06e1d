"""The yield estimate that follows the sliders."""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np

from hbopt.models.base import Array
from hbopt.study.specs import Errors
from hbopt.workbench.draft import Draft

OUTCOMES = 2000
_FIRST, _PATIENCE = 200, 3.0  # a slow circuit gets as many outcomes as fit in this many seconds
_STREAM = 2  # neither a Monte Carlo run's outcomes nor those that centering works on


@dataclass(frozen=True)
class Spread:
    """The outcomes around one design. Every design gets the same draws, so a change is not sampling noise."""

    passes: Array  # (outcomes,)
    unconverged: int
    failures: dict[str, int]  # by spec, among the outcomes that were solved
    worst: dict[str, Array]  # by spec: the value nearest to failing, in each solved outcome


def can_spread(draft: Draft) -> bool:
    """Whether a design has a yield that can follow the sliders."""
    response = draft.response
    return (
        draft.live
        and response is not None
        and len(draft.study.tolerances) > 0
        and bool(response.errors.required.any())
    )


def spread(draft: Draft, seed: int) -> Spread:
    """Simulate the outcomes around a design."""
    study, threads = draft.study, draft.texts.setup.threads
    model, tolerances = study.model(), study.tolerances
    center = study.point(model, draft.values)
    deviations = tolerances.draw(seed, 0, OUTCOMES, stream=_STREAM)
    rows = tolerances.apply(center, tolerances.columns(model.parameters), deviations)
    began, done, count, batches = time.monotonic(), 0, _FIRST, []
    while done < OUTCOMES and count > 0:
        batches.append(model.evaluate(rows[done : done + count], threads=threads))
        done, spent = done + count, max(time.monotonic() - began, 1e-9)
        count = int(done * (_PATIENCE - spent) / spent)
    values, ok = np.concatenate([b.values for b in batches]), np.concatenate([b.ok for b in batches])

    errors, solved = Errors(study.specs, model.outputs), values[ok]
    excess, failed = errors(solved) / errors.weight, errors.failures(solved).sum(axis=0)
    failures, worst = {}, {}
    for index, spec in enumerate(study.specs):
        own = np.flatnonzero((errors.spec == index) & errors.required)
        if own.size:
            failures[spec.name] = int(failed[index])
            same_limit = all(
                np.ptp(errors.bound[own][errors.sign[own] == s]) == 0 for s in set(errors.sign[own])
            )
            nearest = own[np.argmax(excess[:, own], axis=1)]
            each = np.arange(len(solved))
            label = spec.name if same_limit else f"margin of {spec.name}"
            worst[label] = solved[each, errors.column[nearest]] if same_limit else -excess[each, nearest]
    return Spread(errors.passes(values) & ok, int((~ok).sum()), failures, worst)
