"""Nominal design beyond one local descent: many minima, pinned margins, and parts that can be bought."""

import itertools
import json

import numpy as np
import pytest

from hbopt import Circuit, FunctionModel, InputError, Study
from hbopt.cli import main
from hbopt.study.series import preferred_values
from tests.helpers.paths import EXAMPLES, FAULTS


def test_a_miss_is_followed_by_a_global_search():
    study = Study.load(FAULTS / "local_minimum/s.toml")
    assert not study.optimize(search="local", threads=1).specs_met
    found, again = (study.optimize(threads=threads) for threads in (1, 2))
    assert [verdict.margin for verdict in found.response.verdicts] == pytest.approx([0.108] * 2, abs=1e-3)
    assert found.design == again.design and "global search" in found.message
    assert found.limiting == ["pb", "sb"] and found.held == []


def test_a_function_is_searched_globally_only_when_asked_and_within_the_budget():
    calls = []

    def two_valleys(x):
        calls.append(x)
        return min((x[0] - 1) ** 2 + 1, (x[0] - 8) ** 2)

    def study(limit):
        variables = {"x": {"min": 0, "max": 10}}
        return Study(FunctionModel(two_valleys, {"x": 0.5}), specs={"y": {"max": limit}}, variables=variables)

    local = study(0.1).optimize()
    assert not local.specs_met and len(calls) < 100
    assert study(0.1).optimize(search="global").design["x"] == pytest.approx(8, abs=1e-3)
    calls.clear()
    hopeless = study(-1).optimize(budget=3000, seed=1)
    assert 1000 < len(calls) < 3200 and "found no design that meets the specs" in hopeless.message
    with pytest.raises(InputError, match="a budget of at least"):
        study(-1).optimize(budget=10)


def test_a_spec_that_cannot_gain_leaves_the_others_their_margin():
    def responses(x):  # `flat` can pass by 1e-5 at most, and only by taking all from `rest`
        return {"flat": 1 + 1e-5 * (2 + x[0]) / 3, "rest": 3 - 4 * x[0]}

    specs = {"flat": {"min": 1}, "rest": {"min": 0}}
    found = Study(
        FunctionModel(responses, {"x": 0.5}), specs=specs, variables={"x": {"min": 0, "max": 1}}
    ).optimize()
    assert found.specs_met and found.limiting == found.held == ["flat"]
    assert found.measures["rest"] == pytest.approx(3, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*harmonics are few")
def test_mu_far_below_the_band_does_not_cap_an_amplifiers_margins():
    found = Study.load(FAULTS / "pinned_margin/pa.toml").optimize(threads=1)
    assert found.specs_met and found.held == ["mu"] and found.measures["pout"] > 41


def divider(variables, **tables):
    circuit = Circuit.parse("divider\nV1 a 0 1\nR1 a b 2k\nR2 b c 2k\nR3 c 0 2k\n.op")
    specs = {"b": {"min": 0.6, "max": 0.66}, "c": {"min": 0.2, "max": 0.26}, "i": {"max": 0.2}}
    measures = {"b": "op.v(b)", "c": "op.v(c)", "i": "-1000 * op.i(V1)"}
    return Study(circuit, measures=measures, specs=specs, variables=variables, **tables)


def worst(r):
    total = r.sum(axis=-1)
    b, c = (r[..., 1] + r[..., 2]) / total, r[..., 2] / total
    return np.max([abs(b - 0.63) - 0.03, abs(c - 0.23) - 0.03, 1000 / total - 0.2], axis=0)


PARTS = {
    "R1": {"min": "1k", "max": "10k", "series": "E6"},
    "R2": {"values": ["1.1k", 2500, "3.9k", "6.2k"]},
    "R3": {"min": 700, "max": "5k", "step": 500},
}
ALL = np.array(
    list(
        itertools.product(preferred_values("E6", 1e3, 1e4), [1100, 2500, 3900, 6200], range(1000, 5001, 500))
    )
)


def test_parts_are_the_best_of_all_combinations():
    found = divider(PARTS).optimize(threads=1)
    assert list(found.design.values()) == ALL[worst(ALL).argmin()].tolist()
    assert worst(np.array(list(found.continuous.values()))) < worst(ALL).min()


def test_continuous_variables_make_up_for_discrete_ones():
    whole = {"min": 3000.2, "max": 3003.5, "integer": True}
    found = divider(
        {"R1": whole, "R2": {"min": 100, "max": "10k"}, "R3": {"min": 100, "max": "10k"}}
    ).optimize()
    assert found.design["R1"] in (3001, 3002, 3003)
    assert (found.measures["b"], found.measures["c"]) == pytest.approx((0.63, 0.23), abs=1e-4)


def test_centering_ends_on_the_parts_of_the_best_yield():
    study = divider(PARTS, tolerances={name: {"uniform": "12%"} for name in PARTS})
    found = study.optimize_yield(samples=512, outcomes=4000, seed=1, threads=1)
    draws = np.random.default_rng(0).uniform(0.88, 1.12, (4000, 1, 3))
    yields = (worst(ALL * draws) <= 0).mean(axis=0)
    (own,) = np.flatnonzero((list(found.design.values()) == ALL).all(axis=1))
    assert yields[own] > yields.max() - 0.02 and found.yield_ == pytest.approx(yields[own], abs=0.03)


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"min": 1, "max": 9, "series": "E7"}, "one of E3"),
        ({"min": 1, "max": 9, "series": "E6", "step": 1}, "keep one"),
        ({"min": 1, "max": 9, "step": 0}, "positive step"),
        ({"min": 1.2, "max": 1.8, "integer": True}, "no room"),
        ({"values": 3}, "a list of numbers"),
        ({"series": "E6"}, "needs a min"),
    ],
)
def test_mistakes_in_a_discrete_variable(entry, cause):
    with pytest.raises(InputError, match=cause):
        divider({"R1": entry})


def test_tasks_that_would_ignore_the_values_refuse_them():
    study = divider(PARTS)
    for task in (
        lambda: study.optimize("gridmom"),
        lambda: study.optimize("newton"),
        study.fit,
        study.space_map,
    ):
        with pytest.raises(InputError, match="cannot keep 'R1' on its values"):
            task()


def test_tuning_takes_the_users_tolerance(capsys):
    def tuned(*options):
        assert (
            main(["tune", str(EXAMPLES / "chebyshev/chebyshev.toml"), "--json", "--threads=1", *options]) == 0
        )
        return json.loads(capsys.readouterr().out)

    usual = tuned()
    for loose in (tuned("--ftol=0.5"), tuned("--xtol=0.3")):
        assert (
            loose["converged"]
            and loose["iterations"] < usual["iterations"]
            and loose["error"] > usual["error"]
        )
    assert main(["tune", str(EXAMPLES / "chebyshev/chebyshev.toml"), "--ftol=-1"]) == 2
