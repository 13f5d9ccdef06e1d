"""minimax, one_sided_l1, huber and generalized_lp against published optima, closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, OptimizeResult, least_squares, linprog

from hbopt.errors import InputError
from hbopt.optimize import generalized_lp, huber, minimax, one_sided_l1
from hbopt.optimize.common.active_set import l1_step, minimax_step
from hbopt.optimize.trust_region.callables import minimize_merit
from hbopt.optimize.trust_region.minimax import Minimax
from hbopt.optimize.trust_region.one_sided_l1 import OneSidedL1


def cb2(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


def cb3(x):
    return [x[0] ** 4 + x[1] ** 2, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


def madsen(x):
    e = np.array([x[0] ** 2 + x[1] ** 2 + x[0] * x[1], np.sin(x[0]), np.cos(x[1])])
    return np.r_[e, -e]


def rosen_suzuki_parts(x):
    a, b, c, d = x
    cost = a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d
    return cost, np.array(
        [
            a * a + b * b + c * c + d * d + a - b + c - d - 8,
            a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10,
            2 * a * a + b * b + c * c + 2 * a - b - d - 5,
        ]
    )


def rosen_suzuki(x):
    cost, constraints = rosen_suzuki_parts(x)
    return np.r_[cost, cost + 10 * constraints]


def rosenbrock(x):
    e = np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    return np.r_[e, -e]


def transformer(x):
    """|reflection| of a three-section 10:1 transformer over a 100 % band: lengths, then impedances."""
    f = np.array([0.5, 0.6, 0.7, 0.77, 0.9, 1.0, 1.1, 1.23, 1.3, 1.4, 1.5])
    z = 10.0
    for length, z0 in zip(x[2::-1], x[:2:-1], strict=True):
        cos, sin = np.cos(np.pi / 2 * f * length), np.sin(np.pi / 2 * f * length)
        z = z0 * (z * cos + 1j * z0 * sin) / (z0 * cos + 1j * z * sin)
    return np.abs((z - 1) / (z + 1))


@pytest.mark.parametrize(
    ("fun", "x0", "best", "iterations"),
    [
        (cb2, [2, 2], 1.9522245, 20),
        (cb3, [2, 2], 2.0, 20),
        (madsen, [3, 1], 0.6164324, 25),
        (rosen_suzuki, [0, 0, 0, 0], -44.0, 25),
        (rosenbrock, [-1.2, 1], 0.0, 40),
        (transformer, [0.8, 1.2, 0.8, 1.5, 3.0, 6.0], 0.1972906, 40),
    ],
)
def test_minimax_reaches_published_optima(fun, x0, best, iterations):
    result = minimax(fun, x0)
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result.fun == pytest.approx(best, abs=2e-7)
    assert result.fun == max(fun(result.x))
    assert result.nit <= iterations


def test_one_sided_l1_is_an_exact_penalty():
    def penalized(x):
        cost, constraints = rosen_suzuki_parts(x)
        return np.r_[cost + 100, 10 * constraints]

    result = one_sided_l1(penalized, np.zeros(4))
    assert result.fun == pytest.approx(56, abs=1e-7)
    assert result.x == pytest.approx([0, 1, 2, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("kind", "fun"), [(Minimax, rosen_suzuki), (OneSidedL1, lambda x: rosen_suzuki(x) + 45)]
)
def test_the_second_stage_is_what_makes_singular_problems_fast(kind, fun):
    class FirstStageOnly(kind):
        def observe(self, step, agreement):
            pass

    both = kind()
    fast, slow = (
        minimize_merit(merit, fun, np.zeros(4), None, None, (), 500, 1e-9, None)
        for merit in (both, FirstStageOnly())
    )
    assert min(both.steps) > 0
    assert fast.fun <= slow.fun + 1e-9
    assert fast.nit < 0.7 * slow.nit


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 60), st.booleans())
def test_the_linear_programs_agree_with_highs(seed, n, m, degenerate):
    rng = np.random.default_rng(seed)
    e, j = rng.normal(size=m), rng.normal(size=(m, n))
    if degenerate:
        e, j = np.tile(np.round(e), 2), np.tile(np.round(j), (2, 1))
    lower, upper = -rng.choice([0, 0.3, 2], n), rng.choice([0, 0.5, 2], n)
    box, flat = list(zip(lower, upper, strict=True)), np.zeros((n, n))

    move, multipliers = minimax_step(e, j, flat, lower, upper)
    peer = linprog(np.r_[np.zeros(n), 1], np.c_[j, -np.ones(e.size)], -e, bounds=[*box, (None, None)])
    assert (e + j @ move).max() == pytest.approx(peer.fun, abs=1e-7)
    assert multipliers.sum() == pytest.approx(1)

    move, _ = l1_step(e, j, flat, lower, upper)
    slack = [(0, None)] * e.size
    peer = linprog(np.r_[np.zeros(n), np.ones(e.size)], np.c_[j, -np.eye(e.size)], -e, bounds=box + slack)
    assert np.maximum(e + j @ move, 0).sum() == pytest.approx(peer.fun, abs=1e-7)


@given(st.lists(st.floats(-100, 100), min_size=1, max_size=15))
def test_a_constant_fitted_is_the_midrange_or_the_median(data):
    def errors(x):
        return np.r_[x[0] - np.array(data), np.array(data) - x[0]]

    assert minimax(errors, [0.0]).x[0] == pytest.approx((min(data) + max(data)) / 2, abs=1e-6)
    assert one_sided_l1(errors, [0.0]).fun == pytest.approx(np.abs(data - np.median(data)).sum(), abs=1e-6)


def test_huber_agrees_with_scipy_and_shrugs_off_outliers():
    t = np.linspace(0, 3, 40)
    data = 2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(1).normal(0, 0.01, t.size)
    data[[5, 20, 33]] += 3

    def residuals(x):
        return x[0] * np.exp(-x[1] * t) + x[2] - data

    ours = huber(residuals, [1, 1, 0], threshold=0.03)
    peer = least_squares(residuals, [1, 1, 0], loss="huber", f_scale=0.03, xtol=1e-14, ftol=1e-14)
    assert ours.fun == pytest.approx(peer.cost, rel=1e-9)
    assert ours.x == pytest.approx([2, 1.3, 0.5], abs=0.03)
    assert ours.nit < 30


def test_one_sided_huber_ignores_negative_errors():
    result = huber(lambda x: [x[0] - 1, 2 - x[0], x[0] - 50], [10.0], one_sided=True)
    assert result.x == pytest.approx([1.5])
    assert result.fun == pytest.approx(0.25)


@pytest.mark.parametrize("method", [minimax, one_sided_l1, huber])
@pytest.mark.parametrize(
    "bounds", [[(None, 1e-12), (2e9, 2e9), (0, 5)], Bounds([-np.inf, 2e9, 0], [1e-12, 2e9, 5])]
)
def test_bounds_hold_in_any_units_and_an_idle_variable_stays(method, bounds):
    seen = []

    def fun(x, goal):
        seen.append(x)
        return [goal - x[0] * 1e12, x[1] * 1e-9 - 1.9]

    result = method(fun, [0.3e-12, 1e9, 4.0], bounds=bounds, args=(3.0,))
    assert result.x == pytest.approx([1e-12, 2e9, 4.0], rel=1e-6, abs=0)
    assert all(x[0] <= 1e-12 and x[1] == 2e9 for x in seen)
    assert result.nfev == len(seen)


def test_a_jacobian_apart_or_together():
    def jac(x):
        rise = 2 * np.exp(x[1] - x[0])
        return [[2 * x[0], 4 * x[1] ** 3], [2 * x[0] - 4, 2 * x[1] - 4], [-rise, rise]]

    apart, together = minimax(cb2, [2, 2], jac=jac), minimax(lambda x: (cb2(x), jac(x)), [2, 2], jac=True)
    assert apart.x == pytest.approx([1.139038, 0.899560], abs=1e-5)
    assert np.array_equal(apart.x, together.x)
    assert apart.nfev == together.nfev < minimax(cb2, [2, 2]).nfev / 2
    assert apart.jac == pytest.approx(np.array(jac(apart.x)))


def test_a_point_without_a_value_is_a_rejected_step():
    holes = []

    def fun(x):
        if x[0] < 0.9:
            holes.append(x)
            return np.nan
        return [np.hypot(x[0] - 1, 0.01)]

    result = minimax(fun, [30.0])
    assert holes
    assert result.success
    assert result.x == pytest.approx([1.0], abs=1e-6)

    cliff = minimax(lambda x: [x[0] if x[0] > 1 else np.nan], [3.0])
    assert not cliff.success
    assert "cannot be evaluated" in cliff.message
    assert cliff.x == pytest.approx([1.0], abs=1e-6)


def test_limits_and_the_callback_stop_it():
    def stop(result):
        if result.nit == 2:
            raise StopIteration

    stopped, limited = minimax(cb2, [2, 2], callback=stop), minimax(cb2, [2, 2], maxiter=2)
    assert (stopped.nit, stopped.success, stopped.status) == (2, False, 99)
    assert (limited.nit, limited.success, limited.status) == (2, False, 1)
    assert not minimax(lambda x: x, [1.0]).success


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x0": [np.nan, 1]}, "finite"),
        ({"bounds": [(0, 1)]}, "each of the 2"),
        ({"bounds": [(0, 1), (3, 2)]}, "variable 1 are reversed"),
        ({"jac": lambda x: np.ones((2, 3))}, r"shape \(3, 2\)"),
        ({"jac": "3-point"}, "jac must be"),
        ({"fun": lambda x: [np.nan, 1]}, "not finite at x0"),
        ({"fun": lambda x: []}, "one or more errors"),
        ({"fun": lambda x: x * 1j}, "real errors"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises(InputError, match=cause):
        minimax(**{"fun": cb2, "x0": [2, 2], **change})


def test_generalized_lp_by_hand():
    errors = [[3, 4, -7], [-3, -6, -np.inf], [0, -1, -2], [np.nan, 1, 1]]
    assert generalized_lp(errors) == pytest.approx([7, -2, 0, np.nan], nan_ok=True)
    assert generalized_lp(errors[:2], 2) == pytest.approx([5, -6 / np.sqrt(5)])
    assert generalized_lp(errors[:3], np.inf) == pytest.approx([4, -3, 0])
    with pytest.raises(InputError, match="at least 1"):
        generalized_lp(errors, 0.5)


@given(st.lists(st.floats(-1e200, 1e200, allow_subnormal=False), min_size=1, max_size=9), st.floats(1, 500))
def test_generalized_lp_has_the_sign_of_the_worst_error_and_lies_above_it(errors, p):
    value = generalized_lp(errors, p)
    assert np.sign(value) == np.sign(max(errors))
    assert value >= max(errors)
