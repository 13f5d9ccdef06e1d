"""`hbopt.device`: tracing Python functions, and using the result in netlists."""

import doctest
import json
import math
import pickle
import subprocess
import sys
from math import tanh

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hbopt
from hbopt.cli import main
from hbopt.devices import DEVICES
from hbopt.devices.physics import BOLTZMANN, CHARGE
from tests.helpers.measuring import gradient_errors, measure


@pytest.fixture(autouse=True)
def forget_devices():
    before = dict(DEVICES)
    yield
    DEVICES.clear()
    DEVICES.update(before)


def program_of(function):
    hbopt.device(name="traced")(function)
    return DEVICES["traced"].build.program


def square_law(v, knee):
    return (v - knee) ** 2 if v > knee else 0.0


def with_math(v, a=0.5):
    import math as m

    return math.exp(v) * tanh(a * v) + m.atan2(v, a) + math.log(a * a + 2, 3) + math.expm1(v) + float(v) ** 3


def with_numpy(v, a=0.5):
    soft = np.logaddexp(v, a) + np.log1p(np.square(v)) + np.arctan(v) + np.float64(2) * np.abs(v)
    return np.where((v > 0) & ~(a > v), np.sqrt(np.maximum(v, 0)), np.clip(v, -1, a)) + soft + np.sinh(v)


def with_arrays(v, a=0.5):
    terms = np.zeros(3)
    for k in range(3):
        terms[k] = a * v**k
    curve = np.interp(v, [-1, 0, 2], np.array([3.0, 1.0, 2.0])) + np.polyval([1, a, 3], v)
    return np.sum(np.tanh(terms * np.array([1, 2, 3]))) + curve + max([v, a, 0.3]) + min(v, 1) + v % 0.7


def with_branches(v, a=0.5):
    if v < -1 or a > 2:
        return -1.0
    scale = 2.0 if 0 < v < 1 else 3.0
    if v > a and not a < 0:
        scale += math.sqrt(v - a)
    elif v == a:
        scale = 7
    return scale * square_law(v, a) + (v > 0) * v


@pytest.mark.parametrize("function", [with_math, with_numpy, with_arrays, with_branches])
def test_the_program_computes_what_the_function_does(function):
    program = program_of(function)

    @given(st.floats(-3, 3).map(lambda x: round(x, 3) + 1e-4), st.floats(-3, 3).map(lambda x: round(x, 3)))
    def check(v, a):
        expected = function(np.float64(v), np.float64(a))
        assert program.run([v, a])[0][0] == pytest.approx(expected, rel=1e-11, abs=1e-12)

    check()


def test_what_follows_a_branch_is_computed_once():
    def steps(v):
        total = 0.0 * v
        for k in range(8):
            total = math.sin(total + (v * v if v > k else -v))
        return total

    program = program_of(steps)
    assert sum(function == "sin" for function, _ in program.steps) == 8
    assert program.run([3.5])[0][0] == pytest.approx(steps(3.5))


def test_numba_functions_are_accepted():
    numba = pytest.importorskip("numba")

    @numba.njit
    def helper(x):
        return math.exp(x) - 1 if x < 1 else math.e * x - 1

    @hbopt.device
    @numba.njit
    def jitted(v, isat=1e-3):
        return isat * helper(v), 0.0

    current = measure("*\nV1 a 0 0.5\nYJITTED j a 0 isat=2m\n.op", "op.i(v1)")
    assert current == pytest.approx(-2e-3 * math.expm1(0.5))
    assert isinstance(jitted, numba.core.dispatcher.Dispatcher)


def junction(v, temp, frequency, is_=1e-14, n=1.0, tt=0.0, c=0.0, kf=0.0):
    i = is_ * (math.exp(v / (n * BOLTZMANN / CHARGE * (temp + 273.15))) - 1)
    return i + 1e-12 * v, tt * i + c * v, 2 * CHARGE * abs(i) + kf * abs(i) / frequency


RECTIFIER = """*
V1 s 0 DC 2 AC 1 SIN(0 20 100meg)
R1 s a 50
{}
RL out 0 1k
CL out 0 100p
.op
.ac dec 1 1k 1G
.noise v(out) v1 dec 1 1k 1G
.hb 100meg
.options hbint numfreq=16
"""
VALUES = "is=1e-12 n=1.2 tt=0.1n kf=1e-12"


def test_a_diode_written_in_python_equals_the_built_in_one():
    hbopt.device(junction)
    measures = ["op.v(out)", "ac.v(out)", "noise.output", "hb.v(out)"]
    ours = measure(
        RECTIFIER.format(f"YJUNCTION d1 a out jm m=2\n.model jm junction({VALUES} c=1p)"), *measures
    )
    theirs = measure(RECTIFIER.format(f"D1 a out dm m=2\n.model dm d({VALUES} cjo=1p m=0)"), *measures)
    for one, two in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-5, atol=1e-6 * np.abs(two).max())


def test_gradients():
    hbopt.device(junction)
    text = RECTIFIER.format(f"YJUNCTION d1 a out {VALUES} c=1p")
    names = ["d1.is", "d1.n", "d1.tt", "d1.c", "d1.kf", "temp"]
    errors = gradient_errors(text, names, "real(hb.v(out)[0])", "mag(ac.v(out)[6])", "noise.output[0]")
    assert max(errors.values()) < 1e-4, errors


def test_terminals_internal_nodes_and_delays():
    @hbopt.device(terminals="d g s", branches=["g x", "x s", "d s", "x s"], delays={"late": "tau"})
    def fet(vr, vc, vds, late, *, gm, ri=5.0, cgs=1e-12, tau=0.0):
        return (vr / ri, 0, gm * np.tanh(late) + vds / 200, 0), (0, cgs * vc, 0, 0)

    text = "*\nV1 g 0 DC 0.5 AC 1\nYFET t1 d g 0 gm=40m tau=8p\nRL d 0 200\n.ac lin 1 5G 5G"
    s = 2j * np.pi * 5e9
    expected = -0.04 / np.cosh(0.5) ** 2 * 100 * np.exp(-s * 8e-12) / (1 + s * 5e-12)
    assert measure(text, "ac.v(d)") == pytest.approx([expected])
    with pytest.raises(hbopt.InputError, match="gm"):
        measure(text.replace("gm=40m", ""), "ac.v(d)")


def test_a_raise_refuses_parameters():
    @hbopt.device
    def checked(v, r=1.0):
        if r <= 0:
            raise ValueError("r must be positive")
        return v**3 / r

    assert measure("*\nV1 a 0 2\nYCHECKED c a 0 r=4\n.op", "op.i(v1)") == pytest.approx(-2)
    with pytest.raises(hbopt.InputError, match=r":3: c: r must be positive"):
        measure("*\nV1 a 0 2\nYCHECKED c a 0 r=-4\n.op", "op.i(v1)")


def test_a_helper_may_be_defined_after_the_device():
    @hbopt.device
    def early(v):
        return later(v)

    def later(v):
        return math.sinh(v)

    assert measure("*\nV1 a 0 2\nYEARLY e a 0\n.op", "op.i(v1)") == pytest.approx(-math.sinh(2))


def endless(v):
    while v > 1:
        v = v / 2
    return v


def forgetful(v):
    if v > 0:
        return v


@pytest.mark.parametrize(
    ("function", "options", "words"),
    [
        (lambda v: math.gamma(v), {}, "elementary functions"),
        (lambda v: [1, 2][int(v)], {}, "elementary functions"),
        (lambda v: np.i0(v), {}, "device"),
        (lambda v: v * 1j, {}, "real number"),
        (lambda v: "1 mA", {}, "real number"),
        (endless, {}, "fixed number of passes"),
        (forgetful, {}, "must return"),
        (lambda a, b: a, {"terminals": "d g s"}, "tuple of 2"),
        (lambda a, k=1.0: a, {"terminals": "d g s"}, r"v\(d,s\), v\(g,s\)"),
        (lambda v, m=0.5: v, {}, "another name"),
        (lambda v, k="x": v, {}, "must be a number"),
        (lambda v, **more: v, {}, "own name"),
        (lambda v: v, {"name": "diode"}, "built-in"),
        (lambda v: v, {"name": "npn"}, "built-in"),
        (lambda v: v, {"branches": ["plus minu"]}, "did you mean 'minus'"),
        (lambda v: v, {"delays": {"v": "tau"}}, "delays"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(function, options, words):
    with pytest.raises(hbopt.InputError, match=words) as caught:
        hbopt.device(**{"name": "wrong", **options})(function)
    assert caught.value.where.file == __file__
    assert "wrong" not in DEVICES


def test_a_circuit_carries_its_devices_to_another_process():
    hbopt.device(junction)
    circuit = hbopt.Circuit.parse(RECTIFIER.format(f"YJUNCTION d1 a out {VALUES}"))
    script = (
        "import pickle, sys, hbopt; circuit = pickle.load(sys.stdin.buffer); "
        "print(hbopt.simulate(circuit).to_dict()['op']['v']['out'])"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps(circuit), capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    assert float(done.stdout) == pytest.approx(measure(circuit, "op.v(out)"))


def test_command_line(tmp_path, capsys):
    source, netlist = tmp_path / "mine.py", tmp_path / "a.cir"
    source.write_text("import hbopt\n\n@hbopt.device\ndef cubic(v, k=1.0):\n    return k * v**3 + v\n")
    netlist.write_text("*\nI1 0 a 18\nYCUBIC c a 0 k=2\n.op\n")
    assert main(["simulate", str(netlist), "--json"]) == 2
    assert "no device 'cubic'" in capsys.readouterr().err
    assert main(["simulate", str(netlist), "--devices", str(source), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["op"]["v"]["a"] == pytest.approx(2.0)
    source.write_text("import hbopt, math\n\n@hbopt.device\ndef cubic(v):\n    return math.gamma(v)\n")
    assert main(["simulate", str(netlist), "--devices", str(source)]) == 2
    assert capsys.readouterr().err.count("mine.py:5") == 1


def test_the_example_in_the_docstring_runs():
    example = doctest.DocTestParser().get_doctest(hbopt.device.__doc__, {}, "device", None, 0)
    assert tuple(doctest.DocTestRunner().run(example)) == (0, 4)
