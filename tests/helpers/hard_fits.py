"""Fits whose misfit has thousands of minima. Each is a study and its noisy data, with the error of the true values."""

import itertools

import numpy as np

import hbopt
from hbopt.touchstone.data import SData, read_touchstone
from tests.helpers.fitting import TWO_PORTS, noisy, study
from tests.helpers.paths import FAULTS

_NOISE = 0.004


def five_lines(seed=0):
    """Five lines of unknown delay and impedance, up to ten wavelengths long."""
    return (
        hbopt.Study.load(FAULTS / "fit_delays/s.toml"),
        read_touchstone(FAULTS / "fit_delays/d.s2p"),
        6.4e-5,
    )


def _made(cards, values, bounds, f, seed):
    cards = TWO_PORTS + "".join(f".param {name}={value!r}\n" for name, value in values.items()) + cards
    subject = study(cards, bounds)
    s = hbopt.simulate(subject.circuit.copy().analysis("sp", "list", *f.tolist())).sp.s
    data = noisy(SData(f, s, np.full(2, 50.0)), _NOISE, seed)
    return subject, data, float(np.sum(abs(data.s - s) ** 2) / len(f))


_G = (1.1468, 1.3712, 1.9750, 1.3712, 1.1468)  # Chebyshev, 0.1 dB


def ladder_filter(seed=0, width=0.1):
    """A five-pole band-pass ladder at 1 GHz, whose ten values are known to a factor of about three."""
    random, omega, values, cards = np.random.default_rng(seed), 2e9 * np.pi, {}, ""
    nodes = iter([("a", "m"), ("m", "b")])
    for k, g in enumerate(_G):
        if k % 2:
            left, right = next(nodes)
            henries = 50 * g / width / omega
            cards += f"L{k} {left} x{k} {{l{k}v}} rser=0.5\nC{k} x{k} {right} {{c{k}v}}\n"
        else:
            henries = 50 * width / g / omega
            cards += f"L{k} {'amb'[k // 2]} 0 {{l{k}v}} rser=0.005\nC{k} {'amb'[k // 2]} 0 {{c{k}v}}\n"
        values |= {f"l{k}v": henries * random.uniform(0.98, 1.02), f"c{k}v": 1 / omega**2 / henries}
    middles = {name: value * random.uniform(0.6, 1.6) for name, value in values.items()}
    bounds = {name: (middle / 3, middle * 3) for name, middle in middles.items()}
    return _made(cards, values, bounds, 1e9 * np.linspace(1 - 2 * width, 1 + 2 * width, 101), seed)


def coupled_filter(seed=0, width=0.03):
    """Five resonators at 1 GHz coupled by capacitors, each detuned by up to a bandwidth."""
    random, omega, tank = np.random.default_rng(seed), 2e9 * np.pi, 8e-12
    inner = [tank * width / np.sqrt(a * b) for a, b in itertools.pairwise(_G)]
    outer = np.sqrt(omega * tank * width / 50 / _G[0]) / omega
    couplings, nodes = [outer, *inner, outer], ["a", *(f"n{k}" for k in range(5)), "b"]
    values = {f"k{k}": float(value * random.uniform(0.9, 1.1)) for k, value in enumerate(couplings)}
    cards = "".join(f"Ck{k} {nodes[k]} {nodes[k + 1]} {{k{k}}}\n" for k in range(6))
    bounds = {name: (value / 3, value * 2) for name, value in values.items()}
    for k in range(5):
        own = float(tank - couplings[k] - couplings[k + 1])
        values[f"t{k}"], bounds[f"t{k}"] = own + tank * width * random.uniform(-2, 2), (0.6 * own, 1.5 * own)
        cards += f"Ct{k} n{k} 0 {{t{k}}}\nL{k} n{k} 0 {1 / omega**2 / tank!r} rser=0.03\n"
    return _made(cards, values, bounds, 1e9 * np.linspace(1 - 4 * width, 1 + 4 * width, 161), seed)


PROBLEMS = (five_lines, ladder_filter, coupled_filter)
