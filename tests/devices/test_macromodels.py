"""The shipped small-signal transistors against closed forms and the full device models."""

import numpy as np
import pytest

import hbopt

pytestmark = pytest.mark.filterwarnings("error::hbopt.HboptWarning")

HEAD = "title\n.include hbopt:smallsignal.lib\n"
PORTS = "P1 in 0 port=1 z0=50\nP2 out 0 port=2 z0=50\n.sp dec 2 1Meg 10G\n"
KT = 1.380649e-23 * 300.15


def admittances(cards):
    sp = hbopt.simulate(hbopt.Circuit.parse(HEAD + PORTS + cards)).sp
    return 2j * np.pi * sp.frequencies, (np.eye(2) - sp.s) @ np.linalg.inv(np.eye(2) + sp.s) / 50


def matrix(*entries):
    return np.stack(np.broadcast_arrays(*entries), axis=-1).reshape(-1, 2, 2)


def measured(cards, **measures):
    return hbopt.Study(hbopt.Circuit.parse(HEAD + cards), measures=measures).evaluate().measures


def test_hybrid_pi_equals_the_gummel_poon_model_in_gain_and_noise():
    rest = "RS in b 1k\nRL c vcc 2k\n.ac dec 2 1k 1G\n.noise v(c) V1 dec 2 1k 1G\n"
    wanted = {"gain": "ac.v(c)", "noise": "noise.output"}
    model = ".model N npn(is=1e-15 bf=120 rb=80 re=2 rc=10 tf=0.4n cjc=2p mjc=0)"
    full = measured(f"V1 in 0 0.72 AC 1\nVCC vcc 0 9\nQ1 c b 0 N\n{rest}{model}", ic="op.i(Q1)", **wanted)
    gm = full["ic"] * 1.602176634e-19 / KT
    card = f"X1 c b 0 bjt_pi gm={gm} beta=120 rb=80 re=2 rc=10 ro=1e12 cpi={0.4e-9 * gm} cmu=2p"
    small = measured(f"V1 in 0 AC 1\nVCC vcc 0 0\n{card}\n{rest}", **wanted)
    for name in wanted:
        np.testing.assert_allclose(small[name], full[name], rtol=1e-5)


def test_data_sheet_values():
    s, y = admittances("X1 out in 0 bjt_bias ic=2m beta=200 va=50 ft=500Meg cmu=1p")
    gm = 2e-3 * 1.602176634e-19 / KT
    expected = matrix(gm / 200 + s * gm / (2 * np.pi * 500e6), -s * 1e-12, gm - s * 1e-12, 4e-5 + s * 1e-12)
    np.testing.assert_allclose(y, expected, rtol=1e-8)


def test_h_parameters():
    _, y = admittances("X1 out in 0 bjt_h hie=2k hre=2e-4 hfe=150 hoe=30u")
    np.testing.assert_allclose(y[0], np.array([[1, -2e-4], [150, 2e3 * 30e-6 - 150 * 2e-4]]) / 2e3, rtol=1e-8)


def test_fet_and_its_channel_noise():
    s, y = admittances("X1 out in 0 fet_pi gm=8m rds=20k cgs=4p cgd=1p cds=2p")
    np.testing.assert_allclose(
        y, matrix(s * 5e-12, -s * 1e-12, 8e-3 - s * 1e-12, 5e-5 + s * 3e-12), rtol=1e-8
    )
    noise = measured("V1 g 0 AC 1\nX1 d g 0 fet_pi gm=8m\n.noise v(d) V1 lin 1 1k 1k", n="noise.input")["n"]
    assert noise == pytest.approx(np.sqrt(4 * KT * (2 / 3) / 8e-3), rel=1e-6, abs=0)


def test_body_effect_of_a_source_follower():
    cards = "V1 g 0 AC 1\nX1 0 g out 0 fet_mos gm=2m gmb=0.4m rds=50k cgs=1p csb=2p"
    h = hbopt.transfer_function(hbopt.Circuit.parse(HEAD + cards), "out")
    assert h.zeros == pytest.approx([-2e9]) and h.poles == pytest.approx([-2.42e-3 / 3e-12])


def test_microwave_fet():
    values = "gm=60m tau=2p rds=200 cgs=0.4p ri=3 cgd=30f cds=0.1p rg=1 rd=2 rs=1.5 lg=0.1n ld=0.2n ls=20p"
    s, y = admittances(f"X1 out in 0 fet_rf {values}")
    lag, feedback, common = 1 + s * 1.2e-12, s * 30e-15, 1.5 + s * 20e-12
    forward = 0.06 * np.exp(-s * 2e-12) / lag - feedback
    inner = matrix(s * 0.4e-12 / lag + feedback, -feedback, forward, 1 / 200 + s * 0.1e-12 + feedback)
    outer = matrix(1 + s * 0.1e-9 + common, common, common, 2 + s * 0.2e-9 + common)
    np.testing.assert_allclose(y, np.linalg.inv(np.linalg.inv(inner) + outer), rtol=1e-7)


@pytest.mark.parametrize("name", ["bjt_pi", "bjt_bias", "bjt_h", "fet_pi", "fet_rf"])
def test_defaults_make_an_inverting_amplifier(name):
    circuit = hbopt.Circuit.parse(f"{HEAD}V1 in 0 AC 1\nRS in g 50\nRL out 0 1k\nX1 out g 0 {name}")
    assert hbopt.transfer_function(circuit, "out")(0).real < -4


def test_a_macromodel_parameter_can_be_tuned_and_saved(tmp_path):
    circuit = hbopt.Circuit.parse(
        f"{HEAD}V1 in 0 AC 1\nRL out 0 1k\nX1 out in 0 fet_pi rds=9k\n.ac lin 1 1 1"
    )
    study = hbopt.Study(
        circuit,
        measures={"gain": "mag(ac.v(out))"},
        specs={"gain": {"target": 18}},
        variables={"X1.gm": {"min": "1m", "max": "100m", "scale": "log"}},
    )
    study.optimize("newton").save(tmp_path / "tuned.cir")
    assert hbopt.Circuit.load(tmp_path / "tuned.cir").value("x1.gm") == pytest.approx(0.02)
