"""What users bring from other tools, and the slips that would otherwise give a wrong number in silence."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hbopt
from hbopt.errors import HboptWarning, InputError
from tests.helpers.circuits import circuit, measure, model

pytestmark = pytest.mark.filterwarnings("error::hbopt.errors.HboptWarning")

DIVIDER = """V1 in 0 DC 2 SIN(2 4 1k)
    R1 in out 1k
    X1 out load
    X10 in load
    .subckt load a
    R1 a mid 400
    R2 mid 0 600
    .ends
    .hb 1k
    """


def test_a_subcircuit_absorbs_what_its_elements_do():
    dc, spectrum = measure(DIVIDER, "op.power(X1)", "hb.power(X1)")
    assert_allclose([dc, *spectrum[:3]], [1e-3, 1e-3, 2e-3, 0], atol=1e-15)


@pytest.mark.parametrize(("text", "cause"), [("hb.i(X1)", "such as x1.r1"), ("v(out)", r"hb\.v\(\)")])
def test_a_measure_that_says_too_little_is_told_what_to_add(text, cause):
    with pytest.raises(InputError, match=cause):
        measure(DIVIDER, text)


def test_db_of_a_power_gets_a_warning_and_of_its_root_none():
    with pytest.warns(HboptWarning, match="'m1': db.. is 20 log10"):
        measure(DIVIDER, "hb.power(R1)[1]", "db(m0 / 1m)")
    assert measure(DIVIDER, "db(sqrt(hb.power(R1)[1] / 2m))") == pytest.approx(0, abs=1e-9)


def test_an_imaginary_part_of_an_elements_value_is_not_dropped():
    with pytest.raises(InputError, match="real"):
        circuit("P1 a 0 port=1 z0={50+10j}\nR1 a 0 50")


def test_harmonic_balance_says_what_it_does_not_take_from_a_source():
    with pytest.warns(HboptWarning, match="finds only DC"):
        measure("V1 a 0 AC 1\nR1 a 0 1\n.hb 1k", "hb.v(a)")
    with pytest.warns(HboptWarning, match="offset, 0, and not the DC value, 5"):
        assert measure("V1 a 0 DC 5 SIN(0 1 1k)\nR1 a 0 1\n.hb 1k", "hb.v(a)[0]") == 0
    with pytest.warns(HboptWarning, match="DC value varies.*v1.vo"):
        model(DIVIDER, "hb.v(out)", parameters=["V1"])
    assert measure("V1 a 0 DC 0 SIN(3 1 1k)\nR1 a 0 1\n.hb 1k", "hb.v(a)[0]") == pytest.approx(3)


def test_xyces_lin_needs_no_ac_source():
    pad = circuit(
        """P1 a 0 port=1
        P2 b 0 port=2
        R1 a b 50 tc1=0.01
        .options device temp=127
        .ac lin 2 1G 2G
        .lin format=touchstone"""
    )
    result = hbopt.simulate(pad)
    assert result.ac is None
    assert_allclose(result.sp.s, np.full((2, 2, 2), 0.5))


VARACTOR = ".param c=1p\nV1 in 0 SIN(5 5 1G) AC 1\nR1 in out 400\n.hb 1G\n.ac lin 2 1G 2G\n"


@pytest.mark.parametrize(
    "card",
    [
        "C1 0 out Q=-2*c*sqrt(1-x)",
        "C1 0 out C={c/sqrt(1+v(out))}",
        "B1 0 out I=-2*c*ddt(sqrt(1+v(out)))",
    ],
)
def test_a_written_charge_equals_a_junctions(card):
    def solve(subject, name):
        measures = ["hb.v(out)", "ac.v(out)", f"400 * hb.i({name})", f"400 * hb.power({name})"]
        built = model(subject, *measures, parameters=["c"])
        batch = built.evaluate(built.nominal[None], wrt=[0])
        return np.append(batch.values, 1e-12 * batch.gradients)

    expected = solve(VARACTOR + "D1 0 out abrupt\n.model abrupt d(is=1e-30 cjo={c} vj=1 m=0.5)", "D1")
    assert_allclose(solve(VARACTOR + card, card[:2]), expected, atol=1e-5)


def test_a_charge_may_have_an_initial_condition():
    with pytest.warns(HboptWarning, match="skipped.*ic="):
        circuit(VARACTOR + "C1 out 0 Q=c*x ic=0")


def test_ddt_nests_and_is_written_back():
    source = circuit("V1 in 0 SIN(0 1 1)\nB1 out 0 V=ddt(ddt(v(in))) + ddt(v(in) + 3)\n.hb 1")
    s = 2j * np.pi
    for subject in (source, hbopt.Circuit.parse(source.to_spice(flat=True))):
        assert measure(subject, "hb.v(out)[1]") == pytest.approx(-1j * (s * s + s))
    with pytest.raises(InputError, match="belongs in a behavioural source"):
        circuit("R1 a 0 {ddt(1)}")


SWEEP = "V1 in 0 1 AC 1\nR1 in out 1k\nR2 out 0 1k\n.ac lin 2 1 2\n.step R2 list 1k 3k 9k"


def test_one_value_for_each_step_is_reduced_over_the_sweep():
    reduced = ["max(m0)", "ripple(op.v(out))", "m0[1]", "at(m0, 2k)", "cross(m0, 0.625)", "max(across(m0))"]
    _, *values = measure(SWEEP, "op.v(out)", *reduced)
    assert_allclose(values, [0.9, 0.4, 0.75, 0.625, 2000, 0.9])
    each = measure(SWEEP, "max(mag(ac.v(out)))", "max(op.v(out), 0.6)", "op.v(out) - min(op.v(out))")
    assert_allclose(each, [[0.5, 0.75, 0.9], [0.6, 0.75, 0.9], [0, 0.25, 0.4]], atol=1e-12)


def test_setting_a_stepped_parameter_gets_a_warning():
    circuit(SWEEP).with_values({"R1": 5})
    with pytest.warns(HboptWarning, match="'r2.r' is stepped"):
        circuit(SWEEP).with_values({"R2": 5})


def test_ltspices_empty_dc_value():
    assert measure('V1 a 0 "" AC 2\nR1 a 0 1\n.ac lin 1 1 1', "ac.v(a)[0] + op.v(a)") == 2


def test_a_substrate_in_millimetres_gets_a_warning():
    line = (
        "P1 a 0 port=1\nYMLIN l1 a b sub w=0.6m l=1m\n.model sub substrate(er=9.8 h=0.635)\n.sp lin 1 1G 1G"
    )
    with pytest.warns(HboptWarning, match="l1: w is 0.000945 times h"):
        measure(line, "sp.s(1,1)")


def test_a_refused_netlist_still_gives_the_warning_that_explains_it(tmp_path):
    (tmp_path / "parts.lib").write_text(".lib typical\n.model fast d\n.endl\n")
    with pytest.warns(HboptWarning, match="no section.*typical"), pytest.raises(InputError, match="fast"):
        hbopt.Circuit.parse("title\n.lib parts.lib\nD1 a 0 fast", tmp_path / "main.cir")


def test_xyces_replaceground_is_skipped_only_if_it_changes_nothing():
    text = ".preprocess replaceground true\nI1 0 a 1\nR1 a {} 2"
    with pytest.warns(HboptWarning, match="skipped.*preprocess"):
        assert measure(text.format("GND"), "op.v(a)") == 2
    with pytest.raises(InputError, match="write 0 or gnd for the node 'ground' of r1"):
        circuit(text.format("GROUND"))
