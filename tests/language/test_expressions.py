"""The expression language, against Python's mathematics and ngspice."""

import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hbopt.compiler.phasor import Cx
from hbopt.errors import HboptWarning, InputError
from hbopt.language.evaluate import evaluate
from hbopt.language.parse import names, parse, unparse
from hbopt.language.tree import Call, Name, Number, Probe, Vector
from tests.helpers.netlists import ngspice_op, read
from tests.helpers.ngspice import needs_ngspice

AXIS = np.array([0.0, 1e3, 2e3, 3e3])
KNOWN = {
    "z": Cx(3.0, -4.0),
    "x": Vector((4.0, 2.0, -2.0, 0.0), AXIS),
    "spectrum": Vector((Cx(9.0), Cx(0.0, 10.0), Cx(0.3), Cx(0.0, 0.4)), AXIS),
}


def value(text, measure=True):
    def lookup(node):
        if node.name not in KNOWN:
            raise InputError(f"no {node.name}")
        return KNOWN[node.name]

    def plain(result):
        if isinstance(result, Vector):
            return [plain(item) for item in result.items]
        return complex(result.re, result.im) if isinstance(result, Cx) else result

    return plain(evaluate(parse(text, measure=measure), lookup))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5), ("-2**2", -4), ("2^-1", 0.5), ("2**3**2", 512), ("(-2)**3", -8),
        ("-7 % 4", -3),
        ("1k/2meg + 4k7", 4700.0005), ("1 < 2 && !(2 <= 1) ? 5 : 6", 5), ("0 ? 1 : 0 ? 2 : 3", 3),
        ("2*PI", math.tau), ("pwr(-4, 0.5) + pwrs(-4, 0.5)", 0), ("limit(5, 2, -2)", 2),
        ("int(-2.7) + round(2.5) + nint(2.5)", 3), ("table(3, 0,0, 2,4)", 4), ("pwl(-1, 0,0, 2,4, 3,0)", -2),
        ("dbm(1m) + watts(30)", 1), ("ip3(0, -40)", 20), ("pae(3, 1, -4)", 50), ("vswr(0.5)", 3),
        ("mag(z) + db(10)", 25), ("phase(complex(0, 2))", 90), ("z * conj(z)", 25), ("z**-2", (3 - 4j) ** -2),
        ("sqrt(z)", 2 - 1j), ("exp(z)", cmath.exp(3 - 4j)), ("polar(2, 90)", 2j),
        ("z * 1j", 4 + 3j), ("50 - 2.5e1j", 50 - 25j), ("2J + 5mj", 2.005),
        ("x[1] + x[-1]", 2), ("x[1:3] * [1, 2]", [2, -4]), ("max(x, 1)", [4, 2, 1, 1]),
        ("sum(x) + min(x)", 2),
        ("mean(x) + ripple(x)", 7), ("rms(x)", 6**0.5), ("band(x, 1k, 2k)", [2, -2]), ("at(x, 500)", 3),
        ("cross(x, 1)", 1250), ("unwrap([170, -170, -10])", [170, 190, 350]), ("thd(spectrum)", 5),
        ("p1db([0, 10, 20], [12, 11.5, 10.5])", 15), ("1/0", math.inf), ("+".join(["1"] * 5000), 5000),
    ],
    ids=lambda item: str(item)[:30],
)  # fmt: skip
def test_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-12)


SAME_IN_PYTHON = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 log2 sqrt cbrt floor"


@pytest.mark.parametrize("name", SAME_IN_PYTHON.split())
@given(x=st.floats(1e-9, 0.999))
def test_functions_agree_with_python(name, x):
    assert value(f"{name}({x!r})") == pytest.approx(getattr(math, name)(x), rel=1e-11, abs=0)


@needs_ngspice
def test_netlist_expressions_agree_with_ngspice(tmp_path):
    texts = ["-2**2", "2**3**2", "2^3*2", "log(10)", "1-2-3", "8/4/2", "int(-2.5)", "nint(3.5)", "sgn(-3)"]
    texts += ["1 < 2 ? 3 : 4", "max(1, 2) + min(1, 2)", "pwr(-2, 3)", "7 % 4", "(1 == 1) + (2 != 2)"]
    circuit = read("".join(f"V{k} n{k} 0 {{{text}}}\n" for k, text in enumerate(texts)))
    ours = [circuit.value(f"v{k}") for k in range(len(texts))]
    for flat in (False, True):
        theirs = ngspice_op(circuit.to_spice(flat=flat), [f"n{k}" for k in range(len(texts))], tmp_path)
        assert ours == pytest.approx(theirs, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 +", "expected a value at the end"), ("(1", r"expected '\)'"), ("2 x", "expected an operator"),
        ("sqr2(4)", "did you mean"), ("sin(1, 2)", "takes 1 argument, not 2"), ("1 < 2 < 3", "chained"),
        ("x[4]", "out of range"), ("x[0.5]", "whole number"), ("x + [1, 2]", "4 and 2 values"),
        ("z > 1", "needs real values"), ("band(x, 5k, 6k)", "no point lies"), ("at(x, 5k)", "cannot reach"),
        ("table(1, 0,0, 2,1, 1,1)", "in order"), ("unwrap([z, z])", "needs real values"), ("5MHz", "milli"),
        ("__import__('os')", "no os"),
    ],
)  # fmt: skip
def test_errors(text, cause):
    with pytest.raises(InputError, match=cause):
        value(text)


def test_decibels_by_the_natural_logarithm_get_a_warning():
    with pytest.warns(HboptWarning, match="natural logarithm"):
        value("20*log(2)")


def test_probes_take_names_and_names_are_listed_once():
    tree = parse("HB.V(Out+, 0)[1] * a + x1.r / a", measure=True)
    assert tree.args[0].args[0].value == Probe("hb.v", ("out+", "0"))
    assert names(tree) == ["a", "x1.r"]


OPERATORS = st.sampled_from(["+", "-", "*", "/", "%", "**", "<", "<=", "==", "!=", "&&", "||", "max"])
LEAVES = st.floats(allow_nan=False, allow_infinity=False).map(Number) | st.sampled_from(
    [Name("a"), Name("x1.e")]
)
TREES = st.recursive(
    LEAVES,
    lambda trees: (
        st.builds(Call, OPERATORS, st.tuples(trees, trees))
        | st.builds(Call, st.just("if"), st.tuples(trees, trees, trees))
        | st.builds(
            Call, st.sampled_from(["neg", "!"]), st.tuples(trees.filter(lambda t: not isinstance(t, Number)))
        )
    ),
    max_leaves=12,
)


@given(TREES, st.booleans())
def test_a_written_tree_reads_back(tree, measure):
    assert parse(unparse(tree), measure=measure) == tree


def test_a_draw_may_lack_its_last_comma():
    with pytest.warns(UserWarning, match=r"comma is missing.*0.02 n\)"):
        assert parse("gauss(a, 0.02 n)") == parse("gauss(a, 0.02, n)")
