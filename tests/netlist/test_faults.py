"""Ordinary netlists that once gave a wrong number or were refused. Each file's first line has the right answer."""

import warnings

import numpy as np
import pytest

import hbopt
from hbopt.errors import HboptWarning, InputError
from tests.helpers.netlists import notes, read
from tests.helpers.paths import TESTS

FAULTS = TESTS / "faults"


def run(source):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = hbopt.simulate(FAULTS / "netlists" / f"{source}.cir" if isinstance(source, str) else source)
    return result, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("name", "probe", "right", "warning"),
    [
        ("b_source_diode_current", "o", 1.40235, ""),
        ("b_source_rpar", "o", 2, "only the minus"),
        ("bjt_negative_vtf", "c", 2.73467, "vtf is negative"),
        ("bjt_quasi_saturation", "c", 0.61388, ""),
        ("ccvs_loop", "vsense", 0.02, ""),
        ("clamp_conducts_at_zero", "b", 0.02, ""),
        ("curtice_cubic", "vd", -0.0575 * np.tanh(6), ""),
        ("dependent_r_m", "a", 0.25, ""),
        ("diode_level2", "b", 0.704904, ""),
        ("diode_negative_ibv", "b", 0.547265, "ibv is negative"),
        ("e_implicit_poly", "o", 1.5, ""),
        ("model_binning", "vd", -1e-4, ""),
        ("model_plus_inside_line", "b", 0.815504, ""),
        ("mos_level3", "d", 9.09091, ""),
        ("opamp_rail_limit", "o", 1.99999, ""),
        ("scope_gnd", "out", 0.5, "ngspice takes it for ground"),
        ("scope_instance", "out", 0.5, "ngspice would take the subcircuit's own w"),
        ("scope_model", "out", 0.370559, ""),
        ("scope_temp", "out", 0.463454, "not in ngspice"),
        ("sheet_resistor", "a", 0.5, ""),
        ("subckt_m", "out", 0.5, "m= does nothing"),
        ("table_without_space", "o", 0.5, ""),
        ("undeclared_subckt_param", "a", 2, "does not declare the parameter 'rl'"),
        ("vdmos_card", "d", 6.15238, ""),
        ("zener_forward_lost", "b", 0.690689, ""),
        ("zener_forward_unconverged", "b", 0.692891, ""),
    ],
)
def test_operating_points(name, probe, right, warning):
    result, said = run(name)
    assert (result.op.v | result.op.i)[probe] == pytest.approx(right, rel=2e-5)
    assert warning in said and bool(warning) == bool(said)


def test_s_parameters():
    resonator, said = run("coupled_resonator")
    assert abs(resonator.sp.s[:, 1, 0]).max() == pytest.approx(1, abs=1e-4) and not said
    np.testing.assert_allclose(run("h_series")[0].sp.s[0], [[1 / 3, 2 / 3], [2 / 3, 1 / 3]], atol=1e-14)
    edge, said = run("segment_edge")
    assert edge.sp.s[0, 1, 0] == pytest.approx(0.7) and not said


def test_angelovs_first_capacitance_model_is_the_rate_of_c_times_v():
    current = run("angelov_capmod1")[0].ac.i["vg"][0]
    tanh = np.tanh(-0.8)
    right = 350e-15 + 520e-15 * (1 + np.tanh(0.4)) * (1 + tanh - 0.8 * (1 - tanh**2))
    assert -current.imag / (2e6 * np.pi) == pytest.approx(right, rel=1e-9, abs=0)


def test_an_empty_circuit_is_refused():
    with pytest.raises(InputError, match=r"empty\.cir: the circuit has no elements"):
        run("empty")


def test_noise_says_that_it_ignores_a_pump_but_not_an_amplifiers_own_drive():
    ring = hbopt.Circuit.load(FAULTS / "noise_with_lo" / "ring.cir")
    with pytest.warns(HboptWarning, match="ring.cir:21: .noise .* ignores the pumping by plo"):
        hbopt.Study(ring, measures={"nf": "noise.nf"}).evaluate()
    detector = (
        "V1 a 0 SIN(0.5 1m 1meg) | R1 a b 1k | D1 b 0 d | .model d d | .hb 1meg | .noise v(b) v1 lin 1 1k 1k"
    )
    assert run(read(detector))[1] == ""


@pytest.mark.parametrize(
    "part", ["R2 b 0 70", "C2 b 0 1n lser=1u rpar=50", "D2 b 0 d", "T2 b 0 c 0 z0=9 td=1n"]
)
def test_a_source_may_sense_the_current_of_any_element(part):
    name = part.split()[0]
    cards = "V1 a 0 SIN(1 0.1 1meg) AC 1 | R1 a b 50 | R3 c 0 20 | RO o 0 1 | RF f 0 1 | .model d d cjo=1n"
    circuit = read(
        f"{cards} | B1 0 o I=i({name}) | {part} | F1 0 f {name} 1 | .op | .ac lin 1 1meg 1meg | .hb 1meg"
    )
    result = run(circuit)[0]
    for signals in (result.op, result.ac, result.hb):
        for node in "of":
            np.testing.assert_allclose(signals.v[node], -signals.i["v1"], atol=1e-12)


@pytest.mark.parametrize(
    ("cards", "said"),
    [
        (
            ".options reltol=1e-4 klu",
            "skipped, as they do not change hbopt's results: option reltol, option klu",
        ),
        (".options tmep=80", "the option 'tmep' is unknown"),
        (".control | alter r1=2 | .endc", "this 'alter' changes nothing"),
        (".global g | R2 g 0 1 | .subckt s g | R1 g 0 1 | .ends | X1 a s", "takes it for the global node"),
        ("R2 gnd! 0 1", "r2 is shorted: gnd! is ground here"),
        (".subckt s 0 | R1 0 0 1 | .ends | X1 a s", "its pin 0 is ground"),
    ],
)
def test_what_may_change_a_result_elsewhere_is_said(cards, said):
    assert said in " ".join(notes(f"V1 a 0 1 | R1 a 0 1 | {cards}"))


@pytest.mark.parametrize(
    "option", ["rseries=1m", "defm=2", "badmos3", "parhier=global", "hbint selectharms=x"]
)
def test_options_that_would_change_the_result_are_refused(option):
    with pytest.raises(InputError, match=":3: "):
        read(f"R1 a 0 1 | .options {option}")


def test_functions_are_those_around_the_definition_and_x_cards_may_read_the_subcircuits_parameters():
    cards = """.func f(x) {x} | I1 0 a 1 | .subckt i a r=0 k=3 | R1 a 0 {f(r)} | .ends
.subckt o a | .func f(x) {5*x} | X1 a i r={2*k} | .ends | X1 a o"""
    assert read(cards).value("x1.x1.r1") == 6


def test_a_dependent_resistor_takes_its_scale_and_temperature_coefficients():
    circuit = read("Vc c 0 2 | I1 0 a 1m | R1 a 0 {1k*v(c)} m=2 scale=3 tc1=0.01 tc2=1e-4 | .temp 37")
    assert run(circuit)[0].op.v["a"] == pytest.approx(3 * 1.11)


def test_odd_cards_of_vendors_run_as_in_ngspice_with_a_note(tmp_path):
    (tmp_path / "a.lib").write_text(
        ".model m vdmos vto=2 kp=1 rd=-0.01 cgso=1n odd=0.0\n.model j njf vto=-5.0-5\n"
    )
    cards = f".include {tmp_path}/a.lib | V1 d 0 5 | M1 d d 0 m | J1 0 0 0 j"
    said = " ".join(notes(cards))
    assert all(
        part in said for part in ("'cgso' is another", "'odd' is not a", "vto=-5.0-5 is read as a difference")
    )
    result, said = run(read(cards))
    assert result.op.i["v1"] == pytest.approx(-4.5) and "rd is negative" in said
    with pytest.raises(InputError, match="'odd' is not a parameter"):
        read("D1 a 0 m | .model m d odd=0")


@pytest.mark.parametrize("form", ["POLY 2 a 0 a 0 1 2 3", "a 0 1 5", "poly 0 11"])
def test_old_forms_of_a_polynomial_source(form):
    assert run(read(f"V1 a 0 2 | V2 poly 0 1 | E1 o 0 {form}"))[0].op.v["o"] == pytest.approx(11)
