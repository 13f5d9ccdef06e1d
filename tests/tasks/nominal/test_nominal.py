"""Nominal design by minimax, l1 and Huber, and the four kinds of gradient."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

import hbopt
from hbopt import HboptWarning, InputError, SolveError
from hbopt.cli import main
from hbopt.models.gradients import with_gradients
from tests.helpers.paths import CASES, EXAMPLES

POINTS = json.loads((CASES / "doubler/doubler.ref.json").read_text())["points"]
GRADIENTS = ["east", "fast", "igat", "past"]
T = np.linspace(-1, 1, 21)
TRANSFORMER = """10:1 quarter-wave transformer
.param za=1 zb=3
P1 in 0 port=1 z0=1
T1 in 0 mid 0 z0={za} f=1G nl=0.25
T2 mid 0 out 0 z0={zb} f=1G nl=0.25
P2 out 0 port=2 z0=10
.sp lin 11 0.5G 1.5G
"""


def line(spec, fun=lambda x: x[0] + x[1] * T):
    free = {"min": -10, "max": 10}
    model = hbopt.FunctionModel(fun, {"a": 0.0, "b": 0.0})
    return hbopt.Study(model, specs={"y": spec}, variables={"a": free, "b": free})


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_minimax_finds_the_chebyshev_transformer(gradient):
    study = hbopt.Study(
        hbopt.Circuit.parse(TRANSFORMER),
        measures={"rho": "mag(sp.s(1,1))"},
        specs={"rho": {"max": 0.5}},
        variables={"za": {"min": 0.5, "max": 10}, "zb": {"min": 0.5, "max": 10, "scale": "log"}},
    )
    result = study.optimize("minimax", gradient=gradient)
    assert result.design == pytest.approx({"za": 5**0.5, "zb": 20**0.5}, rel=1e-4)
    assert result.measures["rho"].max() == pytest.approx(3 / 7, abs=1e-8)
    assert result.specs_met and result.converged


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_the_doubler_reaches_the_reference_minimax_design(gradient, capsys):
    assert main(["optimize", str(EXAMPLES / "doubler/doubler.toml"), "--gradient", gradient, "--json"]) == 0
    found, known = json.loads(capsys.readouterr().out), POINTS["minimax"]
    assert found["design"] == pytest.approx(known["design"], rel=0.02)
    assert found["measures"] == pytest.approx({key: known[key] for key in ("gain", "purity")}, abs=0.05)
    assert found["converged"] and found["iterations"] < 100


@pytest.mark.parametrize("method", ["l1", "huber"])
def test_l1_and_huber_end_on_the_passing_side_of_the_limits(method):
    study = hbopt.Study.load(EXAMPLES / "doubler/doubler.toml")
    assert study.optimize(method).specs_met
    assert study.optimize(method, **({"threshold": 0.5} if method == "huber" else {})).specs_met


def test_minimax_to_a_target_gives_the_best_line_through_a_parabola():
    result = line({"target": T**2 + T, "tolerance": 0.6}).optimize("minimax")
    assert result.design == pytest.approx({"a": 0.5, "b": 1}, abs=1e-7) and result.specs_met


def test_l1_and_huber_give_up_on_outliers():
    data = 1 + 2 * T + 0.01 * np.random.default_rng(0).normal(size=T.size)
    data[[2, 17]] += 5
    study = line({"target": data})
    for method in ("l1", "huber"):
        assert study.optimize(method).design == pytest.approx({"a": 1, "b": 2}, abs=0.01)
    known = least_squares(lambda x: x[0] + x[1] * T - data, [0, 0], loss="huber", f_scale=0.7, ftol=1e-14)
    assert list(study.optimize("huber", threshold=0.7).design.values()) == pytest.approx(known.x, abs=1e-5)


def test_weights_shift_the_balance():
    model = hbopt.FunctionModel(lambda x: {"up": x[0], "down": x[0]}, {"a": 0.0})
    specs = {"up": {"min": 1, "weight": 3}, "down": {"max": -1}}
    study = hbopt.Study(model, specs=specs, variables={"a": {"min": -5, "max": 5}})
    result = study.optimize("minimax")
    assert result.design["a"] == pytest.approx(0.5) and not result.specs_met
    assert study.optimize("l1").design["a"] == pytest.approx(1, abs=1e-4)


def test_goals():
    alone = line({"goal": "minimize"}, lambda x: (x[0] - 1) ** 2 + (x[1] + 20) ** 2)
    assert alone.optimize("minimax").design == pytest.approx({"a": 1, "b": -10}, abs=1e-4)
    with pytest.raises(InputError, match="needs a spec with a min"):
        alone.optimize("l1")
    with pytest.warns(HboptWarning, match="leaves the goals aside"):
        line({"goal": "minimize", "min": 0}).optimize("minimax")


def test_points_that_cannot_be_solved():
    def edge(x):
        if x[0] > 2:
            raise SolveError("over the edge")
        return x[0]

    study = line({"min": 5}, edge)
    result = study.optimize("minimax")
    assert result.design["a"] == pytest.approx(2, abs=1e-4)
    assert not result.converged and "cannot be evaluated" in result.message
    with pytest.raises(SolveError, match=r"starting design cannot be solved.*over the edge"):
        study.with_values({"a": 3}).optimize("minimax")
    with pytest.raises(SolveError, match="'y' is not finite at the start"):
        line({"min": 5}, lambda x: -np.inf).optimize("minimax")


def test_a_callback_or_a_limit_stops_it_at_the_best_design():
    study = line({"target": T**2 + 8 * T})
    for result in (study.optimize(callback=lambda step: step.done == 2), study.optimize(max_iterations=2)):
        assert result.iterations == 2 and not result.converged
        assert result.design == result.history[-1].design
        assert result.measures["y"] == pytest.approx(result.design["a"] + result.design["b"] * T)


@pytest.mark.parametrize(("method", "threshold"), [("minimax", 1.0), ("huber", 0.0), ("huber", "big")])
def test_a_bad_threshold(method, threshold):
    with pytest.raises(InputError, match="threshold"):
        line({"min": 0}).optimize(method, threshold=threshold)


def test_the_mixers_26_sensitivities_agree_with_central_differences():
    study = hbopt.Study.load(EXAMPLES / "fetmixer/fetmixer.toml")
    model, steps = study.model(), 1e-4 * np.eye(26)
    row = study.point(model)
    above, below = (model.evaluate(row * (1 + side * steps)).values[:, 0] for side in (1, -1))
    east, fast, past = (
        np.array(list(study.evaluate(gradient=name).gradients["gain"].values())) * row
        for name in ("east", "fast", "past")
    )
    assert east == pytest.approx((above - below) / 2e-4, rel=1e-4)
    assert fast == pytest.approx(east, rel=1e-4) and not np.array_equal(fast, east)
    assert past == pytest.approx(east, rel=1e-2)


def test_past_stays_within_limits_and_turns_back_from_unsolved_rows():
    seen = []

    def fun(x):
        seen.append(x)
        return np.nan if x[1] > 1 else x @ [2, 3, 4]

    model = with_gradients(
        hbopt.FunctionModel(fun, {"a": 1, "b": 1, "c": 0}), "past", {0: (0, 1), 2: (-1, 1)}
    )
    assert model.evaluate(model.nominal[None], wrt=range(3)).gradients[0, 0] == pytest.approx([2, 3, 4])
    assert max(x[0] for x in seen) == 1


@given(st.integers(0, 999))
def test_igat_explains_each_step_for_fewer_simulations_than_past(seed):
    rng = np.random.default_rng(seed)
    mix, x = rng.normal(size=(8, 3)), 1 + rng.random((2, 8))
    function = hbopt.FunctionModel(lambda x: np.sin(x @ mix), dict.fromkeys("abcdefgh", 1), vectorized=True)
    igat = with_gradients(function, "igat")
    first = igat.evaluate(x, wrt=range(8))
    assert igat.evaluations == 18 and igat.accurate
    step = 1e-2 * rng.normal(size=x.shape)
    second = igat.evaluate(x + step, wrt=range(8))
    assert igat.evaluations == 20 and not igat.accurate
    assert (second.gradients @ step[..., None])[..., 0] == pytest.approx(second.values - first.values)
    igat.evaluate(x + 2 * step, wrt=range(8))
    assert igat.evaluations == 24  # with Powell's special iteration
    assert igat.refresh()
    exact = np.cos((x + 2 * step) @ mix)[..., None] * mix.T
    assert igat.evaluate(x + 2 * step, wrt=range(8)).gradients == pytest.approx(exact, abs=1e-4)
