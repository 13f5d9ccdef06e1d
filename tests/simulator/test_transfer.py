"""H(s) against filter theory, closed forms and the AC analysis."""

import itertools
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from scipy.optimize import linear_sum_assignment

import hbopt
from hbopt import Circuit, HboptWarning, InputError, transfer_function
from hbopt.cli import main
from tests.helpers.filters import CHEBYSHEV, ladder

pytestmark = pytest.mark.filterwarnings("error::hbopt.HboptWarning", "error::RuntimeWarning")


def h_of(cards, output="out", source=None):
    return transfer_function(Circuit.parse(f"title\n{cards}"), output, source)


def distance(found, expected):
    """The largest relative distance between two sets of roots."""
    expected = np.asarray(expected, complex)
    assert len(found) == len(expected)
    gaps = abs(found[:, None] - expected) / np.maximum(abs(expected), 1e-300)
    return gaps[linear_sum_assignment(gaps)].max(initial=0)


def assert_matches_ac(cards, output="out", measure="ac.v(out)", sweep="dec 4 1 10G"):
    circuit = Circuit.parse(f"title\n{cards}\n.ac {sweep}")
    expected = hbopt.Study(circuit, measures={"h": measure}).evaluate().measures["h"]
    h = transfer_function(circuit, output)
    np.testing.assert_allclose(h(2j * np.pi * np.array(circuit.ac.frequencies)), expected, rtol=1e-6)
    return h


def test_the_example_with_ideal_opamps_has_chebyshev_poles():
    circuit = Circuit.load(CHEBYSHEV.with_suffix(".cir"))
    h = transfer_function(circuit.with_values({"gb": 0, "a0": 0}), "out")
    _, poles, _ = signal.cheby1(5, 0.5, 2 * np.pi * 80e3, analog=True, output="zpk")
    assert distance(h.poles, poles) < 0.005
    assert h.zeros.size == 0 and h.stable and h(0) == pytest.approx(100, rel=1e-4)
    real = transfer_function(circuit, "out")
    assert real.order == 8
    _, response = real.system.freqresp([2 * np.pi * 32e3])
    assert 20 * np.log10(abs(response[0])) == pytest.approx(53.357, abs=1e-3)


@pytest.mark.parametrize("omega, z0", [(1.0, 1.0), (60.0, 1e6), (6e10, 50.0)])
@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
@pytest.mark.parametrize("order, ripple", [(20, None), (20, 0.5), (7, 0.1)])
def test_ladders_to_order_20_at_any_scale(order, ripple, kind, omega, z0):
    h = transfer_function(Circuit.parse(ladder(order, omega, z0, ripple, kind)), "s(2,1)")
    design = {"N": order, "Wn": omega, "btype": kind, "analog": True}
    make = signal.butter if ripple is None else lambda **more: signal.cheby1(rp=ripple, **more)
    zeros, poles, gain = make(output="zpk", **design)
    assert distance(h.poles, poles) < 1e-6
    assert h.zeros.tolist() == zeros.tolist()
    assert h.gain == pytest.approx(gain, rel=1e-9, abs=0)
    np.testing.assert_allclose(h.denominator, np.poly(poles).real, rtol=1e-7)


@pytest.mark.parametrize("width", [0.01, 1e-4])
def test_a_narrow_band_pass_has_exact_poles_and_warns_of_its_coefficients(width):
    with pytest.warns(HboptWarning, match="use its poles and zeros"):
        h = transfer_function(Circuit.parse(ladder(10, 6e9, 50.0, 0.1, "bandpass", width)), "s(2,1)")
    zeros, poles, _ = signal.lp2bp_zpk(*signal.cheb1ap(10, 0.1), 6e9, width * 6e9)
    assert distance(h.poles, poles) < 1e-11
    assert h.zeros.tolist() == zeros.tolist()


def test_reflection_zeros_of_a_chebyshev_ladder():
    h = transfer_function(Circuit.parse(ladder(9, 1e6, 50.0, 0.5)), "sp.s(1,1)")
    expected = 1e6j * np.sin(np.arange(-4, 5) * np.pi / 9)
    np.testing.assert_allclose(np.sort(h.zeros.imag), expected.imag, atol=1e-3)
    assert abs(h.zeros.real).max() < 1e-3 and h.gain == pytest.approx(-1)


def test_equal_stages_give_equal_poles():
    stages = "".join(f"R{k} a{k} b{k} 1k\nC{k} b{k} 0 1n\nE{k} a{k + 1} 0 b{k} 0 -1\n" for k in range(19))
    h = h_of(f"V1 a0 0 AC 3 45\n{stages}", "a19")
    assert distance(h.poles, [-1e6] * 19) < 1e-14
    assert h.text == "-1e+114 / (s + 1000000)^19"


def test_poles_twelve_decades_apart():
    sections = "".join(f"R{k} a{k} a{k + 1} 1k\nC{k} a{k + 1} 0 {10.0 ** -(k + 3)}\n" for k in range(13))
    h = assert_matches_ac(f"V1 a0 0 AC 1\n{sections}", "a13", "ac.v(a13)", "dec 2 0.01 1e13")
    assert h.order == 13


CLOSED_FORMS = {
    "divider": ("R1 in out 1k\nR2 out 0 3k", [], [], 0.75),
    "integrator": ("R1 in n 1k\nC1 n out 1u\nYOPAMP U1 out 0 n", [], [0], -1e3),
    "differentiator": ("C1 in n 1u\nR1 n out 1k\nYOPAMP U1 out 0 n", [0], [], -1e-3),
    "capacitor loop": ("R1 in a 1k\nC1 a out 0.3u\nC2 out 0 0.7u\nC3 a 0 0.79u", [], [-1e3], 300),
    "critical damping": ("R1 in a 2\nL1 a out 1\nC1 out 0 1", [], [-1, -1], 1),
    "lossless": ("L1 in out 1m\nC1 out 0 1n", [], [1e6j, -1e6j], 1e12),
    "all-pass": ("R1 in n 1k\nR2 n out 1k\nR3 in p 1k\nC1 p 0 1u\nYOPAMP U1 out p n", [1e3], [-1e3], -1),
    "twin T": (
        "R1 in a 1k\nR2 a out 1k\nC3 a 0 2u\nC1 in b 1u\nC2 b out 1u\nR3 b 0 500",
        [1e3j, -1e3j],
        [-1e3 * (2 - 3**0.5), -1e3 * (2 + 3**0.5)],
        1,
    ),
    "perfect transformer": ("R1 in a 1\nL1 a 0 3m\nL2 out 0 12m\nK1 L1 L2 1\nR2 out 0 4", [0], [-1e3 / 6], 1),
    "unstable": ("R1 in out 1k\nC1 out 0 1u\nR2 out 0 -500", [], [1e3], 1e3),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    cards, zeros, poles, gain = CLOSED_FORMS[name]
    h = h_of(f"V1 in 0 AC 1\n{cards}")
    assert distance(h.zeros, zeros) < 1e-9 and distance(h.poles, poles) < 1e-7
    assert h.gain == pytest.approx(gain, rel=1e-9)
    assert h.stable == all(np.real([*poles, *h.hidden]) < 0)
    s = 0.3 + 700j
    assert eval(h.text.replace("^", "**"), {"s": s}) == pytest.approx(h(s), rel=1e-5)
    assert np.polyval(h.numerator, s) / np.polyval(h.denominator, s) == pytest.approx(h(s))
    assert "Coefficients" in str(h) and h.plot().data and json.dumps(h.to_dict(), allow_nan=False)


def test_an_unstable_mode_that_the_output_does_not_see():
    h = h_of("V1 in 0 AC 1\nR1 in out 1k\nC1 out 0 1u\nR2 in x -1k\nC2 x 0 1n")
    assert h.order == 1 and h.hidden == pytest.approx([1e6]) and not h.stable


def test_currents_differences_and_several_sources():
    cards = "V1 a 0 AC 2\nV2 b 0 AC 2 180\nR1 a x 1k\nC1 x b 1u\nI1 0 x 0"
    s = 500j
    assert h_of(cards, "i(C1)")(s) == pytest.approx(2e-6 * s / (1 + 1e-3 * s))
    assert h_of(cards, "V(x, b)", "V1")(s) == pytest.approx(1 / (1 + 1e-3 * s))
    assert h_of(cards, "ac.v(x)", "i1")(s) == pytest.approx(1e3 / (1 + 1e-3 * s))


def test_controlled_sources_with_a_corner_frequency():
    h = assert_matches_ac(
        "V1 in 0 AC 1\nE1 a 0 in out 2 fc=1k\nG1 0 b a 0 1m fc=20k\nVB b 0 0\nF1 0 c VB 3 fc=1Meg\n"
        "VC c 0 0\nH1 out 0 VC 100 fc=50Meg"
    )
    assert h.order == 4 and not h.zeros.size


def test_transistors_are_linearized_at_their_bias():
    h = assert_matches_ac(
        "VCC vcc 0 12\nV1 in 0 AC 1\nRS in a 600\nC1 a b 10u\nR1 vcc b 47k\nR2 b 0 10k\nQ1 c b e N\n"
        "RC vcc c 4.7k\nRE e 0 1k\nCE e 0 100u\nQ2 vcc c f N\nRF f 0 2k\nC2 f out 1u\nRL out 0 10k\n"
        ".model N npn(is=1e-15 bf=150 vaf=80 rb=50 rc=2 re=0.5 cje=8p cjc=3p tf=0.3n)"
    )
    assert h.stable and np.count_nonzero(h.zeros == 0) == 2


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 12))
def test_random_networks_match_the_ac_analysis(seed, count):
    rng = np.random.default_rng(seed)
    nodes = ["in", *(f"n{k}" for k in range(count - 1)), "out"]
    pairs = [*itertools.pairwise(nodes), *((node, "0") for node in nodes[1:])]
    pairs += [tuple(rng.choice(nodes, 2, replace=False)) for _ in range(count // 2)]
    cards = ["V1 src 0 AC 1", "RS src in 50"]
    for k, (a, b) in enumerate(pairs):
        kind, size, more = [("R", 1e3, ""), ("C", 1e-9, ""), ("L", 1e-3, "rser=1")][rng.integers(3)]
        cards.append(f"{kind}{k} {a} {b} {size * 10 ** rng.uniform(-2, 2)} {more}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the coefficients")
        assert_matches_ac("\n".join(cards), sweep="dec 4 1k 100Meg")


def test_a_loss_of_accuracy_is_reported():
    with pytest.warns(HboptWarning, match="differs from the circuit's equations"):
        h = h_of(
            "V1 in 0 AC 1\nR1 in a 1k\nR2 in b 1.000000000003k\nC1 a 0 1u\nC2 b 0 1u\nR3 a b 3k", "v(a,b)"
        )
    assert h.error > 1e-5


@pytest.mark.parametrize(
    "cards, output, source, message",
    [
        ("T1 in 0 out 0 z0=50 td=1n", "out", None, r":4: t1 is a transmission line"),
        ("G1 out 0 in 0 1m td=1n", "out", None, r":4: g1 has a delay"),
        ("E1 out 0 in 0 2 td=1n", "out", None, r":4: e1 has a delay"),
        ("R1 in 0 1\nC1 out 0 1p", "out", None, "does not reach the output"),
        ("R1 in out 1", "outt", None, "did you mean 'out'"),
        ("R1 in out 1", "db(v(out))", None, "the output must be"),
        ("R1 in out 1", "out", "R1", "no independent source 'R1'"),
        ("R1 in out 1", "s(2,1)", None, "no port 2"),
        ("R1 in out 1\nI1 out 0 AC 1 90", "out", None, "differ in phase"),
    ],
)
def test_refusals(cards, output, source, message):
    with pytest.raises(InputError, match=message):
        h_of(f"V1 in 0 AC 1\nRL out 0 50\n{cards}", output, source)


def test_the_command(capsys, tmp_path):
    page = tmp_path / "h.html"
    arguments = ["transfer", str(CHEBYSHEV), "out", "--set", "gb=0", "--json", "--report", str(page)]
    assert main(arguments) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["order"] == len(printed["poles"]) == len(printed["denominator"]) - 1 == 5
    assert "Poles and zeros" in page.read_text()
    assert main(["transfer", str(CHEBYSHEV.with_suffix(".cir")), "nowhere"]) == 2
