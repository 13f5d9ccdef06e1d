"""What is outside the subset, wrong or too large is refused with its file and line."""

import pytest

from hbopt import HboptWarning, InputError
from tests.helpers.veriloga import current, module


def refusal(folder, source, values=""):
    with pytest.raises(InputError) as caught:
        current(folder, source, values=values)
    assert caught.value.where.file == str(folder / "dut.va")
    return caught.value.where.line, caught.value.cause


@pytest.mark.parametrize(
    ("analog", "cause"),
    [
        ("I(a, b) <+ gain;", "'gain' is not declared; did you mean 'gian'"),
        ("I(a, c) <+ 1;", "'c' is not declared"),
        ("I(a, b) <+ sqr(2);", "no function 'sqr'; did you mean 'sqrt'"),
        ("I(a, b) <+ pow(2);", "takes 2 arguments, not 1"),
        ("I(a, b) <+ 1meg;", "'1meg' is not a number"),
        ("I(a, b) <+ 1 x = 2;", "expected ';' before 'x'"),
        ('I(a, b) <+ "one";', "a number is needed"),
        ("I(a, b) <+ `TWO_PI;", "`TWO_PI is not defined; did you mean 'M_TWO_PI'"),
        ("Pwr(a, b) <+ 1;", "does not apply to the discipline electrical"),
        ("gian = 2;", "'gian' is a parameter"),
        ("@(cross(V(a), 1)) x = 1;", "the event 'cross' is not supported"),
        ("I(a, b) <+ transition(V(a));", "transition is not supported"),
        ("I(a, b) <+ $random;", "$random is not supported"),
        ("I(a, b) <+ sin($abstime);", "no absolute time"),
        ('x = $fopen("log"); $fstrobe(x, "text");', "cannot touch files"),
        ('$system("ls");', "cannot touch files or run anything"),
        ('I(a, b) <+ $table_model(V(a), "t.dat");', "cannot touch files"),
        ("V(a) : V(b) == 0;", "indirect contributions"),
        ("I(a, b) <+ absdelay(V(a), V(a));", "only the first argument"),
        ("I(a, b) <+ ddx(V(a), x);", "by a potential or a flow"),
        ('I(a, b) <+ $simparam("colour");', "give it a default"),
        ("t[2] = 1;", "outside its array"),
        ('$strobe("gain %g is %s", gian, "low"); $finish(1);', "stops with $finish: gain 1 is low"),
        ('if (gian < 2) $error("too small");', "stops with $error: too small"),
        ("x = " + "(" * 200 + "1" + ")" * 200 + ";", "limit of 100 levels"),
        ("x = 1" + " + 1" * 300 + ";", "limit of 200"),
        ("/* x = 1;", "comment has no end"),
        ("`ifdef X", "`endif"),
        ('`include "absent.inc"', "cannot read 'absent.inc'"),
    ],
    ids=lambda text: text[:30],
)
def test_in_the_analog_block(tmp_path, analog, cause):
    line, found = refusal(tmp_path, module(analog, "parameter real gian = 1; real x, t[0:1];"))
    assert (line, cause) == (5, cause if cause in found else found)


@pytest.mark.parametrize(
    ("declarations", "cause"),
    [
        ("real x; integer x;", "'x' is declared twice"),
        ("electrical [0:3] bus;", "vectors of nodes"),
        ("resistor #(.r(1)) r1(a, b);", "instances of other modules"),
        ("always @(a) x = 1;", "'always' is not supported"),
        ("real t[0:1000000];", "the limit is 10,000 items"),
        ("analog function f; input x; f = f(x); endfunction", "calls itself"),
        (
            "parameter real p = 1 from (0:1] exclude 0.5;",
            "p = 2 is out of its range (from (0:1] exclude 0.5)",
        ),
        ("parameter real p = 1 exclude [2:3);", "p = 2 is out of its range"),
        ('`include "dut.va"', "nested deeper than the limit of 50"),
    ],
)
def test_among_the_declarations(tmp_path, declarations, cause):
    source = module("I(a, b) <+ 1;", declarations)
    line, found = refusal(tmp_path, source, "p=2" * ("parameter" in declarations))
    assert cause in found
    assert line == 4 or "include" in declarations


def test_macros_that_grow_without_bound(tmp_path, monkeypatch):
    monkeypatch.setattr("hbopt.devices.veriloga.tokens.MAX_TOKENS", 20_000)
    doubling = "`define A0 1\n" + "".join(f"`define A{k + 1} `A{k} `A{k}\n" for k in range(40))
    assert refusal(tmp_path, doubling + "`A40") == (
        42,
        "the model expands to more than the limit of 20,000 tokens",
    )
    assert "does one use itself" in refusal(tmp_path, "`define A `A\n`A")[1]


def test_a_loop_without_end(tmp_path, monkeypatch):
    monkeypatch.setattr("hbopt.devices.veriloga.execute.MAX_STEPS", 5000)
    line, cause = refusal(tmp_path, module("while (1) x = 1;", "real x;"))
    assert line == 5 and "limit of 5,000 steps" in cause


def test_an_error_in_an_included_file_names_that_file(tmp_path):
    (tmp_path / "body.inc").write_text("/* one\ntwo */\nI(a, b) <+ ;")
    with pytest.raises(InputError, match=r"body\.inc:3: expected a value"):
        current(tmp_path, module('\n`include "body.inc"\n'))


def test_what_the_parameters_switch_off_is_not_refused(tmp_path):
    analog = 'if (debug) $fdisplay($fopen("log"), "%g", $abstime); x = $random; I(a, b) <+ 2;'
    assert current(tmp_path, module(analog, "parameter integer debug = 0; real x;")) == 2


def test_a_model_s_warnings_reach_the_user(tmp_path):
    source = module(
        '$strobe("hello"); if (p > 1) $warning("p = %g is large", p); I(a, b) <+ p;', "parameter p = 1;"
    )
    with pytest.warns(HboptWarning) as caught:
        current(tmp_path, source, values="p=3")
    assert {str(warning.message) for warning in caught} == {
        f"{tmp_path / 'dut.va'}:5: dut says: p = 3 is large"
    }
