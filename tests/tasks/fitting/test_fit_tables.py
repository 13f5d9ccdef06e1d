"""Fits to tables and MDM files, and de-embedding, against closed forms and IHP's own de-embedded data."""

import json

import numpy as np
import pytest

import hbopt
from hbopt import cli
from hbopt.tasks.fitting.data import read_request
from hbopt.touchstone.deembedding import deembed
from hbopt.touchstone.mdm import read_mdm
from tests.helpers.fitting import F, from_z
from tests.helpers.paths import PUBLIC

THERMAL = 1.380649e-23 * 300.15 / 1.602176634e-19
DIODE = """a diode behind a bias tee
.param bias=0
V1 s 0 {bias} AC 1
D1 s 0 d
V2 t 0 {bias}
P1 p 0 port=1
Cblock p a 100u
Lfeed t a 1
D2 a 0 d
.model d D(is=1e-13 n=1.2 cjo=2p m=0.4 vj=0.8)
.ac list 1Meg
.options gmin=1e-18
"""
STUDY = """netlist = "d.cir"
[measures]
id = "-op.i(V1)"
y = "-ac.i(V1)"
cap = "imag(y) / (2 * pi * ac.f)"
[variables]
d.is = { min = 1e-16, max = 1e-10, scale = "log" }
d.n = { min = 0.9, max = 2 }
d.cjo = { min = "0.1p", max = "10p", scale = "log" }
d.mj = { min = 0.1, max = 0.8 }
[fit]
"""
TRUTH = {"d.is": 3e-14, "d.n": 1.35, "d.cjo": 0.7e-12, "d.mj": 0.45}


def current(v):
    return TRUTH["d.is"] * np.expm1(v / TRUTH["d.n"] / THERMAL)


def capacitance(v):
    return TRUTH["d.cjo"] * (1 - v / 0.8) ** -TRUTH["d.mj"]


def mdm(blocks):
    """The text of blocks, each its fixed inputs and its columns."""
    text = '! made up\nBEGIN_HEADER\n ICCAP_VALUES\n  TEMP "27"\nEND_HEADER\n'
    for fixed, columns in blocks:
        text += "\nBEGIN_DB\n" + "".join(f" ICCAP_VAR {name} {value}\n" for name, value in fixed.items())
        text += " #" + " ".join(columns) + "\n"
        text += (
            "".join(" ".join(map(repr, row)) + "\n" for row in np.array([*columns.values()]).T.tolist())
            + "END_DB\n"
        )
    return text


def one_port(z):
    s = (z - 50) / (z + 50)
    return {"freq": F, "R:S(1,1)": s.real, "I:S(1,1)": s.imag}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "d.cir").write_text(DIODE)
    rows = [f"{v};{1e3 * current(v)}".replace(".", ",") for v in np.linspace(0.3, 0.8, 11).tolist()]
    (tmp_path / "iv.csv").write_text("\n".join(["Vd (V);Id (mA)", *rows]))
    rows = [f"{v},{f},{capacitance(v)!r}" for v in (-4.0, -1.0, 0.0) for f in (2, 1)]
    (tmp_path / "cv.csv").write_text("\n".join(["bias,Frequency (MHz),cap", *rows]))
    pads, leads = 2j * np.pi * F * 40e-15, 1.5 + 2j * np.pi * F * 30e-12
    blocks = [
        ({"bias": v, "vsub": 0}, one_port(1 / (pads + 1 / (leads + 1 / (2j * np.pi * F * capacitance(v))))))
        for v in (-5.0, -4.0, -3.0, -2.0, -1.5, -1.0, -0.5, -0.2, -0.1)
    ]
    (tmp_path / "s.mdm").write_text(mdm(blocks))
    (tmp_path / "open.mdm").write_text(mdm([({}, one_port(1 / pads))]))
    (tmp_path / "short.mdm").write_text(mdm([({}, one_port(1 / (pads + 1 / leads)))]))
    return tmp_path


IV = '{ file = "iv.csv", columns = { vd = "bias" }, error = "relative" }'
S = '{ file = "s.mdm", open = "open.mdm", short = "short.mdm" }'


def load(folder, text):
    (folder / "s.toml").write_text(STUDY + text)
    return hbopt.Study.load(folder / "s.toml")


def test_currents_and_capacitances_give_a_diode(folder):
    fit = load(folder, f'data = [{IV}, "cv.csv"]').fit(seed=1, threads=1)
    assert fit.design == pytest.approx(TRUTH, rel=2e-4, abs=0)
    iv, cv = fit.curves
    np.testing.assert_allclose(iv.fitted["id"], current(iv.bias["bias"]), rtol=1e-5)
    assert cv.bias["f"].tolist() == [1e6, 2e6] * 3 and cv.errors["cap"] < 1e-5
    assert fit.error == pytest.approx(fit.cost, abs=1e-12)
    assert [figure.title for figure in fit.figures()[:2]] == ["id: iv", "cap: cv"]
    with pytest.raises(hbopt.InputError, match="only tables"):
        fit.save_touchstone(folder / "none.s1p")
    with pytest.raises(hbopt.InputError):
        fit.save(folder / "cv.csv")


def test_the_command_fits_currents_and_deembedded_s_parameters_and_checks_the_rest(folder, capsys):
    load(folder, f"data = [{IV}, {S}]\nhold_out = 3")
    assert cli.main(["fit", str(folder / "s.toml"), "--seed", "1", "--json", "--threads", "1"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["design"] == pytest.approx(TRUTH, rel=2e-4, abs=0)
    assert [file["name"] for file in result["files"]] == ["s-1", "s-3", "s-4", "s-6", "s-7", "s-9"]
    assert result["held_out"]["points"] == 4 + 3 * len(F) and result["held_out"]["cost"] < 1e-9


def test_a_wrong_model_shows_at_the_points_left_out(folder):
    lines = (folder / "cv.csv").read_text().splitlines()
    lines[3:5] = [f"-1.0,{f},{2 * capacitance(-1.0)}" for f in (1, 2)]
    (folder / "cv.csv").write_text("\n".join(lines))
    fit = load(folder, f'data = [{IV}, {{ file = "cv.csv", floor = 1e-15 }}]\nhold_out = 3').fit(
        seed=1, threads=1
    )
    assert fit.cost < 1e-9 and fit.held_out["cost"] == pytest.approx(2 * np.log(2) ** 2 / 6, rel=1e-3)


def test_a_power_sweep_gives_a_cubic(tmp_path):
    drives = np.linspace(0.1, 1, 6)
    rows = [f"{a},{2 * a - 0.75 * 0.3 * a**3}" for a in drives]
    (tmp_path / "sweep.csv").write_text("\n".join(["drive,out", *rows]))
    cards = "t\n.param drive=1 g=1 k=0.1\nV1 a 0 SIN(0 {drive} 1G)\n"
    cards += "B1 b 0 V={g*v(a) - k*v(a)*v(a)*v(a)}\nR1 b 0 1\n.hb 1G"
    variables = {"g": {"min": 0.1, "max": 10}, "k": {"min": -1, "max": 1}}
    subject = hbopt.Study(
        hbopt.Circuit.parse(cards), measures={"out": "mag(hb.v(b)[1])"}, variables=variables
    )
    assert subject.fit(tmp_path / "sweep.csv", seed=1).design == pytest.approx({"g": 2, "k": 0.3}, rel=1e-5)


def test_the_deviations_of_a_table_are_those_of_a_straight_line(tmp_path):
    amps = np.linspace(1, 2, 400)
    volts = 5 * amps + 0.01 * np.random.default_rng(1).normal(size=len(amps))
    (tmp_path / "r.csv").write_text(
        "\n".join(["I1,v", *(f"{i},{v}" for i, v in zip(amps, volts, strict=True))])
    )
    circuit = hbopt.Circuit.parse("t\nI1 0 a 1\nR1 a 0 1\n.op")
    fit = hbopt.Study(circuit, measures={"v": "op.v(a)"}, variables={"R1": {"min": 1, "max": 9}}).fit(
        tmp_path / "r.csv", seed=1
    )
    assert fit.design["R1"] == pytest.approx(amps @ volts / (amps @ amps), rel=1e-7)
    assert fit.std["R1"] == pytest.approx(0.01 / np.linalg.norm(amps), rel=0.12)


def test_a_column_that_means_nothing_is_named(folder):
    with pytest.warns(hbopt.HboptWarning, match=r"iv\.csv: not used.*: vd"):
        read_request(load(folder, 'data = "iv.csv"'), {})


@pytest.mark.parametrize(
    ("data", "edit", "message"),
    [
        ('{ file = "iv.csv", columns = { vd = "bais" } }', None, "s.toml:12: 'bais' is neither"),
        ('{ file = "iv.csv", columns = { vg = "bias" } }', None, "no column 'vg'; did you mean 'vd'"),
        ('{ file = "iv.csv", columns = { vd = "d.n" } }', None, "which is a variable"),
        (
            '{ file = "iv.csv", columns = { vd = "bias", id = "" } }',
            None,
            "no column is named after a measure",
        ),
        ('{ file = "iv.csv", columns = { vd = "bias", id = "y" } }', None, "'y' cannot be fitted.*real"),
        ('{ file = "cv.csv", range = { bias = [1, 2] } }', None, "no row"),
        ('{ file = "cv.csv", open = "open.mdm" }', None, "'open' does not apply to a table"),
        ('{ file = "cv.csv", error = "absolute", floor = 1 }', None, "a floor goes with"),
        ('"cv.csv"', ("cv.csv", "-4.0,1,", "-4.0,2,"), r"cv.csv:3: this frequency is in the table twice"),
        ('"cv.csv"', ("cv.csv", "-1.0,2,", ",2,"), r"cv.csv:4: 'bias' has no value"),
        ('{ file = "s.mdm", open = "s.mdm" }', None, r"s.mdm:\d+: the open must be one measurement"),
        ('{ file = "s.mdm", matrix = "s2" }', None, "no matrix 's2'"),
        (S, ("open.mdm", "200000000.0", "100000000.0"), "the open was not measured at 200"),
        (S, ("short.mdm", "END_DB", ""), "short.mdm:7: this block has no END_DB"),
        (S, ("short.mdm", "200000000.0", ""), "short.mdm:9: this row has 2 values for 3 columns"),
        (S, ("short.mdm", "200000000.0", "nan"), "short.mdm:9: 'nan' is not a finite"),
        (S, ("short.mdm", "I:S(1,1)", "phase"), r"lacks the column I:S\(1,1\)"),
    ],
)
def test_bad_data_are_refused_with_their_place(folder, data, edit, message):
    if edit:
        (folder / edit[0]).write_text((folder / edit[0]).read_text().replace(*edit[1:]))
    with pytest.raises(hbopt.InputError, match=message):
        load(folder, f"data = [{data}]").fit(seed=1, threads=1)


@pytest.mark.parametrize("seed", range(3))
def test_deembedding_returns_any_two_port(seed):
    random = np.random.default_rng(seed)
    device, leads, pads = (size * random.normal(size=(len(F), 2, 2, 2)) @ [1, 1j] for size in (80, 3, 1e-3))

    def data(z):
        return from_z(np.moveaxis(z, 0, -1), z0=[50.0, 25.0])

    inv = np.linalg.inv
    found = deembed(data(inv(pads + inv(leads + device))), data(inv(pads)), data(inv(pads + inv(leads))))
    np.testing.assert_allclose(found.s, data(device).s, rtol=1e-8)


@pytest.mark.skipif(not (PUBLIC / "ihp").is_dir(), reason="IHP's measurements are not beside the checkout")
def test_deembedding_agrees_with_ihps_own():
    open_, short = (
        read_mdm(PUBLIC / "ihp" / name)[0].network() for name in ("dummy_open_D54.mdm", "dummy_short_D64.mdm")
    )
    blocks = read_mdm(PUBLIC / "ihp/spar_vcb0.mdm")
    assert [len(blocks), blocks[12].fixed["vb"], blocks[12].fixed["temp"]] == [37, 0.8, 27]
    for block in blocks:
        theirs = block.network("S_deemb")
        np.testing.assert_allclose(deembed(block.network(), open_, short).s, theirs.s, rtol=1e-4, atol=2e-5)
