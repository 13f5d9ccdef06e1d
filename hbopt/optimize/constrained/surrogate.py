"""Quadratic models of several functions at once, from the evaluations nearest to a reference point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hbopt.optimize.constrained.archive import Array, ConstrainedProblem

#: Points for each coefficient of a least-squares fit.
_SURPLUS = 1.5
#: A full Hessian is tried from this many points for each variable; what they leave open is taken as zero.
_FULL = 3
#: A fit takes no more points than this, however many coefficients it has.
_MOST = 300
#: The weight, beside that of a near point, of the wish for no curvature.
_FLATNESS = 1e-3
#: Keeps a fit solvable in directions that no point has explored.
_RIDGE = 1e-8


@dataclass(frozen=True)
class Quadratic:
    """Quadratic models of several functions.

    value + gradient.s + s.hessian.s / 2 for each function, in the step s from the reference point.
    """

    value: Array  # (functions,)
    gradient: Array  # (functions, n)
    hessian: Array  # (functions, n, n)

    def __call__(self, steps: Array) -> Array:
        """(steps, functions) from (steps, n)."""
        bend = np.einsum("fik,ki->kf", self.hessian @ steps.T, steps)
        return self.value + steps @ self.gradient.T + bend / 2

    def slopes(self, step: Array) -> Array:
        return self.gradient + self.hessian @ step


def fit(problem: ConstrainedProblem, center: int, radius: float, *, linear: bool = False) -> Quadratic:
    """Models of the problem's rows that are good within `radius` of the point `center`.

    A row whose gradient is known there keeps it, and takes its curvature from the gradients nearby.
    """
    archive, value = problem.archive, problem.rows(center)
    others = problem.defined()
    others = others[others != center]
    steps = (archive.points[others] - archive.points[center]) / radius
    order = np.argsort(np.linalg.norm(steps, axis=1), kind="stable")[:_MOST]
    others, steps = others[order], steps[order]
    n = steps.shape[1]
    gradient, hessian = np.zeros((value.size, n)), np.zeros((value.size, n, n))
    exact = np.zeros(value.size, bool)
    if (known := problem.gradients(center)) is not None:
        exact[:] = np.isfinite(known).all(axis=1)
        gradient[exact] = known[exact] * radius
        if not linear and (near := problem.gradients(others[: 3 * n])) is not None:
            hessian[exact] = _from_gradients(steps[: 3 * n], (near - known)[:, exact] * radius)
    if not exact.all() and others.size:
        changes = (problem.rows(others) - value)[:, ~exact]
        gradient[~exact], hessian[~exact] = _from_values(steps, changes, linear)
    return Quadratic(value, gradient / radius, hessian / radius**2)


def _weights(steps: Array, power: float) -> Array:
    """A model's error grows as a power of the distance, from a floor of noise within the unit of length."""
    return 1 / np.hypot(1.0, np.linalg.norm(steps, axis=1) ** power)


def _least_squares(basis: Array, changes: Array, weights: Array, ridge: Array) -> Array:
    system = np.vstack([basis * weights[:, None], np.diag(ridge)])
    lengths = np.linalg.norm(system, axis=0)
    q, r = np.linalg.qr(system / lengths)
    return np.linalg.solve(r, q[: len(basis)].T @ (changes * weights[:, None])) / lengths[:, None]


def _from_values(steps: Array, changes: Array, linear: bool) -> tuple[Array, Array]:
    """The linear, diagonal or full model that the count of points allows, then its gradient fitted anew."""
    count, n = steps.shape
    gradient, hessian = np.zeros((n, changes.shape[1])), np.zeros((changes.shape[1], n, n))
    if not linear and count > n + 1:
        i, j = np.triu_indices(n) if count >= min(_FULL * n, n * (n + 3) // 2) else np.diag_indices(n)
        used = int(_SURPLUS * (n + i.size)) + 1
        near = steps[:used]
        basis = np.column_stack([near, near[:, i] * near[:, j] * np.where(i == j, 0.5, 1.0)])
        weights = _weights(near, 3)
        reach = np.linalg.norm(near[-1])
        ridge = np.concatenate([np.full(n, 1e-3), np.where(i == j, 1.0, 2.0)]) * _FLATNESS / max(reach, 1)
        coefficients = _least_squares(basis, changes[:used], weights, ridge)
        gradient = coefficients[:n]
        hessian[:, i, j] = hessian[:, j, i] = coefficients[n:].T
        ridge = np.ones(n)  # the first fit counts as one point nearby, in each direction
    else:
        ridge = np.full(n, _RIDGE * _weights(steps, 2)[0])
    near = steps[: 2 * n]
    rest = changes[: 2 * n] - Quadratic(np.zeros(len(hessian)), gradient.T, hessian)(near)
    return (gradient + _least_squares(near, rest, _weights(near, 2), ridge)).T, hessian


def _from_gradients(steps: Array, changes: Array) -> Array:
    """The symmetric Hessians that best turn `steps` (k, n) into gradients' `changes` (k, functions, n)."""
    usable = np.isfinite(changes).all(axis=(1, 2))
    steps, changes = steps[usable], changes[usable]
    if not len(steps):
        return np.zeros((changes.shape[1], steps.shape[1], steps.shape[1]))
    lengths = np.linalg.norm(steps, axis=1)
    weighted = steps * (lengths[0] ** 2 / lengths**4)[:, None]
    # The normal equations are H A + A H = B + B', which A's eigenvectors make diagonal.
    spread, axes = np.linalg.eigh(steps.T @ weighted)
    b = np.einsum("kfi,kj->fij", changes @ axes, weighted @ axes)
    return axes @ ((b + b.transpose(0, 2, 1)) / (spread[:, None] + spread + _RIDGE * spread[-1])) @ axes.T
