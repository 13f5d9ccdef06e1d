"""Minimax from random starts on problems with many minima, against SciPy's differential evolution."""

import time

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from bench.figures import report
from hbopt import Circuit, Study
from hbopt.study.specs import Errors
from tests.helpers.paths import FAULTS

STARTS, PEER_STARTS = 20, 3


def elliptic():
    return Study.load(FAULTS / "local_minimum/s.toml").with_stability(False)


def matching():
    """A low-pass ladder of six parts from 50 to 5 ohms, over 1 to 1.8 GHz."""
    cards = [f"C{k} n{k} 0 1p\nL{k} n{k} n{k + 1} 1n" for k in range(3)]
    text = "\n".join(["match", "P1 n0 0 port=1", "P2 n3 0 port=2 z0=5", *cards, ".sp lin 21 1G 1.8G"])
    variables = {f"C{k}": {"min": "0.1p", "max": "100p", "scale": "log"} for k in range(3)}
    variables |= {f"L{k}": {"min": "0.1n", "max": "50n", "scale": "log"} for k in range(3)}
    tables = {"measures": {"s11": "db(sp.s(1,1))"}, "specs": {"s11": {"max": -15}}, "variables": variables}
    return Study(Circuit.parse(text), stability=False, **tables)


def stubs():
    """Three open stubs and two lines that match a series RC load, with lengths up to a wavelength."""
    lines = [f"T{k} n{k} 0 n{k + 1} 0 z0=50 f=2G nl={{l{k}}}" for k in range(2)]
    lines += [f"TS{k} n{k} 0 e{k} 0 z0=50 f=2G nl={{s{k}}}" for k in range(3)]
    names = ["l0", "l1", "s0", "s1", "s2"]
    head = ["stubs", ".param " + " ".join(f"{name}=0.1" for name in names), "P1 n0 0 port=1"]
    text = "\n".join([*head, *lines, "R1 n2 x 20", "C1 x 0 4p", ".sp lin 11 1.85G 2.15G"])
    variables = {name: {"min": 0.01, "max": 1} for name in names}
    tables = {"measures": {"s11": "db(sp.s(1,1))"}, "specs": {"s11": {"max": -15}}, "variables": variables}
    return Study(Circuit.parse(text), stability=False, **tables)


class Met(Exception):
    """Ends a search at its first design that meets the specs, as the peer's is ended."""


def minimax_meets_the_specs(study):
    def watch(step):
        if step.error <= 0:
            raise Met(step.design)

    try:
        study.optimize(threads=1, callback=watch)
    except Met as met:
        model = study.model()
        return study.response(model, model.evaluate(study.point(model, *met.args)[None]).values[0]).specs_met
    return False


def evolution_meets_the_specs(study, seed):
    """Differential evolution on the same model, a generation in each batch, until the specs are met."""
    model, space = study.model(), study.space
    errors = Errors(study.specs, model.outputs)

    def worst(points):
        values = model.evaluate(space.from_unit(points.T), threads=1).values
        return np.nan_to_num(errors(values).max(axis=1), nan=1e9)

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "maxiter": 1000}
    end = differential_evolution(
        worst,
        [(0, 1)] * len(space),
        seed=seed,
        callback=lambda intermediate_result: intermediate_result.fun <= 0,
        **options,
    )
    return end.fun <= 0


@pytest.mark.parametrize("problem", [elliptic, matching, stubs])
def test_random_starts(benchmark, problem):
    study = problem()
    starts = study.space.from_unit(np.random.default_rng(1).random((STARTS, len(study.space))))

    def timed(runs):
        began, met = time.process_time(), list(runs)
        return sum(met), (time.process_time() - began) / len(met)

    def ours():
        return timed(minimax_meets_the_specs(study.with_values(study.space.design(x))) for x in starts)

    met, seconds = benchmark.pedantic(ours, rounds=1)
    peer_met, peer_seconds = timed(evolution_meets_the_specs(problem(), seed) for seed in range(PEER_STARTS))
    report(benchmark, met=met, peer_met=peer_met, seconds=seconds, peer_ratio=peer_seconds / seconds)
    assert met >= 19
