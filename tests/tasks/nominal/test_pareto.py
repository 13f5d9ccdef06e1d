"""Pareto fronts, against closed forms."""

import json

import numpy as np
import pytest

from hbopt import FunctionModel, InputError, SolveError, Study
from hbopt.cli import main

pareto = Study.pareto

NETLIST = "source and load\nV1 a 0 1\nRs a b 50\nRl b 0 200\n.op\n"
STUDY = """
netlist = "c.cir"
[measures]
power = "op.v(b)**2 / Rl"
efficiency = "op.v(b)"
[specs]
power = { goal = "maximize" }
efficiency = [{ goal = "maximize" }, { max = LIMIT }]
[variables]
Rl = { min = 5, max = "5k", scale = "log" }
"""


def load(folder, limit):
    (folder / "c.cir").write_text(NETLIST)
    (folder / "s.toml").write_text(STUDY.replace("LIMIT", str(limit)))
    return Study.load(folder / "s.toml")


def test_power_against_efficiency(tmp_path):
    front = pareto(load(tmp_path, 0.9), 5, threads=1)
    power, efficiency = np.array([list(point.goals.values()) for point in front.points]).T
    assert efficiency == pytest.approx([0.5, 0.6, 0.7, 0.8, 0.9], abs=1e-3)
    assert power == pytest.approx(efficiency * (1 - efficiency) / 50)
    assert all(point.converged for point in front.points) and "450 Ohm" in str(front) and front.figures()


def test_the_command(tmp_path, capsys):
    load(tmp_path, 0.9)
    assert main(["pareto", str(tmp_path / "s.toml"), "-n", "2", "--json"]) == 0
    designs = [point["design"]["Rl"] for point in json.loads(capsys.readouterr().out)["points"]]
    assert designs == pytest.approx([50, 450], rel=1e-2)


def test_a_front_that_bulges_inward():
    model = FunctionModel(lambda x: {"a": x[0], "b": 1 - x[0] ** 2 + (x[1] - 0.3) ** 2}, {"x": 0.5, "y": 0.9})
    goals, box = {name: {"goal": "minimize"} for name in "ab"}, {name: {"min": 0, "max": 1} for name in "xy"}
    a, b = np.array(
        [list(p.goals.values()) for p in pareto(Study(model, specs=goals, variables=box), 6).points]
    ).T
    assert (
        len(a) >= 5
        and b[a > 0.01] == pytest.approx(1 - a[a > 0.01] ** 2, abs=1e-3)
        and a.max() == pytest.approx(1, abs=1e-3)
    )


def test_what_has_no_front(tmp_path):
    with pytest.raises(SolveError, match="meets the limits"):
        pareto(load(tmp_path, 0.01), 3)
    with pytest.raises(InputError, match="two specs with a goal"):
        pareto(Study(tmp_path / "c.cir", measures={"v": "op.v(b)"}))
