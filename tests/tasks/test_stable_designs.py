"""No task reports success for a design that oscillates."""

import json
import pickle

import numpy as np
import pytest
from scipy.stats import norm

import hbopt
from hbopt import Circuit, HboptWarning, InputError, MonteCarlo, Study
from hbopt.cli import main
from hbopt.tasks.montecarlo.experiment import Experiment
from hbopt.tasks.montecarlo.stability import Screening
from tests.helpers.feedback import duffing
from tests.helpers.paths import EXAMPLES, ROOT

METHODS = ["minimax", "l1", "huber", "newton", "fletcher-powell", "gridmom", "nelder-mead"]
quietly = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


def sallen_key(k, delay=""):
    """With equal parts its damping is (3 - k) / 2, and its gain at DC is k."""
    return Circuit.parse(
        f"* filter\nV1 in 0 AC 1\nR1 in a 1k\nR2 a p 1k\nC1 a out 1n\nC2 p 0 1n\nE1 out 0 p 0 {k} {delay}\n.ac list 1"
    )


def study(k, least, delay="", **tables):
    specs = {"gain": {"min": least}}
    return Study(sallen_key(k, delay), measures={"gain": "mag(ac.v(out))[0]"}, specs=specs, **tables)


GAIN, SPREAD = {"E1": {"min": 1, "max": 5}}, {"E1": {"normal": "3%"}}


def test_an_unstable_design_does_not_meet_its_specs_unless_it_is_only_a_model(tmp_path, capsys):
    with pytest.warns(HboptWarning, match="oscillates at 1"):
        result = study(3.2, 1).evaluate()
    assert (result.stable, result.specs_met) == (False, False)
    model = study(3.2, 1, stability=False).evaluate()
    assert (model.stable, model.specs_met) == (None, True)
    sallen_key(3.2).save(tmp_path / "f.cir")
    (path := tmp_path / "f.toml").write_text('netlist = "f.cir"\n[measures]\ng = "mag(ac.v(out))"\n')
    for flags, stable in (([], False), (["--no-stability"], None)):
        for command in ("evaluate", "simulate"):
            assert main([command, str(path), "--json", *flags]) == 0
            assert json.loads(capsys.readouterr().out)["stable"] is stable
    with pytest.raises(InputError, match="true or false"):
        study(2, 1, stability="no")


@quietly
def test_an_unstable_corner_is_named():
    result = study(2, 1, corners={"cold": {"E1": 2.5}, "hot": {"E1": 3.1}}).evaluate()
    assert not result.specs_met and "corner 'hot'" in result.stability.state


@pytest.mark.parametrize(
    ("method", "start"), [*zip(METHODS, [2, 4, 2, 4, 2, 4, 2], strict=True), ("minimax", 4)]
)
def test_every_optimizer_ends_stable_where_the_specs_pull_the_other_way(method, start):
    with pytest.warns(HboptWarning, match="stability limits this design"):
        result = study(start, 3.5, variables=GAIN).optimize(method)
    assert result.stable and not result.specs_met and 2.9 < result.design["E1"] < 3
    assert (
        list(result.measures) == list(result.to_dict()["specs"]) == ["gain"]
        and str(result)
        and result.figures()
    )


@pytest.mark.parametrize("method", ["minimax", "newton", "gridmom"])
def test_an_unstable_start_that_meets_its_specs_is_left_for_a_stable_design(method):
    result = study(4, 2, "td=1n", variables=GAIN).optimize(method)
    assert result.specs_met and result.design["E1"] < 3


def test_a_latch_is_avoided_though_its_damping_gives_no_warning():
    own = Study(
        Circuit.parse("* latch\nI1 0 a AC 1m\nR1 a 0 1k\nC1 a 0 1n\nG1 0 a a 0 0.2m\n.ac list 10k"),
        measures={"g": "G1"},
        specs={"g": {"min": "2m"}},
        variables={"G1": {"min": 0, "max": "3m"}},
    )
    with pytest.warns(HboptWarning, match="latches"):
        result = own.optimize()
    assert result.stable and 0.95e-3 < result.design["G1"] < 1e-3


def test_the_chebyshev_example_is_stable():
    own = Study.load(EXAMPLES / "chebyshev" / "chebyshev.toml")
    result = own.optimize()
    assert result.specs_met and hbopt.transfer_function(own.with_values(result.design).circuit, "out").stable


def test_a_design_on_a_branch_that_switching_on_misses_is_not_called_good():
    own = Study(
        duffing(2e-3),
        measures={"swing": "mag(hb.v(a)[1])", "current": "1000 * drive"},
        specs={"swing": {"min": 1}, "current": {"max": 1}},
        variables={"drive": {"min": "0.9m", "max": "3m"}},
    )
    with pytest.warns(HboptWarning) as caught:
        result = own.optimize()
    assert any("switching on does not reach" in str(warning.message) for warning in caught)
    assert result.design["drive"] < 1e-3 and result.measures["swing"] < 0.4 and not result.specs_met


def test_the_tuned_driver_is_not_called_good_where_it_modulates_itself():
    """Here harmonic balance gives 0.48 dBm, and ngspice from cold -4.26 dBm."""
    design = {"lb": 8.573983e-9, "ci": 3.264698e-11, "lc": 2.321402e-8, "co": 2.377951e-12, "rc": 4979.04}
    with pytest.warns(HboptWarning) as caught:
        result = Study.load(ROOT / "tests" / "faults" / "two_states" / "a2.toml").evaluate(design)
    assert not result.specs_met and any("fold" in str(warning.message) for warning in caught)


@quietly
@pytest.mark.parametrize("delay", ["", "td=1p"])
def test_unstable_outcomes_fail_and_are_counted_on_any_threads(delay, tmp_path):
    own = study(2.9, 1, delay, tolerances=SPREAD)
    own.monte_carlo(256, seed=1, keep=True, folder=tmp_path, threads=2)
    run = own.monte_carlo(600, keep=True, folder=tmp_path, threads=1)
    kept = run.arrays()
    assert np.array_equal(kept["passed"], kept["E1"] < 3) and run.unstable == (kept["E1"] > 3).sum() > 30
    assert MonteCarlo.load(tmp_path).unstable == run.unstable == run.to_dict()["unstable"]
    outcome = run.replay(run.to_dict()["first_unstable"][0])
    assert outcome.stable is False and not outcome.specs_met
    assert own.with_stability(False).monte_carlo(64, seed=1).yield_ == 1


def test_the_check_of_every_outcome_can_be_sent_to_a_worker():
    own = study(2.9, 1, "td=1p", tolerances=SPREAD)
    experiment = Screening(own, Experiment.of(own, 1)).checking_all()
    rows = experiment.rows(range(64))
    assert np.array_equal(pickle.loads(pickle.dumps(experiment)).check.unstable(rows), rows[:, 0] > 3)


def test_a_design_far_from_oscillation_has_only_a_sample_checked():
    run = study(2, 1, tolerances=SPREAD).monte_carlo(1000, seed=1)
    assert (run.yield_, run.unstable, run.to_dict()["stability_checked"]) == (1, 0, "sample")


@quietly
def test_a_worst_outcome_that_is_unstable_has_the_run_counted_again(monkeypatch, tmp_path):
    monkeypatch.setattr("hbopt.tasks.montecarlo.stability.Screening.near", False)
    own = Study(sallen_key(2.8), measures={"k": "E1"}, specs={"k": {"max": 9}}, tolerances=SPREAD)
    run = own.monte_carlo(500, seed=1, keep=True, folder=tmp_path)
    assert run.outcomes == 500 and run.unstable == (MonteCarlo.load(tmp_path).arrays()["E1"] > 3).sum() > 0


@quietly
def test_centering_weighs_oscillation_against_the_specs():
    result = study(2.5, 2.7, variables=GAIN, tolerances=SPREAD).optimize_yield(
        seed=1, samples=256, outcomes=1000
    )
    gains = np.linspace(2.7, 3, 301)
    shares = norm.cdf(3, gains, 0.03 * gains) - norm.cdf(2.7, gains, 0.03 * gains)
    assert result.design["E1"] == pytest.approx(gains[shares.argmax()], abs=0.02)
    assert result.interval[0] < shares.max() < result.interval[1] and result.after.unstable


def test_rare_oscillation_is_a_rare_failure():
    result = study(2.6, 1, tolerances=SPREAD).failure_rate(2000, seed=1)
    assert result.rate == pytest.approx(norm.sf(3, 2.6, 0.078), rel=0.2)


def test_space_mapping_does_not_call_an_oscillating_fine_design_good(tmp_path):
    sallen_key(2).with_values({"C1": 2e-9}).save(tmp_path / "fine.cir")  # it oscillates from k = 2 on
    own = study(2, 3.5, variables=GAIN, fine={"netlist": str(tmp_path / "fine.cir")})
    with pytest.warns(HboptWarning) as caught:
        result = own.space_map(budget=3)
    assert result.coarse_design["E1"] < 3 and result.stable is False and not result.specs_met
    assert any("is unstable" in str(warning.message) for warning in caught)


def test_the_workbench_says_when_a_design_oscillates(tmp_path):
    view = pytest.importorskip("hbopt.workbench.view", reason="needs the workbench extra")
    from hbopt.workbench.session import Session

    sallen_key(3.2).save(tmp_path / "f.cir")
    (path := tmp_path / "f.toml").write_text('netlist = "f.cir"\n[measures]\ng = "mag(ac.v(out))"\n')
    assert "oscillates at 158.4 kHz" in view.state(Session(path))["warnings"][0]
