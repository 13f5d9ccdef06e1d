"""Each device that ngspice has, against ngspice, in each analysis and at two temperatures."""

import numpy as np
import pytest

from tests.helpers import ngspice
from tests.helpers.device_benches import BENCHES, DRIVE
from tests.helpers.measuring import measure

pytestmark = [
    ngspice.needs_ngspice,
    pytest.mark.parametrize("celsius", [27, 85]),
    pytest.mark.parametrize("name", BENCHES),
]

SWEEP = "dec 1 100 10G"


def netlist(name, celsius):
    return f"{BENCHES[name]}.temp {celsius}\n"


def test_operating_point(name, celsius):
    text = netlist(name, celsius)
    expected = ngspice.operating_point(text)
    a, out, current = measure(text + ".op", "op.v(a)", "op.v(out)", "op.i(vin)")
    assert [a, out] == pytest.approx([expected["v(a)"], expected["v(out)"]], rel=1e-5, abs=1e-9)
    assert current == pytest.approx(expected["i(vin)"], rel=1e-5, abs=1e-11)


def test_ac(name, celsius):
    text = netlist(name, celsius)
    expected = ngspice.run(text, f"ac {SWEEP}")
    a, out = measure(f"{text}.ac {SWEEP}", "ac.v(a)", "ac.v(out)")
    np.testing.assert_allclose([a, out], [expected["v(a)"], expected["v(out)"]], rtol=1e-4)


def test_noise(name, celsius):
    text, card = netlist(name, celsius), f"v(out) vin {SWEEP}"
    noise = measure(f"{text}.noise {card}", "noise.output")
    np.testing.assert_allclose(noise, ngspice.output_noise(text, card), rtol=1e-4)


def test_steady_state(name, celsius):
    text = netlist(name, celsius)
    expected = ngspice.steady_state(text, DRIVE, ["a", "out"], periods=8, points=1000)
    spectra = measure(f"{text}.hb {DRIVE}\n.options hbint numfreq=24", "hb.v(a)", "hb.v(out)")
    for ours, theirs in zip(spectra, expected.values(), strict=True):
        np.testing.assert_allclose(ours[:6], theirs[:6], rtol=0, atol=1e-3 * abs(theirs[1:]).max())
