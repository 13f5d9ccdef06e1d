"""`hbopt fit`: its files, its errors, and the way from a set of devices to a yield study."""

import json
import tomllib

import numpy as np
import pytest

import hbopt
from hbopt.cli import main
from hbopt.examples import copy
from hbopt.touchstone.data import read_touchstone, write_touchstone
from tests.helpers.fitting import ONE_PORT, TEE, TEE_BOUNDS, TEE_VALUES, F, from_z, noisy, study, tee
from tests.helpers.transistors import hbt

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    copy("hbt", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def test_writes_the_netlist_the_touchstone_file_and_a_report(folder, capsys):
    files = ["-o", "out.cir", "--touchstone", "out.s2p", "--report", "out.html"]
    assert main(["fit", "hbt.toml", "--seed", "1", "--json", *files]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["error"] == pytest.approx(0.011615, rel=1e-4)
    assert list(result["design"]) == list(result["std"]) == list(result["correlation"])
    assert result["evaluations"] > 0
    assert any("at a bound" in warning for warning in result["warnings"])
    circuit, written = hbopt.Circuit.load("out.cir"), read_touchstone("out.s2p")
    assert {name: circuit.value(name) for name in result["design"]} == result["design"]
    assert written.s == pytest.approx(hbt(list(result["design"].values()), written.f), abs=1e-8)
    assert "Maximum gain" in (folder / "out.html").read_text()


def test_options_replace_the_studys_keys(folder, capsys):
    (folder / "hbt.s2p").rename("other.s2p")
    options = ["--band", "1G,20GHz", "--weights", "s21=0.1,s12=100", "--huber", "0.1", "--uncertainty", "10%"]
    assert main(["fit", "hbt.toml", "--data", "other.s2p", "--chains", "2", *options]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for part in ("Weighted cost", "Chains 2", "10 % errors in S", "other 9 2.5 GHz 18.5 GHz", "Correlations"):
        assert part in text


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("hbt.s2p", " 0.08246299 0.06681182 -0.1613548\n", "", "hbt.s2p:26: "),
        ("hbt.s2p", "0.6591207", "NaN", "hbt.s2p:4: "),
        (
            "hbt.cir",
            "P2 coll 0 port=2 z0=50\n",
            "",
            "hbt.s2p: the data have 2 ports, but the netlist has 1 port",
        ),
        ("hbt.cir", "port=2", "port=3", "without a gap"),
        (
            "hbt.toml",
            "min = 30, max = 120",
            "min = 120, max = 30",
            "hbt.toml:17: variable 'rb1' has reversed",
        ),
        ("hbt.toml", 'data = "hbt.s2p"', "", "there are no data"),
        ("hbt.toml", 'data = "hbt.s2p"', "data = []", "hbt.toml:13: data is an empty list"),
        ("hbt.toml", 'data = "hbt.s2p"', "data = 5", "hbt.toml:13: expected a Touchstone file"),
        ("hbt.toml", 'data = "hbt.s2p"', 'data = "lot/*.s2p"', "hbt.toml:13: no file matches"),
        ("hbt.toml", 'data = "hbt.s2p"', 'data = "hbt.s3p"', "hbt.toml:13: "),
        (
            "hbt.toml",
            '"hbt.s2p"',
            '[{ file = "hbt.s2p", set = { rb = 3 } }]',
            "hbt.toml:13: 'rb' is a variable",
        ),
        ("hbt.toml", '"hbt.s2p"', '[{ file = "hbt.s2p", set = { vce = 3 } }]', "hbt.toml:13: "),
        ("hbt.toml", '"hbt.s2p"', '[{ file = "hbt.s2p", weight = 0 }]', "above zero"),
        ("hbt.toml", "[fit]", "[fit]\nweight = 2", "hbt.toml:13: unknown key 'weight'"),
        ("hbt.toml", "[fit]", "[fit]\nweights = { s31 = 2 }", "hbt.toml:13: unknown key 's31'"),
        ("hbt.toml", "[fit]", "[fit]\nweights = { s21 = -2 }", "hbt.toml:13: weights cannot be negative"),
        ("hbt.toml", "[fit]", '[fit]\nband = ["9G", "1G"]', "hbt.toml:13: the band is reversed"),
        ("hbt.toml", "[fit]", "[fit]\nband = [1, 9]", "the data run from 45 MHz to 26.5 GHz"),
        ("hbt.toml", "[fit]", "[fit]\nhuber = 0", "hbt.toml:13: fit.huber has to be above zero"),
        ("hbt.toml", "[fit]", "[fit]\nuncertainty = 10", 'a fraction, or "10%"'),
        ("hbt.toml", "[fit]", '[fit]\nseparate = ["ft"]', "hbt.toml:13: 'ft' is not a variable"),
        ("hbt.toml", "[fit]", "[fit]\neach = true", "three or more devices"),
    ],
)
def test_bad_input(folder, capsys, file, old, new, message):
    edit(folder / file, old, new)
    assert main(["fit", "hbt.toml"]) == 2
    assert message in capsys.readouterr().err


def test_never_writes_over_the_measurement(folder, capsys):
    before = (folder / "hbt.s2p").read_bytes()
    assert main(["fit", "hbt.toml", "--chains", "1", "--touchstone", "hbt.s2p"]) == 2
    assert "name another to write" in capsys.readouterr().err
    assert main(["fit", "hbt.toml", "--tolerances", "hbt.toml"]) == 2
    assert (folder / "hbt.s2p").read_bytes() == before


def test_a_set_of_devices_becomes_a_yield_study(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    spread = np.random.default_rng(1).normal(size=(12, 3)) @ [[0.05, 0.03, 0], [0, 0.02, 0], [0, 0, 0.6]]
    truth = np.exp(spread) * list(TEE_VALUES.values())
    for k, row in enumerate(truth):
        write_touchstone(f"d{k:02}.s2p", noisy(tee(dict(zip(TEE_VALUES, row, strict=True))), 1e-5, k))
    (tmp_path / "tee.cir").write_text("title\n" + TEE)
    bounds = [f'{name} = {{ min = {a}, max = {b}, scale = "log" }}' for name, (a, b) in TEE_BOUNDS.items()]
    lines = ['netlist = "tee.cir"', "[fit]", 'data = "d*.s2p"', "[variables]", *bounds]
    (tmp_path / "fit.toml").write_text("\n".join(lines))
    files = [
        "--tolerances",
        "spread.toml",
        "-o",
        "mean.cir",
        "--touchstone",
        "fit.s2p",
        "--report",
        "set.html",
    ]
    assert main(["fit", "fit.toml", "--seed", "1", "--json", *files]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["warnings"] == []
    fitted = [list(device["design"].values()) for device in result["devices"].values()]
    assert fitted == pytest.approx(truth, rel=1e-4, abs=0)
    assert (tmp_path / "fit-d11.s2p").exists()

    text = (tmp_path / "spread.toml").read_text()
    assert tomllib.loads(text)["tolerances"] == result["tolerances"]
    assert [next(iter(entry)) for entry in result["tolerances"].values()] == ["normal", "normal", "lognormal"]
    yields = hbopt.Study.parse('netlist = "mean.cir"\n' + text, "yield.toml")
    nominal = np.array([yields.circuit.value(name) for name in TEE_VALUES])
    drawn = yields.tolerances.apply(nominal, range(3), yields.tolerances.draw(1, 0, 20_000))
    assert nominal == pytest.approx(truth.mean(axis=0), rel=1e-4, abs=0)
    assert drawn.std(axis=0) == pytest.approx(truth.std(axis=0, ddof=1), rel=0.1, abs=0)
    assert np.corrcoef(drawn.T) == pytest.approx(np.corrcoef(truth.T), abs=0.04)


def test_devices_share_one_of_two_mirrored_minima():
    s, cards = 2j * np.pi * F, ONE_PORT + "R1 a b 1\nC1 a b 1p\nR2 b 0 1\nC2 b 0 1p\n"
    exact = [from_z([[1 / (1 / (30 + k) + s * 1e-12) + 1 / (1 / 80 + s * 6e-12)]]) for k in range(6)]
    data = [{"file": noisy(exact[k % 6], 1e-4, k), "device": f"d{k % 6}"} for k in range(12)]
    bounds = {"R1": (1, 1e3), "R2": (1, 1e3), "C1": (1e-13, 1e-10), "C2": (1e-13, 1e-10)}
    lot = study(cards, bounds).fit(data, each=True, seed=1)
    assert [len(fit.files) for fit in lot.devices.values()] == [2] * 6
    assert max(lot.std["R1"], lot.std["R2"]) == pytest.approx(np.std(range(6), ddof=1), rel=0.02)
    assert any("largely the uncertainty of each fit" in warning for warning in lot.warnings)
    assert "Spread" in str(lot)
    assert len(study(cards, bounds, tolerances=lot.tolerances, correlations=lot.correlations).tolerances) == 4
