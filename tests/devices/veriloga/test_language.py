"""Verilog-A's expressions, statements and macros, against values worked out by hand or in Python."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hbopt.models.circuit import CircuitModel
from tests.helpers.measuring import gradient_errors, measure
from tests.helpers.veriloga import HEADERS, circuit, current, module, netlist


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7 / 2 + 7 / 2.0", 6.5),
        ("-7 / 2 + -7 % 3 * 10", -13),
        ("7.5\xa0%\t2", 1.5),
        ("2 ** 3 ** 2 + -2 ** 2", 68),
        ("1M / 1k + 1m + 2_0", 1020.001),
        ("1 + 2 * 3 < 8 == 1 && !0 || 0", 1),
        ("0 ? 1 : 0 ? 2 : 3", 3),
        ("(12 & 10) + (12 | 3) + (5 ^ 1) + (1 << 4) + (32 >> 2) + ~0", 50),
        ("log(1000) + ln(`M_E) + $log10(10) + $ln(1)", 5),
        ("abs(-7) / max(1, 2) + min(0.5, 2)", 3.5),
        ("pow(-2, 3) + hypot(3, 4) + floor(-0.5) + ceil(0.5)", -3),
        ("atan2(1, 1) + asinh(sinh(2)) + tan(atan(3))", math.pi / 4 + 5),
        ('limexp(2) + $limit(V(a, b), "pnjlim", $vt, 0.6)', math.exp(2) + 1),
        ("$temperature + $vt(600) / $vt(300)", 302.15),
        ("`P_K / `P_Q * 1e5", 8.617342),
        ('$simparam("gmin") * 1e12 + $simparam("tnom") + $simparam("unknown", 3)', 31),
        ("ddx(pow(V(a, b), 3), V(a)) + 10 * ddx(ddx(pow(V(a, b), 3), V(a)), V(b))", -57),
        ('analysis("dc") + 2 * analysis("tran", "ac")', 1),
    ],
)
def test_expressions(tmp_path, expression, value):
    assert current(tmp_path, module(f"I(a, b) <+ {expression};")) == pytest.approx(value, rel=1e-7)


# Each sets y from x, as the function beside it does.
PROGRAMS = {
    "if (x > 1) y = ln(x - 1); else if (x < -1) y = sqrt(-1 - x); else y = x;": lambda x: (
        math.log(x - 1) if x > 1 else math.sqrt(-1 - x) if x < -1 else x
    ),
    "y = 2; if (x > 0) begin y = y * x; if (y > 3) y = 3; end y = y + 1;": lambda x: (
        min(2 * x, 3) + 1 if x > 0 else 3
    ),
    "n = x < 0 ? -1 : 1; if (n == 1) y = x; else y = n * x * x;": lambda x: x if x >= 0 else -x * x,
    "n = x; y = n + n / 2 + n % 2;": lambda x: round(x) + int(round(x) / 2) + math.fmod(round(x), 2),
    "n = x; case (n) 0: y = x; 1, 2: y = 2 * x; default y = -x; endcase": lambda x: (
        {0: 1, 1: 2, 2: 2}.get(round(x), -1) * x
    ),
    "for (n = 1; n <= 3; n = n + 1) y = y + pow(x, n); repeat (2) y = 2 * y;": lambda x: (
        4 * (x + x**2 + x**3)
    ),
    "y = 4; while (abs(y * y - x * x - 1) > 1e-12) y = (y + (x * x + 1) / y) / 2;": lambda x: math.hypot(
        x, 1
    ),
    "for (n = 0; n < 100; n = n + 1) if (n > x) begin y = n; n = 100; end": lambda x: max(
        math.floor(x) + 1, 0
    ),
    "t[1] = 5; t[x > 0 ? 2 : 3] = x; y = t[1] + t[2] - t[x > 1 ? 1 : 3];": lambda x: (
        5 + max(x, 0) - (5 if x > 1 else min(x, 0))
    ),
    "y = 1; if (x > 0) n = swap(x, y); swap(x, y); swap(y, x); y = y - 10 * x;": lambda x: (
        x - 10 if x > 0 else 1 - 10 * x
    ),
    "begin : inner real x; x = 3; y = x; end y = y * x + clip(x);": lambda x: 3 * x + max(x, 0),
    "if ((x > 0) & (x < 2) | (x < -2)) y = 1;": lambda x: float(0 < x < 2 or x < -2),
    "@(initial_step) y = 2; @(final_step) y = 3; y = y * x;": lambda x: 2 * x,
}
DECLARATIONS = """real x, y, t[1:3]; integer n;
analog function integer swap; inout p, q; real p, q, r; begin r = p; p = q; q = r; end endfunction
analog function real clip; input u; real u; if (u > 0) clip = u; endfunction"""


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("source", ["V(a, b)", "p"])
def test_statements_on_a_voltage_and_on_a_varied_parameter(tmp_path, program, source):
    """Both sides of each condition are in one program. The one not taken is NaN here and there."""
    text = module(f"x = {source}; {program} I(a, b) <+ y;", DECLARATIONS + " parameter real p = 0;")
    built = circuit(tmp_path, text, ".param x=0.3 | V1 a 0 {x} | N1 a 0 m p={x} | .model m dut")
    model = CircuitModel(built, ["x"], {"y": "-op.i(v1)"})
    points = np.array([-2.7, -1.4, -0.2, 0.3, 0.8, 1.2, 1.7, 2.6])
    found, function = (
        model.evaluate(points[:, None], wrt=[0], threads=1),
        np.vectorize(PROGRAMS[program], "d"),
    )
    assert found.ok.all()
    assert found.values[:, 0] == pytest.approx(function(points), rel=1e-10, abs=1e-12)
    slopes = (function(points + 1e-6) - function(points - 1e-6)) / 2e-6
    assert found.gradients[:, 0, 0] == pytest.approx(slopes, rel=1e-7, abs=1e-8)


def test_sides_not_taken_stay_out_of_the_adjoint_and_of_second_derivatives(tmp_path):
    analog = """if (V(a, b) > knee) I(a, b) <+ k * pow(V(a, b) - knee, 2.5) + ddt(c * sqrt(V(a, b) - knee) ** 5);
        else I(a, b) <+ -k * sqrt(knee - V(a, b)) ** 5 + 0 / (V(a, b) > knee) * ln(V(a, b) - knee);"""
    source = module(analog, "parameter real k = 1m, knee = 0.3, c = 1p;")
    cards = "V1 s 0 SIN(0.5 1 1G) AC 1 | R1 s a 50 | N1 a 0 m | .model m dut | .hb 1G | .ac lin 1 1G 1G"
    measures = ("mag(hb.v(a)[2])", "mag(ac.v(a)[0])")
    errors = gradient_errors(netlist(tmp_path, source, cards), ["m.k", "m.knee", "m.c", "r1"], *measures)
    assert max(errors.values()) < 1e-6


def branches(depth):
    """Random nests of conditions and assignments: each as Verilog-A and as Python."""
    names = st.sampled_from("xyz")
    numbers = st.integers(-2, 2).map(lambda n: n + 0.25)
    sums = st.builds("{} = {} * {} + {}".format, names, numbers, names, names)
    assignments = sums.map(lambda line: (f"{line};", [line]))
    if not depth:
        return assignments

    def conditional(name, level, first, second):
        python = [
            f"if {name} > {level}:",
            *(f" {x}" for x in first[1]),
            "else:",
            *(f" {x}" for x in second[1]),
        ]
        return f"if ({name} > {level}) begin {first[0]} end else begin {second[0]} end", python

    inner = branches(depth - 1)
    steps = st.lists(
        assignments | st.builds(conditional, names, numbers, inner, inner), min_size=1, max_size=3
    )
    return steps.map(lambda steps: (" ".join(s[0] for s in steps), [line for s in steps for line in s[1]]))


@settings(max_examples=25)
@given(branches(2))
def test_merged_branches_agree_with_python(tmp_path_factory, program):
    source = module(f"x = V(a, b); y = 1; {program[0]} I(a, b) <+ x + 2 * y + 3 * z;", "real x, y, z;")
    built = circuit(tmp_path_factory.mktemp("branches"), source, "V1 a 0 1 | N1 a 0 m | .model m dut")
    points = np.linspace(-3.1, 2.93, 12)
    found = CircuitModel(built, ["v1"], {"y": "-op.i(v1)"}).evaluate(points[:, None], threads=1)
    for x, value in zip(points, found.values[:, 0], strict=True):
        names = {"x": x, "y": 1.0, "z": 0.0}
        exec("\n".join(program[1]), names)
        assert value == pytest.approx(names["x"] + 2 * names["y"] + 3 * names["z"], rel=1e-9, abs=1e-9)


def test_macros_and_includes(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "outer.inc").write_text('`include "inner.inc"\n`define TWICE(x) (2 * (x))')
    (tmp_path / "parts" / "inner.inc").write_text("`define BASE 10 // not 11\n`define SPACED (1)\n")
    macros = """`include "parts/outer.inc"
`define ADD(to, x) \\
    to = to + /* a comment, */ \\
    x;
`define GONE
`undef GONE
`ifdef GONE
  `ifdef BASE `undefined `else `undefined `endif
`elsif BASE
  `define CHOSEN 100
`else
  `define CHOSEN 200
`endif
"""
    analog = "`ADD(y, `TWICE(`TWICE(max(`BASE,\n 3)))) `ADD(y, `CHOSEN + `SPACED) I(a, b) <+ y;"
    assert current(tmp_path, macros + module(analog, "real y;")) == pytest.approx(141)


def test_parameters(tmp_path):
    declarations = """parameter real R0 = 2 from (0:inf) exclude 5, twice = 2 * R0; aliasparam res = R0;
        parameter integer n = 1 from [1:4]; localparam real ten = 10; parameter string kind = "n";
        parameter real w[0:1] = '{1, 100};"""
    analog = 'I(a, b) <+ twice + n / 2 * ten + w[1] * $param_given(R0) + 1000 * (kind == "n");'
    source = module(analog, declarations)
    assert current(tmp_path, source) == pytest.approx(1004)
    assert current(tmp_path, source, values="RES=3 n=2.6") == pytest.approx(1116)
    assert current(tmp_path, source, values="twice=7") == pytest.approx(1007)


def test_declared_disciplines_and_a_function_below_its_use(tmp_path):
    source = f"""{HEADERS}nature Pressure; access = P; units = "Pa"; endnature nature Rate access = R; endnature
        discipline fluid potential Pressure; flow Rate; enddiscipline
        module dut(inout fluid a, b); ground gnd; fluid gnd;
        analog R(a, gnd) <+ half(P(a, gnd));
        analog function half; input x; half = x / 2; endfunction endmodule"""
    assert measure(circuit(tmp_path, source, "V1 a 0 3 | N1 a 0 m | .model m dut"), "op.i(v1)") == -1.5
