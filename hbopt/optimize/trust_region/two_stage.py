"""The two-stage method for merits with kinks (Hald and Madsen; Bandler, Chen and Madsen, 1988).

Stage 1 solves a linear program in the trust region. It converges from anywhere, and quadratically where
enough errors are active to fix the solution. Where fewer are, it creeps along a curved valley. Stage 2 then
takes quasi-Newton steps on the active set, and converges superlinearly.

The method goes to stage 2 when two linear programs running agree on the active set, or when one predicts
badly. It goes back when two quasi-Newton steps running are rejected.
"""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from hbopt.optimize.common.active_set import Array
from hbopt.optimize.trust_region.loop import Merit, TrialStep


class TwoStageMerit(Merit):
    """A piecewise linear merit. It remembers its stage, so each descent needs its own."""

    def __init__(self) -> None:
        #: The number of steps tried in each stage.
        self.steps = [0, 0]
        self._second = False
        self._active = np.zeros(0, dtype=bool)
        self._rejected = 0

    @abstractmethod
    def _solve(
        self, errors: Array, jacobian: Array, hessian: Array, lower: Array, upper: Array
    ) -> tuple[Array, Array]:
        """The move and the multipliers that solve the subproblem."""

    def step(self, errors: Array, jacobian: Array, curvature: Array, lower: Array, upper: Array) -> TrialStep:
        second = self._second and bool(curvature.any())
        hessian = curvature if second else np.zeros_like(curvature)
        move, multipliers = self._solve(errors, jacobian, hessian, lower, upper)
        merit = self(errors + jacobian @ move) + float(move @ hessian @ move) / 2
        return TrialStep(move, merit, multipliers, correctable=second)

    def observe(self, step: TrialStep, agreement: float) -> None:
        self.steps[step.correctable] += 1
        active = step.multipliers > 0
        if step.correctable:
            self._rejected = 0 if agreement > 0 else self._rejected + 1
            self._second = self._rejected < 2
        else:
            self._rejected = 0
            self._second = agreement < 0.5 or np.array_equal(active, self._active)
        self._active = active
