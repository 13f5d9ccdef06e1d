"""ngspice's bad runs are not taken for results, and it runs no command without permission."""

import errno
import math
import os
import shutil
import sys
import time
import warnings
from pathlib import Path

import pytest

from hbopt import HboptWarning, InputError, SolveError, Study
from hbopt.models.external.process import Launcher
from hbopt.workbench.netlist_edits import refuse_scripts
from tests.helpers.ngspice import needs_ngspice
from tests.helpers.paths import FAULTS

pytestmark = needs_ngspice
RAMP = "ramp\n.param t0=1u\nV1 a 0 dc 1 ac 1 pwl(0 1 10u 11)\nR1 a 0 1k\n"  # v(a) = 1 + t / 1 us


def study(folder, cards, measures, allow_run=False, **options):
    (folder / "c.cir").write_text(RAMP + cards + "\n")
    simulator = {"ngspice": folder / "c.cir", **options}
    return Study(simulator=simulator, measures=measures, allow_run=allow_run)


def measured(study):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return study.evaluate().measures, "\n".join(str(warning.message) for warning in caught)


def test_a_failed_operating_point_is_a_failed_run():
    with pytest.raises(SolveError, match=r"no DC operating point.*check node a"):
        Study.load(FAULTS / "ngspice_failed_op/s.toml").evaluate()


@pytest.mark.parametrize("analysis", [".ac lin 1 1 1", ".tran 1u 2u"])
def test_so_it_is_under_other_analyses(tmp_path, analysis):
    with pytest.raises(SolveError, match="no DC operating point"):
        study(tmp_path, f"I1 0 b 1m\nC1 b 0 1n\n{analysis}", {"y": "t0"}).evaluate()


def test_a_script_may_ask_for_the_transient_fallback(tmp_path):
    cards = "I1 0 b 1m\nC1 b 0 1n\n.control\noptran 1 1 1 10n 2u 0\nop\n.endc"
    found, said = measured(study(tmp_path, cards, {"y": "op.v(b)"}, allow_run=True))
    assert found["y"] == pytest.approx(2, rel=1e-2) and "singular matrix" in said


def test_a_window_beyond_the_run_is_undefined():
    found, said = measured(Study.load(FAULTS / "ngspice_empty_meas/s.toml"))
    assert all(map(math.isnan, found.values())) and "'av', 6e-06 to 9e-06, holds no point" in said


@pytest.mark.parametrize(
    ("cards", "value", "warning"),
    [
        (".tran 10n 5u\n.meas tran y max v(a) from={t0} to=5u", 6, ""),
        (".tran 10n 5u\n.meas tran y min v(a) to=1u", 1, ""),
        (".tran 10n 5u\n.meas tran y max v(a) from=4u to=9u", 6, "reaches beyond the run"),
        (".tran 10n 5u\n.meas tran y pp v(a) from={6*t0}", math.nan, "no point"),
        (".tran 10n 5u 2u\n.meas tran y min_at v(a) to=1u", math.nan, "no point"),
        (".tran 10n 5u\n.meas tran x avg v(a) from=6u to=7u\n.meas tran y param='2*abs(x)+1'", math.nan, "no point"),
        (".ac dec 5 1 1k\n.meas ac y max vm(a) from=10 to=100", 1, ""),
        (".ac dec 5 1 1k\n.meas ac y max vm(a) from=2k to=3k", math.nan, "no point"),
        (".dc v1 -2 2 0.5\n.meas dc y max v(a) from=-1 to=0", 0, ""),
        (".dc v1 -2 2 0.5\n.meas dc y max v(a) from=-5 to=-4", math.nan, "no point"),
        (".control\ntran 10n 5u\nmeas tran x max v(a) from=6u to=7u\nlet y=x+1\nprint y\n.endc", math.nan, "no point"),
    ],
)  # fmt: skip
def test_windows(tmp_path, cards, value, warning):
    found, said = measured(study(tmp_path, cards + "\n.save all", {"z": "y"}, allow_run=True))
    assert found["z"] == pytest.approx(value, nan_ok=True)
    assert warning in said if warning else "window" not in said


def test_warnings_are_passed_on_once_and_from_the_cache_too(tmp_path):
    cards = "D1 0 a dd\n.model dd d(is=1e-14 foo=3)\n.op"
    for runs in (3, 0):
        model = study(tmp_path, cards, {"y": "op.v(a)"}, cache=tmp_path / "cache").model(["t0"])
        with pytest.warns(HboptWarning) as caught:
            model.evaluate([[1.0], [2.0], [3.0]])
        assert sum("unrecognized parameter (foo)" in str(w.message) for w in caught) == 1
        assert model.runs == runs


@pytest.mark.parametrize("damage", ["| head -c 150", "; truncate -s -8 hbopt-op1.raw"])
def test_output_that_is_cut_off_is_neither_used_nor_cached(tmp_path, monkeypatch, damage):
    wrapper, broken = tmp_path / "ngspice", tmp_path / "broken"
    real = f'{shutil.which("ngspice")} "$@"'
    wrapper.write_text(f'#!/bin/sh\nif [ -e "{broken}" ]; then {real} {damage}; else {real}; fi\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    model = study(tmp_path, ".op", {"y": "op.v(a)"}, cache=tmp_path / "cache").model(["t0"])
    assert model.evaluate([[1.0]]).ok.all()
    broken.touch()
    assert "cut off" in model.evaluate([[2.0]]).failures[0]
    broken.unlink()
    assert model.evaluate([[2.0]]).values[0, 0] == 1


def test_a_full_disk_stops_the_job(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(SolveError, match="No space left"):
        study(tmp_path, ".op", {"y": "op.v(a)"}, cache=tmp_path / "cache").evaluate()
    assert not (tmp_path / "cache").exists()


def test_long_output_is_whole_and_a_lingering_child_is_not_waited_for(tmp_path):
    script = "import subprocess; print(subprocess.Popen(['sleep', '20']).pid, 'x' * 3_000_000)"
    began = time.monotonic()
    status, out, _ = Launcher(None).run([sys.executable, "-S", "-c", script], tmp_path)
    child, text = out.split()
    os.kill(int(child), 9)
    assert (status, len(text)) == (0, 3_000_000) and time.monotonic() - began < 15


DOUBTFUL = [
    *(f"{mark}# echo hello" for mark in "*!=[]?()&%\":,"),
    ".control\necho hello\n.endc",
    ".controlx",
    ".options measoutfile=notes.txt",
    ".options reltol=1e-3 rawfile={name}",
    ".print op `echo hello`",
    "R2 a 0 1\x0c*# echo hello",
    ".osdi model.osdi",
]  # fmt: skip


@pytest.mark.parametrize("line", [*DOUBTFUL, '.model p d_process(process_file="p")', ".model p ndev"])
def test_what_is_not_known_to_be_inert_needs_permission(tmp_path, line):
    with pytest.raises(InputError, match=r"c\.cir:5: .*--allow-run"):
        study(tmp_path, f"{line}\n.op", {"y": "op.v(a)"}).evaluate()


@pytest.mark.parametrize("line", [*DOUBTFUL, "$# echo hello", ";# echo hello", ".title *ng_script"])
def test_nor_does_the_workbench_save_it(line):
    with pytest.raises(InputError, match=r"c\.cir:5: commands"):
        refuse_scripts(RAMP, f"{RAMP}{line}\n.op\n", "c.cir")


def test_the_workbench_takes_ordinary_edits():
    cards = (
        "* note\n$ note\n.hb 1g\n.options hbint numfreq=3,3\n.model q mine(a=1)\n+ b=2\n.title Mixer\n.end"
    )
    refuse_scripts(RAMP, RAMP + cards, "c.cir")
    with pytest.raises(InputError, match="commands"):  # the lines after a script must not join it
        refuse_scripts(RAMP + ".control\n.endc\necho 1 0 1", RAMP + ".control\necho 1 0 1", "c.cir")


@pytest.mark.parametrize("line", ["$# echo hello=1", "! a remark", ".title *ng_script"])
def test_comments_and_titles_do_not_reach_ngspice(tmp_path, monkeypatch, line):
    decks, run = [], Launcher.run

    def spy(self, arguments, folder, environment):
        decks.append((folder / arguments[-1]).read_text())
        return run(self, arguments, folder, environment)

    monkeypatch.setattr(Launcher, "run", spy)
    cards = f"{line}\n.options method=gear, reltol = 1e-4 noacct\n.options temp={{27+t0}}\n.op"
    assert study(tmp_path, cards, {"y": "op.v(a)"}).evaluate().measures["y"] == 1
    assert line not in decks[0]


@pytest.mark.parametrize("name", ["spice.rc", ".spiceinit"])
def test_a_start_up_file_among_the_files_needs_permission(tmp_path, name):
    (tmp_path / "sub").mkdir()
    (tmp_path / "sub" / name).write_text("echo hello = 2\n")
    options = {"measures": {"y": "hello"}, "files": [tmp_path / "sub" / name]}
    with pytest.raises(InputError, match=rf"{name}: .*--allow-run"):
        study(tmp_path, ".op", **options).evaluate()
    assert study(tmp_path, ".op", allow_run=True, **options).evaluate().measures["y"] == 2
