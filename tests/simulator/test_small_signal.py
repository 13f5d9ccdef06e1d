"""Operating point, AC, S-parameters and noise against closed forms and a dense nodal analysis."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import hbopt
from tests.helpers.circuits import circuit, measure, model

pytestmark = pytest.mark.kernel

K = 1.380649e-23
VT = K * 300.15 / 1.602176634e-19
PORTS = "P1 a 0 port=1 z0=50\nP2 b 0 port=2 z0=50\n"


@st.composite
def networks(draw):
    """A tree of resistors that reaches every node, and further elements anywhere."""
    nodes = draw(st.integers(2, 7))
    parts = [("r", k, draw(st.integers(0, k - 1))) for k in range(1, nodes + 1)]
    pairs = st.lists(st.integers(0, nodes), min_size=2, max_size=2, unique=True)
    parts += [(draw(st.sampled_from("rlc")), *pair) for pair in draw(st.lists(pairs, max_size=10))]
    decades = st.floats(-2, 2)
    return nodes, [
        (kind, a, b, {"r": 100, "l": 1e-5, "c": 1e-9}[kind] * 10 ** draw(decades)) for kind, a, b in parts
    ]


@pytest.mark.filterwarnings("ignore:.*is connected to the node")
@given(networks(), st.integers(0, 2**31))
def test_random_networks_match_nodal_analysis_far_from_their_nominal_values(network, seed):
    nodes, parts = network
    text = "I1 0 1 AC 1\n.ac dec 2 1k 1G\n" + "".join(
        f"{p[0]}{k} {p[1]} {p[2]} {p[3]}\n" for k, p in enumerate(parts)
    )
    built = model(text, f"ac.v({nodes})", "ac.v(1)", parameters=[f"{p[0]}{k}" for k, p in enumerate(parts)])
    rows = built.nominal * 10 ** np.random.default_rng(seed).uniform(-1, 1, (3, len(parts)))
    batch = built.evaluate(rows)
    s = 2j * np.pi * np.logspace(3, 9, 13)
    for row, values in zip(rows, batch.values, strict=True):
        matrix = np.zeros((len(s), nodes + 1, nodes + 1), dtype=complex)
        for (kind, a, b, _), value in zip(parts, row, strict=True):
            y = {"r": 1 / value + 0 * s, "l": 1 / (s * value), "c": s * value}[kind]
            for i, j, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
                matrix[:, i, j] += sign * y
        expected = np.linalg.inv(matrix[:, 1:, 1:])[:, :, 0]
        assert np.all(
            np.abs(built.outputs["m0"].take(values) - expected[:, -1]) < 1e-6 * np.abs(expected).max(axis=1)
        )


def test_a_diode_behind_a_resistor_is_lamberts_function():
    text = "V1 a 0 5 AC 1\nR1 a b 1k\nD1 b 0 d\n.model d D(IS=1e-14)\n.options gmin=0\n.ac lin 1 1 1"
    i, source, power, v = measure(text, "op.i(D1)", "op.i(V1)", "op.power(V1)", "ac.v(b)")
    expected = VT / 1e3 * special.wrightomega(np.log(1e-14 * 1e3 / VT) + 5 / VT)
    assert (i, source, power) == pytest.approx((expected, -expected, -5 * expected), rel=1e-6)
    assert v[0] == pytest.approx(1 / (1 + 1e3 * expected / VT), rel=1e-5)


def test_lines_at_their_resonances_and_at_dc():
    text = PORTS + "T1 a 0 b 0 z0=100 td=1n\n.sp lin 9 0 2G"
    s21, delay = measure(text, "sp.s(2,1)", "sp.delay(2,1)")
    angle = 2 * np.pi * np.linspace(0, 2, 9)
    assert_allclose(s21, 1 / (np.cos(angle) + 1.25j * np.sin(angle)), atol=1e-12)
    assert_allclose(delay, 1.25e-9 / (np.cos(angle) ** 2 + (1.25 * np.sin(angle)) ** 2), rtol=1e-9)


def test_unequal_ports_stability_and_gain_of_a_pad():
    text = "P1 a 0 port=1 z0=50\nP2 b 0 port=2 z0=75\nR1 a m 10\nR2 m 0 100\nR3 m b 30\n.sp lin 1 1G 1G"
    found = hbopt.simulate(circuit(text)).sp
    z = np.array([[110, 100], [100, 130]]) / np.sqrt(np.outer([50, 75], [50, 75]))
    assert_allclose(found.s[0], (z - np.eye(2)) @ np.linalg.inv(z + np.eye(2)), atol=1e-13)
    k = (2 * 110 * 130 - 100**2) / 100**2
    assert (found.k[0], found.gmax[0]) == pytest.approx((k, k - np.sqrt(k * k - 1)))


def test_the_maximum_gain_of_a_unilateral_amplifier():
    gmax = measure(PORTS + "RI a 0 200\nG1 b 0 a 0 0.1\nRO b 0 300\n.sp lin 1 1G 1G", "sp.gmax")
    assert gmax[0] == pytest.approx(0.1**2 * 200 * 300 / 4)


def test_the_noise_figure_of_a_matched_pad_at_290_kelvin_is_its_loss():
    text = PORTS + "R1 a m 16.6666667\nR2 m 0 66.6666667\nR3 m b 16.6666667\n.temp 16.85\n.sp lin 2 1G 2G"
    nf, loss = measure(text, "noise.nf", "-db(sp.s(2,1))")
    assert_allclose(nf, loss, atol=1e-7)


def test_noise_of_a_divider_with_a_plain_source():
    text = "V1 s 0 AC 1\nRS s out 1k\nR2 out 0 3k\n.noise v(out) V1 lin 1 1k 1k"
    found = hbopt.simulate(circuit(text)).noise
    assert found.output[0] == pytest.approx(np.sqrt(4 * K * 300.15 * 750))
    assert found.input[0] == pytest.approx(found.output[0] / 0.75)
    assert found.nf[0] == pytest.approx(10 * np.log10(1 + 300.15 / 290 / 3))


def test_a_value_that_ruins_the_nominal_pivots_gets_pivots_of_its_own():
    built = model(
        "V1 a 0 AC 1\nR1 a b 1MEG\nR2 b c 1k\nC1 c 0 1n\nL1 b 0 1m\n.ac lin 2 1k 2k",
        "ac.v(c)",
        parameters=["R1", "R2", "C1", "L1"],
    )
    rows = np.array(
        [[1e6, 1e3, 1e-9, 1e-3], [0, 0, 1e-9, 1e-3], [1e-9, 1e12, 0, 1e3], [1, 1, 1e-9, 0], [0, 1, 1, 0]]
    )
    batch = built.evaluate(rows)
    r1, r2, c, inductance = rows[:4].T[:, :, None]
    s = 2j * np.pi * np.array([1e3, 2e3])
    expected = s * inductance / ((r1 + s * inductance) * (1 + s * r2 * c) + r1 * s * c * s * inductance)
    assert_allclose(built.outputs["m0"].take(batch.values)[:4], expected, rtol=1e-9, atol=1e-15)
    assert batch.ok.tolist() == [True, True, True, True, False]  # the last shorts the source
    assert "singular" in batch.failures[4]


def test_a_resistor_that_is_a_branch_only_for_small_signals_leaves_the_bias_alone():
    text = "*\nV1 a 0 1 AC 1\nR1 a b 1k ac=1m\nD1 b 0 d\n.model d D(RS=5)\n.ac list 1k"
    result = hbopt.simulate(hbopt.Circuit.parse(text + "\n.op"))
    junction = 0.025864917 / -result.op.i["v1"]
    assert -1 / result.ac.i["v1"][0] == pytest.approx(1e-3 + 5 + junction, rel=1e-6)
