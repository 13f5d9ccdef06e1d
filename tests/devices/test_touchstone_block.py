"""A Touchstone block behaves as the network that its data came from."""

import warnings

import numpy as np
import pytest

import hbopt
from hbopt import HboptWarning, InputError
from hbopt.touchstone.data import NoiseData, SData, write_touchstone
from tests.helpers.measuring import measure, s_matrix

pytest.importorskip("skrf")

FILTER = "L1 a m 20n\nR1 m b 6\nC1 b 0 8p\nR2 a 0 900"
PORTS = "P1 a 0 port=1 z0={}\nP2 b 0 port=2 z0={}"
DRIVEN = """*\nV1 s 0 DC 1 AC 1 SIN(1 2 100meg)\nRS s a 30\n{}\nD1 b out dm\nRL out 0 100
.model dm d(is=1n cjo=1p)\n.temp 70\n"""


@pytest.fixture
def block(tmp_path):
    def make(f, s, z0=50.0, noise=None, nodes="a 0 b 0", values=""):
        s = np.asarray(s, complex)
        path = tmp_path / f"part.s{s.shape[1]}p"
        write_touchstone(path, SData(np.asarray(f, float), s, np.full(s.shape[1], z0), noise))
        return f'YLIN x {nodes} part {values}\n.model part lin tstonefile="{path}"'

    return make


def sampled(cards, count, low, high, z0=50.0):
    text = f"*\n{PORTS.format(z0, z0)}\n{cards}\n.sp lin {count} {low} {high}"
    return np.linspace(low, high, count), s_matrix(text, 2), z0


def test_every_analysis_equals_the_lumped_network(block):
    cards = ".op\n.ac lin 4 100meg 700meg\n.noise v(out) v1 lin 4 100meg 700meg\n"
    cards += ".hb 100meg\n.options hbint numfreq=8"
    measures = ["op.v(out)", "ac.v(out)", "noise.output", "hb.v(out)"]
    with warnings.catch_warnings(action="error"):
        ours = measure(DRIVEN.format(block(*sampled(FILTER, 21, 0, 2e9, 75.0))) + cards, *measures)
    for one, two in zip(ours, measure(DRIVEN.format(FILTER) + cards, *measures), strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-6)


def test_dc_is_extrapolated_with_a_warning(block):
    with pytest.warns(HboptWarning, match="x: .*start at 20 MHz.*extrapolated to DC"):
        ours = measure(DRIVEN.format(block(*sampled(FILTER, 50, 20e6, 1e9))) + ".op", "op.v(out)")
    assert ours == pytest.approx(measure(DRIVEN.format(FILTER) + ".op", "op.v(out)"), rel=1e-4)


def test_dcopen_blocks_the_bias(block):
    part = block(*sampled("C1 a b 1n", 10, 1e8, 1e9), values="dcopen=1")
    assert measure(DRIVEN.format(part) + ".op", "op.v(a)", "op.v(out)") == pytest.approx([1, 0], abs=1e-9)


def test_a_perfect_through_is_a_wire_at_dc(block):
    part = block([0, 1e9], [[[0, 1], [1, 0]]] * 2)
    assert measure(f"*\nV1 a 0 3\n{part}\nC1 b 0 1p\n.op", "op.v(b)") == pytest.approx(3, rel=1e-12)


def test_data_are_interpolated_inside_and_held_above(block):
    part = block([1e9, 2e9], [[[0.2]], [[0.4j]]], nodes="a 0")
    with pytest.warns(HboptWarning, match=r"1 GHz to 2 GHz.*at 2 of the frequencies \(2.5 GHz to 3 GHz\)"):
        s11 = measure(f"*\nP1 a 0 port=1\n{part}\n.sp lin 5 1G 3G", "sp.s(1,1)")
    np.testing.assert_allclose(s11, [0.2, 0.1 + 0.2j, 0.4j, 0.4j, 0.4j], atol=1e-12)


AMPLIFIER = [[[0.5 - 0.3j, 0.05j], [-4 + 3j, 0.4 - 0.2j]]] * 2


def test_noise_parameters_give_the_textbook_noise_figure(block):
    fmin, best, rn = 1.3, 0.3 + 0.25j, 9.0
    noise = NoiseData(np.array([1e9, 2e9]), np.full(2, fmin), np.full(2, best), np.full(2, rn))
    part = block([1e9, 2e9], AMPLIFIER, noise=noise)
    text = f"*\nP1 s 0 port=1 z0=30\nL1 s a 3n\nP2 b 0 port=2\n{part}\n.sp lin 3 1G 2G\n.noise"
    z = 30 + 2j * np.pi * np.linspace(1e9, 2e9, 3) * 3e-9
    source = (z - 50) / (z + 50)
    factor = fmin + 4 * rn / 50 * abs(source - best) ** 2 / ((1 - abs(source) ** 2) * abs(1 + best) ** 2)
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(measure(text, "noise.nf"), 10 * np.log10(factor), rtol=1e-6)


def test_gain_without_noise_parameters_warns_only_in_noise(block):
    text = f"*\n{PORTS.format(50, 50)}\n{block([1e9, 2e9], AMPLIFIER)}\n.sp lin 2 1G 2G\n"
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(s_matrix(text, 2), AMPLIFIER, atol=1e-12)
    with pytest.warns(HboptWarning, match="no noise parameters"):
        measure(text + ".noise", "noise.nf")


def test_noise_outside_its_parameters_band_warns(block):
    noise = NoiseData(np.array([1e9, 1.5e9]), np.full(2, 1.3), np.full(2, 0.3 + 0j), np.full(2, 9.0))
    text = f"*\n{PORTS.format(50, 50)}\n{block([1e9, 2e9], AMPLIFIER, noise=noise)}\n.sp lin 2 1G 2G\n"
    with pytest.warns(HboptWarning, match="noise parameters run from 1 GHz to 1.5 GHz"):
        measure(text, "noise.nf")


def test_the_nodes_must_match_the_ports(block):
    with pytest.raises(InputError, match="4 nodes"):
        measure(
            f"*\nP1 a 0 port=1\n{block([1e9, 2e9], AMPLIFIER, nodes='a 0')}\n.sp lin 1 1G 1G", "sp.s(1,1)"
        )


def test_deviations_scale_entries_of_s_and_take_tolerances(tmp_path):
    path = tmp_path / "part.s2p"
    path.write_text("# GHz S RI R 50\n0 0.1 0 0.8 0 0.7 0 0.2 0\n2 0.1 0.2 0.5 -0.6 0.4 -0.3 0.2 0.1\n")
    text = f"*\nP1 a 0 port=1\nP2 b 0 port=2\nYLIN f a 0 b 0 part\n.model part lin tstonefile={path}\n.sp lin 1 2G 2G"
    moved = s_matrix(text.replace(" part\n", " part db=-1 deg21=30 db11=2\n"), 2)
    factors = 10 ** (np.array([[2, -1], [-1, 0]]) / 20) * np.exp(1j * np.radians([[0, 0], [30, 0]]))
    np.testing.assert_allclose(moved, s_matrix(text, 2) * factors)
    study = hbopt.Study(
        hbopt.Circuit.parse(text),
        measures={"loss": "db(sp.s(2,1))[0]"},
        specs={"loss": {"max": 0}},
        tolerances={"f.db": {"normal": 0.1}},
    )
    run = study.monte_carlo(1024, sampler="sobol", seed=1, threads=1)
    assert run.to_dict()["measures"]["loss"]["std"] == pytest.approx(0.1, rel=0.02)
    with pytest.raises(hbopt.InputError, match="no S31"):
        s_matrix(text.replace(" part\n", " part db31=1\n"), 2)
