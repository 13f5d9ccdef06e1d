"""The four gradients on the MESFET mixer and the doubler, and the doubler's yield from ten seeds."""

import time
import timeit
from pathlib import Path

import numpy as np
import pytest

import hbopt
from bench.figures import report
from hbopt.models.gradients import with_gradients
from hbopt.simulator.balance.machine import Machine, cold

EXAMPLES = Path(hbopt.__file__).parent / "examples"


def load(name):
    return hbopt.Study.load(EXAMPLES / name / f"{name}.toml")


def seconds(function):
    function()  # compiles
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=7))


def test_sensitivities_of_the_mixer(benchmark):
    """One sensitivity analysis is what the 26 derivatives add to a solved circuit, as in the paper.

    It is timed on 16 circuits, so that every method fills the lanes. PAST is timed twice: with full re-solves
    from a cold start, and as hbopt runs it, from the nominal solution and its factors.
    """
    study = load("fetmixer")
    model, wrt = study.model(), range(26)
    rows = study.point(model) * np.random.default_rng(1).uniform(0.99, 1.01, (16, 26))
    perturbed = (rows[:, None] * (1 + 1e-6 * np.eye(26))).reshape(-1, 26)
    full = Machine(model.solver.compiled.program(), cold(rows[0]))
    assert full.run(perturbed).ok.all()

    def analyse(method):
        return with_gradients(model, method).evaluate(rows, wrt=wrt, threads=1).gradients

    benchmark(analyse, "fast")
    solve = seconds(lambda: model.evaluate(rows, threads=1))
    east, fast, past = (seconds(lambda name=name: analyse(name)) - solve for name in ("east", "fast", "past"))
    resolves = seconds(lambda: full.run(perturbed))
    exact = analyse("east")
    fast_error, past_error = (float(abs(analyse(name) / exact - 1).max()) for name in ("fast", "past"))
    report(
        benchmark,
        fast_error=fast_error,
        past_error=past_error,
        full_resolves_over_fast=resolves / fast,
        warm_past_over_fast=past / fast,
        east_over_fast=east / fast,
        fast_over_solve=fast / solve,
    )
    assert fast_error < 1e-4


@pytest.mark.parametrize("gradient", ["east", "fast", "igat", "past"])
@pytest.mark.parametrize("method", ["smooth", "l1"])
def test_the_doubler_with_each_gradient(benchmark, method, gradient):
    study = load("doubler")
    result = benchmark.pedantic(study.optimize_yield, (method,), {"gradient": gradient, "seed": 1}, rounds=1)
    report(
        benchmark,
        iterations=result.iterations,
        simulations=result.evaluations,
        start_yield=result.start_yield,
        final_yield=result.yield_,
    )
    assert result.yield_ >= 0.76


def test_the_doubler_from_ten_seeds(benchmark):
    study = load("doubler")
    results = benchmark.pedantic(lambda: [study.optimize_yield(seed=seed) for seed in range(1, 11)], rounds=1)
    after, before = [r.yield_ for r in results], [r.start_yield for r in results]
    report(
        benchmark,
        lowest=min(after),
        highest=max(after),
        lowest_start=min(before),
        highest_start=max(before),
        simulations=float(np.mean([r.evaluations for r in results])),
    )
    assert min(after) >= 0.78
