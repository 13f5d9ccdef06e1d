"""The line search, Fletcher-Powell and Newton on known minima (Moré, Garbow and Hillstrom, 1981)."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, OptimizeWarning, lsq_linear, minimize, rosen, rosen_der, rosen_hess
from scipy.optimize import rosen_hess_prod as rosen_product

from hbopt import InputError
from hbopt.optimize import fletcher_powell, newton_lm
from hbopt.optimize.newton.line_search import Point, line_search

both = pytest.mark.parametrize("method", [fletcher_powell, newton_lm])


def search(fun, slope, step, upper=np.inf):
    tried = []

    def evaluate(x):
        tried.append(x[0])
        return Point(x, fun(x[0]), np.array([slope(x[0])]))

    found = line_search(evaluate, evaluate(np.zeros(1)), np.ones(1), step, np.zeros(1), np.array([upper]))
    return found.point.x[0], tried[1:]


def test_a_step_that_flattens_the_slope_tenfold_is_taken():
    assert search(lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), 0.95) == (0.95, [0.95])


def test_extrapolation_is_limited_to_four_steps():
    _, tried = search(lambda t: (t - 50) ** 2, lambda t: 2 * (t - 50), 1.0)
    assert tried == pytest.approx([1, 5, 21, 50])


def test_interpolation_is_exact_for_a_cubic():
    assert search(lambda t: t**3 - 3 * t, lambda t: 3 * t**2 - 3, 3.0)[1] == pytest.approx([3, 1])


def test_the_search_ends_at_a_bound():
    assert search(lambda t: -t, lambda t: -1.0, 1.0, upper=3.0) == (3.0, [1.0, 3.0])


RESIDUALS = {
    "rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "beale": (lambda x: [y - x[0] * (1 - x[1] ** k) for k, y in ((1, 1.5), (2, 2.25), (3, 2.625))], [1, 1]),
    "brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
    "powell singular": (
        lambda x: [
            x[0] + 10 * x[1],
            5**0.5 * (x[2] - x[3]),
            (x[1] - 2 * x[2]) ** 2,
            10**0.5 * (x[0] - x[3]) ** 2,
        ],
        [3, -1, 0, 1],
    ),
    "wood": (
        lambda x: [
            *(10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2]),
            *(10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5),
        ],
        [-3, -1, -3, -1],
    ),
    "redundant": (lambda x: [x[0] * x[1] - 2, x[2] * x[0] * x[1] - 6], [5, 3, 1]),
}


@both
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", RESIDUALS)
def test_standard_problems(method, name, exact):
    residuals, start = RESIDUALS[name]

    def fun(x):
        return np.sum(np.array(residuals(x)) ** 2)

    def jac(x):
        return np.array([fun(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(x.size)])

    result = minimize(fun, start, jac=jac if exact else None, method=method)
    assert result.success and result.fun < 1e-10, result


@pytest.mark.parametrize(
    "method, more, most",
    [
        (fletcher_powell, {}, 60),
        (newton_lm, {"hess": rosen_hess}, 20),
        (newton_lm, {"hessp": rosen_product}, 20),
        (newton_lm, {"hess": rosen_hess, "options": {"shift": False}}, 20),
    ],
)
def test_as_a_method_of_scipy(method, more, most):
    calls = []
    result = minimize(lambda x: calls.append(x) or rosen(x), [-1.2, 1], jac=rosen_der, method=method, **more)
    assert result.success and result.nit <= most and result.nfev == len(calls)
    np.testing.assert_allclose(result.x, 1, atol=1e-7)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 10))
def test_bounded_least_squares(seed, size):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(size + 2, size)), rng.normal(size=size + 2)
    lower, upper = -rng.random(size) / 2, rng.random(size) / 2

    def fun(x):
        assert (lower <= x).all() and (x <= upper).all()
        return np.sum((a @ x - b) ** 2) / 2, a.T @ (a @ x - b)

    expected = lsq_linear(a, b, (lower, upper), method="bvls", tol=1e-14).cost
    for method in (fletcher_powell, newton_lm, partial(newton_lm, shift=False)):
        result = method(fun, rng.normal(size=size), jac=True, bounds=Bounds(lower, upper))
        assert result.success and result.fun == pytest.approx(expected, rel=1e-8), (method, result)


def test_a_quadratic_takes_one_newton_step_and_n_conjugate_ones():
    a = np.diag([1.0, 10, 100, 1000]) + 0.5
    problem = {"fun": lambda x: x @ a @ x / 2, "x0": np.ones(4), "jac": lambda x: a @ x}
    assert newton_lm(**problem, hess=lambda x: a).nit == 1
    assert fletcher_powell(**problem, maxiter=6).fun < 1e-8


def test_the_shift_leaves_a_saddle():
    result = newton_lm(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0])
    assert result.success and abs(result.x) == pytest.approx([0, 1], abs=1e-6)


@both
def test_farads_and_ohms_together(method):
    result = method(lambda x, scale: rosen(x / scale), [-1.2e-12, 1e4], (np.array([1e-12, 1e4]),))
    np.testing.assert_allclose(result.x, [1e-12, 1e4], rtol=1e-5)


@both
def test_fixed_variables_offsets_and_undefined_regions(method):
    result = method(lambda x: rosen(x) - 1e3, [0.5, 3], bounds=[(0.5, 0.5), (None, None)])
    assert result.success and result.x == pytest.approx([0.5, 0.25], abs=1e-5)
    result = method(lambda x: x[0] - np.log(x[0]) if x[0] > 0 else np.nan, [30.0])
    assert result.success and result.x == pytest.approx([1], abs=1e-4)
    assert method(lambda x: 7.0, [1.0, 2.0]).success


@both
def test_failures_are_not_called_success(method):
    assert not method(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x)).success
    assert not method(lambda x: x[0] if x[0] > 0 else np.nan, [1.0], jac=lambda x: [1.0]).success
    assert not method(lambda x: x[0], [1.0], maxiter=5).success
    limited = method(rosen, [-1.2, 1], maxiter=3)
    assert (limited.success, limited.status, limited.nit) == (False, 1, 3)


@both
def test_callbacks(method):
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 4:
            raise StopIteration

    result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=method, callback=watch)
    assert (result.status, result.nit, result.fun) == (99, 4, seen[-1].fun)
    assert all(step.jac == pytest.approx(rosen_der(step.x)) for step in seen)
    assert method(rosen, [-1.2, 1], callback=lambda x: x.shape == (2,)).nit == 1


@both
def test_bad_arguments(method):
    for options, message in [
        ({"constraints": [{"type": "eq", "fun": sum}]}, "no constraints"),
        ({"bounds": [(1, 0), (0, 1)]}, "reversed"),
        ({"jac": lambda x: [1.0]}, "2 entries"),
        ({"jac": True}, "value and the gradient"),
        ({"fun": lambda x: x}, "one real number"),
        ({"fun": lambda x: np.nan}, "not finite at x0"),
        ({"x0": []}, "x0 must be"),
    ]:
        with pytest.raises(InputError, match=message):
            method(**{"fun": rosen, "x0": [0.0, 0.0]} | options)
    with pytest.warns(OptimizeWarning, match="maxitr"):
        minimize(rosen, [0, 0], method=method, options={"maxitr": 3})


@pytest.mark.parametrize("method", [newton_lm, fletcher_powell])
def test_a_function_with_no_minimum_is_no_success(method):
    assert not minimize(lambda x: -x[0], [5.0], method=method).success
