"""Operating points that are hard to reach, and circuits that have several."""

import numpy as np
import pytest

import hbopt
from hbopt.models.circuit import CircuitModel
from tests.helpers.netlists import meaning, notes, read
from tests.helpers.paths import TESTS

RAILS = TESTS / "faults" / "netlists" / "opamp_rail_limit.cir"
LATCH = """VCC p 0 5 | .param r=1k | X1 p a b latch | .model n npn
.subckt latch p a b
R1 p a {r} | R2 p b 1k | R3 a y 10k | R4 b x 10k | Q1 a x 0 n | Q2 b y 0 n
INSIDE
.ends"""


@pytest.mark.parametrize("volts", [0.5, -0.01, 2.2, -2.3, 7])
def test_an_op_amp_whose_limits_move_with_its_rails(volts):
    circuit = hbopt.Circuit.load(RAILS).with_values({"vi": volts})
    assert hbopt.simulate(circuit).op.v["o"] == pytest.approx(np.clip(4 * volts, -9, 9), rel=2e-5)


def test_a_chain_of_such_op_amps_in_harmonic_balance():
    stage = "\n".join(RAILS.read_text().splitlines()[4:10])
    chain = " | ".join(f"X{k} n{k} n{k + 1} p n stage" for k in range(5))
    circuit = read(
        f"Vp p 0 10 | Vn n 0 -10 | Vi n0 0 SIN(4m 1m 1k) | .subckt stage i o p n | {stage} | .ends | {chain} | .hb 1k"
    )
    np.testing.assert_allclose(abs(hbopt.simulate(circuit).hb.v["n5"][:2]), [4.096, 1.024], rtol=1e-4)


def test_an_op_amp_that_divides_by_its_supply():
    amplifier = "E1 o 0 VALUE={atan(3e6*v(i,m)/v(p))*v(p)/3} | Rp p 0 1k"
    circuit = read(f"Vp p 0 10 | Vi i 0 0.2 | R1 m 0 1k | R2 m o 4k | {amplifier}")
    assert hbopt.simulate(circuit).op.v["o"] == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize(
    ("inside", "outside", "high"),
    [
        ("", ".nodeset v(a)=5", "a"),
        ("", ".nodeset V(b) = 5 v(a)=0", "b"),
        ("", ".nodeset v(x1.x)={r/1100}", "b"),
        (".nodeset v(a,b)=4", "", "a"),
        ("", ".nodeset b 5 a 0", "b"),
    ],
)
def test_nodeset_chooses_the_state_of_a_latch_in_every_analysis(inside, outside, high):
    drive = "I1 0 a SIN(0 1u 1k) AC 1 | .op | .ac list 1k | .hb 1k | .options hbint numfreq=2"
    circuit = read(f"{LATCH.replace('INSIDE', inside)} | {outside} | {drive}")
    for result in map(hbopt.simulate, (circuit, hbopt.Circuit.parse(circuit.to_spice(flat=True)))):
        low = "b" if high == "a" else "a"
        assert result.op.v[high] > 4.5 and result.op.v[low] < 0.1
        assert result.hb.v[high][0].real == pytest.approx(result.op.v[high], rel=1e-6)
        assert (abs(result.ac.v["a"][0]) > 500) == (high == "a")
    rows = np.linspace(500, 2000, 9)[:, None]
    assert (CircuitModel(circuit, ["r"], {"v": f"op.v({high})"}).evaluate(rows, threads=1).values > 4).all()
    assert meaning(hbopt.Circuit.parse(circuit.to_spice())) == meaning(circuit)


def test_a_nodeset_of_no_node_is_said():
    assert (
        ":4: .nodeset: there is no node 'otu'; did you mean 'out'?"
        in notes("V1 out 0 1 | R1 out 0 1 | .nodeset v(otu)=1")[0]
    )
