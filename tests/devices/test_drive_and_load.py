"""Parts with a quality, ports in dBm, tuners and waveforms, against closed forms."""

import numpy as np
import pytest

import hbopt
from hbopt.devices.physics import BOLTZMANN
from tests.helpers.measuring import gradient_errors, measure
from tests.helpers.paths import TESTS


@pytest.mark.parametrize("part", ["L1 a 0 10n", "C1 a 0 2p", "C1 a 0 2p m=3"])
def test_a_part_has_its_quality_at_fq(part):
    z = measure(f"*\nI1 0 a AC 1\n{part} q=40 fq=2G\n.ac lin 2 1G 2G", "ac.v(a)")
    assert abs(z[1].imag) / z[1].real == pytest.approx(40) and z[0].real == pytest.approx(z[1].real)


def test_a_port_makes_its_dbm_available():
    text = "*\nP1 a 0 port=1 z0=75 dbm=7 freq=1G phase=30\nR1 a 0 75\n.hb 1G"
    power, v = measure(text, "dbm(hb.power(R1)[1])", "hb.v(a)[1]")
    assert power == pytest.approx(7) and np.angle(v, deg=True) == pytest.approx(30 - 90)
    assert gradient_errors(text, ["p1.dbm"], "hb.power(R1)[1]")["p1.dbm"] < 1e-8
    again = hbopt.Circuit.parse(hbopt.Circuit.parse(text).to_spice(flat=True))
    assert measure(again, "hb.v(a)[1]") == pytest.approx(v)


TUNED = """*
V1 in 0 SIN(0.6 0.4 1G)
D1 in a d
YTUNER t a 0 f0=1G r1=20 x1=-35 mag2=1 deg2=0 mag3=0.5 deg3=90
.model d d
.hb 1G
"""


def test_a_tuner_has_an_impedance_for_each_harmonic():
    v, i = measure(TUNED, "hb.v(a)", "hb.i(t)")
    np.testing.assert_allclose(v[[0, 1, 3, 4]] / i[[0, 1, 3, 4]], [50, 20 - 35j, 30 + 40j, 50], rtol=1e-7)
    assert abs(i[2]) < 1e-12 * abs(v[2])
    assert max(gradient_errors(TUNED, ["t.r1", "t.x1", "t.deg3"], "hb.power(t)[1]").values()) < 1e-5


def test_a_tuner_has_the_noise_of_its_resistance():
    noise = measure(
        "*\nI1 0 a AC 1\nYTUNER t a 0 f0=1G r1=20 x1=9\n.noise v(a) i1 lin 2 1G 1.5G", "noise.output"
    )
    np.testing.assert_allclose(noise**2, 4 * BOLTZMANN * 300.15 * np.array([20, 50]))


def test_wave_is_the_waveform():
    text = "*\nV1 a b SIN(1 2 1G 0 0 20)\nV2 b 0 SIN(0 0.5 3G)\nR1 a 0 1\n.hb 1G"
    angle = 2 * np.pi * np.arange(25) / 25
    expected = 1 + 2 * np.sin(angle + np.radians(20)) + 0.5 * np.sin(3 * angle)
    wave, quarter = measure(text, "wave(hb.v(a), 25)", "at(wave(hb.v(b)), 0.25n)")
    np.testing.assert_allclose(wave, expected, atol=1e-12)
    assert quarter == pytest.approx(-0.5)
    assert gradient_errors(text, ["v1.va"], "max(wave(hb.v(a)))")["v1.va"] < 1e-7


def test_the_peak_at_a_class_e_drain():
    text = (TESTS / "faults" / "class_e" / "ce.cir").read_text() + "\n.options hbint numfreq=32"
    assert measure(text, "max(wave(hb.v(d)))") == pytest.approx(42.9, abs=0.2)


@pytest.mark.parametrize(
    ("cards", "expression", "cause"),
    [
        ("L1 a 0 1n q=30", "hb.v(a)", "needs q and its frequency fq"),
        ("C1 a 0 1p q=30 fq=1G rser=1", "hb.v(a)", "takes the place of rser"),
        ("P1 a 0 port=1 dbm=0", "hb.v(a)", "dbm needs its frequency"),
        ("YTUNER t a 0 f0=1G r1=5 mag1=0.2", "hb.v(a)", "not both"),
        ("YTUNER t a 0 f0=1.1G r1=5", "hb.v(a)", "not among the harmonics"),
        ("", "max(hb.v(a))", r"take wave\(\) first"),
        ("", "wave(mag(hb.v(a)))", "needs a whole spectrum"),
        ("", "wave(hb.v(a)[1:])", "needs a whole spectrum"),
    ],
)
def test_mistakes_are_named(cards, expression, cause):
    with pytest.raises(hbopt.InputError, match=cause):
        measure(f"*\nI1 0 a SIN(0 1m 1G)\nR1 a 0 50\n{cards}\n.hb 1G", expression)
