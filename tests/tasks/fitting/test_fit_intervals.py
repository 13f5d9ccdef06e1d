"""A fit's 95 % intervals hold where a linearized model does not: other minima, bent valleys and bounds."""

import numpy as np
import pytest
from scipy import optimize

from tests.helpers.fitting import ONE_PORT, F, fet_spread, from_z, noisy, study

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


def test_the_interval_spans_two_minima_that_fit_equally_well():
    subject = study(ONE_PORT + ".param x=0\nR1 a 0 {40 + (x - 1) * (x - 1)}\n", {"x": (-6, 8)})
    fit = subject.fit(noisy(from_z([[np.full(len(F), 49.0)]]), 0.002), seed=1, threads=1)
    assert sorted(round(one.design["x"]) for one in fit.minima) == [-2, 4]
    assert 1.96 * fit.std["x"] == pytest.approx(6, abs=0.05)


def test_the_interval_of_a_bent_response_is_the_profile_likelihoods():
    """The data fix R = 50 + x^3 to within a normal error; x's interval is the image of that one."""
    subject = study(ONE_PORT + ".param x=0\nR1 a 0 {50 + x * x * x}\n", {"x": (-3, 3)})
    fit = subject.fit(from_z([[np.full(len(F), 51.0)]]), uncertainty=0.99, seed=1, threads=1)

    def reflection(x):
        return x**3 / (100 + x**3)

    sigma = 0.99 * reflection(1.0) / np.sqrt(2 * len(F))
    lowest = optimize.brentq(lambda x: reflection(1.0) - reflection(x) - 1.96 * sigma, -3, 1)
    assert 1.96 * fit.std["x"] == pytest.approx(1 - lowest, rel=0.02)


def test_the_intervals_of_a_transistor_with_trading_resistances_cover():
    """The linearized intervals held `gm` a third of the time. `bench/test_fit_intervals.py` takes 100 draws."""
    subject, truth, data = fet_spread()
    fits = [subject.fit(noisy(data, 0.004, seed), chains=2, seed=seed, threads=1) for seed in range(8)]
    assert not any("gm" in fit.unresolved for fit in fits)
    assert sum(abs(fit.design["gm"] - truth["gm"]) <= 1.96 * fit.std["gm"] for fit in fits) >= 7
    assert max(fit.std["gm"] for fit in fits) < 0.1 * truth["gm"]
