"""`hbopt.optimize.space_map`, on NumPy models that use none of hbopt's simulator."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize

from hbopt import InputError, SolveError
from hbopt.optimize import space_map
from hbopt.optimize.mapping.extraction import bounded_step
from hbopt.optimize.mapping.space_mapper import SpaceMapper
from tests.helpers.transformers import SEVEN_OPTIMUM, seven_section, two_section, vswr

TIMES = np.linspace(0, 2, 15)


def ringing(x):
    return x[0] * np.exp(-x[1] * TIMES) * np.cos(x[2] * TIMES)


def loaded(x):
    return two_section(x, 2.5e-12)


def logged(function, calls):
    return lambda x: (calls.append(x.copy()), function(x))[1]


@pytest.mark.parametrize("view", [np.asarray, np.abs], ids=["complex", "magnitude"])
def test_two_section_transformer(view):
    calls = []
    result = space_map(logged(lambda x: view(loaded(x)), calls), lambda x: view(two_section(x)), [90, 90])
    assert result.success and result.nfev == len(calls) <= 4
    assert abs(loaded(result.x)).max() < 0.5 < abs(loaded(calls[0])).max()
    assert any(np.array_equal(result.x, x) for x in calls)
    np.testing.assert_array_equal(result.response, view(loaded(result.x)))


def test_seven_section_transformer():
    assert vswr(seven_section(SEVEN_OPTIMUM, True)).max() == pytest.approx(1.178, abs=5e-4)
    result = space_map(lambda x: seven_section(x, True), seven_section, SEVEN_OPTIMUM)
    assert result.nfev <= 6 and vswr(result.response).max() <= 1.053


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1e-12, 1.0, 1e9]))
def test_a_linear_mapping_is_inverted_in_any_units(seed, unit):
    rng = np.random.default_rng(seed)
    optimum, units = np.array([1.0, 1.5, 4.0]), np.array([1.0, unit, 1.0])
    matrix, shift = np.eye(3) + rng.uniform(-0.08, 0.08, (3, 3)), rng.uniform(-0.15, 0.15, 3)
    calls = []
    fine = logged(lambda x: ringing(matrix @ (x / units) + shift), calls)
    result = space_map(fine, lambda x: ringing(x / units), optimum * units, ftol=1e-5, xtol=1e-7)
    np.testing.assert_allclose(result.x / units, np.linalg.solve(matrix, optimum - shift), rtol=1e-4)
    assert len({x.tobytes() for x in calls}) == len(calls) <= 10


def rosenbrock(x):
    return np.array([100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2])


def shifted_rosenbrock(x):
    return rosenbrock(x + np.array([-0.2, 0.2]))


def plain_aggressive_space_mapping(fine, coarse, optimum, calls):
    """Bandler and others (1995): single-point extraction and full Broyden steps. Every design that it tries."""

    def extract(x, guess):
        response = fine(x)
        return least_squares(lambda z: coarse(z) - response, guess).x

    x, b = optimum.copy(), np.eye(len(optimum))
    z, tried = extract(x, x + 1e-3), [x]
    for _ in range(calls - 1):
        h = np.linalg.lstsq(b, optimum - z)[0]
        moved = extract(x + h, z + b @ h + 1e-3)
        b = b + np.outer(moved - z - b @ h, h) / (h @ h)
        x, z = x + h, moved
        tried.append(x)
    return tried


def test_multi_point_extraction_converges_where_plain_space_mapping_fails():
    # One response and two variables: every point of a contour fits a fine simulation exactly.
    optimum, solution = np.ones(2), np.array([1.2, 0.8])
    for fit in ([0.8, 1.2], [0.8, 0.08], [1.2, 2.0]):
        assert rosenbrock(fit) == pytest.approx(shifted_rosenbrock(optimum))

    tried = plain_aggressive_space_mapping(shifted_rosenbrock, rosenbrock, optimum, 20)
    misses = np.linalg.norm(tried - solution, axis=1)
    assert misses.min() > 0.01 and misses[-1] > 0.1

    result = space_map(shifted_rosenbrock, rosenbrock, optimum)
    assert result.success and result.nfev <= 6
    np.testing.assert_allclose(result.x, solution, atol=1e-3)


def test_the_secant_jacobian_takes_over_when_extraction_never_settles(monkeypatch):
    steps, secant = [], SpaceMapper._secant

    def watched(self, here, cloud):
        there = secant(self, here, cloud)
        steps.append((self.gap(here), there and self.gap(there)))
        return there

    monkeypatch.setattr(SpaceMapper, "_secant", watched)
    matrix = np.array([[1.1, -0.2], [0.2, 0.9]])
    result = space_map(lambda x: rosenbrock(matrix @ x + [-0.3, 0.3]), rosenbrock, [1, 1], maxfev=60)
    assert any(after is not None and after < before for before, after in steps)
    assert result.fun < 0.05 * rosenbrock(matrix @ [1, 1] + [-0.3, 0.3])[0]


def test_a_resonance_that_has_moved_out_of_sight_is_found():
    f = np.linspace(0.8, 1.2, 81)

    def resonator(x):
        return 1 / (1 + 100j * x[1] * (f / x[0] - x[0] / f))

    result = space_map(lambda x: resonator(x * [0.88, 1.1]), resonator, [1, 1])
    np.testing.assert_allclose(result.x, [1 / 0.88, 1 / 1.1], rtol=2e-3)
    assert result.nfev <= 6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_step_solves_its_subproblem(seed):
    rng = np.random.default_rng(seed)
    matrix, residual = rng.normal(size=(3, 3)), rng.normal(size=3)
    radius, low, high = rng.uniform(0.1, 2), -rng.uniform(0, 1, 3), rng.uniform(0, 1, 3)

    def cost(h):
        return np.sum((residual + matrix @ h) ** 2)

    step = bounded_step(matrix, residual, radius, low, high)
    ball = {"type": "ineq", "fun": lambda h: radius**2 - h @ h}
    peer = minimize(cost, np.zeros(3), bounds=list(zip(low, high, strict=True)), constraints=ball, tol=1e-12)
    assert np.linalg.norm(step) <= radius * (1 + 1e-9) and (low <= step).all() and (step <= high).all()
    assert cost(step) <= peer.fun + 1e-7


def test_bounds_hold_the_fine_model_and_may_fix_a_variable():
    calls = []
    bounds = [(0.95, 1.05), (1.5, 1.5), (3, 5)]
    result = space_map(logged(lambda x: ringing(x + 0.2), calls), ringing, [1, 1.5, 4], bounds=bounds)
    assert all(low <= v <= high for x in calls for v, (low, high) in zip(x, bounds, strict=True))
    np.testing.assert_allclose(result.x, [0.95, 1.5, 3.8], atol=0.01)


@pytest.mark.parametrize("bad", [{1}, {2}, {1, 3}])
def test_failures_are_survived_and_counted(bad):
    calls = []

    def fine(x):
        calls.append(x)
        if len(calls) == min(bad):
            raise RuntimeError("no licence")
        return np.nan if len(calls) in bad else loaded(x)

    result = space_map(fine, two_section, [90, 90])
    assert result.nfailed == len(bad) and result.nfev == len(calls) and abs(result.response).max() < 0.5


def test_limits_and_bad_arguments():
    result = space_map(loaded, two_section, [90, 90], maxfev=1)
    assert (result.nfev, result.success, list(result.x)) == (1, False, [90, 90])
    assert space_map(loaded, two_section, [90, 90], callback=lambda best: True).nfev == 1
    assert space_map(two_section, two_section, [90, 90]).nfev == 1
    with pytest.raises(SolveError, match="ZeroDivisionError"):
        space_map(lambda x: 1 / 0, two_section, [90, 90])
    for fine, start, cause in (
        (lambda x: loaded(x)[:3], [90, 90], "3 responses"),
        (lambda x: abs(loaded(x)), [90, 90], "both return complex"),
        (loaded, [90, np.nan], "finite"),
    ):
        with pytest.raises(InputError, match=cause):
            space_map(fine, two_section, start)
