"""The trust-region loop shared by minimax, one-sided l1, Huber and smoothed yield.

Each minimizes a merit, which is a cheap function of a vector of dear errors. A step minimizes the merit of
the linearized errors within a box. What linearizing leaves out, the errors' curvature weighted by their
multipliers, is learned by Powell's damped BFGS update. A point that cannot be evaluated is a rejected step.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hbopt.optimize.common.active_set import Array, quadratic_step
from hbopt.optimize.common.status import Status


class ErrorProblem(ABC):
    """Errors as a function of variables that are scaled to order one."""

    @property
    def accurate(self) -> bool:
        """Whether the last Jacobian was measured, and not estimated from earlier ones."""
        return True

    @abstractmethod
    def errors(self, x: Array) -> Array:
        """The errors at `x`, with NaN if they cannot be had."""

    @abstractmethod
    def jacobian(self, x: Array) -> Array:
        """Their derivatives, at a point that `errors` has seen."""

    def refresh(self) -> bool:
        """Make the next Jacobian an accurate one. False if the last already was."""
        return False


class TrialStep(NamedTuple):
    """A proposed move, the merit it should reach, and d merit / d error there."""

    move: Array
    merit: float
    multipliers: Array
    #: Whether the move follows curved kinks or sharp bends, so that a poor result is worth one correction.
    correctable: bool = False


class Merit(ABC):
    """What is minimized, and how a step for it is found."""

    #: A value that cannot be improved on.
    floor = -np.inf

    @abstractmethod
    def __call__(self, errors: Array) -> float: ...

    @abstractmethod
    def step(self, errors: Array, jacobian: Array, curvature: Array, lower: Array, upper: Array) -> TrialStep:
        """The best move between `lower` and `upper`."""

    def observe(self, step: TrialStep, agreement: float) -> None:  # noqa: B027
        """Hear what fraction of its predicted gain a step achieved."""


class SmoothMerit(Merit):
    """A merit with continuous first derivatives. Its steps come from Newton's method in the box."""

    @abstractmethod
    def derivatives(self, errors: Array, jacobian: Array) -> tuple[Array, Array]:
        """d merit / d error, and the Hessian with respect to the move if the errors were linear in it."""

    def step(self, errors: Array, jacobian: Array, curvature: Array, lower: Array, upper: Array) -> TrialStep:
        move = np.zeros(lower.size)
        start = merit = self(errors)
        for _ in range(30):
            multipliers, hessian = self.derivatives(errors + jacobian @ move, jacobian)
            gradient = multipliers @ jacobian + curvature @ move
            values, vectors = np.linalg.eigh(hessian + curvature)
            values = np.abs(values)
            change = vectors @ (-gradient @ vectors / np.maximum(values, 1e-10 * values.max() + 1e-150))
            if not ((lower <= move + change) & (move + change <= upper)).all():
                change = quadratic_step(gradient, vectors * values @ vectors.T, lower - move, upper - move)
            slope = float(gradient @ change)
            if -slope <= 1e-3 * (start - merit):
                break
            for length in 0.5 ** np.arange(40):
                trial = move + length * change
                reached = self(errors + jacobian @ trial) + float(trial @ curvature @ trial) / 2
                if reached <= merit + 0.1 * length * slope:
                    move, merit = trial, reached
                    break
            else:
                break
        return TrialStep(move, merit, multipliers, correctable=True)


@dataclass
class Descent:
    """Where a descent stands. `radius` and `curvature` can start the next one on a similar problem."""

    x: Array
    errors: Array
    merit: float
    jacobian: Array
    radius: float
    curvature: Array
    #: Of the merit, by the last step's multipliers; at a kink, the mean of its sides that the step balanced.
    gradient: Array
    iterations: int = 0
    status: Status = Status.ITERATION_LIMIT


def _learn(curvature: Array, move: Array, change: Array) -> Array:
    """Powell's damped BFGS update for a `change` of gradient. Zero curvature means none is known yet."""
    measured = float(move @ change)
    if not curvature.any():
        curvature = np.eye(move.size) * max(measured, 0.0) / float(move @ move)
    pushed = curvature @ move
    expected = float(move @ pushed)
    if expected <= 0:
        return curvature
    if measured < 0.2 * expected:
        mix = 0.8 * expected / (expected - measured)
        change = mix * change + (1 - mix) * pushed
        measured = 0.2 * expected
    values, vectors = np.linalg.eigh(
        curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / measured
    )
    return vectors * np.maximum(values, 0.0) @ vectors.T  # rounding must not make it indefinite


def descend(
    problem: ErrorProblem,
    merit: Merit,
    x: Array,
    lower: Array,
    upper: Array,
    *,
    max_iterations: int,
    radius: float = 0.1,
    curvature: Array | None = None,
    xtol: float = 1e-8,
    gain: float = 0.0,
    watch: Callable[[Descent], bool | None] | None = None,
) -> Descent:
    """Minimize `merit` of the problem's errors from `x`, within bounds.

    It has converged when the best step is shorter than `xtol` or promises no more than `gain`; without
    a `gain`, only an accurate Jacobian can say so. `watch` sees every iteration and stops the descent by
    returning True. A start without finite errors and derivatives ends as BLOCKED after no iterations.
    """

    def attempt(move: Array) -> tuple[Array, Array, float]:
        point = np.clip(now.x + move, lower, upper)
        errors = problem.errors(point)
        return point, errors, merit(errors) if np.isfinite(errors).all() else np.inf

    errors = problem.errors(x)
    problem.refresh()
    usable = bool(np.isfinite(errors).all())
    jacobian = problem.jacobian(x) if usable else np.full((errors.size, x.size), np.nan)
    curvature = np.zeros((x.size, x.size)) if curvature is None else curvature
    now = Descent(
        x, errors, merit(errors) if usable else np.inf, jacobian, radius, curvature, np.zeros(x.size)
    )
    known = x, jacobian
    blocked = False

    def learn(multipliers: Array) -> None:
        """Take the curvature from the last two accurate Jacobians. Estimates would teach it their faults."""
        nonlocal known
        if problem.accurate and np.isfinite(now.jacobian).all():
            if (move := now.x - known[0]).any():
                now.curvature = _learn(now.curvature, move, multipliers @ (now.jacobian - known[1]))
            known = now.x, now.jacobian

    while True:
        if not np.isfinite(now.jacobian).all():
            now.status = Status.BLOCKED
            return now
        box = np.maximum(lower - now.x, -now.radius), np.minimum(upper - now.x, now.radius)
        step = merit.step(now.errors, now.jacobian, now.curvature, *box)
        step.move[~now.jacobian.any(axis=0)] = 0.0  # not even rounding moves a variable without effect
        length = float(np.abs(step.move).max())
        promised = now.merit - step.merit
        if now.merit <= merit.floor or length <= xtol or promised <= max(gain, 1e-14 * abs(now.merit)):
            if now.merit > merit.floor and not gain and problem.refresh():
                now.jacobian = problem.jacobian(now.x)
                learn(step.multipliers)
                continue
            now.status = Status.BLOCKED if blocked else Status.CONVERGED
            return now
        if now.iterations >= max_iterations:
            return now

        now.iterations += 1
        point, errors, reached = attempt(step.move)
        trusted = problem.accurate
        if (
            step.correctable
            and trusted
            and promised > 10 * gain
            and now.merit - 0.25 * promised < reached < np.inf
        ):
            # The errors just seen show how the kinks curve: aim again, allowing for that.
            again = merit.step(errors - now.jacobian @ step.move, now.jacobian, now.curvature, *box)
            corrected = attempt(again.move)
            if corrected[2] < reached:
                point, errors, reached = corrected
        if reached < now.merit:
            if now.merit - reached < 0.5 * promised:
                problem.refresh()
            jacobian = problem.jacobian(point)
            if not np.isfinite(jacobian).all():
                reached = np.inf
        agreement = (now.merit - reached) / promised
        # An estimated Jacobian may be at fault, rather than the radius or the kind of step.
        misled = not trusted and -np.inf < agreement < 0.5
        if not misled:
            merit.observe(step, agreement)
        blocked = reached == np.inf or (blocked and length > 0.99 * now.radius)

        if reached < now.merit:
            now.x, now.errors, now.merit, now.jacobian = point, errors, reached, jacobian
        elif not trusted:
            problem.refresh()
            now.jacobian = problem.jacobian(now.x)
        learn(step.multipliers)
        now.gradient = step.multipliers @ now.jacobian
        if agreement < 0.25 and not misled:
            now.radius = length * (0.5 if agreement > 0 else 0.25)
        elif agreement > 0.75:
            now.radius = max(now.radius, 2 * length)
        if watch is not None and watch(now):
            now.status = Status.STOPPED
            return now
        if now.merit < -1e100 or now.radius > 1e100:  # unbounded below
            return now
