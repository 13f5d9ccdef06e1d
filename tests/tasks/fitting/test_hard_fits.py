"""Fits with delays and resonances, which descents from random or annealed starts almost never find."""

import pytest

from tests.helpers.hard_fits import coupled_filter, five_lines


@pytest.mark.parametrize("problem", [five_lines, coupled_filter])
def test_the_best_fit_is_found(problem):
    subject, data, error = problem(2)
    fit = subject.fit(data, seed=2, threads=1)
    assert fit.error < 1.02 * error and fit.converged
    truth = {name: subject.subject.netlist.value(name) for name in fit.design}
    assert fit.design == pytest.approx(truth, rel=0.02, abs=0)


def test_a_minimum_that_was_found_once_is_not_called_converged():
    subject, data, _ = five_lines()
    with pytest.warns(UserWarning) as caught:
        fit = subject.fit(data, chains=1, seed=1, threads=1)
    assert not fit.converged and any("reached only once" in str(one.message) for one in caught)
