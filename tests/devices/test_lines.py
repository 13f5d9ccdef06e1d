"""Transmission lines against scikit-rf, a field solver and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbopt import HboptWarning, InputError
from hbopt.devices.physics import BOLTZMANN, LIGHT
from tests.helpers import field_solver
from tests.helpers.measuring import gradient_errors, measure, s_matrix


def network(cards, nodes, sweep, z0=50):
    ports = "".join(f"P{k} {node} 0 port={k} z0={z0}\n" for k, node in enumerate(nodes.split(), 1))
    return f"*\n{ports}{cards}\n.sp {sweep}\n"


def line_of(s, f, length):
    """Impedance and effective permittivity from the 50 ohm S11 and S21 of a line under half a wave long."""
    s11, s21 = s
    z0 = 50 * np.sqrt(((1 + s11) ** 2 - s21**2) / ((1 - s11) ** 2 - s21**2))
    angle = np.arccos(((1 - s11**2 + s21**2) / (2 * s21)).real)
    return z0.real, (angle * LIGHT / (2 * np.pi * f * length)) ** 2


def reference(f, **values):
    skrf = pytest.importorskip("skrf")
    options = {"model": "hammerstadjensen", "disp": "kirschningjansen", "diel": "frequencyinvariant"}
    return skrf.media.MLine(skrf.Frequency.from_f(f, unit="Hz"), z0_port=50, rough=0, **options, **values)


@settings(max_examples=10)
@given(st.floats(0.15, 8), st.floats(2, 13))
def test_lossless_microstrip_equals_scikit_rf(u, er):
    cards = f"YMLIN t a b sub w={u * 0.635e-3} l=7m\n.model sub substrate(er={er} h=0.635m)"
    media = reference(np.linspace(1e9, 30e9, 8), w=u * 0.635e-3, h=0.635e-3, t=None, ep_r=er, tand=0, rho=0)
    np.testing.assert_allclose(
        s_matrix(network(cards, "a b", "lin 8 1G 30G"), 2), media.line(7e-3, "m").s, atol=1e-5
    )


@pytest.mark.parametrize(
    ("w", "er", "tand"), [(0.6e-3, 9.8, 2e-4), (1.2e-3, 4.4, 0.02), (0.2e-3, 3.55, 0.003)]
)
def test_lossy_microstrip_equals_scikit_rf(w, er, tand):
    cards = f"YMLIN t a b sub w={w} l=3m\n.model sub substrate(er={er} h=0.635m t=17u tand={tand} rho=17n)"
    media = reference(np.linspace(1e9, 12e9, 6), w=w, h=0.635e-3, t=17e-6, ep_r=er, tand=tand, rho=17e-9)
    (s11, s21) = s_matrix(network(cards, "a b", "lin 6 1G 12G"), 2)[:, 0].T
    # scikit-rf leaves the metal's loss out of the impedance, so compare its real part and the propagation.
    gamma = np.arccosh((1 - s11**2 + s21**2) / (2 * s21)) / 3e-3
    np.testing.assert_allclose(gamma.real, media.gamma.real, rtol=0.01)
    np.testing.assert_allclose(gamma.imag, media.gamma.imag, rtol=2e-4)
    np.testing.assert_allclose(line_of((s11, s21), 1.0, 1.0)[0], media.z0_characteristic.real, rtol=5e-4)


@pytest.mark.parametrize("element", ["YMLIN t a b sub w=1m l=50m", "YMCLIN t a b 0 0 sub w=1m s=1m l=50m"])
def test_a_strip_has_its_resistance_at_dc(element):
    text = f"*\nI1 0 a 1\n{element}\nV1 b 0 0\n.model sub substrate(er=4 h=1m t=10u rho=20n)\n.op"
    assert measure(text, "op.v(a)") == pytest.approx(20e-9 * 50e-3 / (1e-3 * 10e-6))


def coupled_modes(u, gap, t, er, f):
    cards = f"YMCLIN t a b c d sub w={u}m s={gap}m l=1m\n.model sub substrate(er={er} h=1m t={t}m)"
    s = s_matrix(network(cards, "a b c d", f"lin 1 {f} {f}"), 4)[0]
    return [line_of(s[0, :2] + sign * s[0, 2:], f, 1e-3) for sign in (1, -1)]


@pytest.mark.parametrize(
    ("u", "gap", "t", "er", "tolerance"),
    [
        (1, 0.5, 0, 9.8, 0.007),
        (0.2, 0.15, 0, 9.8, 0.007),
        (3, 0.2, 0, 2.2, 0.007),
        (0.5, 3, 0, 4.4, 0.007),
        (1, 0.3, 0.03, 9.8, 0.02),
        (1.8, 0.2, 0.035, 3.55, 0.02),
    ],
)
def test_coupled_strips_against_a_field_solver(u, gap, t, er, tolerance):
    expected = [field_solver.mode(u, gap, t, er, sign) for sign in (1, -1)]
    np.testing.assert_allclose(coupled_modes(u, gap, t, er, 1e7), expected, rtol=tolerance)


@pytest.mark.parametrize("f", [5e9, 15e9])
def test_distant_strips_disperse_as_single_ones(f):
    media = reference([f], w=1e-3, h=1e-3, t=None, ep_r=9.8, tand=0, rho=0)
    single = [media.z0_characteristic[0].real, media.ep_reff_f[0].real]
    np.testing.assert_allclose(coupled_modes(1, 10, 0, 9.8, f), [single, single], rtol=0.015)


def test_coupled_strips_warn_outside_their_fit():
    with pytest.warns(HboptWarning, match="between 0.1 and 10"):
        coupled_modes(1, 0.02, 0, 9.8, 1e9)


@pytest.mark.parametrize(
    "element", ["YMLIN t a b sub w=1m l=80m", "YMCLIN t a c d b sub w=1m s=0.2m l=20m\nR1 c 0 30\nC1 d 0 1p"]
)
def test_loss_makes_the_noise_of_thermal_equilibrium(element):
    text = f"""*\nI1 0 b AC 1\nRS a 0 75\n{element}
.model sub substrate(er=4.4 h=0.8m t=17u tand=0.03 rho=50n)
.temp 60\n.ac lin 4 1G 10G\n.noise v(b) i1 lin 4 1G 10G"""
    impedance, noise = measure(text, "ac.v(b)", "noise.output")
    np.testing.assert_allclose(noise**2, 4 * BOLTZMANN * 333.15 * impedance.real, rtol=1e-8)


@pytest.mark.parametrize(("u", "er"), [(1, 9.8), (2, 4.4), (3, 2.2)])
def test_open_end_is_near_hammerstads_extension(u, er):
    cards = f"YMOPEN o a sub w={u}m\n.model sub substrate(er={er} h=1m)"
    s11 = measure(network(cards, "a", "lin 1 100meg 100meg"), "sp.s(1,1)")[0]
    media = reference([1e8], w=u * 1e-3, h=1e-3, t=None, ep_r=er, tand=0, rho=0)
    z0, eeff = media.z0_characteristic[0].real, media.ep_reff_f[0].real
    length = ((1 - s11) / (1 + s11) / 50).imag / (2e8 * np.pi) * LIGHT * z0 / np.sqrt(eeff)
    assert length == pytest.approx(
        0.412e-3 * (eeff + 0.3) / (eeff - 0.258) * (u + 0.264) / (u + 0.8), rel=0.2
    )


def test_step_has_garg_and_bahls_elements():
    cards = "YMSTEP s a b sub w1=1.8m w2=0.6m\n.model sub substrate(er=10 h=0.6m)"
    s = s_matrix(network(cards, "a b", "lin 1 1G 1G"), 2)[0]
    z = 50 * np.linalg.solve(np.eye(2) - s, np.eye(2) + s) / (2e9j * np.pi)
    assert -1 / (z[0, 1] * (2e9 * np.pi) ** 2) == pytest.approx(np.sqrt(1.8 * 0.6) * 21.52e-15, rel=1e-6)
    assert z.trace() - 2 * z[0, 1] == pytest.approx(0.6e-12 * (81 + 0.8 - 75 * np.log10(3)), rel=1e-6, abs=0)
    assert z[0, 0].real < z[1, 1].real


def test_waveguide_has_the_phase_of_te10_and_decays_below_cutoff():
    s = s_matrix(network("YWAVEGUIDE g a b a=22.86m b=10.16m l=30m", "a b", "lin 4 5G 11G", 10.16 / 22.86), 2)
    gamma = np.sqrt((np.pi / 22.86e-3) ** 2 - (2 * np.pi * np.linspace(5e9, 11e9, 4) / LIGHT) ** 2 + 0j)
    np.testing.assert_allclose(s[:, 1, 0], np.exp(-gamma * 30e-3), rtol=1e-9)


def matched_modes(ratio, height):
    """A symmetric step's susceptance over the tall guide's admittance, by mode matching in the aperture."""
    n, basis = np.arange(1, 6000), np.arange(60)

    def overlap(orders, width):
        k = orders[:, None] * ratio / width
        return (np.sinc(k - basis) + np.sinc(k + basis)) / 2

    matrix = sum(
        2
        / width
        * overlap(n, width).T
        @ (overlap(n, width) / np.sqrt((n / (height * width)) ** 2 - 1)[:, None])
        for width in (1, ratio)
    )
    return matrix[0, 0] - matrix[0, 1:] @ np.linalg.solve(matrix[1:, 1:], matrix[1:, 0])


@pytest.mark.parametrize(("ratio", "offset"), [(0.3, 0), (0.7, 0), (0.5, 1)])
def test_waveguide_step_against_mode_matching(ratio, offset):
    cards = f"YWGSTEP s a a=22.86m b1=10m b2={10 * ratio}m offset={offset}"
    s11 = measure(network(cards, "a", "lin 1 10G 10G", 10 / 22.86), "sp.s(1,1)")[0]
    height = 10e-3 * (1 + offset) * np.sqrt((10e9 / LIGHT) ** 2 - (0.5 / 22.86e-3) ** 2)
    assert ((1 - s11) / (1 + s11)).imag == pytest.approx(matched_modes(ratio, height), rel=0.01)


def test_gradients_of_a_microstrip_network():
    cards = """YMLIN t a n sub w=0.6m l=5m\nYMSTEP st n m sub w1=0.6m w2=1.5m
YMCLIN c m o p b sub w=1.5m s=0.2m l=7m
YMOPEN e o sub w=1.5m\nT1 p 0 0 0 z0=70 td=20p
.model sub substrate(er=9.8 h=0.635m t=9u tand=2m rho=20n rough=1u)"""
    names = "t.w t.l st.w1 st.w2 c.w c.s c.l e.w t1.z0 t1.td sub.er sub.h sub.t sub.tand sub.rho sub.rough"
    errors = gradient_errors(network(cards, "a b", "lin 3 2G 9G"), names.split(), "db(sp.s(2,1))", step=1e-6)
    assert max(errors.values()) < 1e-5, errors


@pytest.mark.parametrize(
    ("cards", "words"),
    [
        ("YMLIN t a b sub w=0 l=1m\n.model sub substrate(er=4 h=1m)", "w must be above 0"),
        ("YMLIN t a b sub w=1m l=1m\n.model sub substrate(er=0.5 h=1m)", "er must be at least 1"),
        ("T1 a 0 b 0 z0=50 td=1n f=1G", "either its delay"),
    ],
)
def test_bad_lines_are_refused(cards, words):
    with pytest.raises(InputError, match=f":4: .*{words}"):
        s_matrix(network(cards, "a b", "lin 1 1G 1G"), 2)
