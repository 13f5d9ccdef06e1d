"""The k-d trie, and `tree_anneal` on functions whose minima are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import Bounds, OptimizeResult, rosen
from scipy.stats import norm

from hbopt import InputError
from hbopt._kernels.trie import Annealer
from hbopt.optimize import tree_anneal

pytestmark = pytest.mark.kernel


def rastrigin(x):
    return np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x))


def camel(x):
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + (4 * b**2 - 4) * b**2


def goldstein_price(x):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a * a - 14 * b + 6 * a * b + 3 * b * b)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a * a + 48 * b - 36 * a * b + 27 * b * b))


def two_modes(x):
    """0.3 of a narrow normal density, and 0.7 of a wide one far from it."""
    narrow = 0.3 * np.exp(-np.sum((x + 2) ** 2, axis=-1) / (2 * 0.15**2)) / 0.15 ** x.shape[-1]
    wide = 0.7 * np.exp(-np.sum((x - 1.5) ** 2, axis=-1) / (2 * 0.5**2)) / 0.5 ** x.shape[-1]
    return narrow + wide


@pytest.mark.parametrize(("size", "temperature"), [(1, 1.0), (2, 0.25)])
def test_samples_two_modes_at_a_fixed_temperature(size, temperature):
    annealer = Annealer([-4] * size, [5] * size, 4000, key=1, walkers=128, temperature=temperature)
    samples = []
    for _ in range(annealer.steps):
        annealer.step(lambda x: -temperature * np.log(two_modes(x)))
        samples.append(annealer.points)
    x = np.concatenate(samples[2000:])
    narrow = x[:, 0] < -1
    assert narrow.mean() == pytest.approx(0.3, abs=0.015)
    assert x[narrow].std(axis=0) == pytest.approx(0.15, rel=0.03)
    assert x[~narrow].std(axis=0) == pytest.approx(0.5, rel=0.03)
    grid = np.linspace(-3, 3, 121)
    exact = 0.3 * norm.cdf(grid, -2, 0.15) + 0.7 * norm.cdf(grid, 1.5, 0.5)
    assert abs(np.mean(x[:, -1, None] < grid, axis=0) - exact).max() < 0.015
    # The tree has learned the density: uniform candidates would mostly be refused.
    assert annealer.accepted > 0.75 * 128 * annealer.steps
    assert annealer.temperature == temperature


def test_candidates_follow_the_density_g_which_never_vanishes():
    annealer = Annealer([0], [1], 1, key=3, walkers=4000, temperature=1.0)
    for _ in range(2):
        annealer.step(lambda x: 6 * x[:, 0])
    assert annealer.node_count > 30
    g = np.array([annealer.density([x]) for x in (np.arange(2**14) + 0.5) / 2**14])
    assert g.min() > 0
    assert g.mean() == pytest.approx(1, abs=1e-3)
    annealer.step(lambda x: 6 * x[:, 0])
    seen = np.histogram(annealer.candidates, 16, (0, 1))[0]
    expected = 4000 * g.reshape(16, -1).mean(axis=1) / 16
    assert np.sum((seen - expected) ** 2 / expected) < 38  # chi-squared with 15 degrees of freedom, 0.999


@pytest.mark.parametrize(
    ("fun", "bounds", "lowest"),
    [
        (camel, [(-3, 3), (-2, 2)], -1.0316284535),
        (goldstein_price, [(-2, 2), (-2, 2)], 3.0),
        (rastrigin, [(-4.1, 6.3)] * 4, 0.0),
        (rosen, [(-5, 10)] * 3, 0.0),
    ],
)
def test_finds_the_global_minimum(fun, bounds, lowest):
    result = tree_anneal(fun, bounds, seed=1, maxfev=3000 * len(bounds))
    assert isinstance(result, OptimizeResult)
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-6)
    assert fun(result.x) == result.fun


@pytest.mark.parametrize(
    ("scale", "offset", "penalty"), [(1, 0, 0), (1e-20, 0, 0), (1e9, -1e12, 0), (1, 0, 1e200)]
)
def test_cooling_needs_no_tuning(scale, offset, penalty):
    def fun(x):
        return scale * rastrigin(x * 1e12) + offset + penalty * (x[0] > 1e-12)

    result = tree_anneal(fun, [(-4.1e-12, 6.3e-12)] * 3, seed=2, maxfev=6000, no_local_search=True)
    assert abs(result.x * 1e12).max() < 0.01


@given(
    st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(0, 1e6)), min_size=1, max_size=5),
    st.integers(1, 300),
    st.booleans(),
)
def test_keeps_to_the_bounds_and_the_budget(box, maxfev, plain):
    lower, upper = np.array([(low, low + width) for low, width in box]).T
    asked = []

    def fun(x, shift):
        asked.append(x.copy())
        value = np.sum(np.sin(x + shift))
        x[:] = np.nan  # what a function does to its argument must not matter
        return value

    result = tree_anneal(fun, Bounds(lower, upper), (1.0,), seed=0, maxfev=maxfev, no_local_search=plain)
    assert result.nfev == len(asked) <= maxfev
    assert ((lower <= asked) & (asked <= upper)).all()
    assert result.fun == min(np.sum(np.sin(x + 1.0)) for x in asked) == np.sum(np.sin(result.x + 1.0))


def test_undefined_points_are_counted_and_left():
    result = tree_anneal(
        lambda x: np.nan if x[0] < 0.9 else (x[0] - 0.95) ** 2, [(0, 1)], seed=1, maxfev=1000
    )
    assert result.x == pytest.approx([0.95], abs=1e-6)
    assert result.nfailed > 0
    nowhere = tree_anneal(lambda x: np.inf, [(0, 1)], seed=1, maxfev=100)
    assert not nowhere.success
    assert nowhere.nfailed == nowhere.nfev


def test_x0_is_never_lost_and_a_callback_stops():
    def needle(x):
        return -float(abs(x[0] - 0.123) < 1e-9)

    assert tree_anneal(needle, [(0, 1)], x0=[0.123], seed=1, maxfev=200).fun == -1
    heard = []
    result = tree_anneal(
        camel, [(-3, 3), (-2, 2)], seed=1, callback=lambda x, f, _: heard.append(f) or f < -1
    )
    assert (result.status, result.fun) == (99, heard[-1])
    assert result.nfev < 10_000


def test_a_numba_function_is_never_called_from_python(monkeypatch):
    numba = pytest.importorskip("numba")
    from hbopt.optimize.annealing import tree_anneal as _tree_anneal

    def bowl(x, centre):
        total = 0.0
        for k in range(len(x)):
            total += abs(x[k] - centre[k])
        if total > centre[-1]:
            raise ZeroDivisionError("too far")
        return total

    fast, centre = numba.njit(bowl), np.array([0.3, -0.4, 9.0])
    options = {"seed": 4, "maxfev": 4000, "chains": 3, "no_local_search": True}
    slow = tree_anneal(bowl, [(-1, 1)] * 2, (centre,), **options)
    with pytest.raises(ZeroDivisionError, match="too far"):
        tree_anneal(fast, [(-9, 9)] * 2, (centre,), **options)
    monkeypatch.delattr(_tree_anneal._CountedFunction, "rows")
    for workers in (1, 3):
        result = tree_anneal(fast, [(-1, 1)] * 2, (centre,), workers=workers, **options)
        assert result.x.tolist() == slow.x.tolist()
    assert result.x == pytest.approx(centre[:2], abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(1, 0)]}, "reversed"),
        ({"bounds": [(0, None)]}, "finite bounds"),
        ({"bounds": []}, "one or more"),
        ({"bounds": None}, "pair"),
        ({"bounds": [0, 1]}, "pair"),
        ({"maxfev": 0}, "maxfev"),
        ({"maxfev": 3, "chains": 5}, "too few"),
        ({"x0": [2]}, "x0"),
        ({"fun": lambda x: [1, 2]}, "one real number"),
        ({"fun": lambda x: 1j}, "one real number"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        tree_anneal(**{"fun": np.sum, "bounds": [(0, 1)]} | options)
