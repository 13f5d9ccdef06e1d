"""Saved runs: resuming, refusing, and opening those of earlier releases."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import hbopt
from hbopt.tasks.montecarlo import runs
from tests.helpers.paths import ROOT
from tests.helpers.yield_problems import comparable, hear_ctrl_c, responses, summed

VERSION_1 = ROOT / "tests/data/saved_run_v1"

# Saves after every chunk, so that a signal is likely to land in the middle of a write.
SLOW_RUN = """
import sys, time
from hbopt.tasks.montecarlo import runs
from tests.helpers.yield_problems import responses, summed
runs._SAVE_BYTES = 0
summed(lambda x: time.sleep(0.002) or responses(x)).monte_carlo(10**9, seed=7, keep=True, folder=sys.argv[1])
"""


def assert_as_if_unbroken(run, n, **options):
    whole = summed().monte_carlo(n, seed=7, keep=True, **options)
    assert comparable(run) == comparable(whole)
    assert np.array_equal(run.figures()[0].traces[0].y, whole.figures()[0].traces[0].y)
    kept = run.arrays()
    assert all(np.array_equal(values, kept[name]) for name, values in whole.arrays().items())


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_run_resumes_after_a_signal(tmp_path, name):
    with subprocess.Popen(
        [sys.executable, "-c", SLOW_RUN, tmp_path],
        cwd=ROOT,
        preexec_fn=hear_ctrl_c,
        stderr=subprocess.DEVNULL,
    ) as child:
        try:
            while len(list(tmp_path.glob("outcomes-*"))) < 5:
                assert child.poll() is None
                time.sleep(0.01)
            with pytest.raises(hbopt.InputError, match="another run is writing"):
                summed().monte_carlo(folder=tmp_path)
            child.send_signal(getattr(signal, name))
            child.wait(30)
        finally:
            child.kill()
    partial = hbopt.MonteCarlo.load(tmp_path)
    assert partial.outcomes > 0 and not partial.complete
    n = partial.outcomes + 5000
    assert_as_if_unbroken(summed().monte_carlo(n, folder=tmp_path), n)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("writes", range(6))
@pytest.mark.parametrize("frees_up", [False, True])
def test_a_run_resumes_after_a_full_disk(tmp_path, monkeypatch, writes, frees_up):
    calls = []

    def fsync(handle):
        calls.append(handle)
        if len(calls) == writes + 1 or (len(calls) > writes and not frees_up):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    options = {"seed": 7, "keep": True, "folder": tmp_path, "sampler": "lhs"}
    with (
        monkeypatch.context() as patch,
        pytest.raises(hbopt.InputError, match=r"(?i)no space.*outcomes are saved"),
    ):
        patch.setattr(runs, "_SAVE_BYTES", 0)
        patch.setattr(os, "fsync", fsync)
        summed().monte_carlo(3000, **options)
    assert_as_if_unbroken(summed().monte_carlo(3000, **options), 3000, sampler="lhs")


def test_a_stopped_run_remembers_its_goal_and_a_finished_one_simulates_no_more(tmp_path):
    summed().monte_carlo(
        seed=7, precision=0.005, keep=True, folder=tmp_path, callback=lambda step: step.done > 0
    )
    assert_as_if_unbroken(summed().monte_carlo(folder=tmp_path), None, precision=0.005)
    rows = []
    again = summed(lambda x: rows.append(len(x)) or responses(x)).monte_carlo(folder=tmp_path)
    assert sum(rows) < 10 and comparable(again) == comparable(hbopt.MonteCarlo.load(tmp_path))


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        (summed(limit=3.1000001), {}, "change in its specs"),
        (summed(sigma=0.061), {}, "change in its tolerances"),
        (summed(), {"at": {"a": 1.01}}, "change in its variables or values"),
        (summed(lambda x: responses(x * 1.001)), {}, "'sum' now has other values"),
        (summed(), {"seed": 8}, "seed 7, not 8"),
        (summed(), {"sampler": "sobol"}, "sampler 'random'"),
        (summed(), {"keep": True}, "did not keep"),
        (summed(), {"n": 100}, "already has 200"),
    ],
)
def test_a_change_is_refused_and_the_run_is_left_as_it_was(tmp_path, study, options, message):
    summed().monte_carlo(200, seed=7, folder=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(hbopt.InputError, match=message):
        study.monte_carlo(**{"n": 400} | options, folder=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_other_folders_and_files_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(hbopt.InputError, match="holds other files"):
        summed().monte_carlo(10, folder=tmp_path)
    with pytest.raises(hbopt.InputError, match="cannot be the folder"):
        summed().monte_carlo(10, folder=tmp_path / "notes.txt")
    with pytest.raises(hbopt.InputError, match="no saved run"):
        hbopt.MonteCarlo.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": runs.FORMAT, "version": 2}))
    with pytest.raises(hbopt.InputError, match="format version 2"):
        hbopt.MonteCarlo.load(tmp_path)


@pytest.mark.parametrize("name", ["run.json", "state.npz", "outcomes-000000000000.npz"])
@pytest.mark.parametrize("damage", ["empty", "cut", "flip", "swap"])
def test_a_damaged_file_is_named(tmp_path, name, damage):
    for seed in (1, 2):
        summed().monte_carlo(100, seed=seed, keep=True, folder=tmp_path / str(seed))
    raw = (tmp_path / "1" / name).read_bytes()
    middle = len(raw) // 2
    flipped = raw[:middle] + bytes([raw[middle] ^ 1]) + raw[middle + 1 :]
    other = (tmp_path / "2" / name).read_bytes()
    (tmp_path / "1" / name).write_bytes(
        {"empty": b"", "cut": raw[:middle], "flip": flipped, "swap": other}[damage]
    )
    with pytest.raises(
        hbopt.InputError, match="another run" if damage == "swap" else f"{name}.*cannot be read"
    ):
        hbopt.MonteCarlo.load(tmp_path / "1").arrays()


def test_a_run_of_format_version_1_opens_and_resumes(tmp_path):
    """The folder was written by release 0.1.0, and must never be written again."""
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    study = hbopt.Study.load(folder / "clamp.toml")
    old = hbopt.MonteCarlo.load(folder / "run", study)
    assert (old.outcomes, old.passed, old.seed, old.sampler, old.complete) == (
        64,
        39,
        11,
        "random",
        False,
    )
    assert old.replay(40).measures["vout"] == pytest.approx(old.arrays()["vout"][40], rel=1e-6)
    resumed, fresh = study.monte_carlo(folder=folder / "run"), study.monte_carlo(200, seed=11, keep=True)
    assert (resumed.outcomes, resumed.passed, resumed.failures) == (200, fresh.passed, fresh.failures)
    for name, values in fresh.arrays().items():
        np.testing.assert_allclose(resumed.arrays()[name], values, rtol=1e-6)


def test_comments_do_not_change_a_study_but_any_value_does(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "copy")
    netlist = (folder / "clamp.cir").read_text()
    (folder / "clamp.cir").write_text(netlist.replace("R1 ", "* the feed\n\nr1   "))
    assert hbopt.MonteCarlo.load(folder / "run", hbopt.Study.load(folder / "clamp.toml")).outcomes == 64
    (folder / "clamp.cir").write_text(netlist.replace("bv=30", "bv=31"))  # which no outcome here can feel
    with pytest.raises(hbopt.InputError, match="change in its circuit"):
        hbopt.Study.load(folder / "clamp.toml").monte_carlo(folder=folder / "run")


def test_a_command_may_run_with_other_jobs_but_not_with_another_script(tmp_path):
    script = tmp_path / "model.py"
    script.write_text("import sys; print('y =', min(float(sys.argv[1]), 50))")

    def run(n, jobs):
        simulator = {"command": [sys.executable, str(script), "{a}"], "jobs": jobs, "set": {"a": 1}}
        study = hbopt.Study(simulator=simulator, measures={"out": "y"}, tolerances={"a": {"normal": 0.1}})
        return study.monte_carlo(n, seed=1, folder=tmp_path / "run")

    assert [run(2, jobs=1).outcomes, run(3, jobs=2).outcomes] == [2, 3]
    script.write_text(script.read_text().replace("50", "60"))
    with pytest.raises(hbopt.InputError, match="change in its benches or simulator"):
        run(4, jobs=2)
