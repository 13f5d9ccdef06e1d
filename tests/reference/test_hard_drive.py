"""Hard-driven circuits converge from a cold start, without options, to ngspice's steady state."""

from typing import NamedTuple

import numpy as np
import pytest

from tests.helpers import ngspice
from tests.helpers.measuring import measure

pytestmark = ngspice.needs_ngspice

POWER_DIODE = ".model dp d(is=7n n=1.8 rs=0.035 cjo=18p m=0.33 tt=3u bv=400 ibv=5u)"
SCHOTTKY = ".model ds d(is=22n n=1.08 rs=12 cjo=0.7p vj=0.65 m=0.5 bv=15 ibv=0.1m eg=0.69 xti=2)"
NPN = """.model qn npn(is=5e-16 bf=110 vaf=45 ikf=0.25 ise=8e-15 ne=1.6 br=4 var=8 rb=7 re=0.5 rc=2.5
+ cje=1.8p vje=0.8 cjc=0.7p vjc=0.7 mjc=0.3 tf=25p tr=0.5n)"""
CMOS = """.model mn nmos(level=1 vto=0.6 kp=110u gamma=0.45 phi=0.75 lambda=0.04 tox=14n cgso=0.25n cgdo=0.25n
+ cbd=40f cbs=40f)
.model mp pmos(level=1 vto=-0.7 kp=45u gamma=0.55 phi=0.75 lambda=0.05 tox=14n cgso=0.25n cgdo=0.25n
+ cbd=80f cbs=80f)"""


class Case(NamedTuple):
    text: str
    nodes: str
    tones: tuple[float, ...]
    harmonics: str
    periods: int
    points: int = 2000


CASES = {
    "bridge_rectifier": Case(
        f"""V1 a b SIN(0 24 50)\nRS a c 0.5\nRG b 0 1meg\nD1 c out dp\nD2 b out dp\nD3 0 c dp\nD4 0 b dp
C1 out 0 470u\nRL out 0 100\n{POWER_DIODE}""",
        "out", (50,), "64", 8,
    ),
    "mains_rectifier": Case(
        f"V1 a 0 SIN(0 170 60)\nRS a c 2\nD1 c out dp\nC1 out 0 100u\nRL out 0 1k\n{POWER_DIODE}",
        "out", (60,), "64", 8,
    ),
    "voltage_multiplier": Case(
        f"""V1 s 0 SIN(0 3 900meg)\nRS s a 50\nC1 a n1 5p\nD1 0 n1 ds\nD2 n1 n2 ds\nC2 n2 0 5p
C3 n1 n3 5p\nD3 n2 n3 ds\nD4 n3 n4 ds\nC4 n2 n4 5p\nC5 n3 n5 5p\nD5 n4 n5 ds\nD6 n5 out ds
C6 n4 out 5p\nRL out 0 10k\n{SCHOTTKY}""",
        "out n1", (900e6,), "24", 160, 250,
    ),
    "class_c": Case(
        f"""VCC vcc 0 9\nV1 s 0 SIN(0 2.5 100meg)\nRS s a 50\nCB a b 100p\nLB b 0 150n\nRB b 0 500
Q1 c b 0 qn
LT vcc c 50n\nCT c 0 49p\nCO c out 20p\nRL out 0 200\n{NPN}""",
        "c out", (100e6,), "48", 40, 1000,
    ),
    "zener_clipper": Case(
        """V1 s 0 SIN(0 30 10k)\nRS s out 470\nD1 out m dz\nD2 0 m dz\nRL out 0 10k
.model dz d(is=1e-14 rs=1.5 cjo=150p bv=5.1 ibv=5m)""",
        "out", (10e3,), "100", 5, 4000,
    ),
    "cmos_inverters": Case(
        f"""VDD vdd 0 3.3\nV1 in 0 PULSE(0 3.3 0 1n 1n 4n 10n)
M1 a in 0 0 mn w=10u l=1u\nM2 a in vdd vdd mp w=25u l=1u\nM3 out a 0 0 mn w=10u l=1u
M4 out a vdd vdd mp w=25u l=1u\nCA a 0 0.2p\nCL out 0 0.5p\n{CMOS}""",
        "a out", (100e6,), "32", 4, 4000,
    ),
    "mos_mixer": Case(
        f"""VLP lp 0 SIN(1.2 1.5 100meg)\nVLN ln 0 SIN(1.2 -1.5 100meg)\nVB b 0 -1
VRF s 0 SIN(0 0.1 150meg)\nRS s rf 50\nM1 rf lp out b mn w=200u l=1u\nM2 rf ln outn b mn w=200u l=1u
RP out 0 500\nCP out 0 5p\nRN outn 0 500\nCN outn 0 5p\n{CMOS}""",
        "out rf", (50e6,), "64", 5, 4000,
    ),
    "diode_ring": Case(
        f"""VLO ls 0 SIN(0 2 100meg)\nRLO ls lo 50\nL1 lo 0 1u\nL2 a 0 250n\nL3 0 c 250n\nK12 L1 L2 0.99
K13 L1 L3 0.99\nK23 L2 L3 0.99\nVRF rs 0 SIN(0 0.1 110meg)\nRRF rs rf 50\nL4 rf 0 1u\nL5 b out 250n
L6 out d 250n\nK45 L4 L5 0.99\nK46 L4 L6 0.99\nK56 L5 L6 0.99
D1 a b ds\nD2 b c ds\nD3 c d ds\nD4 d a ds\nRIF out 0 50\n{SCHOTTKY}""",
        "out lo", (100e6, 110e6), "21,3", 6, 4000,
    ),
    "gilbert_cell": Case(
        f"""VCC vcc 0 5\nVLP lp 0 SIN(3 0.4 100meg)\nVLN ln 0 SIN(3 -0.4 100meg)\nRLP lp lop 25\nRLN ln lon 25
VRP rp 0 SIN(1.8 0.03 110meg)\nVRN rn 0 SIN(1.8 -0.03 110meg)\nQ1 a rp e1 qn\nQ2 b rn e2 qn\nRE1 e1 t 25
RE2 e2 t 25\nRT t 0 220\nQ3 out lop a qn\nQ4 outn lon a qn\nQ5 out lon b qn\nQ6 outn lop b qn
RL1 vcc out 400\nRL2 vcc outn 400\nCIF out outn 2p\n{NPN}""",
        "out a", (100e6, 110e6), "11,2", 4, 4000,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CASES)
def test_steady_state(name):
    case = CASES[name]
    text, nodes = f"* {name}\n{case.text}\n", case.nodes.split()
    base = float(np.gcd.reduce([int(tone) for tone in case.tones]))
    expected = ngspice.steady_state(text, base, nodes, periods=case.periods, points=case.points)
    cards = f".hb {' '.join(map(str, case.tones))}\n.options hbint numfreq={case.harmonics}"
    frequencies, *spectra = measure(text + cards, "hb.f", *[f"hb.v({node})" for node in nodes])
    lines = np.rint(frequencies / base).astype(int)
    low = frequencies < 3.5 * case.tones[0]
    for ours, theirs in zip(spectra, expected.values(), strict=True):
        np.testing.assert_allclose(ours[low], theirs[lines[low]], rtol=0, atol=1e-3 * abs(theirs).max())


# The classic 741 topology, with our own transistor cards.
OPAMP = """* op-amp
VCC vcc 0 15\nVEE vee 0 -15
Q1 n8 inp n1 qn\nQ2 n8 inn n2 qn\nQ3 n5 n9 n1 qp\nQ4 n6 n9 n2 qp\nQ5 n5 n7 e5 qn\nQ6 n6 n7 e6 qn
Q7 vcc n5 n7 qn\nR1 e5 vee 1k\nR2 e6 vee 1k\nR3 n7 vee 50k\nQ8 n8 n8 vcc qp\nQ9 n9 n8 vcc qp
Q10 n9 n11 e10 qn\nR4 e10 vee 5k\nQ11 n11 n11 vee qn\nR5 n12 n11 39k\nQ12 n12 n12 vcc qp\nQ13 n14 n12 vcc qp
Q14 vcc n14 e14 qn 3\nQ15 n14 e14 out qn\nR9 e14 out 25\nQ16 n17 n6 n16 qn\nQ17 n17 n16 e17 qn
R11 e17 vee 50\nR12 n16 vee 50k\nQ18 n14 n18 n17 qn\nR7 n14 n18 4.5k\nR8 n18 n17 7.5k
Q19 n6 e17 vee qn\nQ20 vee n17 e20 qp 3\nR10 e20 out 50\nCC n14 n6 30p\nRL out 0 2k
.model qn npn(is=5f bf=200 vaf=130 ikf=10m rb=200 rc=50 re=2 cje=1p cjc=0.3p tf=0.35n br=2)
.model qp pnp(is=2f bf=50 vaf=50 ikf=2m rb=300 rc=100 re=10 cje=0.3p cjc=1p tf=30n br=4)
"""


@pytest.mark.parametrize(
    "wiring",
    [
        "VIN inp 0 1\nRF out inn 1m",
        "VIN s 0 0.1\nRI s inn 1k\nRF out inn 100k\nRP inp 0 1k",
        "VIN inp 0 0\nVN inn 0 0",
        "VIN inp 0 0.5\nVN inn 0 0",
        "VIN inp 0 -0.5\nVN inn 0 0",
    ],
    ids=["follower", "inverting", "open", "high", "low"],
)
def test_operating_point_of_an_op_amp(wiring):
    nodes = ["out", "n6", "n9", "n14", "n17"]
    expected = ngspice.operating_point(f"{OPAMP}{wiring}\n")
    voltages = measure(f"{OPAMP}{wiring}\n.op", *[f"op.v({node})" for node in nodes])
    assert voltages == pytest.approx([expected[f"v({node})"] for node in nodes], abs=1e-4)
