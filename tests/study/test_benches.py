"""Benches, corners, driven parameters and libraries, on dividers whose responses are known exactly."""

import numpy as np
import pytest

from hbopt import Circuit, FunctionModel, Study
from hbopt.errors import HboptWarning, InputError
from hbopt.study.benches.assembly import table_model
from tests.helpers.ngspice import needs_ngspice

KINDS = pytest.mark.parametrize("kind", ["netlist", pytest.param("ngspice", marks=needs_ngspice)])

FILES = {
    "process.lib": "* sheet resistance\n.lib tt\n.param sheet=1\n.endl\n.lib ss\n.param sheet=1.25\n.endl\n",
    "other.lib": "* another process\n.lib tt\n.param sheet=2\n.endl\n.lib ss\n.param sheet=3\n.endl\n",
    "divider.cir": """divider
.lib process.lib tt
.param vdd=2 top=1k bottom=1k load=1e12
V1 in 0 {vdd}
R1 in out {top*sheet} tc1=0.002
R2 out 0 {bottom}
R3 out 0 {load}
.op
.end
""",
}
BENCHES = """
[benches.open]
KIND = "divider.cir"
measures = { unloaded = "op.v(out)" }
[benches.loaded]
KIND = "divider.cir"
set = { load = "1k" }
measures = { loaded = "op.v(out)" }
[measures]
droop = "(unloaded - loaded) / vdd"
[variables]
r = { min = 100, max = "10k", start = 500, scale = "log" }
[parameters]
top = "2 * r"
bottom = "r"
"""
CORNERS = """
[corners]
typical = {}
slow = { vdd = 1.8, temp = 127, sections = { tt = "ss" } }
"""


def divider(r, sheet=1.0, vdd=2.0, load=1e12):
    lower = 1 / (1 / r + 1 / load)
    return vdd * lower / (2 * r * sheet + lower)


def load(folder, text, kind="netlist"):
    for name, content in (FILES | {"study.toml": text.replace("KIND", kind)}).items():
        (folder / name).write_text(content)
    return Study.load(folder / "study.toml")


@KINDS
def test_every_bench_at_every_corner(tmp_path, kind):
    measures = load(tmp_path, BENCHES + CORNERS, kind).evaluate().measures
    sheet, vdd = np.array([1, 1.25 * 1.2]), np.array([2, 1.8])
    assert measures["unloaded"] == pytest.approx(divider(500, sheet, vdd))
    assert measures["loaded"] == pytest.approx(divider(500, sheet, vdd, 1e3))
    assert measures["droop"] == pytest.approx((measures["unloaded"] - measures["loaded"]) / vdd)


@KINDS
def test_a_bench_is_reused_with_another_library(tmp_path, kind):
    text = BENCHES.replace('set = { load = "1k" }', 'libraries = { "process.lib" = "other.lib" }')
    measures = load(tmp_path, text + CORNERS, kind).evaluate().measures
    assert measures["loaded"] == pytest.approx(divider(500, np.array([2, 3 * 1.2]), np.array([2, 1.8])))


@KINDS
def test_a_tolerance_is_about_each_corners_own_value(tmp_path, kind):
    tolerances = '[tolerances]\nvdd = { uniform = "10%" }\nbottom = { uniform = 20 }\n'
    model = load(tmp_path, BENCHES + CORNERS + tolerances, kind).model()
    assert dict(zip(model.parameters, model.nominal, strict=True)) == {"r": 500, "vdd": 2, "bottom": 500}
    values = model.evaluate(np.array([[800, 2.2, 510]])).values[0]
    expected = np.array([2.2, 1.98]) * 810 / (810 + 1600 * np.array([1, 1.5]))
    assert model.outputs["unloaded"].take(values) == pytest.approx(expected)


def test_gradients_pass_through_benches_corners_and_derived_measures(tmp_path):
    model = load(tmp_path, BENCHES + CORNERS).model(["r", "vdd"])
    x, steps = np.array([[700.0, 2.1]]), np.diag([1e-2, 1e-5])
    differences = (model.evaluate(x + steps).values - model.evaluate(x - steps).values).T / (
        2 * steps.diagonal()
    )
    assert model.evaluate(x, wrt=[0, 1]).gradients[0] == pytest.approx(differences, rel=1e-5, abs=1e-10)


@needs_ngspice
def test_benches_of_both_kinds_in_one_study(tmp_path):
    study = load(tmp_path, BENCHES.replace("KIND", "ngspice", 1) + "[specs]\ndroop = { max = 0.05 }\n")
    result = study.optimize()
    r = result.design["r"]
    assert result.gradient is None and 0.03 < (divider(r) - divider(r, load=1e3)) / 2 <= 0.05


def test_sizing_meets_the_spec_at_the_worst_corner_and_saves_driven_values(tmp_path):
    text = 'netlist = "divider.cir"\n' + BENCHES.replace('KIND = "divider.cir"\n', "") + CORNERS
    text = text.replace("[measures]", '[measures]\ncurrent = "-op.i(v1)"')
    result = load(
        tmp_path, text + '[specs]\nloaded = { min = 0.3 }\ncurrent = { goal = "minimize" }\n'
    ).optimize()
    assert result.design["r"] == pytest.approx(2000 / 3, rel=1e-3)  # 1.8 / (3 (1 + r / 1k) + 1) = 0.3
    assert "slow" in str(result)
    result.save(tmp_path / "sized.cir")
    assert Circuit.load(tmp_path / "sized.cir").value("top") == pytest.approx(2 * result.design["r"])


def test_a_design_without_a_netlist_is_saved_as_param_cards(tmp_path):
    study = load(tmp_path, BENCHES, "ngspice")
    study.save_netlist(tmp_path / "values.inc", {"r": 700})
    assert (
        Circuit.parse((tmp_path / "values.inc").read_text() + "R1 a 0 {top}\nV1 a 0 1\n").value("r1") == 1400
    )
    with pytest.raises(InputError, match="this file is an input"):
        study.save_netlist(tmp_path / "divider.cir")


def test_settings_reach_the_benches_but_not_past_a_corner(tmp_path):
    with pytest.warns(HboptWarning, match="'vdd' keeps its own value at the corners slow"):
        measures = load(tmp_path, BENCHES + CORNERS).with_values({"vdd": 3, "load": 2e3}).evaluate().measures
    assert measures["loaded"] == pytest.approx(divider(500, np.array([1, 1.5]), np.array([3, 1.8]), 2e3))
    with pytest.raises(InputError, match="'vd'; did you mean 'vdd'"):
        load(tmp_path, BENCHES).with_values({"vd": 3}).evaluate()


def test_corners_of_a_python_model():
    study = Study(
        FunctionModel(lambda x: x[0] * x[1], {"a": 1.0, "k": 1.0}),
        variables={"a": {"min": 0, "max": 10}},
        corners={"low": {"k": 0.5}, "high": {"set": {"k": 2}}},
        specs={"y": {"min": 2, "max": 8.2}},
    )
    assert 4 <= study.optimize().design["a"] <= 4.1


def test_a_second_model_from_a_table(tmp_path):
    text = (
        'netlist = "divider.cir"\n[measures]\nout = "op.v(out)"\n' + BENCHES[BENCHES.index("[variables]") :]
    )
    study = load(tmp_path, text + '[fine]\nnetlist = "divider.cir"\nset = { load = "3 * r" }\nmine = 1\n')
    model = table_model(study, ("fine",), ["r"], own_keys=["mine"])
    assert model.evaluate(np.array([[900.0]])).values[0] == pytest.approx(divider(900, load=2700))


@KINDS
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("load =", "laod =", r"study.toml:7: 'laod' is not a parameter of this bench; did you mean 'load'"),
        ("vdd = 1.8", "vcc = 1.8", r"study.toml:19: 'vcc' is not a parameter of any bench"),
        ("vdd = 1.8", "r = 1", "'r' is a variable"),
        ("{ tt =", "{ ff =", "names the section 'ff'"),
        ('"ss"', '"sf"', "divider.cir:2: .*'sf'"),
        ("top =", "tpo =", r"study.toml:14: .*'tpo'; did you mean 'top'"),
        ('"2 * r"', '"2 * rr"', r"study.toml:14: 'top' needs 'rr'"),
        ('"2 * r"', '"2 * top"', "top"),
        ("{ loaded =", "{ Unloaded =", "already in bench 'open'"),
        ("- loaded", "- laoded", "did you mean 'loaded'"),
        ('measures = { unloaded = "op.v(out)" }', "", "has no measures"),
        ('[benches.open]\nKIND = "divider.cir"', "[benches.open]", "say what to simulate"),
        ("[parameters]", "idle = { min = 0, max = 1 }\n[parameters]", "has the parameter 'idle'"),
    ],
)
def test_mistakes_are_named(tmp_path, kind, old, new, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, (BENCHES + CORNERS).replace(old, new), kind).evaluate()


def test_run_options_are_refused_for_a_netlist(tmp_path):
    with pytest.raises(InputError, match="'timeout' applies only to ngspice or a command"):
        load(tmp_path, BENCHES.replace("set =", "timeout = 5\nset =")).evaluate()
