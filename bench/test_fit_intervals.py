"""How often a fit's 95 % intervals hold the true values, over 100 draws of the noise."""

import numpy as np
import pytest

from bench.figures import report
from tests.helpers.fitting import fet_spread, noisy


@pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")
def test_coverage(benchmark):
    study, truth, data = fet_spread()
    fits = benchmark.pedantic(lambda: [study.fit(noisy(data, 0.004, seed), seed=seed) for seed in range(100)])
    held = np.array([[abs(fit.design[n] - truth[n]) <= 1.96 * fit.std[n] for n in truth] for fit in fits])
    vague = np.array([[name in fit.unresolved for name in truth] for fit in fits])
    least = (held | vague).sum(axis=0).min()
    report(benchmark, least_covered=least, mostly_unresolved=(vague.mean(axis=0) > 0.5).sum())
    assert least >= 88
