"""What the release stored opens and goes on. `saved/` was written by commit 5d0c4ff, and is never written again."""

import dataclasses
import hashlib
import json
import shutil
import sys

import numpy as np
import pytest

import hbopt
from hbopt.models.external import ngspice
from hbopt.netlist.cards import StepCard
from hbopt.study import digests
from tests.release.surface import HERE

CIRCUITS = json.loads((HERE / "saved/circuits.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


@pytest.fixture
def folder(tmp_path):
    shutil.copytree(HERE / "studies", tmp_path, dirs_exist_ok=True)
    return shutil.copytree(HERE / "saved", tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize(
    ("name", "sampler", "passed"), [("stage", "sobol", 1), ("swept", "lhs", 32), ("corners", "random", 0)]
)
def test_a_saved_run_opens_and_resumes(folder, name, sampler, passed):
    study = hbopt.Study.load(folder / f"{name}.toml")
    old = hbopt.MonteCarlo.load(folder / name, study)
    assert (old.outcomes, old.passed, old.seed, old.sampler) == (32, passed, 5, sampler)
    stored = old.arrays()
    resumed = study.monte_carlo(96, folder=folder / name).arrays()
    assert all(np.array_equal(resumed[key][:32], values) for key, values in stored.items())
    for outcome in (7, 90):
        for key, value in hbopt.MonteCarlo.load(folder / name, study).replay(outcome).measures.items():
            np.testing.assert_allclose(resumed[key][outcome], value, rtol=1e-5)


@pytest.mark.parametrize("fine", ["netlist", "ngspice"])
def test_a_space_mapping_goes_on_from_its_saved_simulation(folder, fine, monkeypatch):
    if fine == "ngspice" and not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    monkeypatch.setattr(ngspice, "_installed", lambda: "any")  # as when the file was written
    result = hbopt.Study.load(folder / f"map_{fine}.toml").space_map(state=folder / f"map_{fine}.json")
    assert result.history[0].design == pytest.approx({"r": 1200.41})
    assert result.fine_evaluations == result.new_evaluations + 1 > 1


def test_a_command_keeps_the_fingerprint_under_which_its_simulations_are_stored(tmp_path):
    script = tmp_path / "model.py"
    script.write_text("print('y = 1')")
    command = [sys.executable, str(script), "{a}"]
    expected = hashlib.sha256(repr((json.dumps(command), None)).encode())
    for path in command[:2]:
        with open(path, "rb") as file:
            expected.update(hashlib.file_digest(file, "sha256").digest())
    study = hbopt.Study(
        simulator={"command": command, "set": {"a": 1}},
        measures={"out": "y"},
        tolerances={"a": {"normal": 1}},
    )
    study.monte_carlo(1, seed=1, folder=tmp_path / "run")
    saved = json.loads((tmp_path / "run/run.json").read_text())["study"]["digests"]["benches or simulator"]
    parts = [{}, {}, {"command": command, "set": {"a": "1"}}, expected.hexdigest()]
    assert saved == hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


@pytest.mark.parametrize("released", CIRCUITS)
def test_a_circuit_keeps_its_hash(released):
    assert digests.digest(digests.essence(digests.cards(hbopt.Circuit.parse(CIRCUITS[released])))) == released


def test_a_new_field_changes_a_hash_only_where_it_is_used(monkeypatch):
    @dataclasses.dataclass(frozen=True)
    class Later:
        parameter: str
        values: tuple
        grid: None = None
        extra: dict = dataclasses.field(default_factory=dict)

    monkeypatch.setitem(digests._RECORDS, Later, "name=parameter values grid")
    before = digests.essence(StepCard("r", (1.0, 2.0)))
    assert digests.essence(Later("r", (1.0, 2.0))) == before
    assert digests.essence(Later("r", (1.0, 2.0), extra={"a": 1})) != before
