"""Fine simulations are saved, never repeated, capped and survived, and can be run by hand."""

import json
import shutil
import sys

import numpy as np
import pytest

from hbopt import HboptWarning, InputError, SolveError, SpaceMapping, Study
from hbopt.cli import main
from tests.helpers.paths import DATA
from tests.helpers.transformers import TWO_BAND, example, two_section, write_one_port

SOLVER = """
import cmath, json, math, sys
log, output, *degrees = sys.argv[1:]
print(*degrees, file=open(log, "a"))
def s11(f):
    y = 0.1 + 5j * math.pi * 1e-12 * f
    for z, deg in zip((4.4723, 2.23615), reversed(degrees)):
        t = math.tan(math.radians(float(deg)) * f / 1e9)
        y = (y + 1j * t / z) / (1 + 1j * y * z * t) + 5j * math.pi * 1e-12 * f
    return y
band = [k * 1e8 for k in range(5, 16)]
if output == "-":
    print(json.dumps({"reflection": [abs((1 - y) / (1 + y)) for y in map(s11, band)]}))
else:
    with open(output, "w") as file:
        print("# Hz S RI R 50", file=file)
        for f in band:
            s = (1 - 50 * s11(f)) / (1 + 50 * s11(f))
            print(f, s.real, s.imag, file=file)
"""


@pytest.fixture
def path(tmp_path):
    return example("transformer2", tmp_path)


class Solver:
    """The fine transformer as a function, which raises `errors[k]` in call k."""

    def __init__(self, errors=()):
        self.calls, self.errors = [], dict(errors)

    def __call__(self, x):
        self.calls.append(tuple(x))
        if len(self.calls) in self.errors:
            raise self.errors[len(self.calls)]
        s11 = two_section(x, 2.5e-12)
        return {"reflection": abs(s11), "sp.s(1,1)": s11}


def by_hand(design, file, f=TWO_BAND, ohms=1):
    return write_one_port(file, f, two_section(list(design.values()), 2.5e-12, f, ohms), ohms)


def test_an_interrupted_run_goes_on_without_repeating_anything(path, tmp_path):
    study, options = Study.load(path), {"converge": True, "calibrate": True}
    whole, broken = Solver(), Solver({3: KeyboardInterrupt()})
    expected = study.space_map(whole, state=tmp_path / "whole.json", **options)
    assert expected.fine_evaluations == len(whole.calls) == len(set(whole.calls)) > 3
    with pytest.raises(KeyboardInterrupt):
        study.space_map(broken, state=tmp_path / "state.json", **options)
    result = study.space_map(broken, state=tmp_path / "state.json", **options)
    assert broken.calls[:2] + broken.calls[3:] == whole.calls and result.design == expected.design
    assert result.new_evaluations == result.fine_evaluations - 2


def test_the_budget_and_the_callback_stop_it_at_a_simulated_design(path):
    study = Study.load(path)
    first = study.space_map(budget=1)
    assert (first.fine_evaluations, first.specs_met, first.converged) == (1, False, False)
    assert first.design == first.history[0].design and "budget" in first.message
    assert study.space_map(callback=lambda step: True).new_evaluations == 0
    second = study.space_map()
    assert second.specs_met and second.new_evaluations == second.fine_evaluations - 1


@pytest.mark.parametrize("call", [1, 2])
def test_a_failure_is_survived_reported_and_not_repeated(path, tmp_path, call):
    study, solver = Study.load(path), Solver({call: RuntimeError("the mesher crashed")})
    with pytest.warns(HboptWarning, match="mesher crashed"):
        result = study.space_map(solver, state=tmp_path / "state.json")
    assert result.specs_met and result.to_dict()["failed_evaluations"] == 1 and "mesher" in str(result)
    again = study.space_map(solver, state=tmp_path / "state.json")
    assert again.design == result.design and len(solver.calls) == result.fine_evaluations


def test_a_model_that_never_worked_is_tried_again(path, tmp_path):
    study, solver = Study.load(path), Solver(dict.fromkeys(range(1, 5), OSError("no licence")))
    with pytest.warns(HboptWarning), pytest.raises(SolveError, match="no licence"):
        study.space_map(solver, state=tmp_path / "state.json")
    assert study.space_map(solver, state=tmp_path / "state.json").specs_met


def test_a_changed_fine_model_gets_new_simulations_and_the_old_are_kept(path):
    first, netlist = Study.load(path).space_map(), path.with_name("fine.cir")
    text = netlist.read_text()
    netlist.write_text(text.replace("2.5p", "3p"))
    with pytest.warns(HboptWarning, match="kept but not used"):
        changed = Study.load(path).space_map()
    assert changed.new_evaluations == changed.fine_evaluations and changed.design != first.design
    netlist.write_text(text.replace("C1", "* a comment\nC1"))
    assert Study.load(path).space_map().new_evaluations == 0


def test_old_simulations_serve_a_changed_coarse_model(path):
    Study.load(path).space_map()
    coarse = path.with_name("coarse.cir")
    coarse.write_text(coarse.read_text().replace("deg1/360", "deg1/350"))
    result = Study.load(path).space_map()
    assert result.specs_met and result.new_evaluations == 0


@pytest.mark.filterwarnings("ignore:.*renormalized")
@pytest.mark.parametrize("output", ["-", "out.s1p"], ids=["printed", "touchstone"])
def test_a_command_as_the_fine_model(path, tmp_path, capsys, output):
    (tmp_path / "solver.py").write_text(SOLVER)
    log = tmp_path / "log"
    command = json.dumps([sys.executable, "solver.py", str(log), output, "{deg1}", "{deg2}"])
    table = f"command = {command}\ncache = false\n" + (f'touchstone = "{output}"' if output != "-" else "")
    path.write_text(path.read_text().replace('netlist = "fine.cir"', table))
    assert main(["spacemap", str(path)]) == 2 and not log.exists()
    for _ in range(2):
        capsys.readouterr()
        assert main(["spacemap", str(path), "--allow-run", "--json", "-o", str(tmp_path / "new.inc")]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["specs_met"] and result["fine_evaluations"] == len(log.read_text().splitlines()) <= 4
    expected = abs(two_section(list(result["design"].values()), 2.5e-12))
    np.testing.assert_allclose(result["measures"]["reflection"], expected, atol=1e-9)
    assert f"deg1={result['design']['deg1']}" in (tmp_path / "new.inc").read_text()


def test_ask_and_tell_asks_for_the_designs_of_an_automatic_run(path, tmp_path):
    automatic, asked = Study.load(path).space_map(converge=True), []

    def session():
        return SpaceMapping(Study.load(path), state=tmp_path / "hand.json", converge=True)

    while (design := session().ask()) is not None:
        asked.append(design)
        session().tell(by_hand(design, tmp_path / "run.s1p"))
    assert asked == [run.design for run in automatic.history]
    assert session().result().design == automatic.design


def test_ask_and_tell_on_the_command_line_with_rounding_and_a_failure(path, tmp_path, capsys):
    path.write_text(path.read_text().replace('[fine]\nnetlist = "fine.cir"', ""))

    def run(*options):
        assert main(["spacemap", str(path), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    assert main(["spacemap", str(path)]) == 2 and "--ask" in capsys.readouterr().err
    first = run("--ask")
    assert first == run("--ask") and first["fine_evaluations"] == 0
    result = run("--failed")
    assert result["next_design"] != first["next_design"]
    while result["next_design"]:
        design = {name: round(value * 2) / 2 for name, value in result["next_design"].items()}
        file = by_hand(design, tmp_path / "run.s1p", np.linspace(0.3e9, 2e9, 400), ohms=50)
        result = run("--tell", str(file), *(f"--at={name}={value}" for name, value in design.items()))
    assert result["specs_met"] and result["design"] == design and result["fine_evaluations"] <= 4
    expected = abs(two_section(list(design.values()), 2.5e-12))
    np.testing.assert_allclose(result["measures"]["reflection"], expected, atol=1e-6)


def test_wrong_answers_are_refused_and_the_question_stands(path, tmp_path):
    mapping, file = SpaceMapping(Study.load(path)), tmp_path / "run.s1p"
    with pytest.raises(InputError, match="ask first"):
        mapping.tell({"reflection": np.zeros(11)})
    mapping.tell(by_hand(mapping.ask(), file))
    design = mapping.ask()
    for data, at, cause in (
        (file, None, "results of simulation 1"),
        (by_hand(design, tmp_path / "short.s1p", TWO_BAND[2:]), None, "covers"),
        (tmp_path / "none.s1p", None, "no such file"),
        ({"reflection": np.zeros(5)}, None, "5 values"),
        ({"reflection": np.full(11, np.nan)}, None, "not a number"),
        ({"gain": 1.0}, None, "gives no 'reflection'"),
        (file, {"deg3": 1}, "not a variable"),
        (file, {"deg1": 1}, "outside"),
    ):
        with pytest.raises(InputError, match=cause):
            mapping.tell(data, at=at)
    assert mapping.ask() == design and mapping.result().fine_evaluations == 1


@pytest.mark.parametrize(
    "text",
    ["notes", "[]", '{"format": "hbopt fine simulations", "version": 2}', '{"format": "hbopt fine sim'],
)
def test_a_foreign_or_damaged_file_is_left_alone(path, text):
    state = path.with_suffix(".fine.json")
    state.write_text(text)
    with pytest.raises(InputError, match=r"damaged|version 2"):
        Study.load(path).space_map()
    assert state.read_text() == text


def test_a_file_of_version_1_is_continued(path):
    shutil.copy(DATA / "fine_v1.json", path.with_suffix(".fine.json"))
    result = SpaceMapping(Study.load(path)).result()
    assert result.measures["reflection"].max() == pytest.approx(0.530, abs=5e-4)
    assert result.fine_evaluations == 1 and result.next_design is not None
