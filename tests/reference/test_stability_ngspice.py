"""Verdicts on stability, against what a transient in ngspice does."""

import pytest

import hbopt
from tests.helpers import feedback
from tests.helpers.ngspice import needs_ngspice

pytestmark = [needs_ngspice, pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")]


def test_random_amplifiers_and_filters_get_the_verdict_of_a_transient():
    cases = [feedback.case(seed) for seed in range(104)]
    truths = [feedback.settles(case) for case in cases]
    assert [hbopt.simulate(hbopt.Circuit.parse(case.text)).stable for case in cases] == truths
    assert 40 <= sum(truths) <= 64


def test_a_pumped_varactor_divides_where_a_transient_does():
    verdicts = set()
    for seed in range(6):
        text = feedback.divider(seed)
        found = hbopt.simulate(hbopt.Circuit.parse(f"{text}.hb 200MEG\n.options hbint numfreq=8")).stability
        assert found.stable is feedback.keeps_period(text, "k", 2e8)
        assert found.stable or (found.frequency, found.devices[0]) == (pytest.approx(1e8), "d1")
        verdicts.add(found.stable)
    assert verdicts == {True, False}
