"""MOS levels 2 and 3, VDMOS and quasi-saturation against ngspice 39, on seeded cards over vendors' ranges.

Some of ngspice's small-signal conductances are not the slopes of its own currents. There the gain at low frequency
is compared with differences of its operating points, and the capacitances by the steady state.
"""

import re

import numpy as np
import pytest

import hbopt
from tests.helpers import cards, ngspice
from tests.helpers.device_benches import BIPOLAR, MOS_SIZE, stage
from tests.helpers.measuring import gradient_errors, measure

pytestmark = ngspice.needs_ngspice

MOS = """tox=1e-8:1e-7 nsub=2e15:1e17 vto=0.4:1 uo=200:700 gamma=0.2:1 phi=0.55:0.8 kp=1e-5:1.5e-4 ld=1e-8:2e-7
    xj=1e-7:1e-6 delta=0.1:3 nfs=1e10:2e12 vmax=3e4:2e5 rd=1:20 rs=1:20 cgso=1e-10:5e-10 cgdo=1e-10:5e-10
    cgbo=1e-10:5e-10 cj=1e-4:6e-4 cjsw=1e-10:5e-10 mj=0.3:0.6 mjsw=0.2:0.5 pb=0.7:0.95 js=1e-6:1e-4
    kf=1e-29:1e-27 af=0.9:1.3 tnom=20:30"""
LEVELS = {
    2: f"{MOS} uexp=0.05:0.3 ucrit=5e3:1e5 neff=1:10 lambda=-0.02:0.05",
    3: f"{MOS} theta=0.01:0.2 eta=0.01:0.3 kappa=0.05:2 xl=-1e-7:1e-7 xw=-1e-7:1e-7 wd=0:3e-7 delvto=-0.1:0.1",
}
VDMOS = """vto=1.5:2.3 kp=0.02:0.2 lambda=1e-3:0.05 theta=0.01:0.1 mtriode=0.5:2.5 ksubthres=0.05:0.3
    subshift=-0.1:0.1 rd=0.05:5 rs=0.01:2 cgs=1e-12:1e-11 cgdmax=1e-12:5e-12 cgdmin=1e-13:5e-13 a=0.2:1.5
    cjo=5e-13:5e-12 vj=0.6:1 m=0.3:0.6 fc=0.4:0.6 is=1e-13:1e-9 n=1:1.4 tt=1e-11:2e-10 bv=20:100 ibv=1e-5:1e-3
    nbv=1:4 eg=1:1.2 xti=2:4 tcvth=0:5e-3 mu=-2:-1 texp0=1:2.5 texp1=0:1 trd1=0:8e-3 trs1=0:4e-3 trs2=0:1e-5
    tksubthres1=0:4e-3 kf=1e-26:1e-24 af=0.9:1.2"""
EPILAYER = "rco=20:300 vo=1:30 gamma=1e-12:1e-8 qco=1e-15:1e-13 vg=1.1:1.25 cn=2:2.6 d=0.4:1"


def mirrored(card, sign):
    return card.replace("vto=", "vto=-", 1) if sign < 0 else card


def assert_same_slope(text):
    """The small-signal gain at DC is the slope of ngspice's operating point."""
    bias = float(text.partition("VIN in 0 DC ")[2].split()[0])
    sweep = ngspice.run(text, f"dc vin {bias - 1e-4} {bias + 1.5e-4} 2e-4")["v(out)"]
    assert measure(f"{text}\n.ac lin 1 1 1", "ac.v(out)").real == pytest.approx(
        np.diff(sweep) / 2e-4, rel=1e-4
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("level", LEVELS)
def test_mos_currents_in_every_region(level, seed):
    kind, sign = (("nmos", 1), ("pmos", -1))[seed % 2]
    # Without nfs, ngspice's level 2 takes a false root for vdsat just below the threshold.
    card = mirrored(cards.draw_card(LEVELS[level], seed, always="vto" + " nfs" * (level == 2)), sign)
    points = sign * np.array([(g, d, b) for g in (0.5, 1.1, 3) for d in (-0.2, 0.3, 4) for b in (-1.5, 0.2)])
    text = f"* bias\n.model x {kind}(level={level} {card})\n.temp {(27, 85, -20)[seed]}\n"
    for k, (g, d, b) in enumerate(points):
        text += f"VG{k} g{k} 0 {g}\nVD{k} d{k} 0 {d}\nVB{k} b{k} 0 {b}\nM{k} d{k} g{k} 0 b{k} x w=20u l=2u\n"
    ours, theirs = hbopt.simulate(hbopt.Circuit.parse(text + ".op")).op.i, ngspice.operating_point(text)
    names = [f"vd{k}" for k in range(len(points))]
    np.testing.assert_allclose([ours[n] for n in names], [theirs[f"i({n})"] for n in names], 1e-5, 1e-13)


def mos_stage(level, seed):
    card = cards.draw_card(LEVELS[level], seed, always="vto tox nfs nsub vmax")
    lines = stage(f"M1 out a e 0 x {MOS_SIZE}", 5, 1.3, 0.6, 600, 30)
    return f"* stage\n{lines}\n.model x nmos(level={level} {card})\n"


@pytest.mark.parametrize("level", LEVELS)
def test_mos_stage(level):
    text = mos_stage(level, 10) + ".temp 60\n"
    assert_same_slope(text)
    cards.assert_same_steady_state(text, harmonics=16)


@pytest.mark.parametrize(("level", "own"), [(2, "nsub=1e16 vmax=5e4"), (3, "theta=0.1 eta=0.1 nfs=1e11")])
def test_mos_small_signals_and_noise_where_ngspice_s_slopes_are_exact(level, own):
    card = f"level={level} tox=25n vto=0.7 gamma=0.5 cgso=0.3n cj=0.4m cjsw=0.3n rs=3 ld=0.1u kf=1e-28 {own}"
    text = f"{mos_stage(level, 0).partition('.model')[0]}.model x nmos({card})\n.temp 70"
    cards.assert_same_ac(text)
    cards.assert_same_noise(text)


def vdmos_stage(seed, extra="", element="M1 out a e x", supply=10):
    sign = (1, -1)[seed % 2]
    card = mirrored(cards.draw_card(VDMOS, seed, always="vto kp rd cgdmax"), sign)
    lines = stage(element, sign * supply, sign * 2.4, 0.8, 200, 5)
    return f"* stage\n{lines}\n.model x vdmos({'pchan' if sign < 0 else 'nchan'} {card} {extra})\n"


@pytest.mark.parametrize(("seed", "supply"), [(0, 10), (1, 10), (2, 1), (3, -3), (4, 120)])
def test_vdmos_cards(seed, supply):
    """Saturated, ohmic, reversed, and broken down. ngspice has no rds in AC, and no noise from rg and rb."""
    text = vdmos_stage(seed, supply=supply) + f".temp {27 + 20 * seed}\n"
    cards.assert_same_bias(text.replace("chan ", "chan rg=5 rb=0.5 trb1=4m rds=1e5 rq=20 vq=3 "), rtol=1e-5)
    if abs(supply) in (1, 10):
        cards.assert_same_ac(text)
        cards.assert_same_noise(text)


@pytest.mark.parametrize(("seed", "supply"), [(5, 10), (6, -2)])
def test_vdmos_large_signals(seed, supply):
    cards.assert_same_steady_state(vdmos_stage(seed, "rg=5 rb=1 rq=20 vq=3", "M1 out a e e x", supply))


def test_a_heated_vdmos_is_one_at_the_temperature_that_its_power_gives():
    """ngspice 39 is no reference: it takes the junction's Celsius for a rise, and gets the ambient wrong."""
    extra = "rthjc=100 rthca=900 rq=20 vq=3 rb=1"
    text = vdmos_stage(0, extra, "M1 out a e tj tc x thermal m=2") + ".temp 40\n.op"
    out, celsius, drop, source = measure(text, "op.v(out)", "op.v(tj)", "op.v(out,e)", "op.v(e)")
    assert celsius > 45 and celsius == pytest.approx(40 + 500 * drop * source / 5, rel=1e-6)
    pair = "\n".join(f"M{k} out a e x temp={celsius}" for k in (1, 2))
    assert measure(vdmos_stage(0, extra, pair) + ".op", "op.v(out)") == pytest.approx(out, rel=1e-6)


def test_flags_are_written_as_they_were_read():
    written = hbopt.Circuit.parse(vdmos_stage(1, "", "M1 out a e tj tc x thermal")).to_spice(flat=True)
    assert "(pchan " in written and " x thermal\n" in written


def bipolar_stage(seed):
    sign, card = (1, -1)[seed % 2], cards.draw_card(EPILAYER, seed, always="rco")
    lines = stage("Q1 out a e 0 x m=2", 3 * sign, sign, 0.1, 200, 15)
    unmodulated = BIPOLAR.replace("rbm=6", "")  # SPICE holds the base's resistance fixed in AC
    model = f".model x {'npn' if sign > 0 else 'pnp'}{unmodulated} subs=1 {card} quasimod={int(seed > 0)})"
    return f"* stage\n{lines}\n{model}\n.temp {40 + 15 * seed}\n"


@pytest.mark.parametrize("seed", range(4))
def test_quasi_saturation(seed):
    cards.assert_same_bias(bipolar_stage(seed))
    assert_same_slope(bipolar_stage(seed))
    if seed == 0:
        ohmic = re.sub(r"gamma=\S+", "", bipolar_stage(seed)).replace("subs=1", "subs=1 gamma=0")
        cards.assert_same_ac(ohmic)
        cards.assert_same_noise(ohmic)
    if seed == 2:
        cards.assert_same_steady_state(bipolar_stage(seed), harmonics=16)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (mos_stage(2, 10), "x.vto x.nsub x.vmax x.nfs m1.l"),
        (mos_stage(3, 10), "x.vto x.nsub x.vmax x.kappa m1.l"),
        (vdmos_stage(0, "rq=20 vq=3"), "x.vto x.kp x.rq x.cgdmax"),
        (bipolar_stage(2), "x.rco x.gamma x.vo"),
    ],
    ids=["mos2", "mos3", "vdmos", "bjt"],
)
def test_gradients(text, names):
    text += ".hb 100Meg\n.options hbint numfreq=3\n.ac lin 1 1G 1G"
    errors = gradient_errors(text, names.split(), "mag(hb.v(out)[1])", "db(ac.v(out))")
    assert max(errors.values()) < 1e-4, errors
