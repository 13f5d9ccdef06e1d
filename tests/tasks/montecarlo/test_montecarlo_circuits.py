"""The statistical tasks and their commands on circuits."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import stats

import hbopt
from hbopt.cli import main
from tests.helpers.paths import CASES, DATA, EXAMPLES
from tests.helpers.rare_problems import clamp_window
from tests.helpers.yield_problems import comparable, hear_ctrl_c

DOUBLER = EXAMPLES / "doubler/doubler.toml"
POINTS = json.loads((CASES / "doubler/doubler.ref.json").read_text())["points"]
CLAMP = str(DATA / "saved_run_v1/clamp.toml")

PAIR = """two diodes
.param bias=1m drive={2*bias}
I1 0 a {drive}
I2 0 b {drive}
D1 a 0 pair
D2 b 0 pair
R1 a 0 {agauss(1g, 30meg, 3)}
.model pair D(is=1e-14)
.op
"""


@pytest.fixture(scope="module")
def doubler():
    return hbopt.Study.load(DOUBLER)


def pair(**tolerances):
    measures = {"va": "op.v(a)", "offset": "op.v(a, b)", "current": "op.i(I2)"}
    return hbopt.Study(hbopt.Circuit.parse(PAIR), measures=measures, tolerances=tolerances)


def command(capsys, *arguments):
    status = main([*map(str, arguments), "--json"])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize("point", ["minimax", "centered"])
def test_the_doublers_yield_matches_the_reference(doubler, point):
    run = doubler.monte_carlo(16_384, at=POINTS[point]["design"], seed=1, sampler="sobol")
    assert run.yield_ == pytest.approx(POINTS[point]["yield"], abs=0.015)
    assert run.unconverged == 0


def test_threads_do_not_change_a_circuits_outcomes(doubler):
    runs = [doubler.monte_carlo(1500, at=POINTS["minimax"]["design"], seed=1, threads=t) for t in (1, 3)]
    assert comparable(runs[0]) == comparable(runs[1])


def test_mismatch_is_on_top_of_the_models_spread():
    run = pair(**{"pair.is": {"lognormal": "30%", "mismatch": {"lognormal": "2%"}}}).monte_carlo(8000, seed=1)
    thermal = 0.025865
    assert run.measures["va"]["std"] == pytest.approx(thermal * np.hypot(0.3, 0.02), rel=0.03)
    assert run.measures["offset"]["std"] == pytest.approx(thermal * 0.02 * np.sqrt(2), rel=0.03)


@pytest.mark.parametrize(
    ("call", "exact"),
    [
        ("agauss(100, 6, 3)", stats.norm(100, 2)),
        ("gauss(100, 0.06, 2)", stats.norm(100, 3)),
        ("aunif(100, 6)", stats.uniform(94, 12)),
        ("unif(100, 0.05)", stats.uniform(95, 10)),
    ],
)
def test_a_netlists_own_random_functions(call, exact):
    circuit = hbopt.Circuit.parse(f"resistor\nI1 0 a 1\nR1 a 0 {{{call}}}\n.op\n")
    run = hbopt.Study(circuit, measures={"r": "op.v(a)"}).monte_carlo(4000, seed=1, keep=True)
    assert stats.kstest(run.arrays()["r"], exact.cdf).pvalue > 1e-3


def test_measured_devices_set_a_models_values(tmp_path):
    (tmp_path / "lot.csv").write_text("IS,N\n10f,1\n4p,1.3\n")
    run = pair(pair={"rows": str(tmp_path / "lot.csv")}).monte_carlo(100, seed=1, keep=True)
    exact = [n * 0.025865 * np.log(2e-3 / saturation) for saturation, n in ((1e-14, 1), (4e-12, 1.3))]
    assert np.unique(run.arrays()["va"].round(4)) == pytest.approx(exact, abs=1e-4)


def test_a_replayed_netlist_gives_the_outcome_again(tmp_path):
    """Each tolerance here stands on a value that another one moves."""
    tolerances = {
        "I2": {"normal": "10u"},
        "drive": {"uniform": "20%"},
        "bias": {"normal": "10%"},
        "R1": {"uniform": "50%"},
        "pair.is": {"lognormal": "30%", "mismatch": "5%"},
    }
    run = pair(**tolerances).monte_carlo(100, seed=1, keep=True)
    outcome, kept = run.replay(77), run.arrays()
    outcome.save_netlist(tmp_path / "outcome.cir")
    assert "agauss" not in (tmp_path / "outcome.cir").read_text()
    voltages = hbopt.simulate(hbopt.Circuit.load(tmp_path / "outcome.cir")).to_dict()["op"]["v"]
    assert voltages["a"] == pytest.approx(kept["va"][77], abs=1e-7)
    assert voltages["a"] - voltages["b"] == pytest.approx(kept["offset"][77], abs=1e-7)
    assert outcome.values["I2"] == pytest.approx(abs(kept["current"][77]), rel=1e-9)


def test_a_failed_doubler_replays_as_a_netlist(doubler, tmp_path):
    run = doubler.monte_carlo(200, at=POINTS["minimax"]["design"], seed=2)
    worst = run.to_dict()["specs"]["gain"]
    outcome = run.replay(worst["worst_outcome"])
    outcome.save_netlist(tmp_path / "worst.cir")
    alone = hbopt.Study(tmp_path / "worst.cir", measures=doubler.measures).evaluate()
    assert alone.measures["gain"] == pytest.approx(1 + worst["worst_margin"], abs=1e-4)
    assert not outcome.specs_met


def test_rare_failures_of_a_circuit_match_brute_force():
    study = clamp_window(0.693, 0.763)
    rare, brute = study.failure_rate(seed=1), study.monte_carlo(2_000_000, seed=1)
    assert 200 < brute.outcomes - brute.passed < 1000
    assert 1 - brute.interval[1] < rare.interval[1] and rare.interval[0] < 1 - brute.interval[0]
    assert rare.rate == pytest.approx(1 - brute.yield_, rel=0.2)
    assert [region["exact"] and region["share"] > 0.1 for region in rare.regions] == [True, True]
    limits = [study.with_values(region["values"]).evaluate().measures["vout"] for region in rare.regions]
    assert sorted(limits) == pytest.approx([0.693, 0.763], abs=1e-5)


def test_the_commands_from_a_run_to_a_netlist(tmp_path, capsys):
    options = ("--seed", 3, "--set", "supply=5.2", "--sampler", "lhs")
    status, run = command(
        capsys, "montecarlo", CLAMP, "-n", "1k", "--save", tmp_path / "run", "--keep", *options
    )
    assert status == 0 and run["interval"][0] < run["yield"] == run["passed"] / 1000 < run["interval"][1]
    assert command(capsys, "export", tmp_path / "run", tmp_path / "saved.csv")[1]["passed"] == run["passed"]
    assert (
        command(capsys, "montecarlo", CLAMP, "-n", "1e3", "--export", tmp_path / "direct.csv", *options)[0]
        == 0
    )
    assert (tmp_path / "saved.csv").read_text() == (tmp_path / "direct.csv").read_text()
    assert sorted(os.listdir(tmp_path)) == ["direct.csv", "run", "saved.csv"]

    failed = run["first_failed"][0]
    saved = command(capsys, "replay", CLAMP, failed, "--run", tmp_path / "run", "-o", tmp_path / "bad.cir")[1]
    assert (
        saved == command(capsys, "replay", CLAMP, failed, "-n", 1000, *options)[1] and not saved["specs_met"]
    )
    simulated = command(capsys, "simulate", tmp_path / "bad.cir")[1]
    assert simulated["op"]["v"]["out"] == pytest.approx(saved["measures"]["vout"], abs=1e-8)


def test_the_commands_rare_and_rank_agree_with_montecarlo(capsys):
    run = command(capsys, "montecarlo", CLAMP, "--precision", "0.5%", "--seed", 1)[1]
    assert 0.008 < np.ptp(run["interval"]) <= 0.01
    assert command(capsys, "rare", CLAMP, "--seed", 1)[1]["rate"] == pytest.approx(1 - run["yield"], abs=0.02)
    ranking = command(capsys, "rank", CLAMP, "--seed", 1)[1]
    assert ranking["yield"] == pytest.approx(run["yield"], abs=0.03)
    assert ranking["tolerances"][0]["name"] == "clamp.is"


@pytest.mark.parametrize("name", ["montecarlo", "rare", "rank"])
def test_reports(tmp_path, capsys, name):
    pytest.importorskip("plotly")
    assert main([name, CLAMP, "-n", "1000", "--report", str(tmp_path / "page.html")]) == 0
    assert "95 % interval" in capsys.readouterr().out
    assert "clamp.is" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["montecarlo", CLAMP, "-n", "0"], "whole number"),
        (["montecarlo", CLAMP, "-n", "lots"], "whole number"),
        (["montecarlo", CLAMP, "-n", "1,5"], "whole number"),
        (["montecarlo", CLAMP, "--precision", "fine"], "fraction"),
        (["montecarlo", CLAMP, "--keep"], "--save"),
        (["montecarlo", CLAMP, "--export", "out.xlsx"], ".csv or .npz"),
        (["replay", CLAMP, "3"], "--run FOLDER"),
        (["replay", CLAMP, "3", "--seed", "1", "--sampler", "lhs"], "give its -n"),
        (["export", CASES, "out.csv"], "no saved run"),
    ],
)
def test_bad_options(capsys, arguments, message):
    status, answer = command(capsys, *arguments)
    assert status == 2 and message in answer["error"]


def test_a_bad_correlation_matrix_is_named_with_its_line(tmp_path, capsys):
    folder = shutil.copytree(DOUBLER.parent, tmp_path / "copy")
    text = DOUBLER.read_text().replace("0.78", "-0.98")
    (folder / "doubler.toml").write_text(text)
    status, answer = command(capsys, "montecarlo", folder / "doubler.toml")
    assert status == 2 and "not positive semidefinite" in answer["error"] and "fet.c10" in answer["error"]
    assert text.splitlines()[answer["line"] - 1].startswith("matrix")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_the_command_and_says_how_far_it_came(tmp_path):
    arguments = [
        sys.executable,
        "-m",
        "hbopt",
        "montecarlo",
        DOUBLER,
        "-n",
        "1e9",
        "--threads",
        "2",
        "--save",
        tmp_path,
    ]
    with subprocess.Popen(arguments, preexec_fn=hear_ctrl_c, stderr=subprocess.PIPE, text=True) as child:
        try:
            while not (tmp_path / "state.npz").exists():
                assert child.poll() is None
                time.sleep(0.02)
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=60)[1]
        finally:
            child.kill()
    assert child.returncode == 130 and "outcomes: yield" in errors and "Traceback" not in errors
    assert hbopt.MonteCarlo.load(tmp_path).outcomes > 0
