"""Devices that ngspice lacks, against closed forms; and every device's gradients and checks."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbopt import Circuit, InputError
from hbopt.devices.physics import BOLTZMANN, CHARGE
from tests.helpers import ngspice
from tests.helpers.device_benches import BENCHES, DRIVE, stage
from tests.helpers.measuring import gradient_errors, measure

KT = BOLTZMANN * 300.15
CURTICE = "curtice(vto=-1.5 beta=30m alpha=2.5 lambda=0.05 {})"
CUBIC = "curtice(a0=60m a1=70m a2=15m a3=-3m gamma=2 beta=0.02 vout0=3 {})"
MATERKA = "materka(idss=60m vp0=-1.8 gamma=-0.1 e=1.6 ke=0.1 sl=0.15 kg=-0.2 ss=1m {})"
ANGELOV = """angelov(ipk0=50m vpks=-0.4 dvpks=0.2 p1=1.6 p2=0.1 p3=0.3 alphar=0.4 alphas=1.5 lambda=0.03
+ b1=0.2 b2=2 {})"""


def curtice(vg, vd):
    vg, sign = (vg, 1) if vd > 0 else (vg - vd, -1)
    return sign * 0.03 * max(vg + 1.5, 0) ** 2 * (1 + 0.05 * abs(vd)) * np.tanh(2.5 * abs(vd))


def cubic(vg, vd):
    if vd < 0:
        return -cubic(vg - vd, -vd)
    v = max(vg * (1 + 0.02 * (3 - vd)), np.roots([-9, 30, 70]).min())
    return max(np.polyval([-3e-3, 15e-3, 70e-3, 60e-3], v), 0) * np.tanh(2 * vd)


def materka(vg, vd):
    opening = max(1 - vg / (-1.8 - 0.1 * vd), 0)
    return (0.06 + 1e-3 * vd) * opening ** (1.6 + 0.1 * vg) * np.tanh(0.15 * vd / (0.06 * (1 + 0.2 * vg)))


def opening(v, vd):
    x = v - (-0.6 + 0.2 * np.tanh(1.5 * vd))
    return 1 + np.tanh(1.6 * (1 + 0.2 / np.cosh(2 * vd) ** 2) * x + 0.1 * x**2 + 0.3 * x**3)


def angelov(vg, vd):
    return 0.05 * opening(vg, vd) * np.tanh((0.4 + 1.5 * opening(vg, vd)) * vd) * (1 + 0.03 * vd)


def symmetric_angelov(vg, vd):
    def half(f, v):
        return f * (1 + np.tanh((0.4 + 1.5 * f) * v)) * (1 + 0.03 * v)

    return 0.025 * (half(opening(vg, vd), vd) - half(opening(vg - vd, vd), -vd))


CHANNELS = {
    "curtice": (CURTICE.format("is=0 {}"), curtice),
    "cubic": (CUBIC.format("is=0 {}"), cubic),
    "materka": (MATERKA, materka),
    "angelov": (ANGELOV.format("ij=0 {}"), angelov),
    "symmetric_angelov": (ANGELOV.format("ij=0 idsmod=1 {}"), symmetric_angelov),
}


def biased(model, vg, vd, cards=".op", letter="Z"):
    sources = f"*\nVG g 0 {vg} AC 1\nVD d 0 {vd}\nH1 out 0 VD 1\nRO out 0 1"
    return f"{sources}\n{letter}1 d g 0 fet\n.model fet {model}\n{cards}"


@pytest.mark.parametrize("name", CHANNELS)
@settings(max_examples=12)
@given(vg=st.floats(-5, 0.4), vd=st.floats(-1, 8))
def test_drain_current(name, vg, vd):
    model, law = CHANNELS[name]
    assert -measure(biased(model.format(""), vg, vd), "op.i(vd)") == pytest.approx(law(vg, vd), abs=1e-10)


@pytest.mark.parametrize("name", CHANNELS)
def test_delayed_transconductance_and_its_noise(name):
    model, law = CHANNELS[name]
    cards = ".ac lin 1 10G 10G\n.noise v(out) vg lin 1 10G 10G"
    gain, noise = measure(biased(model.format("tau=4p"), -0.5, 3, cards), "ac.v(out)", "noise.output")
    gm = (law(-0.5 + 1e-5, 3) - law(-0.5 - 1e-5, 3)) / 2e-5
    assert gain[0] == pytest.approx(-gm * np.exp(-2j * np.pi * 0.04), rel=1e-6)
    assert noise[0] ** 2 / (4 * KT * gm) == pytest.approx(1 if "angelov" in name else 2 / 3, rel=1e-6)


@pytest.mark.parametrize("name", CHANNELS)
def test_steady_state_is_the_spectrum_of_the_delayed_current(name):
    model, law = CHANNELS[name]
    text = biased(model.format("tau=20p"), "SIN(-0.5 0.6 1G)", 3, ".hb 1G\n.options hbint numfreq=12")
    wave = [law(-0.5 + 0.6 * np.sin(2 * np.pi * (k / 64 - 0.02)), 3) for k in range(64)]
    expected = np.fft.rfft(wave)[:5] / [64, 32, 32, 32, 32]
    np.testing.assert_allclose(-measure(text, "hb.i(vd)")[:5], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (CURTICE.format("vtotc=-2m betatce=-0.3"), curtice(-0.4, 3) * 1.01**-15),
        (MATERKA.format("vp0tc=0 idsstc=-2m"), materka(-0.5, 3) * 0.9),
        (ANGELOV.format("ij=0 tcipk0=-2m tcvpk=1m"), angelov(-0.55, 3) * 0.9),
    ],
)
def test_fifty_degrees_warmer(model, expected):
    assert -measure(biased(model, -0.5, 3, ".op\n.temp 77"), "op.i(vd)") == pytest.approx(expected, rel=1e-7)


def test_angelov_heats_itself():
    text = biased(ANGELOV.format("ij=0 tcipk0=-2m selft=1 rth=300 cth=1u"), -0.3, 5)
    cold = angelov(-0.3, 5)
    assert -measure(text, "op.i(vd)") == pytest.approx(cold / (1 + 2e-3 * 300 * 5 * cold), rel=1e-8)


STEP = (
    "ij=0 cgspi=0.1p cgs0=0.4p p10=0.5 p11=1.4 p20=0.1 p21=0.3 cgdpi=30f cgd0=60f p30=0.2 p40=0.3 capmod={}"
)
CGS = 0.1 + 0.4 * (1 + np.tanh(0.5 - 0.7)) * (1 + np.tanh(1.0))
CGD = 0.03 + 0.06 * (1 + np.tanh(0.2 - 0.6)) * (1 + np.tanh(0.3 - 3.5))
V_TIMES_SLOPES = -0.5 * 0.4 * 1.4 * (1 + np.tanh(1.0)) / np.cosh(0.5 - 0.7) ** 2
V_TIMES_SLOPES -= 3.5 * 0.06 * (1 + np.tanh(0.2 - 0.6)) / np.cosh(0.3 - 3.5) ** 2


@pytest.mark.parametrize(
    ("model", "picofarads"),
    [
        (
            CURTICE.format("cgs=0.5p cgd=0.1p pb=0.8"),
            0.5 / np.sqrt(1 + 0.5 / 0.8) + 0.1 / np.sqrt(1 + 3.5 / 0.8),
        ),
        (MATERKA.format("c10=0.5p k1=1.2 c1s=20f cf0=0.1p kf=0.9"), 0.5 / 1.6**0.5 + 0.02 + 0.1 / 4.15**0.5),
        (ANGELOV.format(STEP.format(0)), 0.13),
        (ANGELOV.format(STEP.format(1)), CGS + CGD + V_TIMES_SLOPES),
        (ANGELOV.format(STEP.format(2)), CGS + CGD),
    ],
)
def test_gate_capacitance_in_both_analyses(model, picofarads):
    text = biased(model, "DC -0.5 SIN(-0.5 0.1m 1G)", 3, ".ac lin 1 1G 1G\n.hb 1G\n.options hbint numfreq=3")
    small, large = measure(text, "ac.i(vg)[0]", "hb.i(vg)[1] / hb.v(g)[1]")
    assert [-small.imag, -large.imag] == pytest.approx([2e-3 * np.pi * picofarads] * 2, rel=1e-6)


def test_angelovs_gate_noise_is_correlated_with_the_drains():
    model = ANGELOV.format("ij=0 cgspi=0.5p noisep=1.1 noiser=0.4 noisec=0.8")
    text = biased(model, -0.4, 3, ".noise v(out) vg lin 1 8G 8G").replace("VG g", "LG s g 0.5n\nVG s")
    gm, w = (angelov(-0.4 + 1e-5, 3) - angelov(-0.4 - 1e-5, 3)) / 2e-5, 16e9 * np.pi
    through = -gm / (1j * w * 0.5e-12 + 1 / (1j * w * 0.5e-9))
    drain, gate = 1.1 * gm, 0.4 * (w * 0.5e-12) ** 2 / gm
    expected = drain + abs(through) ** 2 * gate + 2 * (through * 0.8j * np.sqrt(drain * gate)).real
    assert measure(text, "noise.output")[0] ** 2 / (4 * KT) == pytest.approx(expected, rel=1e-3)


def test_gate_leakage_of_a_vendors_jfet():
    model = "njf(vto=-3 beta=1.3m is=30f isr=300f n=1 nr=2 alpha=300u vk=240 m=0.36 pb=1)"
    recombination = 300e-15 * sum(((1 - v) ** 2 + 0.005) ** 0.18 for v in (-1, -21))
    expected = 1.3e-3 * 4 * 300e-6 * 18 * np.exp(-240 / 18) + 60e-15 + recombination + 22e-12
    assert measure(biased(model, -1, 20, letter="J"), "op.i(vg)") == pytest.approx(expected, rel=1e-4, abs=0)


def test_a_zeners_soft_knee():
    text = "*\nV1 k 0 4\nD1 0 k dz\n.model dz d(bv=4.7 ibv=20m ibvl=2m nbvl=15)\n.op"
    vt = 15 * KT / CHARGE
    assert -measure(text, "op.i(v1)") == pytest.approx(2e-3 * (np.exp(-0.7 / vt) - np.exp(-4.7 / vt)))


@ngspice.needs_ngspice
@pytest.mark.parametrize("volts", [-9, -2, 0.2, 0.5, 0.9])
def test_a_diodes_minor_currents_against_ngspice(volts):
    isr = 2e-9 * (volts > 0)  # ngspice drops it under reverse bias
    text = f"""*\nV1 a 0 {volts}\nD1 a 0 dm area=2 pj=3\n.temp 60
.model dm d(is=1p rs=1 isr={isr} nr=2.1 jsw=0.1p ns=1.3 jtun=1p ikf=20m m=0.4 vj=0.8)\n"""
    expected = ngspice.operating_point(text)["i(v1)"]
    assert measure(text + ".op", "op.i(v1)") == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_resistor_at_absolute_zero_is_noiseless():
    text = "*\nI1 0 a AC 1\nR1 a 0 cold 1k\nR2 a 0 1k\n.model cold res(t_abs=-273.15)\n"
    assert measure(text + ".noise v(a) i1 lin 1 1k 1k", "noise.output")[0] ** 2 / KT == pytest.approx(1000)


def test_a_zener_passes_ibv_at_bv():
    text = "*\nI1 0 k 5m\nD1 0 k dz\n.model dz d(bv=5.1 ibv=5m)\n.op"
    assert measure(text, "op.v(k)") == pytest.approx(5.1, abs=1e-6)


@pytest.mark.parametrize("values", ["", "a0=1e4", "gb=1meg", "a0=1e4 gb=1meg"])
def test_op_amp(values):
    text = f"*\nV1 in 0 AC 1\nR1 in n 1k\nR2 n out 9k\nYOPAMP u out 0 n {values}\n.ac lin 1 50k 50k"
    inverse_gain = 1e-4 * ("a0" in values) + 0.05j * ("gb" in values)
    assert measure(text, "ac.v(out)")[0] == pytest.approx(-9 / (1 + 10 * inverse_gain))


@pytest.mark.parametrize("card", ["E1 out 0 a 0 2", "G1 0 out a 0 2", "F1 0 out VS 2", "H1 out 0 VS 2"])
def test_controlled_sources_have_a_delay_and_a_pole(card):
    text = f"*\nV1 a 0 AC 1 SIN(0 1 1G)\nR1 a b 1\nVS b 0 0\n{card} td=0.1n fc=2G\nRL out 0 1\n"
    text += ".ac lin 1 1G 1G\n.hb 1G"
    expected = 2 * np.exp(-0.2j * np.pi) / (1 + 0.5j)
    assert measure(text, "ac.v(out)[0]", "hb.v(out)[1]") == pytest.approx([expected, -1j * expected])


@pytest.mark.parametrize(
    ("wave", "times", "values"),
    [
        ("PULSE(-1 2 1n 1n 2n 3n 10n)", [1, 2, 5, 7], [-1, 2, 2, -1]),
        ("PWL(0 0 2n 1 3n -2 10n 0) r=0 td=1n", [1, 3, 4], [0, 1, -2]),
    ],
)
def test_periodic_waveforms(wave, times, values):
    spectrum = measure(f"*\nV1 a 0 {wave}\nR1 a 0 1\n.hb 100meg\n.options hbint numfreq=7", "hb.v(a)")
    expected = np.fft.rfft(np.interp(np.arange(10000) / 1000, times, values, period=10))[:8] / 5000
    np.testing.assert_allclose(spectrum, expected * [0.5, *[1] * 7], atol=1e-6)


def test_a_steep_behavioural_source_converges_both_ways():
    text = "*\nV1 s 0 {}\nR1 s a 10\nB1 a 0 I=1e-14*exp(v(a)/0.025) - 1m*exp(-(v(a)+6)/0.03)\n.op"
    for supply in (200, -200):
        v = measure(text.format(supply), "op.v(a)")
        assert 1e-14 * np.exp(v / 0.025) - 1e-3 * np.exp(-(v + 6) / 0.03) == pytest.approx((supply - v) / 10)


@pytest.mark.parametrize("name", ["diode_full", "npn_crowding"])
def test_area_scales_as_devices_in_parallel(name):
    text = f"{BENCHES[name]}.hb {DRIVE}\n".replace("out dut \n", "out dut m=2\n")
    np.testing.assert_allclose(
        measure(text.replace("dut m=2", "dut area=2"), "hb.v(out)"), measure(text, "hb.v(out)"), atol=1e-8
    )


def test_a_diodes_current_doubles_as_its_band_gap_says():
    text = "*\nV1 a 0 0.5\nD1 a 0 dm dtemp=40\n.model dm d(is=1p n=1.2 eg=0.69 xti=2)\n.op"
    vt = 1.2 * BOLTZMANN * 340.15 / CHARGE
    isat = 1e-12 * (340.15 / 300.15) ** (2 / 1.2) * np.exp(40 / 300.15 * 0.69 / vt)
    assert -measure(text, "op.i(v1)") == pytest.approx(isat * np.expm1(0.5 / vt), rel=1e-6)


FULL = {
    "curtice": CURTICE.format(
        "tau=50p cgs=1p cgd=0.2p cds=0.3p rd=2 rs=1 rg=3 pb=0.8 vtotc=-1m betatce=-0.2"
    ),
    "cubic": CUBIC.format("cgs=1p cgd=0.2p"),
    "materka": MATERKA.format("tau=50p c10=1p k1=1.1 cf0=0.2p r10=5 kr=0.4 ig0=1n ib0=1u alphab=1 vbc=6"),
    "angelov": ANGELOV.format(
        STEP.format(2).replace("ij=0", "ij=1u") + " p111=0.02 ri=2 rgd=3 rs=1 ls=50p tau=50p crf=10p rc=2k "
        "rcmin=500 selft=1 rth=50 cth=1n tcipk0=-2m tcp1=-1m tccgs0=1m lsb0=0.1 vtr=8 fnc=1meg"
    ),
}
STAGES = {
    name: f"*\n{stage('Z1 out a e dut', 5, -0.6, 0.5, 50, 2)}\n.model dut {card}\n"
    for name, card in FULL.items()
}
STAGES |= {name: BENCHES[name] for name in ("diode_full", "zener", "npn_crowding", "pjf", "nmf", "nmos")}


@pytest.mark.parametrize("name", STAGES)
def test_gradients_with_respect_to_every_value_on_the_card(name):
    text = f"{STAGES[name]}.temp 50\n.op\n.ac lin 1 1G 1G\n.noise v(out) vin lin 2 1k 1G\n.hb {DRIVE}\n"
    values = Circuit.parse(text).models["dut"].params
    names = ["temp", *[f"dut.{key}" for key in values if not re.fullmatch("level|.*mod|selft", key)]]
    measures = ["op.v(out)", "mag(ac.v(out))", "noise.output", "mag(hb.v(out)[1])"]
    errors = gradient_errors(text, names, *measures)
    assert max(errors.values()) < 1e-4, {key: error for key, error in errors.items() if not error < 1e-4}


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("D1 a 0 x\n.model x d(n=0)", "n must be above 0"),
        ("Q1 a a 0 x\n.model x npn(rco=10 vo=0)", "vo must be above 0"),
        ("M1 a a 0 0 x l=1u\n.model x nmos(ld=0.6u)", "l - 2 ld"),
        ("M1 a a 0 0 x\n.model x nmos(tox=20n nsub=1e9)", "nsub"),
        ("Z1 a a 0 x\n.model x nmf(cgs=1p pb=0.4)", "vmax"),
        ("Z1 a a 0 x\n.model x curtice(a0=1m vto=-1)", "vto belongs"),
        ("Z1 a a 0 x\n.model x angelov(idsmod=3)", "idsmod must be 0 or 1"),
        ("Z1 a a 0 x\n.model x materka(vp0=1)", "vp0 must be below 0"),
        ("D1 a 0 x temp=170\n.model x d(cjo=1p vj=0.3)", "potential falls"),
        ("R2 a 0 1 temp=-300", "-273.15"),
    ],
)
def test_bad_values_are_refused_by_name(cards, words):
    with pytest.raises(InputError, match=rf":\d: .*{words}"):
        measure(f"*\nV1 s 0 1\nR1 s a 1k\n{cards}\n.op", "op.v(a)")
