"""Circuits whose equations are singular: those that have a meaning work, and the others say what is wrong."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbopt
from tests.helpers.circuits import circuit, measure, model

pytestmark = pytest.mark.filterwarnings("ignore:.*is connected to the node")


def test_a_node_between_capacitors_has_no_dc_and_the_right_signal():
    v = measure("V1 a 0 SIN(3 1 1k)\nC1 a b 1p\nR1 b c 1\nC2 c 0 3p\n.hb 1k", "hb.v(c)")
    assert_allclose(v[:2], [0, -0.25j], atol=1e-8)


def test_loops_of_inductors_and_lines_are_shorts_at_dc():
    text = (
        "V1 a 0 SIN(2 1 1MEG)\nR1 a b 50\nL1 b c 1u\nL2 b c 3u\nT1 b 0 c 0 z0=50 td=1n\nR2 c 0 150\n.hb 1MEG"
    )
    assert measure(text, "op.v(c)", "hb.v(c)[0]", "hb.v(b,c)[0]") == pytest.approx([1.5, 1.5, 0], abs=1e-10)


def test_a_source_without_dc_may_drive_an_inductor():
    assert_allclose(
        measure("V1 a 0 SIN(0 1 1k)\nL1 a 0 1m\n.hb 1k", "hb.i(L1)")[:2], [0, -1 / (2 * np.pi)], atol=1e-12
    )


def test_a_floating_secondary_works_with_a_warning():
    text = "V1 a 0 AC 1\nL1 a 0 1m\nL2 b c 4m\nK1 L1 L2 1\nR1 b c 1k\n.ac lin 1 1k 1k"
    with pytest.warns(hbopt.HboptWarning, match="node b has no path to ground"):
        assert measure(text, "ac.v(b,c)")[0] == pytest.approx(2)


def test_an_integrator_in_a_loop_needs_no_dc_path_of_its_own():
    assert measure("V1 a 0 1.5\nG1 0 b a b 1m\nC1 b 0 1n", "op.v(b)") == pytest.approx(1.5, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("V1 a 0 1\nV2 a 0 2\nR1 a 0 1", hbopt.InputError, "test.cir:3: v2 closes a loop of voltage sources"),
        ("V1 a 0 1\nL1 a 0 1u", hbopt.InputError, "test.cir:3: l1 shorts 1 V at DC"),
        ("I1 0 a 1m\nC1 a 0 1n", hbopt.InputError, "test.cir:2: i1 drives a DC current into node a"),
        (
            "V1 a 0 SIN(0 1 1.5k)\nR1 a 0 1\n.hb 1k",
            hbopt.InputError,
            "test.cir:2: v1: its frequency, 1.5 kHz",
        ),
        ("V1 a 0 1\nR1 a 0 1\n.ac lin 2 1 2", hbopt.InputError, "no source has an AC value"),
        ("V1 a 0 1\nR1 a 0 1\n.sp lin 2 1 2", hbopt.InputError, "has no ports"),
        ("I1 0 a 1\nR1 a 0 1\nR2 a 0 -1", hbopt.SolveError, "does not determine node a"),
        (
            "V1 a 0 SIN(0 1 1)\nD1 a 0 d\n.model d D\n.hb 1 2.1 3.3\n.options hbint numfreq=40,40,40",
            hbopt.InputError,
            "test.cir:5: .*frequencies",
        ),
        (
            "V1 s 0 1\nR1 s a 1\nB1 a 0 I = 2 + v(a)*v(a)",
            hbopt.SolveError,
            "test.cir:4: the operating point did not converge.* b1, .*node a",
        ),
        (
            "V1 s 0 SIN(0 3 1k)\nR1 s a 1\nB1 a 0 I = v(a)*v(a)\n.hb 1k",
            hbopt.SolveError,
            "harmonic balance did not converge.* b1.* % of the drive",
        ),
    ],
)
def test_what_cannot_be_solved_names_its_cause(text, error, message):
    with pytest.raises(error, match=message):
        hbopt.simulate(circuit(text))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("hb.v(otu)", "no node 'otu'; did you mean 'out'"),
        ("hb.power(RLL)", "no element 'rll'; did you mean 'rl'"),
        ("hb.pwr(RL)", "did you mean 'hb.power'"),
        ("hb.v(out)[99]", "out of range"),
        ("hb.v(out)[1,1]", "one order for each tone"),
        ("hb.i(RL, gate)", "no terminal 'gate'"),
        ("ac.v(out)", "no .ac card"),
        ("2 * frq", "did you mean 'freq0'"),
    ],
)
def test_a_wrong_measure_names_its_cause(expression, message):
    with pytest.raises(hbopt.InputError, match=f"measure 'm0': .*{message}"):
        model(".param freq0=1k\nV1 out 0 SIN(0 1 1k)\nRL out 0 50\n.hb 1k", expression)


def test_a_source_may_not_drift_from_its_tone():
    with pytest.raises(hbopt.InputError, match="must move together when 'f' changes"):
        model(".param f=1k\nV1 a 0 SIN(0 1 {f})\nR1 a 0 1\n.hb 1k", "hb.v(a)", parameters=["f"])


def test_an_outcome_that_fails_is_reported_and_leaves_its_neighbours_alone():
    built = model(".param i=0\nI1 a 0 {i}\nR1 a 0 1\nB1 a 0 I = v(a)*v(a)", "op.v(a)", parameters=["i"])
    currents = np.array([0.1, 5.0, -2.0, np.nan, 0.2])
    batch = built.evaluate(currents[:, None])
    assert batch.ok.tolist() == [True, False, True, False, True]
    assert np.isnan(batch.values[~batch.ok]).all()
    assert_allclose(batch.values[batch.ok, 0], (np.sqrt(1 - 4 * currents[batch.ok]) - 1) / 2)
    assert "did not converge" in batch.failures[1]


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ("0.1*sqrt(v(out))", (np.sqrt(4.0025) - 0.05) ** 2),
        ("0.1*sqrt(abs(v(out)) + 1e-40)", (np.sqrt(4.0025) - 0.05) ** 2),
        ("1/v(out)", 2 + np.sqrt(3)),
    ],
)
def test_a_device_with_no_value_or_slope_at_rest(current, expected):
    text = f"V1 a 0 SIN(4 1m 1k)\nR1 a out 1\nB1 out 0 I={current}\n.hb 1k"
    assert measure(text, "op.v(out)", "hb.v(out)[0]") == pytest.approx([expected] * 2, rel=1e-7)
