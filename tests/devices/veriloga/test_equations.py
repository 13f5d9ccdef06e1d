"""Contributions, analog operators and noise, against closed forms and against the built-in elements."""

import numpy as np
import pytest

from hbopt import InputError
from hbopt.devices.physics import BOLTZMANN, CHARGE
from hbopt.models.circuit import CircuitModel
from tests.helpers.measuring import gradient_errors, measure
from tests.helpers.veriloga import circuit, current, module, netlist

F = np.array([1e6, 1e8, 1e10])
S = 2j * np.pi * F
SWEEP = "list 1meg 100meg 10g"
INNER = "electrical x, y; branch (a, b) one, two;"


@pytest.mark.parametrize(
    ("analog", "admittance"),
    [
        ("I(a, b) <+ V(a, b) / 50 + ddt(1p * V(a, b));", 0.02 + S * 1e-12),
        ("I(b, a) <+ V(b, a) / 50; I(a, b) <+ -2p * ddt(V(b, a));", 0.02 + S * 2e-12),
        ("V(a, b) <+ 50 * I(a, b) + ddt(1n * I(a, b));", 1 / (50 + S * 1e-9)),
        ("V(one) <+ 100 * I(one); I(two) <+ V(two) / 25;", 0.05 + 0 * S),
        ("V(a, x) <+ 0; I(x, y) <+ V(a, y) / 10; V(b, y) <+ 0;", 0.1 + 0 * S),
        ("I(a, x) <+ V(a, x) / 10; I(a, b) <+ 4 * I(x, b);", 0.5 + 0 * S),
        ("I(one) <+ V(one) / 10; I(two) <+ 2 * I(one);", 0.3 + 0 * S),
        ("I(a, b) <+ V(a, b) / 10 + 0.5 * I(<a>);", 0.2 + 0 * S),
        ("V(a, b) <+ 7; I(a, b) <+ V(a, b) / 10;", 0.1 + 0 * S),
        ("I(a, b) <+ idt(V(a, b), 0) / 1n;", 1 / (S * 1e-9)),
        ("I(a, b) <+ idt(V(a, b) - 5 * I(a, b)) / 1n;", 1 / (5 + S * 1e-9)),
        ("I(a, b) <+ 1p * V(a, b) * ddt(V(a, b));", S * 0.5e-12),
        ("I(a, b) <+ 1e-20 * ddt(ddt(V(a, b)));", 1e-20 * S * S),
        ("I(a, b) <+ absdelay(V(a, b) * V(a, b), 30p);", np.exp(-S * 30e-12)),
        ("I(a, b) <+ laplace_nd(V(a, b), {1, 1n}, {2, 0, 1e-20});", (1 + S * 1e-9) / (2 + 1e-20 * S * S)),
        (
            "I(a, b) <+ laplace_zp(V(a, b), {0, 0}, {-1G, 2G, -1G, -2G}) * 1n;",
            5e9 * S / ((S + 1e9) ** 2 + 4e18),
        ),
    ],
)
def test_admittances(tmp_path, analog, admittance):
    cards = f"V1 a 0 0.5 AC 1 | N1 a 0 m | N2 a 0 m m=2 | .model m dut | .ac {SWEEP}"
    found = measure(circuit(tmp_path, module(analog, INNER), cards), "-ac.i(v1)", "ac.i(n2)")
    assert found[0] == pytest.approx(3 * admittance, rel=1e-9)
    assert found[1] == pytest.approx(2 * admittance, rel=1e-9)


DIODE = module(
    f"""vt = {BOLTZMANN / CHARGE!r} * $temperature; i = is * (limexp(V(j, b) / vt) - 1) + 1p * V(j, b);
    I(j, b) <+ i + ddt(tt * i + c * V(j, b)) + white_noise({2 * CHARGE!r} * abs(i), "shot");
    I(j, b) <+ flicker_noise(kf * i, 1, "flicker");
    if (rs > 0) I(a, j) <+ V(a, j) / rs; else V(a, j) <+ 0;
    I(a, j) <+ white_noise(rs > 0 ? {4 * BOLTZMANN!r} * $temperature / rs : 0, "thermal");
    gd = ddx(i, V(j)); rd = 1 / gd; total = I(<a>); inner = I(j, b);""",
    """parameter real is = 1e-14, rs = 0 from [0:inf), tt = 0, c = 0, kf = 0; electrical j; real vt, i;
    (* desc = "conductance", multiplicity = "multiply" *) real gd, total, inner;
    (* units = "Ohm", multiplicity = "divide" *) real rd;""",
)
RECTIFIER = f"V1 s 0 SIN(0.8 3 1G) AC 1 | R1 s a 50 | R2 b 0 200 | C2 b 0 2p | .ac {SWEEP} | .hb 1G | "
RECTIFIER += f".noise v(b) V1 {SWEEP} | .options hbint numfreq=24"


@pytest.mark.parametrize("rs", [0, 7])
def test_a_diode_is_the_built_in_one_in_every_analysis(tmp_path, rs):
    measures = ("op.v(b)", "ac.v(b)", "noise.output", "hb.v(b)")
    model = f"(is=1e-12 rs={rs} tt=5p kf=1e-12)"
    own = measure(circuit(tmp_path, DIODE, f"{RECTIFIER} | N1 a b m m=3 | .model m dut{model}"), *measures)
    built_in = measure(circuit(tmp_path, DIODE, f"{RECTIFIER} | D1 a b m m=3 | .model m d{model}"), *measures)
    for ours, theirs in zip(own, built_in, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-7, abs=1e-8 * np.max(abs(theirs)))


def test_gradients_in_every_analysis(tmp_path):
    text = netlist(tmp_path, DIODE, f"{RECTIFIER} | N1 a b m m=3 | .model m dut(rs=7 tt=5p c=0.1p kf=1e-12)")
    parameters = ["m.is", "m.rs", "m.tt", "m.c", "m.kf", "n1.m", "temp"]
    measures = ("op.v(b)", "mag(ac.v(b))", "noise.output", "mag(hb.v(b)[2])")
    assert max(gradient_errors(text, parameters, *measures).values()) < 1e-6


def test_operating_point_variables(tmp_path):
    cards = "V1 s 0 2 | R1 s a 1k | X1 a part | .subckt part p | N1 p 0 m m=3 | .ends | .model m dut(rs=7)"
    built, vt = circuit(tmp_path, DIODE, cards), 300.15 * BOLTZMANN / CHARGE
    i, *found = measure(built, "op.i(r1)", *(f"op.var(x1, {key})" for key in ("gd", "rd", "total", "inner")))
    assert found == pytest.approx([i / vt, vt / i, i, i], rel=1e-7)
    errors = gradient_errors(netlist(tmp_path, DIODE, cards), ["m.is", "m.rs", "r1"], "op.var(x1.n1, gd)")
    assert max(errors.values()) < 1e-6
    for text, cause in (("op.var(x1, gdd)", "did you mean 'gd'"), ("op.var(r1, gd)", "no Verilog-A device")):
        with pytest.raises(InputError, match=cause):
            measure(built, text)


def test_a_node_collapses_in_one_outcome_and_not_in_the_next(tmp_path):
    built = circuit(tmp_path, DIODE, f"{RECTIFIER} | N1 a b m | .model m dut(rs=7)")
    measures = {"dc": "op.v(b)", "noise": "noise.output[0]", "second": "mag(hb.v(b)[2])"}
    found = CircuitModel(built, ["m.rs"], measures).evaluate(
        np.array([[7.0], [0.0], [-1.0], [2.0]]), threads=1
    )
    assert found.ok.tolist() == [True, True, False, True]  # -1 is out of its range
    for row, rs in ((0, 7), (1, 0), (3, 2)):
        assert found.values[row] == pytest.approx(
            measure(built.with_values({"m.rs": rs}), *measures.values())
        )


def test_a_branch_that_a_voltage_switches(tmp_path):
    source = module("if (V(c) > 0.5) V(a, b) <+ 0.25; else I(a, b) <+ V(a, b) / 1k;", ports="a, b, c")
    built = circuit(tmp_path, source, "V1 s 0 1 | R1 s a 1k | VC c 0 1 | N1 a 0 c m | .model m dut")
    found = CircuitModel(built, ["vc"], {"v": "op.v(a)"}).evaluate(np.array([[1.0], [0.0]]), threads=1)
    assert found.values[:, 0] == pytest.approx([0.25, 0.5])


def test_a_capacitance_times_a_rate_is_the_rate_of_its_charge(tmp_path):
    cards = "V1 s 0 SIN(0 1 1G) | R1 s a 100 | N1 a 0 m | .model m dut | .hb 1G"
    forms = ("1p * (1 + 0.5 * V(a, b)) * ddt(V(a, b))", "ddt(1p * (V(a, b) + 0.25 * V(a, b) ** 2))")
    first, second = (measure(circuit(tmp_path, module(f"I(a, b) <+ {x};"), cards), "hb.v(a)") for x in forms)
    assert abs(second[2]) > 0.01
    assert first == pytest.approx(second, abs=1e-9)


def test_an_integral_starts_from_its_initial_condition_and_is_periodic_under_drive(tmp_path):
    source = module("V(b) <+ idt(1G * (V(a) - V(b)), 0.125);")
    cards = "V1 a 0 SIN(0.5 1 1G) | N1 a b m | R1 b 0 1k | .model m dut | .hb 1G"
    rest, lines, drive = measure(circuit(tmp_path, source, cards), "op.v(b)", "hb.v(b)", "hb.v(a)[1]")
    assert (rest, lines[0], lines[1]) == pytest.approx((0.125, 0.5, drive / (1 + 2j * np.pi)))


@pytest.mark.parametrize(("nodes", "rth"), [("a 0", 1000), ("a 0 t", 500), ("a 0 0", 0)])
def test_a_thermal_node_open_loaded_and_grounded(tmp_path, nodes, rth):
    analog = """i = V(a, b) / (100 * (1 + 0.01 * Temp(t))); I(a, b) <+ i;
        Pwr(t) <+ Temp(t) / 1k - i * V(a, b); I(a, b) <+ $port_connected(t);"""
    source = module(analog, "thermal t; real i;", "a, b, t")
    cards = f"V1 a 0 2 | N1 {nodes} m | .model m dut" + " | RT t 0 1k" * ("t" in nodes)
    rise = 50 * (np.sqrt(1 + 0.0016 * rth) - 1)
    wanted = 0.02 / (1 + 0.01 * rise) + (len(nodes) > 3)
    assert -measure(circuit(tmp_path, source, cards), "op.i(v1)") == pytest.approx(wanted)


def test_an_instance_has_a_temperature_of_its_own(tmp_path):
    cards = ".temp 50 | V1 a 0 1 | N1 a 0 m | N2 a 0 m dtemp=10 | N3 a 0 m temp=0 | .model m dut"
    built = circuit(tmp_path, module("I(a, b) <+ $temperature;"), cards)
    assert measure(built, "op.i(n1)", "op.i(n2)", "op.i(n3)") == pytest.approx([323.15, 333.15, 273.15])


@pytest.mark.parametrize(
    ("analog", "density"),
    [
        ("I(a) <+ white_noise(4); I(b) <+ white_noise(9);", 13 + 0 * F),
        ("n = white_noise(4); I(a) <+ 3 * n; I(b) <+ n;", 16 + 0 * F),
        ("I(x) <+ V(x) + white_noise(4); I(a) <+ V(x); I(b) <+ ddt(1n * V(x));", 4 * abs(1 - S * 1e-9) ** 2),
        ("I(n1) <+ white_noise(4); I(n2) <+ V(n2); I(a) <+ I(n1); I(b) <+ -2 * V(x);", 4 + 0 * F),
        ("V(x) <+ flicker_noise(4, 0.8); I(a) <+ 2 * V(x);", 16 / F**0.8),
        ("I(a) <+ ddt(1n * white_noise(4));", 4 * abs(S * 1e-9) ** 2),
        ("if (V(a) < 1) I(a) <+ (V(a) - 3) * flicker_noise(-2, 1); else I(a) <+ white_noise(1);", 18 / F),
    ],
)
def test_noise_and_its_correlation(tmp_path, analog, density):
    """Four copies drive 1 ohm each at a and b, so the density of v(a,b) is four times that of one."""
    source = module(analog, "electrical x; branch (x) n1, n2; real n;")
    cards = f"I1 0 a 0 AC 1 | R1 a 0 1 | R2 b 0 1 | N1 a b m m=4 | .model m dut | .noise v(a,b) I1 {SWEEP}"
    assert measure(circuit(tmp_path, source, cards), "noise.output") ** 2 == pytest.approx(4 * density)


def test_a_loop_that_needs_too_many_passes_fails_its_outcome(tmp_path):
    source = module("y = V(a, b); while (y > 1) y = y - 1; I(a, b) <+ y;", "real y;")
    model = CircuitModel(
        circuit(tmp_path, source, "V1 s 0 1 | R1 s a 1u | N1 a 0 m | .model m dut"), ["v1"], {"y": "op.i(n1)"}
    )
    found = model.evaluate(np.array([[24.5], [25.5]]), threads=1)
    assert found.ok.tolist() == [True, False]
    assert found.values[0, 0] == pytest.approx(0.5, rel=1e-5)


def test_a_junction_with_breakdown_is_solved_from_rest_in_both_directions(tmp_path):
    source = module("I(a, b) <+ 1e-15 * (exp(V(a, b) / 0.025) - 1) - 1m * exp(-(V(a, b) + 30) / 0.025);")
    built = circuit(tmp_path, source, "V1 s 0 SIN(0 100 1k) | R1 s a 1k | N1 a 0 m | .model m dut")
    for volts in (100, -100):
        v = measure(built.with_values({"v1": volts}), "op.v(a)")
        assert current(tmp_path, source, v) == pytest.approx((volts - v) / 1e3)
