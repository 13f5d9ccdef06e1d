"""Priorities, goals and conflicts, on functions whose answers are known in closed form."""

import json

import numpy as np
import pytest

from hbopt import FunctionModel, Study
from hbopt.errors import HboptWarning, InputError, SolveError

BOX = {"a": {"min": 0, "max": 4}, "b": {"min": 0, "max": 4}}
WAYS = pytest.mark.parametrize(
    "way",
    [{"method": "gridmom"}, {"method": "gridmom", "gradient": "none"}, {"method": "nelder-mead"}],
    ids=str,
)


def study_of(specs, variables=BOX, seen=None, fails=lambda a, b: False):
    def measures(x):
        a, b = x
        if seen is not None:
            seen.append((a, b))
        if fails(a, b) and (a, b) != (0.5, 0.5):
            raise ArithmeticError("no operating point")
        return {"area": a * b, "total": a + b, "first": a, "ends": np.array([a - 1, 3 - 2 * a + b])}

    def slopes(x):
        return {"area": x[::-1], "total": [1, 1], "first": [1, 0], "ends": [[1, 0], [-2, 1]]}

    return Study(FunctionModel(measures, {"a": 0.5, "b": 0.5}, jac=slopes), specs=specs, variables=variables)


@WAYS
def test_limits_are_met_strictly_and_no_design_is_simulated_twice(way):
    seen = []
    specs = {
        "area": {"min": 3.9},
        "total": {"max": 4, "priority": 2},
        "first": {"target": 2.2, "priority": 3},
    }
    result = study_of(specs, seen=seen).optimize(**way)
    a, b = result.design.values()
    assert a * b >= 3.9 and a + b <= 4 and abs(a - 2.2) <= 0.022
    assert result.specs_met and result.converged and not result.conflicts
    assert result.evaluations == len(seen) == len(set(seen)) and np.min(seen) >= 0 and np.max(seen) <= 4
    assert [stage.outcome for stage in result.stages] == ["met"] * 3


@WAYS
def test_a_goal_is_pursued_up_to_the_limits(way):
    result = study_of({"area": {"min": 4}, "total": {"goal": "minimize", "priority": 2}}).optimize(**way)
    assert result.specs_met and result.measures["total"] == pytest.approx(4, rel=3e-3)


@WAYS
def test_a_higher_goal_is_held_while_a_lower_improves(way):
    specs = {
        "total": {"max": 4},
        "area": {"goal": "maximize", "priority": 2},
        "first": {"goal": "maximize", "priority": 3},
    }
    result = study_of(specs).optimize(**way)
    assert result.measures["area"] >= 4 * (1 - 5e-3)
    assert 2.03 < result.design["a"] < 2.15  # a slack of 0.1 % in the area allows 2.063


@WAYS
def test_a_goal_on_a_vector_takes_its_worst_element(way):
    result = study_of({"ends": {"goal": "minimize"}}).optimize(**way)
    assert result.design == pytest.approx({"a": 4 / 3, "b": 0}, abs=0.01)


@WAYS
@pytest.mark.parametrize(
    ("winner", "loser", "shortfall", "rate"), [("area", "total", 1, 1 / 2), ("total", "area", 1.75, 3 / 2)]
)
def test_the_lower_priority_gives_way_and_the_conflict_is_named(way, winner, loser, shortfall, rate):
    specs = {"area": {"min": 4}, "total": {"max": 3}, "first": {"max": 3.5}}
    specs[loser]["priority"] = 2
    result = study_of(specs).optimize(**way)
    (conflict,) = result.conflicts
    assert not result.specs_met and result.to_dict()["specs"][winner]["met"]
    assert (conflict.spec, conflict.bounds) == (loser, {})
    assert conflict.shortfall == pytest.approx(shortfall, rel=0.01)
    assert conflict.against == pytest.approx({winner: rate}, rel=0.1)
    assert (
        "Conflicts" in str(result)
        and json.loads(json.dumps(result.to_dict()))["conflicts"][0]["spec"] == loser
    )


@pytest.mark.parametrize(("heavy", "light"), [("area", "total"), ("total", "area")])
def test_within_a_group_the_weights_decide(heavy, light):
    specs = {"area": {"min": 4}, "total": {"max": 3}}
    specs[heavy]["weight"] = 10
    (conflict,) = study_of(specs).optimize("gridmom").conflicts
    assert (conflict.spec, list(conflict.against)) == (light, [heavy])


@WAYS
def test_a_spec_out_of_reach_names_the_bounds_and_is_held_at_its_best(way):
    result = study_of({"area": {"min": 20}, "total": {"goal": "minimize", "priority": 2}}).optimize(**way)
    (conflict,) = result.conflicts
    assert conflict.bounds == {"a": "max", "b": "max"} and conflict.shortfall == pytest.approx(4, abs=0.021)


def test_exact_gradients_are_the_default_and_save_simulations():
    study = study_of({"area": {"min": 4}, "total": {"goal": "minimize", "priority": 2}})
    exact, free = study.optimize(), study.optimize(gradient="none")
    assert (exact.method, exact.gradient, free.gradient) == ("gridmom", "east", None)
    assert exact.evaluations < free.evaluations


@pytest.mark.parametrize("scale", ["linear", "log", "quasilog"])
@pytest.mark.parametrize("start", ["hooke-jeeves", "uniform"])
def test_every_scale_and_starting_phase(scale, start):
    variables = {name: {"min": 0.01, "max": 30, "scale": scale} for name in "ab"}
    study = study_of({"area": {"min": 4}, "total": {"goal": "minimize"}}, variables)
    assert study.optimize(start=start).measures["total"] == pytest.approx(4, rel=3e-3)


def test_a_start_that_meets_the_specs_stays():
    result = study_of({"area": {"max": 4}}).optimize("gridmom")
    assert (result.design, result.evaluations) == ({"a": 0.5, "b": 0.5}, 1)


@WAYS
@pytest.mark.parametrize("start", [0.6, 3.9])
def test_failed_simulations_are_counted_and_passed_by(way, start):
    variables = {"a": BOX["a"] | {"start": start}, "b": BOX["b"]}
    study = study_of({"area": {"min": 7}}, variables, fails=lambda a, b: a > 2.6 or 0.9 < a < 1.2)
    with pytest.warns(HboptWarning, match="simulations failed.*no operating point"):
        result = study.optimize(**way)
    assert result.specs_met and all(f.design["a"] > 0.9 for f in result.failures)
    assert "no operating point" in str(result)


def test_nothing_can_be_simulated():
    study = study_of({"area": {"min": 7}}, {"a": {"min": 1, "max": 2, "start": 1}}, fails=lambda a, b: True)
    with pytest.raises(SolveError, match=r"none of \d+ designs.*no operating point"):
        study.optimize("gridmom")


def test_a_measure_without_a_value_fails_and_does_not_block_the_others():
    model = FunctionModel(lambda x: {"lost": np.nan, "value": x[0]}, {"a": 1.0})
    study = Study(model, specs={"lost": {"min": 1}, "value": {"min": 3}}, variables={"a": BOX["a"]})
    result = study.optimize("gridmom")
    assert not result.specs_met and result.design["a"] >= 3 and result.message == "could not meet lost"


def test_limits_and_callbacks_stop_with_the_best_so_far():
    study = study_of({"area": {"min": 4}, "total": {"goal": "minimize", "priority": 2}})
    spent = study.optimize(gradient="none", max_evaluations=7)
    assert (spent.evaluations, spent.converged, spent.conflicts) == (7, False, [])
    assert study.optimize(max_iterations=2).iterations == 2
    steps = []
    stopped = study.optimize(callback=lambda step: steps.append(step) or len(steps) == 3)
    assert not stopped.converged and stopped.design == steps[-1].design and steps[-1].error < steps[0].error


def test_the_figures_follow_the_best_design():
    result = study_of({"area": {"min": 4}, "total": {"goal": "minimize", "priority": 2}}).optimize()
    figures = {figure.title: figure for figure in result.figures()}
    margin = figures["Convergence"].traces[0].y
    assert margin[0] == pytest.approx(100 * (0.25 - 4) / 4) and margin[-1] >= 0
    assert figures["Convergence of total"].traces[0].y[-1] == result.measures["total"]


@pytest.mark.parametrize(
    "options",
    [
        {"gradient": "igat"},
        {"start": "far"},
        {"max_evaluations": 0},
        {"method": "nelder-mead", "start": "uniform"},
    ],
)
def test_bad_options(options):
    with pytest.raises(InputError):
        study_of({"area": {"min": 4}}).optimize(**{"method": "gridmom"} | options)
