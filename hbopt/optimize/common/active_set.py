"""The small linear and quadratic programs that trust-region steps solve.

All have a few variables and up to many thousand rows, and take the form

    minimize  c.z + z.B.z / 2 + sum_i w_i max(a_i.z + b_i, 0)

where an infinite weight makes its row a constraint. A primal active-set method holds some rows at zero,
takes the Newton direction in their null space, and passes as many kinks along it as lower the objective.
A linear program is given a trace of curvature, which picks the shortest of equally good steps: a variable
that does not matter stays where it is.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

#: Curvature, relative to the gradient over the box, that stands in for none.
_TRACE = 1e-10
_GOLDEN = 0.6180339887498949


def _descend(c: Array, hessian: Array, a: Array, b: Array, w: Array, held: list[int]) -> tuple[Array, Array]:
    """The solution and each row's multiplier, from z = 0. Rows have unit length; `held` start at zero."""
    z = np.zeros(c.size)
    violated = (b > 0) & np.isfinite(w)
    multipliers = np.zeros(0)
    stationary = False
    for _ in range(200 + 50 * c.size):
        gradient = c + hessian @ z + w[violated] @ a[violated]
        count = len(held)
        q, r = np.linalg.qr(a[held].T, mode="complete")
        if stationary or count == c.size:
            multipliers = np.linalg.solve(r[:count], -gradient @ q[:, :count])
            excess = np.maximum(-multipliers, multipliers - w[held])
            if not count or excess.max() <= 1e-12 * np.abs(multipliers).max():
                break
            worst = int(excess.argmax())
            violated[held.pop(worst)] = multipliers[worst] > 0
            stationary = False
            continue

        free = q[:, count:]
        direction = free @ np.linalg.solve(free.T @ hessian @ free, -gradient @ free)
        curvature = direction @ hessian @ direction
        rate = a @ direction
        rate[held] = 0.0
        rows = np.flatnonzero(np.where(violated, -rate, rate) > 1e-11 * np.linalg.norm(direction))
        reach = np.maximum(-(a[rows] @ z + b[rows]) / rate[rows], 0.0)
        near = np.flatnonzero(reach < 1)
        near = near[np.argsort(reach[near])]
        rows, reach = rows[near], reach[near]
        # The slope along the direction is curvature * (t - 1), plus a jump at each kink passed.
        jumps = np.concatenate([[0.0], np.cumsum(w[rows] * np.abs(rate[rows]))])
        passed = int(np.count_nonzero(curvature * (reach - 1) + jumps[1:] < 0))
        length = 1 - jumps[passed] / curvature if passed else 1.0
        violated[rows[:passed]] ^= True
        if passed < rows.size and reach[passed] <= length:
            length = reach[passed]
            held.append(int(rows[passed]))
            violated[held[-1]] = False
        stationary = not rows.size
        z += length * direction

    everywhere = np.where(violated, w, 0.0)
    if multipliers.size == len(held):
        everywhere[held] = np.clip(multipliers, 0.0, w[held])
    return z, everywhere


def _in_box(
    c: Array, hessian: Array, a: Array, b: Array, w: Array, lower: Array, upper: Array, held: list[int]
) -> tuple[Array, Array]:
    """Add the box, which bounds the leading variables, as rows, and solve. All is of order one."""
    n = lower.size
    sides = np.eye(n, c.size)
    lengths = np.maximum(np.linalg.norm(a, axis=1), 1e-100)
    offsets = np.concatenate([b / lengths, -upper, lower])
    # Rows that tie could make the method cycle, so each is moved by a different speck.
    offsets -= 1e-13 * (1 + np.arange(offsets.size) * _GOLDEN % 1)
    hessian = hessian + _TRACE * max(1.0, np.abs(hessian).max() * 1e-3) * (sides.T @ sides)
    z, multipliers = _descend(
        c,
        hessian,
        np.vstack([a / lengths[:, None], sides, -sides]),
        offsets,
        np.concatenate([w * lengths, np.full(2 * n, np.inf)]),
        held,
    )
    return np.clip(z[:n], lower, upper), multipliers[: b.size] / lengths


def _extent(lower: Array, upper: Array) -> float:
    return float(max(-lower.min(), upper.max())) or 1.0


def minimax_step(
    errors: Array, jacobian: Array, hessian: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The h in the box that minimizes max(errors + jacobian h) + h.hessian.h / 2, and the multipliers."""
    size = _extent(lower, upper)
    worst = int(errors.argmax())
    unit = size * float(np.abs(jacobian[worst]).max()) or 1.0
    # The last variable is the level that no error may exceed.
    step, multipliers = _in_box(
        np.append(np.zeros(lower.size), 1.0),
        np.pad(hessian * (size * size / unit), (0, 1)),
        np.column_stack([jacobian * (size / unit), -np.ones(errors.size)]),
        (errors - errors[worst]) / unit,
        np.full(errors.size, np.inf),
        lower / size,
        upper / size,
        [worst],
    )
    return size * step, multipliers


def l1_step(
    errors: Array, jacobian: Array, hessian: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Like `minimax_step`, for the sum of the positive entries of errors + jacobian h."""
    size = _extent(lower, upper)
    swing = size * np.abs(jacobian).sum(axis=1)
    rows = np.flatnonzero(errors + swing > 0)
    unit = float(swing[errors > 0].sum()) or 1.0
    multipliers = np.zeros(errors.size)
    step, multipliers[rows] = _in_box(
        np.zeros(lower.size),
        hessian * (size * size / unit),
        jacobian[rows] * (size / unit),
        errors[rows] / unit,
        np.ones(rows.size),
        lower / size,
        upper / size,
        [],
    )
    return size * step, multipliers


def quadratic_step(gradient: Array, hessian: Array, lower: Array, upper: Array) -> Array:
    """The h in the box that minimizes gradient.h + h.hessian.h / 2, for a positive semidefinite hessian."""
    size = _extent(lower, upper)
    unit = size * float(np.abs(gradient).max()) or 1.0
    none = np.zeros(0)
    step, _ = _in_box(
        gradient * (size / unit),
        hessian * (size * size / unit),
        np.zeros((0, lower.size)),
        none,
        none,
        lower / size,
        upper / size,
        [],
    )
    return size * step
