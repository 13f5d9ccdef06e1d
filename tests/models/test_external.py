"""Commands and ngspice as models, against closed forms."""

import json
import os
import pickle
import shutil
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbopt import Study
from hbopt.cli import main
from hbopt.errors import HboptWarning, InputError, SolveError
from hbopt.models.external.cache import Cache
from hbopt.models.external.readings import RunResults, printed_numbers
from tests.helpers.ngspice import needs_ngspice

SCRIPT = """
import os, sys, time
a, b = map(float, sys.argv[1:3])
with open(os.path.join(os.path.dirname(__file__), "log"), "a") as log:
    print(a, b, os.getpid(), file=log)
if a == 7: sys.exit("singular matrix")
if a == 8: time.sleep(60)
if a == 9: os.kill(os.getpid(), 9)
print("solving ...")
if a != 6: print("Product =", a * b)
print("sum =", a + b, "V")
"""
STUDY = """
[simulator]
command = [PYTHON, "-S", "model.py", "{a}", "{b}"]
OPTIONS
[measures]
area = "product"
total = "sum"
[variables]
a = { min = 0, max = 5, start = 1 }
b = { min = 0, max = 5, start = 1 }
[specs]
area = { min = 6 }
total = { max = 5.2, priority = 2 }
"""


def command_study(folder, options="", script=SCRIPT, text=STUDY):
    (folder / "model.py").write_text(script)
    path = folder / "study.toml"
    path.write_text(text.replace("PYTHON", json.dumps(sys.executable)).replace("OPTIONS", options))
    return Study.load(path, allow_run=True)


def runs(folder):
    return (folder / "log").read_text().splitlines() if (folder / "log").exists() else []


def test_a_command_runs_only_with_permission(tmp_path, capsys):
    path = str(command_study(tmp_path).path)
    assert main(["optimize", path]) == 2
    assert "--allow-run" in capsys.readouterr().err and not runs(tmp_path)
    assert main(["evaluate", path, "--allow-run", "--json", "--set", "a=2.5"]) == 0
    assert json.loads(capsys.readouterr().out)["measures"] == {"area": 2.5, "total": 3.5}


def test_arguments_reach_the_program_as_text(tmp_path):
    words = ["two words", "$HOME", "a;b", "*", "{{a}}", "--w={a}"]
    script = f"import sys, json\nassert sys.argv[1:] == {[*words[:4], '{a}', '--w=2.0']!r}\n"
    script += "print(json.dumps({'v': [json.load(open('parameters.json'))['a'], 5], 'note': 'fine'}))"
    (tmp_path / "echo.py").write_text(script)
    command = [sys.executable, "-S", tmp_path / "echo.py", *words]
    study = Study(simulator={"command": command, "set": {"a": 2}}, measures={"double": "2 * v"})
    assert study.evaluate().measures["double"].tolist() == [4, 10]


@pytest.mark.parametrize(("text", "y"), [("2.5e3", 2500), ("[1, -2.0]", [1, -2]), ("1\n2", [1, 2])])
def test_bare_numbers_are_the_result_y(text, y):
    study = Study(
        simulator={"command": [sys.executable, "-S", "-c", f"print({text!r})"]}, measures={"m": "y"}
    )
    assert np.array_equal(study.evaluate().measures["m"], y)


@pytest.mark.parametrize("text", ["1,5", "gain = 1,5", "licence server down"])
def test_output_that_is_not_clearly_numbers_is_a_failure(text):
    study = Study(
        simulator={"command": [sys.executable, "-S", "-c", f"print({text!r})"]}, measures={"m": "y"}
    )
    with pytest.raises(SolveError, match="gave no results"):
        study.evaluate()


def test_a_crash_a_hang_and_a_missing_result_are_bad_points(tmp_path):
    model = command_study(tmp_path, "timeout = 2").model()
    batch = model.evaluate(np.array([[6.0, 1], [7, 1], [8, 1], [9, 1], [2, 3]]))
    assert batch.ok.tolist() == [False] * 4 + [True] and batch.values[4].tolist() == [6, 5]
    assert np.isnan(batch.values[:4]).all()
    for row, cause in enumerate(["no result 'product'", "singular matrix", "time limit of 2 s", "signal 9"]):
        assert cause in batch.failures[row]
    with pytest.raises(ProcessLookupError):
        os.kill(int(next(line for line in runs(tmp_path) if line.startswith("8")).split()[2]), 0)


def test_runs_are_parallel(tmp_path):
    script = """
import os, sys, time
home = os.path.dirname(__file__)
open(os.path.join(home, sys.argv[1]), "w").close()
while not all(os.path.exists(os.path.join(home, name)) for name in ("1.0", "2.0", "3.0")): time.sleep(0.01)
print("product =", sys.argv[1], "\\nsum = 0")
"""
    model = command_study(tmp_path, "jobs = 3\ntimeout = 30", script).model()
    assert model.evaluate(np.array([[1.0, 0], [2, 0], [3, 0]])).values[:, 0].tolist() == [1, 2, 3]


def test_a_stopped_job_repeats_no_simulation(tmp_path):
    stopped = command_study(tmp_path).optimize(max_evaluations=4)
    assert stopped.runs == len(runs(tmp_path)) == 4
    result = command_study(tmp_path).optimize()
    assert result.specs_met and result.runs == result.evaluations - 4
    assert (
        len({tuple(line.split()[:2]) for line in runs(tmp_path)}) == len(runs(tmp_path)) == result.evaluations
    )
    again = command_study(tmp_path).optimize(threads=1)
    assert (again.runs, again.design) == (0, result.design)


def test_the_cache_notices_changes_and_damage(tmp_path):
    rows = np.array([[2.0, 3], [7, 1], [2, 3]])

    def count(*arguments):
        model = command_study(tmp_path, *arguments).model()
        assert model.evaluate(rows).ok.tolist() == [True, False, True]
        return model.runs

    assert [count(), count(), count("retry = true"), count("cache = false")] == [2, 0, 1, 2]
    assert count("", SCRIPT + "# edited") == 2
    for path in tmp_path.glob(".hbopt-cache/*/*.json"):
        path.write_text(path.read_text()[:20])
    assert [count(), count()] == [2, 0]


def test_the_cache_notices_a_script_named_in_full_after_options(tmp_path):
    text = STUDY.replace('"model.py"', json.dumps(str(tmp_path / "model.py")))
    assert command_study(tmp_path, text=text).evaluate().measures["area"] == 1
    doubled = SCRIPT.replace("a * b", "2 * a * b")
    assert command_study(tmp_path, script=doubled, text=text).evaluate().measures["area"] == 2


def test_a_cache_that_cannot_be_written_is_reported(tmp_path):
    with pytest.warns(HboptWarning, match="not being saved"):
        assert command_study(tmp_path, 'cache = "model.py"').evaluate().measures["area"] == 1


def test_sizing_survives_a_start_that_crashes(tmp_path):
    study = command_study(tmp_path, script=SCRIPT.replace("a == 7", "a == 1"))
    with pytest.warns(HboptWarning, match="singular matrix"):
        result = study.optimize()
    assert result.specs_met and result.failures[0].design == {"a": 1, "b": 1}


def test_a_program_that_never_works(tmp_path):
    with pytest.raises(SolveError, match="no licence"):
        command_study(tmp_path, script="raise SystemExit('no licence')").optimize()
    assert not (tmp_path / ".hbopt-cache").exists()


def test_a_touchstone_file_serves_s_parameters(tmp_path):
    pytest.importorskip("skrf")
    script = """
import sys
z = float(open("offset.txt").read()) + float(sys.argv[1])
with open("out.s2p", "w") as file:
    print("# GHz S RI R 50", file=file)
    for f in (1, 2):
        s11 = complex(z, f) / complex(z + 100, f)
        print(f, s11.real, s11.imag, 1 - s11.real, -s11.imag, 0, 0, 0, 0, file=file)
"""
    (tmp_path / "offset.txt").write_text("24")
    text = (
        STUDY.replace('"product"', '"mag(sp.s(2,1))"')
        .replace('"sum"', '"sp.s(1,1)[0]"')
        .partition("[specs]")[0]
    )
    study = command_study(tmp_path, 'touchstone = "out.s2p"\nfiles = ["offset.txt"]', script, text)
    measures = study.evaluate().measures
    assert measures["area"] == pytest.approx([100 / abs(125 + 1j), 100 / abs(125 + 2j)])
    assert measures["total"] == pytest.approx((25 + 1j) / (125 + 1j))
    assert study.model().outputs["area"].axis.tolist() == [1e9, 2e9]
    assert pickle.loads(pickle.dumps(study.model())).evaluate(np.array([[76.0, 0]])).values[
        0, 0
    ] == pytest.approx(0.5, 1e-4)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            '[PYTHON, "-S", "model.py", "{a}", "{b}"]',
            '"python model.py"',
            r"study.toml:3: .*a list of the program",
        ),
        ("PYTHON", '"no-such-program"', "study.toml:3: .*not a program"),
        ("{b}", "{bb}", "did you mean 'b'"),
        ('"product"', '"produkt"', "study.toml:6: .*did you mean 'product'"),
        ("OPTIONS", "timeout = 0", "study.toml:4: .*positive"),
        ("OPTIONS", "timeuot = 1", "did you mean 'timeout'"),
        ("OPTIONS", 'touchstone = "../x.s2p"', "within the folder"),
        ("OPTIONS", 'ngspice = "model.py"', "keep one"),
        ("OPTIONS", "set = { a = 1 }", "is a variable"),
        ("OPTIONS", 'set = { c = "2 * d" }', "'c' needs 'd'"),
        ("OPTIONS", '[tolerances]\nc = { normal = "1%" }', "nominal value in set"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        command_study(tmp_path, text=STUDY.replace(old, new)).model().outputs  # noqa: B018


@given(
    st.lists(st.complex_numbers(allow_nan=False), min_size=1, max_size=4),
    st.floats(allow_nan=False, allow_infinity=False),
)
def test_results_pass_through_text_and_the_cache_unchanged(tmp_path_factory, numbers, value):
    assert printed_numbers(f"step 1\n  Gain = {value!r} dB\r\n")["gain"] == value
    cache = Cache(tmp_path_factory.getbasetemp() / "cache", "setup")
    cache.put({"a": value}, RunResults({"v": np.array(numbers)}))
    assert cache.get({"a": value}).reading["v"].tolist() == numbers


# ngspice

RC = """RC low-pass
.param r=1k c={tau/1k} ; the nominal time constant
+ tau=1u
V1 in 0 dc 2 ac 1 pulse(0 1 0 1p 1p 1)
R1 in out {r} tc1=0.01
C1 out 0 {c}
.op
.ac dec 2 10k 1meg
.tran 5n 3u
.meas tran delay when v(out)=0.5
.end
"""


def ngspice_study(folder, netlist=RC, allow_run=False, **tables):
    (folder / "rc.cir").write_text(netlist)
    tables.setdefault("measures", {"t": "delay"})
    return Study(simulator={"ngspice": folder / "rc.cir"}, allow_run=allow_run, **tables)


@needs_ngspice
def test_ngspice_measures_of_every_analysis(tmp_path):
    measures = {"t": "delay", "h": "ac.v(out)", "drop": "ac.v(in, out)", "dc": "op.v(out)", "rc": "r * c"}
    study = ngspice_study(tmp_path, measures=measures, variables={"R": {"min": 100, "max": "10k"}})
    assert study.space.start.tolist() == [1000]
    found = study.with_values({"r": 1500, "tau": "0.5u", "temp": 77}).evaluate().measures
    tau = 1500 * 1.5 * 0.5e-9
    h = 1 / (1 + 2j * np.pi * np.logspace(4, 6, 5) * tau)
    assert found["t"] == pytest.approx(tau * np.log(2), rel=1e-3)
    assert found["h"] == pytest.approx(h) and found["drop"] == pytest.approx(1 - h)
    assert (found["dc"], found["rc"]) == pytest.approx((2, 0.75e-6))


@needs_ngspice
def test_an_ngspice_measure_that_finds_nothing_is_undefined(tmp_path):
    batch = ngspice_study(tmp_path).model(["r"]).evaluate(np.array([[1e5], [1e3]]))
    assert np.isnan(batch.values[0, 0]) and batch.values[1, 0] == pytest.approx(0.693e-6, rel=1e-3)


@needs_ngspice
def test_ngspice_s_parameters(tmp_path):
    netlist = "pad\n.param r=50\nV1 a 0 ac 1 portnum 1 z0 50\nV2 b 0 portnum 2 z0 50\n"
    netlist += "R1 a b {r}\nR2 b 0 50\n.sp lin 3 1k 3k\n"
    found = (
        ngspice_study(tmp_path, netlist, measures={"s11": "sp.s(1,1)", "s22": "sp.s(2,2)"})
        .evaluate()
        .measures
    )
    assert found["s11"] == pytest.approx([0.2] * 3) and found["s22"] == pytest.approx([-0.2] * 3)


@needs_ngspice
def test_a_control_script_needs_permission(tmp_path):
    netlist = (
        RC.partition(".op")[0] + ".control\nop\nlet twice = 2 * v(out)\nprint twice\nquit\n.endc\n.end\n"
    )
    measures = {"y": "twice + op.v(in)"}
    with pytest.raises(InputError, match=r"rc.cir:7: .*--allow-run"):
        ngspice_study(tmp_path, netlist, measures=measures).evaluate()
    assert ngspice_study(tmp_path, netlist, True, measures=measures).evaluate().measures[
        "y"
    ] == pytest.approx(6)


@needs_ngspice
def test_ngspice_errors_are_passed_on(tmp_path):
    with pytest.raises(SolveError, match=r"ngspice failed.*nowhere"):
        ngspice_study(tmp_path, RC.replace(".op", "X1 in out nowhere\n.op")).evaluate()
    with pytest.raises(InputError, match=r"no.* the parameter 'tua'; did you mean 'tau'"):
        ngspice_study(tmp_path, variables={"tua": {"min": 1, "max": 2}}).evaluate()
    with pytest.raises(InputError, match=r"rc.cir:7: cannot find the file 'gone.lib'"):
        ngspice_study(tmp_path, RC.replace(".op", ".include gone.lib")).evaluate()


DIVIDER = "divider\n.param r1=1k r2={r1}\nV1 in 0 1\nR1 in out {r1}\nR2 out 0 {r2}\n.op\n"


@needs_ngspice
def test_a_random_function_in_ngspice_is_reported_and_repeatable(tmp_path):
    netlist = DIVIDER.replace("r1=1k r2={r1}", "r1=1k\xa0r2=agauss(1k,100,1)")
    with pytest.warns(HboptWarning, match="rc.cir:2: .*one fixed draw"):
        first, second = (
            ngspice_study(tmp_path, netlist, measures={"y": "op.v(out)"}).evaluate() for _ in "12"
        )
    assert first.measures == second.measures


@needs_ngspice
def test_monte_carlo_through_ngspice_agrees_with_the_formula(tmp_path):
    from hbopt import FunctionModel

    tables = {"specs": {"y": {"min": 0.49}}, "tolerances": {"r1": {"normal": "5%"}, "r2": {"uniform": "8%"}}}
    # r2 is written as r1, so it moves with r1 and then deviates on its own.
    formula = FunctionModel(lambda x: x[1] / (1000 + x[1]), {"r1": 1e3, "r2": 1e3})
    study = ngspice_study(tmp_path, DIVIDER, measures={"y": "op.v(out)"}, **tables)
    run, expected = study.monte_carlo(24, seed=3), Study(formula, **tables).monte_carlo(24, seed=3)
    assert 0 < run.passed == expected.passed < 24
    assert run.measures["y"]["mean"] == pytest.approx(expected.measures["y"]["mean"], rel=1e-9)


@pytest.mark.skipif(not shutil.which("awk"), reason="awk is not installed")
def test_igat_centres_a_design_through_a_command():
    study = Study(
        simulator={"command": ["awk", "-v", "a={a}", 'BEGIN { printf "y = %.9g\\n", a * a }']},
        measures={"square": "y"},
        specs={"square": {"min": 1.9**2, "max": 2.1**2}},
        variables={"a": {"min": 1, "max": 3, "start": 2.1}},
        tolerances={"a": {"uniform": 0.09}},
    )
    result = study.optimize_yield(gradient="igat", from_start=True, samples=12, outcomes=60, seed=1)
    assert result.design["a"] == pytest.approx(2, abs=0.03) and result.yield_ > 0.85 > result.start_yield
