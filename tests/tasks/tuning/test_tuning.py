"""Tuning and snapping against filter theory, SciPy's solvers and exhaustive search."""

import itertools
import json
import warnings

import numpy as np
import pytest
from scipy import optimize, signal

from hbopt import Circuit, FunctionModel, HboptWarning, InputError, SolveError, Study, transfer_function
from hbopt.cli import main
from hbopt.study.series import SERIES, preferred_values
from tests.helpers.filters import CHEBYSHEV, ladder

pytestmark = pytest.mark.filterwarnings("error::hbopt.HboptWarning", "error::RuntimeWarning")
both = pytest.mark.parametrize("method", ["newton", "fletcher-powell"])

LOG = {"scale": "log"}
RC = "rc\nV1 in 0 AC 1\nR1 in out 1k\nC1 out 0 100n\n.ac dec 3 100 100k\n"
F = np.geomspace(100, 1e5, 10)


@pytest.fixture(scope="module")
def chebyshev():
    return Study.load(CHEBYSHEV)


def miss(study, measures):
    return abs(measures["gain"] - study.specs[0].target).max()


def rc_study(specs, **measures):
    variables = {"C1": {"min": "1n", "max": "10u", **LOG}}
    return Study(
        Circuit.parse(RC), measures=measures or {"gain": "db(ac.v(out))"}, specs=specs, variables=variables
    )


def rc_gain(c):
    return -10 * np.log10(1 + (2e3 * np.pi * F * c) ** 2)


def ladder_study(order, sweep, measures, specs, seed=0, **design):
    """A ladder whose elements all start up to 25 % off."""
    circuit, rng = (
        Circuit.parse(ladder(order, 2e9 * np.pi, 50.0, **design) + sweep),
        np.random.default_rng(seed),
    )
    values = {name: circuit.value(name) for name in circuit.elements if name[0] in "lc"}
    variables = {
        name: {"min": x / 5, "max": 5 * x, "start": x * rng.uniform(0.75, 1.25), **LOG}
        for name, x in values.items()
    }
    return Study(circuit, measures=measures, specs=specs, variables=variables), values


@both
def test_the_example_is_tuned_to_a_tenth_of_a_decibel(chebyshev, method):
    result = chebyshev.optimize(method)
    assert result.start_response.measures["gain"][3] == pytest.approx(53.357, abs=5e-4)
    assert result.converged and result.specs_met and miss(chebyshev, result.measures) < 0.1
    assert transfer_function(chebyshev.with_values(result.design).circuit, "out").stable
    assert method != "newton" or result.iterations <= 14
    assert result.error == pytest.approx(np.sum((result.measures["gain"] - chebyshev.specs[0].target) ** 2))
    assert miss(chebyshev, chebyshev.with_values(result.design).evaluate().measures) < 0.1


def test_an_unstable_design_is_never_returned_in_silence(chebyshev):
    with pytest.warns(HboptWarning, match="unstable"):
        result = chebyshev.optimize("newton", stabilize=False)
    assert not transfer_function(chebyshev.with_values(result.design).circuit, "out").stable
    # The pole is at -(1 mS + g) / 100 nF, and no g in range puts it on the left.
    study = Study(
        Circuit.parse(f"{RC}G1 out 0 out 0 -2m"),
        measures={"gain": "mag(ac.v(out))[0]"},
        specs={"gain": {"target": 0.25}},
        variables={"G1": {"min": "-9m", "max": "-1.5m"}},
    )
    with pytest.warns(HboptWarning, match="a real pole"):
        assert study.optimize("newton").design["G1"] == pytest.approx(-5e-3, rel=1e-3)
    wider = Study(
        study.circuit,
        measures=study.measures,
        specs={"gain": {"target": 0.25}},
        variables={"G1": {"min": "-9m", "max": "9m"}},
    )
    assert wider.optimize("newton").design["G1"] == pytest.approx(3e-3, rel=1e-3)


def test_the_comparison_ranks_the_methods_as_the_paper_does(chebyshev):
    comparison = chebyshev.compare_tuning(max_iterations=70)
    newton, fletcher_powell, classical = comparison.results.values()
    assert newton.iterations < fletcher_powell.iterations < classical.iterations
    assert not classical.converged and classical.error > 10 * newton.error
    figure = comparison.figures()[0]
    assert figure.ylog and [trace.label for trace in figure.traces] == list(comparison.results)
    assert [trace.y[-1] for trace in figure.traces] == [r.error for r in comparison.results.values()]
    assert "classical-newton" in str(comparison)


def test_the_callback_sees_each_step_and_can_stop(chebyshev):
    steps = []
    with pytest.warns(HboptWarning, match="unstable"):
        result = chebyshev.optimize("newton", callback=lambda step: steps.append(step) or step.done == 2)
    assert [step.done for step in steps] == [0, 1, 2] and not result.converged
    assert (result.design, result.error, result.iterations) == (steps[-1].design, steps[-1].error, 2)
    errors = [
        np.sum(
            (chebyshev.with_values({"R12": r}).evaluate().measures["gain"] - chebyshev.specs[0].target) ** 2
        )
        for r in (25599.0, 25601.0)
    ]
    assert steps[0].gradient["R12"] == pytest.approx((errors[1] - errors[0]) / 2, rel=1e-5)


@both
def test_gain_and_reflection_bring_back_a_chebyshev_ladder(method):
    f = np.linspace(0.1e9, 1.4e9, 27)
    _, h = signal.freqs(*signal.cheby1(7, 0.5, 1.0, analog=True), f / 1e9)
    study, values = ladder_study(
        7,
        ".sp lin 27 0.1G 1.4G",
        {"s21": "db(sp.s(2,1))"},
        {"s21": {"target": 20 * np.log10(abs(h))}},
        ripple=0.5,
    )
    result = study.optimize(method)
    assert result.converged and result.error < 1e-8
    assert result.design == pytest.approx(values, rel=0.01, abs=0)


@both
def test_a_group_delay_target_gives_a_bessel_filter(method):
    omega = np.linspace(0.1, 3, 15)
    _, poles, _ = signal.besselap(3, norm="delay")
    delay = (-poles.real / abs(1j * omega[:, None] - poles) ** 2).sum(axis=1)
    study = Study(
        Circuit.parse("t\nV1 in 0 AC 1\nL1 in a 1\nC2 a 0 1\nL3 a out 0.3\nR1 out 0 1\n.ac lin 15 "
                      f"{0.1 / (2 * np.pi)} {3 / (2 * np.pi)}"),
        measures={"delay": "ac.delay(out)"},
        specs={"delay": {"target": delay}},
        variables={name: {"min": 0.01, "max": 3} for name in ("L1", "C2", "L3")},
    )  # fmt: skip
    assert list(study.optimize(method).design.values()) == pytest.approx([5 / 6, 12 / 25, 1 / 6], rel=1e-4)


def test_a_phase_target_is_followed_across_its_jump():
    def study(target):
        return Study(
            Circuit.parse("t\nP1 a 0 port=1\nT1 a 0 b 0 z0=50 td=0.45n\nP2 b 0 port=2\n.sp lin 1 1G 1G"),
            measures={"angle": "phase(sp.s(2,1))"},
            specs={"angle": {"target": target}},
            variables={"T1.td": {"min": "0.3n", "max": "0.7n"}},
        )

    assert study(162).optimize("newton").design["T1.td"] * 1e9 == pytest.approx(0.55)
    with pytest.warns(HboptWarning, match="unwrap"):
        assert study(-198).optimize("newton").design["T1.td"] * 1e9 == pytest.approx(0.55)


@both
def test_weighted_targets_from_a_file_match_scipy(method, tmp_path):
    target, weight = rc_gain(33e-9) + np.sin(np.arange(10)), np.arange(1.0, 11)
    rows = "".join(f"{f},{t},{w}\n" for f, t, w in zip(F, target, weight, strict=True))
    (tmp_path / "wanted.csv").write_text(f"frequency,target,weight\n{rows}")
    result = rc_study({"gain": {"file": str(tmp_path / "wanted.csv")}}).optimize(method)
    expected = optimize.least_squares(lambda c: weight * (rc_gain(c * 1e-9) - target), 50.0, xtol=1e-14)
    assert result.design["C1"] * 1e9 == pytest.approx(expected.x[0], rel=1e-3)
    assert result.error == pytest.approx(2 * expected.cost, rel=2e-6)


@both
@pytest.mark.parametrize("seed", range(3))
def test_masks_alone_end_up_met(method, seed):
    specs = {"s21": [{"min": -0.15, "band": [0, "1G"]}, {"max": -33, "band": ["2G", "3G"]}]}
    study, _ = ladder_study(5, ".sp lin 30 0.1G 3G", {"s21": "db(sp.s(2,1))"}, specs, seed, ripple=0.1)
    with pytest.warns(HboptWarning, match="between"):  # the ripple's troughs lie between the 30 points
        result = study.optimize(method)
    assert not result.start_response.specs_met
    assert result.specs_met and result.converged and result.error == 0


@both
def test_a_mask_holds_against_a_target_or_a_goal(method):
    limit = {"max": rc_gain(50e-9)[-1], "band": ["100k", "100k"]}
    for pull in ({"target": rc_gain(33e-9), "tolerance": 5}, {"goal": "maximize"}):
        result = rc_study({"gain": [pull, limit]}).optimize(method)
        assert result.specs_met and result.design["C1"] * 1e9 == pytest.approx(50, rel=2e-3)


@both
def test_masks_that_cannot_be_met_are_left_at_least_squares(method):
    specs = [{"min": -20, "band": ["100k", "100k"]}, {"max": -30, "band": ["100k", "100k"]}]
    result = rc_study({"gain": specs}).optimize(method)
    assert not result.specs_met and result.measures["gain"][-1] == pytest.approx(-25, abs=0.01)


@both
def test_a_bound_holds(method):
    result = rc_study({"gain": {"target": rc_gain(1e-10)}}).optimize(method)
    assert result.converged and result.design == {"C1": 1e-9} and "at min" in str(result)


@both
def test_a_small_value_in_a_wide_linear_range(method):
    variables = {"C1": {"min": 0, "max": 1}, "R1": {"min": 1, "max": "2k"}}
    measures = {"gain": "db(ac.v(out))", "current": "1k * mag(ac.i(R1))[-1]"}
    specs = {"gain": {"target": rc_gain(20e-9)}, "current": {"target": 2 * abs(1 - 1 / (1 + 4j * np.pi))}}
    result = Study(Circuit.parse(RC), measures=measures, specs=specs, variables=variables).optimize(method)
    assert result.design == pytest.approx({"C1": 40e-9, "R1": 500}, rel=1e-4)


@both
def test_models_without_hessians(method):
    model = FunctionModel(lambda x: rc_gain(x[0]) + x[1], {"c": 1e-7, "offset": 0.0})
    variables = {"c": {"min": "1n", "max": "1u", **LOG}, "offset": {"min": -9, "max": 9}}
    result = Study(model, specs={"y": {"target": rc_gain(2e-8) + 3}}, variables=variables).optimize(method)
    assert result.converged and result.design == pytest.approx({"c": 2e-8, "offset": 3}, rel=1e-4)
    rectifier = Study(
        Circuit.parse(
            "t\nV1 a 0 SIN(0 1 1Meg)\nD1 a out d\nR1 out 0 1k\nC1 out 0 1n\n.model d d(is=1u)\n.hb 1Meg"
        ),
        measures={"dc": "hb.v(out)[0]"},
        specs={"dc": {"target": 0.4}},
        variables={"R1": {"min": 10, "max": "10k", **LOG}},
        harmonics=32,
    )
    assert rectifier.optimize(method).measures["dc"] == pytest.approx(0.4, rel=1e-6)


def test_what_cannot_be_tuned_is_said():
    with pytest.raises(SolveError, match=r"'gain' or its gradient is not finite at 100 Hz"):
        rc_study({"gain": {"target": 0}}, gain="ln(-mag(ac.v(out)))").optimize("newton")
    with pytest.raises(InputError, match="accurate gradients"):
        rc_study({"gain": {"target": 0}}).optimize("newton", gradient="igat")
    with pytest.warns(HboptWarning, match="priorities"):
        rc_study({"gain": [{"max": 1}, {"max": 2, "priority": 2}]}).optimize("newton")


def test_the_series_are_the_standard_ones():
    assert SERIES["E12"] == [100, 120, 150, 180, 220, 270, 330, 390, 470, 560, 680, 820]
    assert SERIES["E96"][:5] + SERIES["E96"][-5:] == [100, 102, 105, 107, 110, 887, 909, 931, 953, 976]
    assert SERIES["E192"][184:187] == [909, 920, 931]
    assert preferred_values("E3", 4.7e-12, 1e-10).tolist() == [
        4.7e-12,
        1e-11,
        2.2e-11,
        4.7e-11,
        1e-10,
    ]
    assert preferred_values("E3", -30, -5).tolist() == [-22, -10]


@pytest.mark.parametrize("series", ["E12", "E24"])
def test_snapping_is_as_good_as_trying_every_design_nearby(chebyshev, series):
    result = chebyshev.snap(series)
    grids = [preferred_values(series, variable.min, variable.max) for variable in chebyshev.variables]
    assert all(value in grid for value, grid in zip(result.design.values(), grids, strict=True))
    near = [
        grid[np.argsort(abs(np.log(grid / x)))[:6]]
        for x, grid in zip(result.continuous.values(), grids, strict=True)
    ]
    gains = chebyshev.model().evaluate(np.array(list(itertools.product(*near)))).values
    errors = np.sum((gains - chebyshev.specs[0].target) ** 2, axis=1)
    assert result.error <= errors.min() * (1 + 1e-9) and result.error <= result.rounded_error
    assert result.rounded_error == pytest.approx(errors[0])
    assert result.cost == pytest.approx(result.error - chebyshev.optimize("newton").error)
    assert "Cost" in str(result) and result.figures()


def test_the_other_variables_make_up_for_a_snapped_one():
    variables = {"C1": {"min": "1n", "max": "1u", **LOG}, "R1": {"min": 100, "max": "10k", **LOG}}
    study = Study(
        Circuit.parse(RC),
        measures={"g": "db(ac.v(out))"},
        specs={"g": {"target": rc_gain(41e-9)}},
        variables=variables,
    )
    result = study.snap({"c*": "e6"}, at={"C1": "41n"})
    assert result.series == {"C1": "E6"} and result.continuous == {"C1": 41e-9, "R1": 1e3}
    assert result.design["C1"] in preferred_values("E6", study.space.min[0], study.space.max[0])
    assert result.design["C1"] * result.design["R1"] == pytest.approx(41e-6) and result.rounded_error > 1
    stopped = study.snap("E12", callback=lambda step: True)
    assert not stopped.converged and stopped.design == {"C1": 1e-7, "R1": 1e3}
    for series, message in [
        ("E13", "no series"),
        ({"L*": "E6"}, "no variable matches"),
        ("none", "no variable to"),
    ]:
        with pytest.raises(InputError, match=message):
            study.snap(series)


def test_snapping_keeps_the_masks():
    specs = {"s21": [{"min": -0.2, "band": [0, "1G"]}, {"max": -33, "band": ["2G", "3G"]}]}
    study, _ = ladder_study(5, ".sp lin 30 0.1G 3G", {"s21": "db(sp.s(2,1))"}, specs, ripple=0.1)
    assert study.snap("E24").specs_met


def test_the_commands(chebyshev, capsys, tmp_path):
    def run(*arguments):
        assert main([arguments[0], str(CHEBYSHEV), "--json", *map(str, arguments[1:])]) == 0
        printed = capsys.readouterr()
        return json.loads(printed.out), printed.err

    plain, _ = run("optimize", "--method", "newton")
    traced, notes = run("tune", "--trace")
    assert traced == plain and notes.count("R12=") == plain["iterations"] + 1
    snapped, _ = run("tune", "--snap", "E24", "--snap", "R*=E96", "-o", tmp_path / "snapped.cir")
    assert snapped["series"] == {"C11": "E24", "C21": "E24", "C12": "E24", "R12": "E96"}
    assert Circuit.load(tmp_path / "snapped.cir").value("R12") == snapped["design"]["R12"]
    with warnings.catch_warnings(action="default"):  # nine iterations end on unstable designs
        compared, _ = run("tune", "--compare", "--max-iterations", 9, "--report", tmp_path / "c.html")
    assert len(compared["methods"]) == 3 and "Convergence" in (tmp_path / "c.html").read_text()
    for wrong in (["--method", "minimax"], ["--snap", "E5"], ["--compare", "--snap", "E6"], ["--from-start"]):
        assert main(["tune", str(CHEBYSHEV), *wrong]) == 2
