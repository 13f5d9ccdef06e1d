"""Rare failures against known answers."""

import numpy as np
import pytest
from scipy import stats

import hbopt
from tests.helpers import rare_problems
from tests.helpers.paths import FAULTS
from tests.helpers.yield_problems import SUMMED_YIELD, comparable, summed


@pytest.mark.parametrize("problem", rare_problems.PROBLEMS)
def test_a_rate_near_one_in_a_million(problem):
    study, exact = problem()
    result = study.failure_rate(seed=1)
    assert result.simulations <= 20_000
    assert result.rate == pytest.approx(exact, rel=0.2)
    assert result.interval[1] / result.interval[0] < 1.4


def test_every_simulation_is_counted():
    rows = []
    study = rare_problems.study(lambda x: rows.append(len(x)) or x.sum(axis=1), 6, {"y": {"max": 11}})
    assert study.failure_rate(5000, seed=1).simulations == 5000
    assert 4990 <= sum(rows) <= 5001  # the model calls the function once to learn its shape


def test_both_regions_are_found_with_their_distances():
    result = rare_problems.hidden_region()[0].failure_rate(seed=2)
    assert [region["distance"] for region in result.regions] == pytest.approx([4.8, 5.0], abs=1e-3)
    p, q = stats.norm.sf([4.8, 5.0])
    assert [region["share"] for region in result.regions] == pytest.approx(
        [p / (p + q), q / (p + q)], abs=0.03
    )
    point = list(result.regions[1]["values"].values())
    np.testing.assert_allclose(point, 5 * rare_problems.direction(20, 3), atol=1e-3)
    assert "4.80 sigma" in str(result) and len(result.figures()) == 3


def test_distances_on_curved_boundaries():
    # On x = 5.6 - 0.2 t^2 the nearest points have x = 2.5; the corner's has ten equal coordinates.
    assert rare_problems.parabola()[0].failure_rate(seed=1).distance == pytest.approx(21.75**0.5, abs=2e-3)
    exact = 10**0.5 * stats.norm.isf(0.115)
    assert rare_problems.corner()[0].failure_rate(seed=1).distance == pytest.approx(exact, abs=2e-3)


def test_the_interval_covers():
    study, exact = rare_problems.correlated()
    intervals = np.array([study.failure_rate(2000, seed=seed).interval for seed in range(100)])
    assert 0.89 <= np.mean((intervals[:, 0] <= exact) & (exact <= intervals[:, 1])) < 1


def test_failures_that_are_not_rare():
    result = summed().failure_rate(seed=1)
    assert result.rate == pytest.approx(1 - SUMMED_YIELD, rel=0.03)
    assert result.failures == pytest.approx({"sum": stats.norm.sf(1), "taps": 0.25}, rel=0.05)
    assert comparable(result) == comparable(summed().failure_rate(seed=1, threads=1))
    failing = summed(limit=2.9).failure_rate(seed=1)
    assert failing.distance == pytest.approx(-1, abs=1e-3)
    assert failing.rate == pytest.approx(1 - 0.75 * stats.norm.sf(1), rel=0.03)


def test_a_design_that_cannot_fail():
    study = rare_problems.study(lambda x: x.sum(axis=1), 3, {"y": {"max": 3.1}}, {"uniform": 1})
    result = study.failure_rate(4000, seed=1)
    assert (result.rate, result.distance, result.interval[0]) == (0, None, 0)
    assert 0 < result.interval[1] < 0.01
    assert "no outcome failed" in str(result)


def test_unconverged_outcomes_count_as_failures():
    def brittle(x):
        if (x[:, 1] < -3.5).any():
            raise hbopt.SolveError("latched up")
        return x[:, 0]

    with pytest.warns(hbopt.HboptWarning, match="did not converge.*latched up"):
        result = rare_problems.study(brittle, 3, {"y": {"max": 3.5}}).failure_rate(4000, seed=1)
    assert result.rate == pytest.approx(2 * stats.norm.sf(3.5), rel=0.2)
    assert result.unconverged_share == pytest.approx(0.5, abs=0.1)


def test_stopping_and_bad_input():
    study, exact = rare_problems.plane()
    early = study.failure_rate(seed=1, callback=lambda step: True)
    assert np.isnan(early.rate) and early.interval == (0, 1) and "undefined" in str(early)
    assert study.failure_rate(seed=1, callback=lambda step: step.done > 9000).rate == pytest.approx(
        exact, rel=0.2
    )
    with pytest.raises(hbopt.InputError, match="at least 1,000"):
        study.failure_rate(50)
    with pytest.raises(hbopt.InputError, match="nothing can fail"):
        rare_problems.study(lambda x: x[:, 0], 1, {}).failure_rate()


def test_a_hundred_regions_are_all_found():
    """A string of 48 resistors, any of which may be too large or too small."""
    result = hbopt.Study.load(FAULTS / "many_regions/s.toml").failure_rate(seed=0, threads=1)
    assert (len(result.regions), result.method) == (96, "importance sampling")
    assert result.interval[0] < 2.75e-5 < result.interval[1] < 1.2 * result.interval[0]


@pytest.mark.parametrize(
    "problem", [lambda: rare_problems.mismatch(500, 1e-5, jac=False), rare_problems.large_sphere]
)
def test_regions_that_cannot_be_located_widen_the_interval(problem):
    study, exact = problem()
    with pytest.warns(hbopt.HboptWarning, match="500 tolerances could not all be located"):
        result = study.failure_rate(seed=1, threads=1)
    assert result.method == "subset simulation" and result.simulations <= 20_000
    assert result.interval[0] < exact < result.interval[1] < 6 * result.interval[0]


def test_the_interval_of_subset_simulation_covers():
    study, exact = rare_problems.mismatch(30, 1e-4, jac=False)
    with pytest.warns(hbopt.HboptWarning, match="subset simulation"):
        intervals = np.array([study.failure_rate(3000, seed=seed).interval for seed in range(100)])
    assert np.mean((intervals[:, 0] <= exact) & (exact <= intervals[:, 1])) >= 0.89


def test_a_verdict_without_a_margin_among_many_tolerances_is_bounded_from_above():
    study = rare_problems.study(lambda x: 1.0 * (abs(x).max(axis=1) > 5.2), 100, {"y": {"max": 0.5}})
    with pytest.warns(hbopt.HboptWarning, match="could not all be located"):
        low, high = study.failure_rate(5000, seed=1).interval
    assert low <= 200 * stats.norm.sf(5.2) < high
