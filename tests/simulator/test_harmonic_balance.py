"""Harmonic balance against closed forms and conservation laws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import hbopt
from hbopt.simulator.balance import jacobian as blocks
from tests.helpers.circuits import CASES, circuit, ladder, measure, model

pytestmark = pytest.mark.kernel

VT = 1.380649e-23 * 300.15 / 1.602176634e-19
CUBIC = "B1 out 0 V = 2*v(in) + 0.3*v(in)*v(in) - 0.4*v(in)*v(in)*v(in)\nRL out 0 50\n"


def test_a_sine_is_minus_j_and_a_linear_circuit_follows_its_impedances():
    v, i, p = measure(
        "V1 a 0 SIN(1 2 1k)\nR1 a b 1k\nC1 b 0 1u\n.hb 1k", "hb.v(b)", "hb.i(R1)", "hb.power(R1)"
    )
    current = -2j / (1e3 + 1 / (2j * np.pi * 1e3 * 1e-6))
    assert_allclose(v[:3], [1, -2j - 1e3 * current, 0], atol=1e-12)
    assert_allclose(i[:2], [0, current], atol=1e-15)
    assert p[1] == pytest.approx(abs(current) ** 2 * 1e3 / 2)


def test_a_junction_driven_by_a_sine_carries_bessel_functions():
    text = "V1 a 0 SIN(0.5 0.1 1k 0 0 90)\nD1 a 0 d\n.model d D(IS=1e-12)\n.hb 1k\n.options hbint numfreq=12 gmin=0"
    expected = 1e-12 * np.exp(0.5 / VT) * special.iv(np.arange(6), 0.1 / VT) * [1, 2, 2, 2, 2, 2]
    assert_allclose(measure(text, "hb.i(D1)")[:6], expected, rtol=1e-5)


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.floats(1.01, 1.3))
def test_two_tones_through_a_cubic(a, b, ratio):
    text = f"V1 in x SIN(0 {a} 1 0 0 90)\nV2 x 0 SIN(0 {b} {ratio + np.pi / 1e3} 0 0 90)\n{CUBIC}"
    text += f".hb 1 {ratio + np.pi / 1e3}\n.options hbint numfreq=3,3"
    found = measure(text, *(f"hb.v(out)[{line}]" for line in ("0,0", "1,0", "-1,1", "2,-1", "0,3")))
    first = 2 * a - 0.4 * (0.75 * a**3 + 1.5 * a * b * b)
    assert_allclose(
        found, [0.15 * (a * a + b * b), first, 0.3 * a * b, -0.3 * a * a * b, -0.1 * b**3], atol=1e-10
    )


def test_three_tones_cut_at_an_order():
    text = (
        "V1 in x SIN(0 .5 10 0 0 90)\nV2 x y SIN(0 .3 11.3 0 0 90)\nV3 y 0 SIN(0 .2 13.71 0 0 30)\n" + CUBIC
    )
    text += ".hb 10 11.3 13.71\n.options hbint numfreq=3,3,3 intmodmax=3"
    f, beat, mirrored = measure(text, "hb.f", "hb.v(out)[1,1,-1]", "hb.v(out)[-1,-1,1]")
    assert len(f) == 32
    assert beat == pytest.approx(-0.4 * 1.5 * 0.5 * 0.3 * 0.2 * np.exp(1j * np.pi / 3))
    assert mirrored == pytest.approx(beat.conjugate())


def test_products_that_coincide_add_up_as_with_one_tone():
    text = f"V1 in x SIN(0 .5 1k 0 0 20)\nV2 x 0 SIN(0 .3 2k)\n{CUBIC}C1 out z 1u\nL1 z y 1m\nC2 y 0 1u\n"
    one = measure(text + ".hb 1k\n.options hbint numfreq=9", "hb.v(out)")
    two = measure(text + ".hb 1k 2k\n.options hbint numfreq=3,3", "hb.v(out)")
    assert_allclose(two, one, atol=1e-9)


def test_a_square_wave_has_its_fourier_series():
    v = measure("V1 a 0 PULSE(0 1 0 0 0 0.5m 1m)\nR1 a 0 1\n.hb 1k\n.options hbint numfreq=5", "hb.v(a)")
    assert_allclose(v, [0.5, -2j / np.pi, 0, -2j / (3 * np.pi), 0, -2j / (5 * np.pi)], atol=1e-12)


@pytest.mark.parametrize("name", ["rectifier", "amplifier", "mixer"])
def test_power_balances_at_every_frequency(name):
    subject = hbopt.Circuit.load(CASES / name / f"{name}.cir")
    powers = np.array(measure(subject, *(f"hb.power({element})" for element in subject.elements)))
    assert np.abs(powers.sum(axis=0)).max() < 1e-9 * np.abs(powers).max()


def test_the_currents_into_a_transistor_add_to_zero():
    subject = hbopt.Circuit.load(CASES / "amplifier" / "amplifier.cir")
    c, b, e, load = measure(subject, "hb.i(Q1)", "hb.i(Q1, base)", "hb.i(Q1, 3)", "hb.i(RE)")
    assert_allclose(c + b, -e, atol=1e-10)
    assert_allclose(-e, load, atol=1e-10)


def test_factors_by_blocks_agree_with_a_whole_matrix(monkeypatch):
    def solve():
        built = model(ladder(30, 4), "hb.v(out)", parameters=["lsec", "cj"])
        sparse = bool(built.solver.compiled.program().program.balances[0].structure.pivots)
        return sparse, built.evaluate(built.nominal * [[1, 1], [1.03, 0.96]], wrt=[0, 1])

    is_sparse, by_blocks = solve()
    monkeypatch.setattr(blocks, "may_be_sparse", lambda *_: False)
    still_sparse, whole = solve()
    assert is_sparse
    assert not still_sparse
    assert_allclose(by_blocks.values, whole.values, atol=1e-9)
    assert_allclose(by_blocks.gradients, whole.gradients, atol=1e-7 * np.abs(whole.gradients).max())


def test_many_devices_on_one_node_stay_sparse_and_equal_one_large_device():
    common = "V1 s 0 SIN(0 2 1MEG)\nRS s hub 5\nCH hub 0 1n\n.model d D(IS=1e-12 CJO=1p)\n.hb 1MEG\n"
    arms = "".join(f"R{k} hub a{k} 600\nD{k} a{k} 0 d\n" for k in range(60))
    many = model(common + arms, "hb.v(hub)")
    assert len(many.solver.compiled.program().program.balances[0].structure.blocks) < 400
    one = measure(common + "R1 hub a 10\nD1 a 0 d 60", "hb.v(hub)")
    assert_allclose(many.outputs["m0"].take(many.evaluate(np.zeros((1, 0))).values[0]), one, atol=1e-8)


def test_a_power_sweep_finds_the_compression_point():
    text = ".param a=0.01\nV1 in 0 SIN(0 {a} 1k)\nB1 out 0 V = 2*v(in) - 0.4*v(in)**3\nRL out 0 50\n.hb 1k\n"
    text = text.replace("v(in)**3", "v(in)*v(in)*v(in)") + ".step param a 0.01 1.21 0.05"
    gain, at = measure(text, "db(hb.v(out)[1] / a)", "p1db(across(a), across(m0))")
    assert_allclose(gain, 20 * np.log10(2 - 0.3 * np.linspace(0.01, 1.21, 25) ** 2), atol=1e-9)
    assert at == pytest.approx(np.sqrt((1 - 10 ** (-1 / 20)) * 2 / 0.3), rel=1e-3)


def test_a_sweep_follows_its_branch_through_hysteresis():
    text = "V1 in 0 0\nR1 in a 1\nB1 a 0 I = v(a)*v(a)*v(a) - 2*v(a)\n.dc V1 {}"
    up, down = (hbopt.simulate(circuit(text.format(span))).points[20] for span in ("-2 2 0.1", "2 -2 -0.1"))
    assert (up.op.v["a"], down.op.v["a"]) == pytest.approx((-1, 1))


def test_a_stepped_tone_moves_the_lines():
    text = ".param f=1k\nV1 a 0 SIN(0 1 {f})\nR1 a b 1k\nC1 b 0 1u\n.hb {f}\n.step param f list 100 1k"
    found = hbopt.simulate(circuit(text)).to_dict()
    assert [point["frequencies"][1] for point in found["hb"]] == [100, 1000]
    expected = [-1j / (1 + 2j * np.pi * f * 1e-3) for f in (100, 1000)]
    assert_allclose([np.dot(point["v"]["b"][1], [1, 1j]) for point in found["hb"]], expected)


def test_too_few_harmonics_are_reported_and_auto_finds_enough():
    text = "V1 a 0 SIN(0 5 1k)\nRS a b 1\nD1 b out d\nC1 out 0 100u\nR1 out 0 1k\n.model d D\n.hb 1k\n"
    peak = circuit(text + ".options hbint numfreq=3")
    with pytest.warns(hbopt.HboptWarning, match="test.cir:8: 3 harmonics are few"):
        few = hbopt.simulate(peak)
    enough, many = hbopt.simulate(peak, harmonics="auto"), hbopt.simulate(peak, harmonics=256)
    assert abs(few.hb.v["out"][0] / many.hb.v["out"][0] - 1) > 1e-2
    assert enough.hb.v["out"][0] == pytest.approx(many.hb.v["out"][0], rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_enough_harmonics_are_not_remarked_on():
    assert hbopt.simulate(CASES / "amplifier" / "amplifier.cir", harmonics=24).truncation_error < 1e-3
