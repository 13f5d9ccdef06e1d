"""Seeded model cards, and comparisons of a stage with ngspice."""

import numpy as np
import pytest

from tests.helpers import ngspice
from tests.helpers.device_benches import DRIVE
from tests.helpers.measuring import measure

SWEEP = "dec 1 100 10G"


def draw_card(ranges, seed, *, always=""):
    """Values from `ranges`, a text of name=low:high. A fifth of them keep their defaults, unless in `always`.

    A positive range of more than a decade is drawn from in the logarithm.
    """
    rng, values = np.random.default_rng(seed), []
    for item in ranges.split():
        name, _, span = item.partition("=")
        low, high = map(float, span.split(":"))
        share, kept = rng.random(2)
        value = low * (high / low) ** share if 0 < 10 * low < high else low + (high - low) * share
        if kept > 0.2 or name in always.split():
            values.append(f"{name}={value:.5g}")
    return " ".join(values)


def assert_same_bias(text, nodes=("a", "out"), rtol=1e-6):
    expected = ngspice.operating_point(text)
    ours = measure(f"{text}\n.op", *[f"op.v({node})" for node in nodes])
    assert ours == pytest.approx([expected[f"v({node})"] for node in nodes], rel=rtol, abs=1e-8)


def assert_same_ac(text, rtol=1e-4):
    expected = ngspice.run(text, f"ac {SWEEP}")
    ours = measure(f"{text}\n.ac {SWEEP}", "ac.v(a)", "ac.v(out)")
    np.testing.assert_allclose(ours, [expected["v(a)"], expected["v(out)"]], rtol=rtol, atol=1e-10)


def assert_same_noise(text, rtol=1e-4):
    card = f"v(out) vin {SWEEP}"
    ours = measure(f"{text}\n.noise {card}", "noise.output")
    np.testing.assert_allclose(ours, ngspice.output_noise(text, card), rtol=rtol)


def assert_same_steady_state(text, tolerance=1e-3, harmonics=24, frequency=DRIVE, **transient):
    expected = ngspice.steady_state(
        text, frequency, ["a", "out"], **{"periods": 8, "points": 1000} | transient
    )
    spectra = measure(f"{text}\n.hb {frequency}\n.options hbint numfreq={harmonics}", "hb.v(a)", "hb.v(out)")
    for ours, theirs in zip(spectra, expected.values(), strict=True):
        np.testing.assert_allclose(ours[:6], theirs[:6], rtol=0, atol=tolerance * abs(theirs[1:]).max())
