"""The command line's shared behaviour, and simulate, evaluate, optimize and example."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hbopt import Circuit, examples
from hbopt.cli import main
from tests.helpers.paths import CASES

STUDY = """netlist = "a.cir"
[measures]
vout = "op.v(out)"
nothing = "ln(-vout)"
[specs]
vout = { min = 0.9, max = 1.1 }
[variables]
R1 = { min = 100, max = "10k" }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.cir").write_text("* divider\nV1 in 0 2\nR1 in out 1k ; top\nR2 out 0 3k\n.op\n")
    Path("a.toml").write_text(STUDY)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in line else out + err

    return run


def test_simulate_a_netlist_or_a_study(run):
    assert run("simulate a.cir --json")["op"]["v"]["out"] == pytest.approx(1.5)
    assert run("simulate a.toml --set R2=1k --json")["op"]["v"]["out"] == pytest.approx(1.0)
    assert "1.5 V" in run("simulate a.cir")


def test_harmonics_option(run):
    rectifier = CASES / "rectifier/rectifier.cir"
    Path("r.cir").write_text(rectifier.read_text())
    answer = run("simulate r.cir --harmonics 2 --json")
    assert len(answer["hb"]["frequencies"]) == 3
    assert "harmonics" in answer["warnings"][0]


@pytest.mark.parametrize("method", ["east", "fast", "past"])
def test_evaluate_with_gradients(run, method):
    answer = run(f"evaluate a.toml --gradient {method} --set r1=2k --json")
    assert answer["measures"] == {"vout": pytest.approx(1.2), "nothing": None}
    assert answer["gradients"]["vout"]["R1"] == pytest.approx(-6e3 / 5e3**2, rel=1e-4)
    assert answer["specs"]["vout"]["margin"] == pytest.approx(-0.1)


def test_optimize_writes_the_sized_netlist(run):
    answer = run("optimize a.toml -o sized.cir --json")
    assert answer["specs_met"] and answer["iterations"] <= answer["evaluations"]
    assert Circuit.load("sized.cir").value("R1") == answer["design"]["R1"] == pytest.approx(3000, rel=1e-4)
    assert "; top" in Path("sized.cir").read_text()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate b.toml", "no such file"),
        ("evaluate a.cir", "this is a netlist"),
        ("evaluate a.toml --set R9=1", "no parameter 'R9'"),
        ("evaluate a.toml --set R1", "NAME=VALUE"),
        ("evaluate a.toml --set R1=100MHz", "M is milli"),
        ("evaluate a.toml --gradient eest", "did you mean 'east'"),
        ("evaluate a.toml --threads 0", "--threads"),
        ("evaluate a.toml --harmonics few", "positive whole number"),
        ("evaluate a.toml --report a.cir", "end in .html"),
        ("evaluate a.toml --bogus", "--bogus"),
        ("optimize a.toml --method minmax", "did you mean 'minimax'"),
        ("optimize a.toml --start uniform", "no option 'start'"),
        ("optimize a.toml -o nowhere/a.cir", "no folder"),
        ("example dubler", "did you mean 'doubler'"),
    ],
)
def test_bad_input_exits_with_2(run, line, cause):
    assert cause in run(line, 2)
    assert cause in run(f"{line} --json", 2)["error"]


def test_an_unsolvable_circuit_exits_with_1(run):
    Path("a.cir").write_text("* no solution\nR1 out 0 1\nB1 out 0 I=v(out)**2+1\n.op\n")
    assert run("simulate a.cir --json", 1)["status"] == 1


def test_examples_are_listed_and_copied_but_replace_nothing(run):
    listed = run("example --json")["examples"]
    assert all(len(text.split()) > 3 and "=" not in text for text in listed.values())
    assert run("example doubler here --json")["study"] == str(Path("here/doubler.toml"))
    run("example doubler here")
    Path("here/doubler.cir").write_text("mine")
    assert "in the way" in run("example doubler here", 2)
    assert Path("here/doubler.cir").read_text() == "mine"
    assert set(listed) == set(examples.descriptions())


def test_a_missing_extra_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    monkeypatch.setitem(sys.modules, "starlette", None)
    assert "'plot' extra" in run("evaluate a.toml --report a.html", 2)
    assert "'workbench' extra" in run("serve a.toml", 2)


def test_help_loads_no_numerics():
    script = "import sys, hbopt.cli; hbopt.cli.main(['--help']); print({'numpy', 'scipy'} & set(sys.modules))"
    out = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "montecarlo" in out and out.endswith("set()\n")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP], ids=lambda number: number.name)
def test_a_signal_stops_the_command_and_its_simulator(tmp_path, number):
    record = tmp_path / "pid"
    (tmp_path / "slow.py").write_text(
        f"import os, time\nopen({str(record)!r}, 'w').write(str(os.getpid()))\ntime.sleep(60)\n"
    )
    (tmp_path / "slow.toml").write_text(
        f'[simulator]\ncommand = {json.dumps([sys.executable, "slow.py"])}\n[measures]\ny = "y"\n'
    )
    with subprocess.Popen(
        [sys.executable, "-m", "hbopt", "evaluate", tmp_path / "slow.toml", "--allow-run"],
        preexec_fn=lambda: signal.signal(number, signal.SIG_DFL),
        stderr=subprocess.PIPE,
        text=True,
    ) as child:
        try:
            while not (record.exists() and record.read_text()):
                assert child.poll() is None, child.stderr.read()
                time.sleep(0.02)
            child.send_signal(number)
            errors = child.communicate(timeout=30)[1]
        finally:
            child.kill()
    assert (child.returncode, errors) == (130, "error: interrupted\n")
    with pytest.raises(ProcessLookupError):
        os.getpgid(int(record.read_text()))


def test_the_callers_own_signal_settings_stay(run):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN), signal.getsignal(signal.SIGTERM)
    try:
        Path("hang_up.py").write_text("import signal\nsignal.raise_signal(signal.SIGHUP)\n")
        run("simulate a.cir --devices hang_up.py")
        assert (signal.getsignal(signal.SIGHUP), signal.getsignal(signal.SIGTERM)) == (
            signal.SIG_IGN,
            before[1],
        )
    finally:
        signal.signal(signal.SIGHUP, before[0])
