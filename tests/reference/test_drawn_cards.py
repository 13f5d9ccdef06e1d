"""Seeded draws of whole model cards, against ngspice or the model's formula. HBOPT_DRAWS asks for more."""

import os
import re
import subprocess

import numpy as np
import pytest

import hbopt
from tests.helpers import ngspice
from tests.helpers.drawn_cards import RANGES, bench, card, draw
from tests.helpers.netlists import read

SEEDS = range(int(os.environ.get("HBOPT_DRAWS", "15")))
VT = 1.38064852e-23 * 300.15 / 1.6021766208e-19
COMMANDS = """.options reltol=1e-9 vntol=1e-11 abstol=1e-15
.control\nset numdgt=14\noptran 1 1 1 0 0 0
op\nprint v(a) v(b)\nac lin 1 30meg 30meg\nprint v(a) v(b)\n.endc\n.end\n"""


def in_ngspice(text, folder):
    """v(a) and v(b) at DC and at 30 MHz; None where it finds no solution."""
    (folder / "a.cir").write_text(text + COMMANDS)
    done = subprocess.run(
        ["ngspice", "-b", "-n", "a.cir"], cwd=folder, capture_output=True, text=True, timeout=60
    )
    found = re.findall(r"^v\([ab]\) = ([^\s,]+),?(\S*)", done.stdout, re.MULTILINE)
    solved = len(found) == 4
    return np.array([complex(float(real), float(imag or 0)) for real, imag in found]) if solved else None


@ngspice.needs_ngspice
@pytest.mark.parametrize("kind", RANGES)
def test_against_ngspice(kind, tmp_path):
    compared, wrong = 0, []
    for seed in SEEDS:
        text = bench(np.random.default_rng(seed), kind)
        result = hbopt.simulate(hbopt.Circuit.parse(text + ".op\n.ac list 30meg"))
        ours = np.array([result.op.v["a"], result.op.v["b"], result.ac.v["a"][0], result.ac.v["b"][0]])
        if (theirs := in_ngspice(text, tmp_path)) is not None:
            compared += 1
            count = 2 if kind == "recombining diode" else 4  # ngspice's slope is not that of its current
            if not np.allclose(ours[:count], theirs[:count], rtol=1e-4, atol=1e-7):
                wrong.append(f"seed {seed}: {ours} against {theirs}\n{text}")
    assert not wrong, f"{len(wrong)} of {compared}\n" + "\n".join(wrong[:4])
    assert compared >= 0.8 * len(SEEDS)


def curtice_cubic(p, vgs, vds):
    v = vgs * (1 + p["beta"] * (p["vout0"] - vds))
    cubic = np.polynomial.Polynomial([p[f"a{k}"] for k in range(4)])
    if cubic.deriv()(np.linspace(v, 0, 50)).min() <= 0:  # beyond pinch-off or the peak
        return None
    return max(cubic(v), 0) * np.tanh(p["gamma"] * vds) * (1 + p["lambda"] * vds)


def curtice_quadratic(p, vgs, vds):
    return p["beta"] * max(vgs - p["vto"], 0) ** 2 * np.tanh(p["alpha"] * vds) * (1 + p["lambda"] * vds)


def angelov(p, vgs, vds):
    x = vgs - (p["vpks"] - p["dvpks"] + p["dvpks"] * np.tanh(p["alphas"] * vds))
    opening = 1 + np.tanh(
        p["p1"] * (1 + p["b1"] / np.cosh(p["b2"] * vds) ** 2) * x + p["p2"] * x**2 + p["p3"] * x**3
    )
    tail = 1 + p["lambda"] * vds + p["lsb0"] * np.exp(vds - vgs - p["vtr"])
    return p["ipk0"] * opening * np.tanh((p["alphar"] + p["alphas"] * opening) * vds) * tail


def materka(p, vgs, vds):
    opening = max(1 - vgs / (p["vp0"] + p["gamma"] * vds), 0)
    knee = np.tanh(p["sl"] * vds / (p["idss"] * (1 - p["kg"] * vgs)))
    return (p["idss"] + p["ss"] * vds) * opening ** (p["e"] + p["ke"] * vgs) * knee


FORMULAS = {
    curtice_cubic: """curtice a0=0.02:0.2 a1=0.03:0.15 a2=-0.03:0.03 a3=-0.01:0.01 gamma=1:4 beta=0:0.04 vout0=2:6
        lambda=0:0.05""",
    curtice_quadratic: "curtice beta=1e-3:0.1 vto=-3:-0.5 alpha=1:4 lambda=0:0.08",
    angelov: """angelov ij=0:0 ipk0=0.01:1 vpks=-2:0.2 dvpks=0:0.5 p1=0.5:3 p2=-0.3:0.3 p3=0:0.5 alphar=0.05:1
        alphas=0.3:3 lambda=0:0.05 b1=0:0.5 b2=1:5 lsb0=0:0.05 vtr=8:20""",
    materka: "materka idss=0.02:0.3 vp0=-3:-1 gamma=-0.2:0 e=1.5:2.5 ke=-0.1:0.1 sl=0.05:0.4 kg=-0.2:0 ss=0:3e-3",
}


@pytest.mark.parametrize("formula", FORMULAS, ids=lambda formula: formula.__name__)
def test_drain_currents_against_their_formulas(formula):
    kind, _, ranges = FORMULAS[formula].partition(" ")
    compared = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        values, vds = draw(rng, ranges), round(rng.uniform(0.1, 8), 3)
        cards = f"Vg g 0 0 | Vd d 0 {vds} | Z1 d g 0 m | .model m {kind} {card(values)} | .dc vg -3 0.2 0.4"
        sweep = hbopt.simulate(read(cards))
        for vgs, point in zip(sweep.step[1], sweep.points, strict=True):
            if (right := formula(values, vgs, vds)) is not None:
                compared += 1
                assert -point.op.i["vd"] == pytest.approx(right, rel=1e-7, abs=1e-10), (
                    f"vg = {vgs} in {cards}"
                )
    assert compared >= 3 * len(SEEDS)


def test_any_diode_carries_no_current_at_rest_and_more_as_its_voltage_rises():
    for seed in SEEDS:
        values = draw(
            np.random.default_rng(seed),
            "is=1e-30:1e-6 n=0.5:8 bv=0.3:8 ibv=1e-6:0.1 nbv=0.5:12 ?ibvl=1e-9:1e-3",
        )
        cards = f"V1 a 0 0 | R1 a b 1k | D1 b 0 m | .model m d {card(values)} | .dc v1 -10 10 0.25"
        points = hbopt.simulate(read(cards)).points
        volts, amperes = np.array([(point.op.v["b"], -point.op.i["v1"]) for point in points]).T
        assert abs(amperes[40]) < 1e-15 and (np.diff(volts) > 0).all() and (np.diff(amperes) > 0).all(), cards
        if "ibvl" not in values:
            forward = values["is"] * np.expm1(volts[41:] / (values["n"] * VT)) + 1e-12 * volts[41:]
            np.testing.assert_allclose(
                amperes[41:], forward, rtol=1e-6, atol=1e-13, err_msg=cards
            )  # 1e-11 of 10 V, in 1k
