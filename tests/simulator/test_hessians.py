"""Exact Hessians against differences of the exact gradient, for every linear element."""

import numpy as np
import pytest

import hbopt
from hbopt.models.circuit import CircuitModel
from hbopt.models.curvature import Curvature
from hbopt.tasks.tuning.squares import Squares
from tests.helpers.filters import CHEBYSHEV

BENCH = """bench
P1 in 0 port=1 z0=50 AC 1
P2 out 0 port=2 z0=50
RA in a 12
CA a 0 0.4p
LB b out 1.1n
RB b 0 400
CX a b 0.2p
.model sub substrate(er=4.4 h=0.8m t=35u tand=0.02 rho=1.7e-8)
.sp lin 3 {low} {high}
.ac lin 3 {low} {high}
"""
SENSE = "VS a x 0\nRS x 0 80\n"
BLOCK = "# GHz S RI R 50\n0.1 .1 .2 .8 -.1 .7 -.2 .2 0\n5 -.2 .1 .3 -.6 .2 -.5 0 .3\n"

# The element's cards, and the values to differentiate by. CA is added, for the mixed derivatives.
ELEMENTS = {
    "resistor": ("R1 a b 33", "r1"),
    "capacitor": ("C1 a b 2p rser=0.5 lser=0.3n rpar=2k", "c1 c1.rser c1.lser c1.rpar"),
    "inductor": ("L1 a b 4n rser=1 rpar=3k cpar=0.2p", "l1 l1.rser l1.rpar l1.cpar"),
    "coupling": ("L1 a 0 5n\nL2 b 0 8n\nK1 L1 L2 0.7", "k1 l1 l2"),
    "vcvs": ("E1 x 0 a b 3 td=40p fc=2G\nRX x b 70", "e1 e1.td e1.fc"),
    "vccs": ("G1 b 0 a 0 30m td=40p fc=2G", "g1 g1.td g1.fc"),
    "cccs": (f"{SENSE}F1 b 0 VS 4 td=40p fc=2G", "f1 f1.td f1.fc rs"),
    "ccvs": (f"{SENSE}H1 b 0 VS 90 td=40p fc=2G", "h1 h1.td h1.fc rs"),
    "opamp": ("YOPAMP U1 b 0 a a0=300 gb=5G\nRF a b 200", "u1.a0 u1.gb rf"),
    "ideal opamp": ("YOPAMP U1 b 0 x\nRX a x 70\nRF x b 200", "rf ra"),
    "sources": ("V1 a b AC 0.5 30\nI1 b 0 AC 10m 70", "v1.acmag v1.acphase i1.acmag i1.acphase"),
    "port": ("R1 a b 33", "p1.z0 p2.z0"),
    "tline": ("T1 a 0 b 0 z0=70 td=90p\nT2 b 0 x 0 z0=40 f=2G nl=0.1\nRX x 0 9", "t1.z0 t1.td t2.f t2.nl"),
    "mlin": ("YMLIN m a b sub w=1m l=17m", "m.w m.l sub.er sub.h sub.t sub.tand sub.rho"),
    "mstep": ("YMSTEP m a b sub w1=1m w2=3m", "m.w1 m.w2 sub.er"),
    "mopen": ("R1 a b 33\nYMOPEN m b sub w=3m", "m.w sub.h"),
    "mclin": ("YMCLIN m a x y b sub w=1m s=0.4m l=20m\nRX x 0 60\nRY y 0 40", "m.w m.s m.l sub.er"),
    "waveguide": ("YWAVEGUIDE w a b a=0.2 b=0.02 l=0.07", "w.a w.b w.l"),
    "wgstep": ("R1 a b 33\nYWGSTEP w b a=0.2 b1=0.02 b2=0.05", "w.a w.b1 w.b2"),
    "lin": ("YLIN y a 0 b 0 block\n.model block lin tstonefile=block.s2p", "lb ra"),
    "behavioural": (".param k=2\nB1 b 0 I={k*k*5m*v(a)}\nB2 x 0 V={v(a)/k}\nRX x b 90", "k rx"),
    "macromodel": (
        ".include hbopt:smallsignal.lib\nX1 b a 0 fet_rf ri=2 tau=3p",
        "x1.gm x1.ri x1.tau x1.cgs",
    ),
    "biased diode": ("I1 0 b 20m\nD1 b 0 dm\n.model dm d(is=1n rs=2 cjo=1p tt=20p)", "i1.dc dm.is dm.tt"),
}
MEASURES = {
    "gain": "db(ac.v(out))",
    "phase": "phase(ac.v(out))",
    "delay": "ac.delay(out)",
    "s21": "mag(sp.s(2,1))",
    "s11": "sp.s(1,1)",
}


def differences(gradient, x, steps):
    """Central differences of fourth order, with the differentiated variable first."""
    moves = np.diag(steps)
    near, far = (gradient(x + k * moves) - gradient(x - k * moves) for k in (1, 2))
    return (8 * near - far) / 12


@pytest.mark.parametrize("element", ELEMENTS)
def test_hessian_of_each_linear_element(element, tmp_path):
    cards, names = ELEMENTS[element]
    (tmp_path / "block.s2p").write_text(BLOCK)
    circuit = hbopt.Circuit.parse(BENCH.format(low="1G", high="2.6G") + cards, tmp_path / "bench.cir")
    model = CircuitModel(circuit, [*names.split(), "ca"], MEASURES)
    x, wrt = model.nominal, range(len(model.nominal))
    exact = model.evaluate(x[None], wrt=wrt, method="hessian").hessians[0] * np.outer(x, x)
    slopes = differences(
        lambda rows: model.evaluate(rows, wrt=wrt, method="hessian").gradients * x, x, 1e-3 * x
    )
    expected = np.moveaxis(slopes, 0, 1) / 1e-3
    assert abs(exact).max(axis=(0, 1)).all(), "a parameter has no effect"
    for name, output in model.outputs.items():
        own, other = exact[output.columns], expected[output.columns]
        # Each parameter's row against its own largest entry, so that a strong one hides no weak one.
        scale = np.maximum(abs(other).max(axis=(0, 1)), 1e-5 * abs(other).max())
        assert (abs(own - other) <= 1e-6 * scale).all(), (name, abs(own - other).max(axis=(0, 1)) / scale)


@pytest.mark.parametrize("element", ["coupling", "macromodel", "biased diode"])
def test_hessians_by_columns_are_the_same(element):
    cards, names = ELEMENTS[element]
    circuit = hbopt.Circuit.parse(f"{BENCH.format(low='1G', high='2G')}{cards}\n.step RB list 100 300")
    measures = {"h": "ac.v(out)", "Gain": "db(h)", "ripple": "max(gain) - min(gain)", "size": "ca^2 * 1e24"}
    model = CircuitModel(circuit, [*names.split(), "ca"], measures)
    x = 1.1 * model.nominal
    whole = model.evaluate(x[None], wrt=range(x.size), method="hessian").hessians[0] * np.outer(x, x)
    columns = Curvature(circuit, model.parameters, measures, ["Gain", "ripple", "size"])(x) * np.outer(x, x)
    first = model.outputs["Gain"].start
    np.testing.assert_allclose(columns[first:], whole[first:], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("scale", ["linear", "log", "quasilog"])
def test_derivatives_of_the_weighted_error(scale):
    study = hbopt.Study(
        CHEBYSHEV.with_suffix(".cir"),
        measures={"gain": "db(ac.v(out))", "phase": "phase(ac.v(out))", "delay": "ac.delay(out)"},
        specs={
            "gain": {"min": 30, "max": 45, "weight": np.linspace(1, 2, 12)},
            "phase": {"target": -100, "weight": 0.1},
            "delay": [{"target": "9u", "weight": 1e5}, {"goal": "minimize", "weight": 1e6}],
        },
        variables={
            "C11": {"min": "5p", "max": "20n", "scale": scale},
            "R12": {"min": "1k", "max": "200k", "scale": scale},
            "gb": {"min": "100k", "max": "10Meg", "scale": "log"},
        },
    )
    squares = Squares(study)
    point, steps = squares(squares.place(study.space.start)), np.full(3, 1e-5)
    gradient = differences(lambda rows: np.array([squares(x).value for x in rows]), point.x, steps) / 1e-5
    hessian = differences(lambda rows: np.array([squares(x).gradient for x in rows]), point.x, steps) / 1e-5
    np.testing.assert_allclose(point.gradient, gradient, rtol=1e-6)
    np.testing.assert_allclose(squares.hessian(point), hessian, rtol=1e-6)
    squares.exact = False  # as for harmonic balance
    np.testing.assert_allclose(squares.hessian(point), hessian, atol=1e-3 * abs(hessian).max())
