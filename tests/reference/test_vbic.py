"""VBIC against ngspice 39 where that is right, and against VACASK's VBIC 1.3 elsewhere.

ngspice keeps the thermal voltage of tnom at any ambient, leaves cbeo, cbco and self-heating out of AC, has no td,
misplaces the noise of rbp, leaves the heat of rs out, cannot heat a PNP,
and gets qco wrong in a heated transient.
"""

import json

import numpy as np
import pytest

import hbopt
from tests.helpers import cards, ngspice
from tests.helpers.device_benches import stage
from tests.helpers.measuring import gradient_errors, measure
from tests.helpers.paths import CASES
from tests.helpers.pdk import needs_pdk

VACASK = json.loads((CASES / "vbic" / "vbic.ref.json").read_text())
RANGES = """is=2e-17:1e-15 ibei=1e-19:1e-17 iben=1e-16:1e-14 ibci=1e-19:1e-16 ibcn=1e-16:1e-13 isp=1e-19:1e-15
    ibeip=1e-19:1e-16 ibenp=1e-15:1e-13 ibcip=1e-17:1e-14 ibcnp=1e-15:1e-13 nf=1:1.05 nr=1:1.05 nei=1:1.1
    nci=1:1.1 nen=1.6:2.2 ncn=1.5:2 nfp=1:1.1 ncip=1:1.1 ncnp=1.4:2 wbe=0.5:1 wsp=0.3:1 isrr=0.5:2 rcx=0.5:20
    rci=1:100 rbx=1:30 rbi=2:80 re=0.2:5 rbp=1:50 vef=15:200 ver=2:20 ikf=5e-3:0.3 ikr=1e-3:0.1 ikp=1e-4:1e-2
    nkf=0.4:0.7 qbm=0:1 vo=0.5:20 gamm=1e-14:1e-9 hrcf=0.5:1000 avc1=0.5:3 avc2=10:25 cje=1e-14:1e-12
    cjc=1e-14:3e-13 cjep=1e-14:3e-13 cjcp=1e-14:3e-13 ccso=1e-15:1e-13 pe=0.7:1 pc=0.4:0.8 ps=0.35:0.7 me=0.1:0.5
    mc=0.1:0.5 ms=0.1:0.5 aje=-0.5:0.2 ajc=-0.5:0.2 ajs=-0.5:0.2 vrt=1:9 art=0.05:0.2
    fc=0.5:0.95 tf=2e-13:2e-11 qtf=0:0.5 xtf=1:50
    vtf=2:20 itf=0.01:0.5 tr=1e-12:1e-10 xre=-0.5:1 xrb=0:1.5 xrc=0:2 xrbp=0:2 xvo=0:1.5 xis=2:4 xii=2:4 xin=2:4
    xikf=-1:1 xisr=-1:1 dear=-0.05:0.05 ea=1:1.2 eaie=1:1.2 eaic=1:1.2 eais=1:1.2 eane=1:1.2 eanc=1:1.2
    eans=1:1.2 eap=1:1.2 tnf=0:2e-4 tavc=-2e-3:2e-3"""


def amplifier(values, kind="npn", saturated=False, element="Q1 out a e 0 t dut"):
    sign = 1 if kind == "npn" else -1
    supply, bias, load = (2, 1.1, 400) if saturated else (5, 0.95, 300)
    lines = stage(element, sign * supply, sign * bias, 0.15, load, 15)
    return f"* stage\n{lines}\nRT t 0 1e12\n.model dut {kind}(level=4 {values})\n"


@ngspice.needs_ngspice
@pytest.mark.parametrize("seed", range(4))
def test_whole_cards_agree_with_ngspice(seed):
    card, kind, saturated = cards.draw_card(RANGES, seed), ("npn", "pnp")[seed % 2], seed % 4 > 1
    cards.assert_same_bias(amplifier(f"{card} rth=2k", "npn", saturated), ("a", "out", "t"))
    cards.assert_same_ac(amplifier(f"{card} rs=20 qco=1e-14", kind, saturated))


@ngspice.needs_ngspice
def test_an_ambient_temperature_is_ngspice_s_rise_of_the_thermal_node():
    card = cards.draw_card(RANGES, 20)
    expected = ngspice.operating_point(amplifier(f"{card} rth=1k") + "VT t 0 70")["v(out)"]
    assert measure(amplifier(card) + ".temp 97\n.op", "op.v(out)") == pytest.approx(expected, rel=1e-6)


@ngspice.needs_ngspice
def test_large_signals_with_self_heating():
    cards.assert_same_steady_state(amplifier(f"{VACASK['card']} qco=0 rth=3k cth=1p"), harmonics=16)


@pytest.mark.parametrize("case", VACASK["cases"], ids=lambda case: case["values"])
def test_small_signals_and_noise_agree_with_vacask(case):
    text = f"* stage\n{stage('Q1 out a e 0 dut', *case['stage'])}\n.temp {case['celsius']}\n"
    text += f".model dut npn(level=9 selft=1 {VACASK['card']} {case['values']})\n"
    text += f".op\n.ac {cards.SWEEP}\n.noise v(out) vin {cards.SWEEP}"
    bias, gain, noise = measure(text, "op.v(out)", "ac.v(out)", "noise.output")
    assert bias == pytest.approx(case["op"], rel=1e-5)
    np.testing.assert_allclose(gain, np.array(case["real"]) + 1j * np.array(case["imag"]), rtol=1e-4)
    np.testing.assert_allclose(noise, case["noise"], rtol=1e-4)


@pytest.mark.parametrize("kind", ["npn", "pnp"])
def test_the_heat_is_the_power_that_the_terminals_take(kind):
    text = amplifier(f"{VACASK['card']} rth=3k wbe=0.6", kind, saturated=True) + ".op"
    rise, taken = measure(
        text, "op.v(t)", "-op.power(vcc)-op.power(vin)-op.power(rin)-op.power(re)-op.power(rl)"
    )
    assert rise / 3e3 == pytest.approx(taken, rel=1e-6)


def test_area_and_m_are_transistors_in_parallel():
    def results(element):
        card = f"{VACASK['card']} rth=3k cth=1p selft=1 afn=1"
        text = amplifier(card, element=element) + f".noise v(out) vin {cards.SWEEP}"
        return measure(text, "noise.output")

    two = results("Q1 out a e 0 dut\nQ2 out a e 0 dut")
    for size in ("m=2", "area=2"):
        np.testing.assert_allclose(results(f"Q1 out a e 0 dut {size}"), two, rtol=1e-6)


def test_rth_without_a_thermal_node_is_pointed_out():
    with pytest.warns(hbopt.HboptWarning, match="rth has no effect.*selft=1"):
        cold = measure(amplifier("rth=3k", element="Q1 out a e dut") + ".op", "op.v(out)")
    assert cold == pytest.approx(measure(amplifier("rth=3k selft=0") + ".op", "op.v(out)"), rel=1e-9)


def test_gradients():
    text = amplifier(f"{VACASK['card']} rth=3k cth=1p td=20p") + ".hb 100Meg\n.ac lin 1 1G 1G"
    names = [f"dut.{name}" for name in ("is", "rth", "rci", "re", "pc", "tf", "td", "avc1")]
    errors = gradient_errors(text, names, "mag(hb.v(out)[2])", "hb.v(t)[0]", "db(ac.v(out))")
    assert max(errors.values()) < 1e-4, errors


@needs_pdk
def test_ihp_s_cascode_amplifier():
    reference = np.array(json.loads((CASES / "sige_pa" / "sige_pa.ref.json").read_text())["v"]) @ [1, 1j]
    out = hbopt.simulate(hbopt.Circuit.load(CASES / "sige_pa" / "sige_pa.cir"), harmonics=8).hb.v["out"]
    np.testing.assert_allclose(out[: len(reference)], reference, rtol=0, atol=3e-3 * abs(reference[1]))
