"""Passive elements of several terminals: reciprocal, without gain, and never taken to float when they do not."""

import warnings

import numpy as np
import pytest

import hbopt
from hbopt.devices import BUILT_IN, DEVICES
from hbopt.errors import HboptWarning
from tests.helpers.netlists import read

# Each has its terminals a, b, ... and its own name #.
PARTS = {
    "tline": [
        "T# a 0 b 0 z0=70 td=0.11n",
        "T# a b c 0 z0=70 td=0.11n",
        "T# a b c b z0=30 td=0.07n | C# b 0 1p",
    ],
    "mlin": ["YMLIN # a b sub w=1m l=17m"],
    "mclin": ["YMCLIN # a b c d sub w=1m s=0.3m l=17m"],
    "mstep": ["YMSTEP # a b sub w1=1m w2=3m"],
    "mopen": ["YMOPEN # a sub w=1m"],
    "mtee": ["YMTEE # a b c sub w1=1m w2=0.8m w3=0.6m"],
    "mcross": ["YMCROSS # a b c d sub w1=0.8m w2=0.5m w3=0.8m w4=0.5m"],
    "mbend": ["YMBEND # a b sub w=1m"],
    "mgap": ["YMGAP # a b sub w1=1m w2=1.2m s=0.2m"],
    "mvia": ["YMVIA # a sub d=0.3m"],
    "mrstub": ["YMRSTUB # a sub w=1m r=8m angle=60"],
    "cpw": ["YCPW # a b sub w=1m s=0.3m l=17m"],
    "slin": ["YSLIN # a b sub w=0.3m l=17m"],
    "ltra": ["O# a 0 b 0 cable", "O# a b c 0 cable"],
    "waveguide": ["YWAVEGUIDE # a b a=0.2 b=0.1 l=0.13"],
    "wgstep": ["YWGSTEP # a a=0.2 b1=0.05 b2=0.02"],
    "coupling": ["LA# a b 9n | LB# c 0 5n | K# LA# LB# 0.7 | C# b 0 1p"],
    "lin": ["YLIN # a 0 b 0 data"],
}
CARDS = [card for cards in PARTS.values() for card in cards]
GRID = "lin 3 1.1g 2.3g"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    """Substrates without and with loss, and a lossless line as Touchstone data."""
    path = tmp_path_factory.mktemp("data") / "line.s2p"
    path.write_text(
        "# GHz S MA R 50\n" + "".join(f"{f} 0 0 1 {-50 * f} 1 {-50 * f} 0 0\n" for f in (0, 1.1, 1.7, 2.3))
    )
    common = f".model data lin tstonefile={path} | .model sub substrate er=6.15 h=0.5m"
    cable = ".model cable ltra l=250n c=80p len=0.03"
    return f"{common} | {cable}", f"{common} tand=0.02 rho=2e-8 t=17u | {cable} r=30 g=1m"


def terminals(card):
    return sorted(set(card.split()) & set("abcd"))


def placed(card, name, nodes):
    nodes = dict(zip(terminals(card), nodes, strict=True))
    return " ".join(nodes.get(word, word.replace("#", name)) for word in card.split())


def scattering(cards):
    with warnings.catch_warnings():
        warnings.simplefilter("error", HboptWarning)
        return hbopt.simulate(read(f"{cards} | .sp {GRID}")).sp.s


def assert_passive(s, *, lossless):
    np.testing.assert_allclose(s, s.transpose(0, 2, 1), atol=1e-9)
    gains = np.linalg.svd(s, compute_uv=False)
    assert gains.max() < 1 + 1e-9
    assert not lossless or gains.min() > 1 - 1e-9


def test_every_built_in_line_is_listed():
    lines = {name for name in BUILT_IN if ".lines." in DEVICES[name].build.__module__}
    assert lines <= PARTS.keys()


@pytest.mark.parametrize("card", CARDS)
def test_an_element_alone_is_reciprocal_and_passive(card, models):
    ports = " | ".join(f"P{k} {node} 0 port={k}" for k, node in enumerate(terminals(card), 1))
    for model in models:
        assert_passive(
            scattering(f"{placed(card, 'x', terminals(card))} | {ports} | {model}"),
            lossless=model is models[0],
        )


@pytest.mark.parametrize("card", CARDS)
def test_a_node_that_only_this_element_grounds_does_not_float(card, models):
    """It hangs between two small capacitors, and must act as it does with leaks too small to matter."""
    nodes = terminals(card)
    body = f"P1 in 0 port=1 | P2 out 0 port=2 | {models[0]} | {placed(card, 'x', nodes)}"
    cards = f"{body} | CI in a 0.3p | CO {nodes[-1]} out 0.3p"
    leaks = " | ".join(f"R{node} {node} 0 1e14" for node in nodes)
    s = scattering(cards)
    np.testing.assert_allclose(s, scattering(f"{cards} | {leaks}"), atol=1e-8)
    assert_passive(s, lossless=True)


@pytest.mark.parametrize("seed", range(25))
def test_random_networks_around_coupled_lines(seed, models):
    """Strips that only their neighbours reach, with any element on them, in small signals and harmonic balance."""
    rng = np.random.default_rng(seed)
    cards = ["P1 in 0 port=1 SIN(0 2 1.7g) | P2 out 0 port=2", models[0]]
    cards += [placed(PARTS["mclin"][0], "k1", ["in", "o1", "o2", "m1"])]
    cards += [placed(PARTS["mclin"][0], "k2", ["m2", "o3", "o4", "out"])]
    for k, near in enumerate(("m1", str(rng.choice(["o1", "o2", "o3", "o4"])))):
        card = CARDS[rng.integers(len(CARDS))]
        cards.append(placed(card, f"x{k}", [near, *(f"n{k}{node}" for node in terminals(card)[1:])]))
        cards += [f"CJ {near if len(terminals(card)) == 1 else 'n0' + terminals(card)[-1]} m2 2p"] * (k == 0)
    text = " | ".join(cards)
    nodes = {node for element in read(text).elements.values() for node in element.nodes} - {"0"}
    s = scattering(text)
    assert_passive(s, lossless=True)
    leaks = " | ".join(f"R{node} {node} 0 1e14" for node in sorted(nodes))
    np.testing.assert_allclose(s, scattering(f"{text} | {leaks}"), atol=1e-7)
    balanced = hbopt.simulate(read(f"{text} | .hb 1.7g | .options hbint numfreq=1")).hb
    assert balanced.v["out"][1] * 1j == pytest.approx(s[1, 1, 0], abs=1e-8)


def test_nodes_that_controlled_sources_hold_do_not_float():
    gyrator = hbopt.simulate(
        read("I1 0 a AC 1 DC 1m | G1 a 0 b 0 1m | G2 0 b a 0 2m | I2 b 0 AC 1 | .op | .ac list 1k")
    )
    assert (gyrator.ac.v["a"][0], gyrator.ac.v["b"][0]) == pytest.approx((500, 1000))
    assert gyrator.op.v["b"] == pytest.approx(1)
    servo = read("B1 0 x I={1m*(2 - v(o))} | C1 x 0 1n | E1 o 0 x 0 4 | RL o 0 1k")
    assert hbopt.simulate(servo).op.v["x"] == pytest.approx(0.5)
