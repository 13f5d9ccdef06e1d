"""The engine: its arithmetic, its builds, and that the way an outcome is run does not change it."""

import concurrent.futures
import importlib
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hbopt._kernels import engine
from hbopt.compiler import graph as g
from hbopt.compiler.assemble import Assembler
from hbopt.compiler.derivative import pull_back
from hbopt.compiler.numeric import ON_ARRAYS
from hbopt.compiler.workspace import Workspace
from hbopt.simulator.balance import machine as running
from tests.helpers.circuits import outcomes, study

pytestmark = pytest.mark.kernel

CASES = {"rectifier": 200, "amplifier": 200, "doubler": 200, "mixer": 6, "nltl": 6}


@pytest.fixture(params=engine().instruction_sets())
def build(request, monkeypatch):
    module = importlib.import_module(f"hbopt._kernels.engine_{request.param}")
    monkeypatch.setattr(running, "engine", lambda: module)


def run(function, rows):
    space = Workspace()
    inputs = [space.input("x", value) for value in rows[0]]
    compiled = running.finish(Assembler(space), [], function(space, inputs))
    return running.Machine(compiled, running.cold(rows[0])).run(np.ascontiguousarray(rows)).values


@pytest.mark.parametrize("op", ["exp", "log", "sin", "cos", "tanh", "sqrt", "floor", "abs"])
def test_functions_match_numpy_in_every_build(build, op):
    sizes = np.geomspace(1e-12, 700, 2000)
    x = np.concatenate([sizes, -sizes, [0.0, np.nan], [1e300, np.inf] * (op not in ("sin", "cos"))])
    with np.errstate(all="ignore"):
        expected = ON_ARRAYS[op](x)
    found = run(lambda _, inputs: [g.OPERATIONS[op](*inputs)], x[:, None])[:, 0]
    assert_allclose(found, expected, rtol=2e-14, atol=1e-15 * (op in ("sin", "cos", "log")))


SMOOTH = [
    g.add, g.sub, g.mul, g.atan2, lambda a, b: g.div(a, 2 + b * b), lambda a, b: a * b - 0.5,
    lambda a, b: g.sin(a) + g.cos(b), lambda a, b: g.tanh(a * b), lambda a, b: g.exp(-a * a) * b,
    lambda a, b: g.log(1 + a * a), lambda a, b: g.sqrt(1 + b * b), lambda a, b: g.power(2 + g.sin(a), g.cos(b)),
    lambda a, b: g.where(g.less(a, -100.0), g.sqrt(-1 - b * b), b), lambda a, b: -a,
]  # fmt: skip


@given(
    st.lists(
        st.tuples(st.sampled_from(SMOOTH), st.integers(0, 99), st.integers(0, 99)), min_size=1, max_size=12
    )
)
def test_random_graphs_and_both_kinds_of_derivative(steps):
    def function(*values):
        values = list(values)
        for op, a, b in steps:
            values.append(op(g.tanh(values[a % len(values)]) + 1.5, values[b % len(values)]))
        return g.total(values[2:])

    def outputs(space, inputs):
        value = function(*inputs)
        reverse = pull_back([(value, 1.0)], inputs)
        return [
            value,
            *(space.derivatives.of([value], x)[0] for x in inputs),
            *(reverse.get(x, 0.0) for x in inputs),
        ]

    value, *slopes = run(outputs, np.array([[0.3, -0.7]]))[0]
    h = 1e-6
    expected = [
        function(0.3 + h, -0.7) - function(0.3 - h, -0.7),
        function(0.3, -0.7 + h) - function(0.3, -0.7 - h),
    ]
    assert value == pytest.approx(function(0.3, -0.7), abs=1e-11)
    assert_allclose(slopes, np.tile(expected, 2) / (2 * h), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_the_fast_path_of_every_build_matches_a_cold_tight_solve(build, name, monkeypatch):
    built, center, rows = outcomes(study(name), CASES[name] + 60)
    fast = built.around(center, rows[-60:]).evaluate(rows[:-60]).values
    monkeypatch.undo()
    exact = running.Machine(built.solver.compiled.program(), running.cold(center)).run(rows[:-60]).values
    # A gain in dB passes through zero, so it is judged as the ratio that it stands for.
    assert_allclose(
        10 ** (fast / 10) if name == "doubler" else fast,
        10 ** (exact / 10) if name == "doubler" else exact,
        rtol=1e-6,
    )


@pytest.mark.parametrize("name", CASES)
def test_outcomes_converge_at_twice_the_tolerances(name):
    built, center, rows = outcomes(study(name), 1000 if CASES[name] < 100 else 5000, spread=2.0)
    assert built.around(center, rows[:100]).evaluate(rows).ok.mean() >= 0.999


def test_threads_pickling_and_history_do_not_change_a_bit(monkeypatch):
    monkeypatch.setattr(running, "_PIECE", 1)
    built, center, rows = outcomes(study("doubler"), 201)
    built = built.around(center, rows[:100])
    first = built.evaluate(rows, wrt=[0, 5], threads=1)
    built.evaluate(rows * 1.2)
    for other in (
        built.evaluate(rows, wrt=[0, 5], threads=3),
        pickle.loads(pickle.dumps(built)).evaluate(rows, wrt=[0, 5]),
    ):
        assert_array_equal(other.values, first.values)
        assert_array_equal(other.gradients, first.gradients)


def test_threads_may_share_a_model_from_its_first_call():
    built, _, rows = outcomes(study("amplifier"), 40)
    with concurrent.futures.ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda k: built.evaluate(rows, wrt=[k % 3]).values, range(18)))
    assert_allclose(found, np.broadcast_to(built.evaluate(rows).values, np.shape(found)), rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_model_works_after_fork():
    built, _, rows = outcomes(study("rectifier"), 600)
    expected = built.evaluate(rows, threads=2).values
    if not (child := os.fork()):
        os._exit(int(not np.allclose(built.evaluate(rows, wrt=[0], threads=2).values, expected, rtol=1e-9)))
    assert os.waitpid(child, 0)[1] == 0


def test_a_signal_interrupts_a_long_batch():
    script = """if True:
        import signal, numpy as np
        from tests.helpers.circuits import study
        built = study("mixer").model()
        built.evaluate(built.nominal[None])
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        try:
            built.evaluate(np.tile(built.nominal * 1.02, (2_000_000, 1)), threads=2)  # most of an hour
        except KeyboardInterrupt:
            print(built.evaluate(built.nominal[None]).ok[0])
        """
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=False
    )
    assert done.stdout == "True\n", done.stderr
