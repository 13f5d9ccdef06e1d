"""Switches, and behavioural sources that read the time."""

import numpy as np
import pytest

import hbopt
from hbopt.errors import InputError
from tests.helpers import cards, ngspice
from tests.helpers.measuring import gradient_errors, measure

CHOPPER = """* chopper
VIN in 0 DC 1 AC 1 SIN(1 0.5 100Meg 0 0 40)
RIN in a 50
VC c 0 DC {bias} SIN({bias} {amplitude} 100Meg)
VS c c2 0
RC c2 0 1k
{switch}
RL out 0 200
CL out 0 10p
"""


@ngspice.needs_ngspice
@pytest.mark.parametrize("bias", [0.2, 0.45, 0.55, 0.8])
@pytest.mark.parametrize(
    "switch",
    [
        "S1 a out c 0 x\n.model x sw(vt=0.5 ron=10 roff=1e4)",
        "S1 a out c 0 x on\n.model x sw(vt=0.5 vh=0.1 ron=10 roff=1e4)",
        "W1 a out vs x off\n.model x csw(it=0.5m ih=0.1m ron=10 roff=1e4)",
    ],
    ids=["plain", "on", "off"],
)
def test_abrupt_switches_at_rest(switch, bias):
    text = CHOPPER.format(switch=switch, bias=bias, amplitude=0)
    cards.assert_same_bias(text)


@pytest.mark.parametrize(("bias", "ohms"), [(0.2, 1e4), (0.8, 10)])
def test_small_signals_see_a_resistor(bias, ohms):
    tail = ".ac lin 1 1G 1G\n.noise v(out) vin lin 1 1G 1G"
    switch, resistor = (
        measure(CHOPPER.format(switch=s, bias=bias, amplitude=0) + tail, "ac.v(out)", "noise.output")
        for s in ("S1 a out c 0 x\n.model x sw(vt=0.5 vh=0.1 ron=10 roff=1e4)", f"R1 a out {ohms}")
    )
    np.testing.assert_allclose(switch, resistor, rtol=1e-9)


@ngspice.needs_ngspice
@pytest.mark.parametrize(("bias", "amplitude", "band"), [(0.4, 1, 0), (0.4, 1, 0.4), (0.8, 0.5, 0.4)])
def test_abrupt_switches_under_drive(bias, amplitude, band):
    """The last never leaves its band downwards, so it stays closed. An edge falls on the nearest of 256 samples."""
    switch = f"S1 a out c 0 x\n.model x sw(vt=0.5 vh={band} ron=100 roff=1e4)"
    text = CHOPPER.format(switch=switch, bias=bias, amplitude=amplitude)
    theirs = ngspice.run(text, "tran 2p 100n 90n 2p", options="reltol=1e-6")
    wave = np.interp(np.arange(1000) * 1e-11 + 90e-9, theirs["time"], theirs["v(out)"])
    ours = measure(f"{text}.hb 100Meg\n.options hbint numfreq=64", "hb.v(out)")
    np.testing.assert_allclose(ours[:4], np.fft.rfft(wave)[:4] / 1000 * [1, 2, 2, 2], atol=5e-3)


@ngspice.needs_ngspice
@pytest.mark.parametrize(
    "switch",
    [
        "S1 a out c 0 x\n.model x vswitch(von=0.9 voff=0.1 ron=20 roff=1e4)",
        "S1 a out c 0 x\n.model x sw(vt=0.5 vh=-0.4 ron=20 roff=1e4)",
        "W1 a out vs x\n.model x iswitch(ion=0.1m ioff=0.9m ron=1e4 roff=20)",
    ],
    ids=["pspice", "ltspice", "inverted"],
)
def test_gradual_switches_follow_pspice_s_formula(switch):
    x = "(min(max(v(c),0.1),0.9)-0.5)/0.8"
    formula = f"B1 a out I=v(a,out)/exp(ln(sqrt(20*1e4))+ln(20/1e4)*(1.5*{x}-2*{x}*{x}*{x}))"
    texts = [CHOPPER.format(switch=s, bias=0.4, amplitude=0.6) for s in (switch, formula)]
    expected = ngspice.steady_state(texts[1], 100e6, ["out"], periods=8, points=1000)["out"]
    ours = measure(f"{texts[0]}.hb 100Meg\n.options hbint numfreq=32", "hb.v(out)")
    np.testing.assert_allclose(ours[:6], expected[:6], atol=1e-3 * abs(expected[1]))


def test_a_gradual_switch_has_gradients():
    switch = "S1 a out c 0 x\n.model x vswitch(von=0.9 voff=0.1 ron=20 roff=1e4)"
    text = CHOPPER.format(switch=switch, bias=0.4, amplitude=0.6) + ".hb 100Meg"
    assert max(gradient_errors(text, ["x.von", "x.ron"], "mag(hb.v(out)[1])").values()) < 1e-5


@ngspice.needs_ngspice
@pytest.mark.parametrize(
    ("expression", "harmonics", "tolerance"),
    [
        ("v(a)*cos(2*pi*2e8*time+0.3) + 0.2*sin(1-2*pi*1e8*time)", 8, 1e-4),
        ("sin(2*pi*1e8*time + v(a)*sin(2*pi*2e8*time)) * min(time/5n, 1) * u(time-1n)", 12, 1e-4),
        ("abs(2*(time*1e8 - floor(time*1e8)) - 1)", 32, 1e-3),
    ],
)
def test_time_agrees_with_a_transient(expression, harmonics, tolerance):
    text = CHOPPER.format(switch=f"B1 b 0 V={expression}\nRB b out 100", bias=0, amplitude=0)
    cards.assert_same_bias(text)
    cards.assert_same_steady_state(text, tolerance, harmonics)
    again = hbopt.Circuit.parse(text).to_spice(flat=True)
    assert "time()" not in again and hbopt.Circuit.parse(again).to_spice(flat=True) == again


def test_time_with_two_tones_and_a_tone_that_varies():
    text = """* mixer
.param f=1G
B1 out 0 V=sin(2*pi*f*time) * sin(2*pi*1.3e8*time) + 0*((time-1n) % 1n)
R1 out a 50
C1 a 0 3p
.hb {f} 130Meg
.options hbint numfreq=2,2"""
    assert measure(text, "hb.v(out)[1,1]", "hb.v(out)[1,-1]") == pytest.approx([-0.5, 0.5])
    assert gradient_errors(text, ["f"], "mag(hb.v(a)[1,1])")["f"] < 1e-6


def test_a_remainder_is_a_sawtooth():
    lines = measure("* saw\nB1 a 0 V=(time % 1n)/1n\nR1 a 0 1\n.hb 1G\n.options hbint numfreq=64", "hb.v(a)")
    np.testing.assert_allclose(lines[:3], [0.5, 1j / np.pi, 0.5j / np.pi], atol=5e-3)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [("time", "does not repeat"), ("sin(time*v(a))", "does not repeat"), ("sin(7e9*time)", "not among the")],
)
def test_a_source_that_does_not_repeat_is_refused(expression, cause):
    with pytest.raises(InputError, match=f"b1: .*{cause}"):
        measure(f"* ramp\nV1 a 0 1\nB1 b 0 V={expression}\nR1 b 0 1\n.hb 1G", "hb.v(b)")
