"""Which specs limit a minimax design, and more margin for the others when one of them can gain none.

Minimax makes all margins as large as the least. If one spec cannot gain, as mu cannot far below an amplifier's
band, the others are left with as little, or even traded away for its last digits.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hbopt.models.base import Array
from hbopt.optimize.common.status import Status
from hbopt.optimize.trust_region.held import descend_held
from hbopt.optimize.trust_region.loop import Descent, ErrorProblem
from hbopt.optimize.trust_region.minimax import Minimax

_REACH = 1e-3  # of the step whose multipliers are taken
_KEPT = (0.999, 0.5, 0.02)  # the shares of its margin at which such a spec is held, in turn
_RESTARTS, _RESTART_STEPS = 4, 80
_WORTH = 300.0  # what the others must gain, against what it gives up: far more than in any plain trade


def shares(errors: Array, jacobian: Array, x: Array, spec: NDArray[np.intp], count: int) -> Array:
    """How much of the least margin each of `count` specs is to blame for: the sum of its errors' multipliers."""
    box = np.maximum(-x, -_REACH), np.minimum(1 - x, _REACH)
    multipliers = Minimax().step(errors, jacobian, np.zeros((x.size, x.size)), *box).multipliers
    return np.bincount(spec, multipliers, count).astype(float)


def free_the_rest(
    problem: ErrorProblem,
    end: Descent,
    spec: NDArray[np.intp],
    limit: int,
    watch: Callable[[Descent], bool],
    *,
    restart: bool,
) -> tuple[Descent, list[int]]:
    """From the minimax design `end`, hold each spec that alone limits the margin, and go on with the rest.

    Returns the design, and the specs that were held. `spec` has each error's spec; `limit` is in iterations.
    With `restart`, the rest also descend from a few random points once a spec is held.
    """
    levels, held = np.full(spec.size, np.nan), list[int]()
    box = np.zeros(end.x.size), np.ones(end.x.size)
    others = np.random.default_rng(0).random((_RESTARTS if restart else 0, end.x.size))
    while end.merit < 0 and end.status != Status.STOPPED and len(np.unique(spec[np.isnan(levels)])) > 1:
        free = np.isnan(levels)
        errors = problem.errors(end.x)
        blame = shares(errors[free], problem.jacobian(end.x)[free], end.x, spec[free], spec.max() + 1)
        if blame.max() < _WORTH * (1 - blame.max()):  # the ratio of the multipliers is the rate of the trade
            break
        own, margin, before = spec == blame.argmax(), -end.merit, end
        rest, share = -errors[free & ~own].max(), 1.0
        # The crawl after its last digits may have led into a poor corner, so the last trials start elsewhere.
        for kept, origin in (*((kept, None) for kept in _KEPT), *((_KEPT[-1], x) for x in others)):
            if (end is before and kept < _KEPT[0]) or (held and origin is not None):
                break
            x, steps = (end.x, limit) if origin is None else (origin, _RESTART_STEPS)
            if not np.isfinite(problem.errors(x)).all():
                continue
            trial_levels = np.where(own, -kept * margin, levels)
            trial = descend_held(problem, trial_levels, x, *box, max_iterations=steps, watch=watch)
            limit -= trial.iterations * (origin is None)
            if trial.status == Status.STOPPED:
                return replace(end, status=Status.STOPPED), held
            if trial.errors[~free | own].max() < 0 and -trial.merit - rest > max(
                _WORTH * (share - kept) * margin, 1e-3 * rest
            ):
                end, rest, share, best_levels = trial, -trial.merit, kept, trial_levels
        if end is before:
            break
        levels = best_levels
        held.append(int(blame.argmax()))
    return end, held
