"""The simulator beside VACASK, circulax and ngspice, and how its cost grows."""

import functools
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import hbopt
from bench.figures import best_time, one_core, report
from bench.peers import vacask
from hbopt._kernels import engine
from hbopt.simulator.balance.machine import Machine, cold
from tests.helpers import ngspice
from tests.helpers.circuits import CASES, DOUBLER, ladder, model, outcomes, reference, study

# The node that is measured, and how many outcomes hbopt and VACASK run
RUNS = {
    "rectifier": ("out", 300_000, 150),
    "amplifier": ("out", 300_000, 1000),
    "mixer": ("ifp", 10_000, 15),
    "nltl": ("out", 10_000, 20),
}

pytestmark = pytest.mark.filterwarnings("ignore::hbopt.HboptWarning")


def netlist(name):
    return CASES / name / f"{name}.cir"


def command(*arguments, **environment):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], env=os.environ | environment, capture_output=True, check=True
    )
    return done.stdout


@functools.cache
def our_outcome(name, build=""):
    """Seconds for one outcome of a whole run: its pilot, sampling, measures and statistics."""
    count = RUNS[name][1] // (3 if build == "baseline" else 1)
    arguments = (
        "-m",
        "hbopt",
        "montecarlo",
        netlist(name).with_suffix(".toml"),
        "-n",
        count,
        "--seed=1",
        "--threads=1",
        "--json",
    )
    runs = [json.loads(command(*arguments, HBOPT_SIMD=build)) for _ in range(2)]
    assert not runs[0]["unconverged"]
    return min(run["seconds"] for run in runs) / count


def nominal_spectrum(name):
    return hbopt.simulate(netlist(name)).hb.v[RUNS[name][0]]


@pytest.mark.parametrize("name", RUNS)
def test_an_outcome_beside_vacask(benchmark, name):
    node, _, count = RUNS[name]
    # The same harmonics give the same answer, but for aliasing, of which the peer has more.
    theirs = np.array(vacask.spectrum(netlist(name), [node])["v"][node]) @ [1, 1j]
    ours = nominal_spectrum(name)
    assert np.abs(theirs - ours).max() < 2e-2 * np.abs(ours).max()
    with one_core():
        peer = vacask.seconds_per_outcome(netlist(name), node, count)
        times = benchmark.pedantic(
            lambda: {build: our_outcome(name, build) for build in engine().instruction_sets()}
        )
    figures = {f"{build}_us": 1e6 * seconds for build, seconds in times.items()}
    report(
        benchmark,
        vacask_ms=1e3 * peer,
        **figures,
        **{f"{build}_ratio": peer / t for build, t in times.items()},
    )


def test_a_rectifier_outcome_beside_circulax(benchmark):
    with one_core():
        peer = json.loads(command("-m", "bench.peers.circulax_rectifier").splitlines()[-1])
        ours = benchmark.pedantic(our_outcome, ("rectifier", engine().instruction_sets()[0]))
    built = study("rectifier").model()
    assert peer["vout"] == pytest.approx(built.evaluate(np.array(peer["rows"])).values[:, 0], rel=5e-3)
    report(benchmark, circulax_ms=1e3 * peer["seconds"], ratio=peer["seconds"] / ours)


def test_a_rectifier_outcome_beside_ngspice_run_to_steady_state(benchmark):
    """ngspice gets the shortest and coarsest transient that is within 0.1 % of the reference."""
    text = netlist("rectifier").read_text().partition(".hb")[0]
    wanted = reference("rectifier")["v"][0][0]
    with one_core():
        idle = best_time(lambda: ngspice.run(text, "op"))
        for periods, points in sorted(
            ((p, n) for p in (100, 150, 200, 300) for n in (25, 50, 100, 200)), key=np.prod
        ):
            step, stop = 1 / 2.45e9 / points, periods / 2.45e9
            transient = functools.partial(
                ngspice.run, text, f"tran {step} {stop} {stop - points * step} {step}", options="reltol=1e-4"
            )
            found = transient()
            if abs(np.trapezoid(found["v(out)"], found["time"]) / np.ptp(found["time"]) / wanted - 1) < 1e-3:
                break
        else:
            pytest.fail("ngspice did not settle")
        peer = best_time(transient) - idle
        ours = benchmark.pedantic(our_outcome, ("rectifier", engine().instruction_sets()[0]))
    report(benchmark, ngspice_ms=1e3 * peer, periods=periods, points=points, ratio=peer / ours)


def cold_solver(built):
    machine = Machine(built.solver.compiled.program(), cold(built.nominal))
    assert machine.run(built.nominal[None]).ok[0]
    return lambda: machine.run(built.nominal[None])


@pytest.mark.parametrize("name", RUNS)
def test_a_cold_solve_beside_vacask(benchmark, name):
    def from_the_file():
        cold_solver(model(hbopt.Circuit.load(netlist(name)), f"hb.v({RUNS[name][0]})"))

    with one_core():
        peer, whole = vacask.seconds_cold(netlist(name), RUNS[name][0])
        benchmark.pedantic(cold_solver(study(name).model()), rounds=7)
        ours, compiled = benchmark.stats["min"], best_time(from_the_file)
    report(
        benchmark,
        ms=1e3 * ours,
        ratio=peer / ours,
        from_file_ms=1e3 * compiled,
        from_file_ratio=whole / compiled,
    )


def test_the_gradient_of_a_doubler_measure_beside_its_solve(benchmark):
    subject = study("doubler").with_values(reference("doubler")["points"]["centered"]["design"])
    built, center, rows = outcomes(subject, 8192)
    built = model(subject.circuit, subject.measures["gain"], parameters=built.parameters).around(
        center, rows[-384:]
    )
    solve = best_time(lambda: built.evaluate(rows, threads=1), 5)
    benchmark.pedantic(lambda: built.evaluate(rows, wrt=range(34), threads=1), rounds=5, warmup_rounds=1)
    report(benchmark, solve_us=1e6 * solve / len(rows), added_solves=benchmark.stats["min"] / solve - 1)


def test_start_up_and_the_whole_yield_command_beside_importing_numpy(benchmark):
    numpy = best_time(lambda: command("-c", "import numpy"), 9)
    ours = best_time(lambda: command("-c", "import hbopt"), 9)
    benchmark.pedantic(lambda: command("-m", "hbopt", "yield", DOUBLER, "--seed=1"), rounds=3)
    whole = benchmark.stats["min"]
    report(
        benchmark, numpy_ms=1e3 * numpy, import_ratio=ours / numpy, yield_s=whole, yield_ratio=whole / numpy
    )


def test_ten_times_the_outcomes(benchmark):
    def seconds(count):
        return study("rectifier").monte_carlo(count, seed=1, threads=1).seconds

    few, many = benchmark.pedantic(
        lambda: [min(seconds(count) for _ in range(2)) for count in (10**5, 10**6)]
    )
    report(benchmark, ratio=many / few)


def test_growth_with_harmonics(benchmark):
    def microseconds(harmonics):
        built, center, rows = outcomes(study("rectifier").with_harmonics(harmonics), 2**15 // harmonics + 384)
        built = built.around(center, rows[:384])
        return 1e6 * best_time(lambda: built.evaluate(rows[384:], threads=1)) / len(rows[384:])

    report(
        benchmark,
        **benchmark.pedantic(lambda: {f"us_at_{h}": microseconds(h) for h in (8, 16, 32, 64, 128, 256)}),
    )


def test_a_newton_step_of_a_thousand_sections_beside_a_hundred(benchmark):
    def step(sections):
        """From the solution itself there is just one: devices, Jacobian, factors, and a solve with them."""
        built = model(ladder(sections), "hb.v(out)")
        machine = built.solver.machine()
        seconds = best_time(lambda: machine.run(built.nominal[None]), 15)
        assert machine.idle[0].counts() == (15, 15)
        return seconds

    small, large = benchmark.pedantic(lambda: [step(100), step(1000)])
    report(benchmark, ms_at_100=1e3 * small, ratio=large / small)
