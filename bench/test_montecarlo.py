"""Monte Carlo: what it adds to the kernel's time, threads, memory, Ctrl-C, and what the samplers save."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import hbopt
from bench.figures import best_time, report
from hbopt.tasks.montecarlo.experiment import Experiment
from tests.helpers.yield_problems import hear_ctrl_c

CASES = Path(__file__).parents[1] / "tests/cases"
STUDIES = {
    "doubler": Path(hbopt.__file__).parent / "examples/doubler/doubler.toml",
    "rectifier": CASES / "rectifier/rectifier.toml",
}
CENTERED = json.loads((CASES / "doubler/doubler.ref.json").read_text())["points"]["centered"]["design"]


def load(name):
    return hbopt.Study.load(STUDIES[name]).with_values(CENTERED if name == "doubler" else None)


def command(name, *options):
    settings = [f"--set={key}={value}" for key, value in CENTERED.items() if name == "doubler"]
    return [sys.executable, "-m", "hbopt", "montecarlo", STUDIES[name], "--seed=1", *settings, *options]


@pytest.mark.parametrize("name", STUDIES)
def test_time_beside_the_bare_kernel(benchmark, name):
    study, n = load(name), 100_000
    experiment = Experiment.of(study, 1).prepared()
    rows, bare = experiment.rows(range(n)), []

    def both():
        bare.append(best_time(lambda: experiment.model.evaluate(rows, threads=1), rounds=1))
        whole.append(study.monte_carlo(n, seed=1, threads=1).seconds)

    whole = []
    benchmark.pedantic(both, rounds=3)
    report(benchmark, microseconds_an_outcome=min(whole) / n * 1e6, ratio_to_kernel=min(whole) / min(bare))


@pytest.mark.parametrize("name", STUDIES)
def test_two_threads_beside_one(benchmark, name):
    study, seconds = load(name), {1: [], 2: []}

    def both():
        for threads, own in seconds.items():
            own.append(study.monte_carlo(300_000, seed=1, threads=threads).seconds)

    benchmark.pedantic(both, rounds=3)
    report(benchmark, speedup=min(seconds[1]) / min(seconds[2]))


def peak_megabytes(name, n):
    """Through a small launcher, since a child's peak starts at the size of its parent."""
    launcher = """if True:
        import resource, subprocess, sys
        subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
        print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""
    peak = subprocess.check_output([sys.executable, "-c", launcher, *command(name, "-n", str(n))])
    return int(peak) / (1e6 if sys.platform == "darwin" else 1e3)


def test_memory_of_a_million_doubler_outcomes(benchmark):
    peak = benchmark.pedantic(peak_megabytes, ("doubler", 10**6))
    report(benchmark, megabytes=peak)
    assert peak < 500


def test_memory_of_ten_million_outcomes_beside_one_million(benchmark):
    one, ten = benchmark.pedantic(lambda: [peak_megabytes("rectifier", n) for n in (10**6, 10**7)])
    report(benchmark, megabytes=ten, ratio=ten / one)
    assert ten < 1.05 * one


@pytest.mark.parametrize("threads", [1, 2])
def test_time_from_ctrl_c_to_the_exit(benchmark, tmp_path, threads):
    def interrupt():
        arguments = command("doubler", "-n", "1e9", "--threads", str(threads), "--save", tmp_path)
        with subprocess.Popen(arguments, preexec_fn=hear_ctrl_c, stderr=subprocess.DEVNULL) as child:
            while not (tmp_path / "state.npz").exists() and child.poll() is None:
                time.sleep(0.05)
            began = time.perf_counter()
            child.send_signal(signal.SIGINT)
            assert child.wait() == 130
        return time.perf_counter() - began

    report(benchmark, seconds=benchmark.pedantic(interrupt))


def test_variance_of_the_samplers_on_the_doubler(benchmark):
    study, n = load("doubler"), 4096

    def savings():
        found = {}
        for sampler in ("sobol", "lhs"):
            yields = np.array([study.monte_carlo(n, seed=k, sampler=sampler).yield_ for k in range(60)])
            found[f"random_over_{sampler}"] = yields.mean() * (1 - yields.mean()) / n / yields.var(ddof=1)
        return found

    report(benchmark, **benchmark.pedantic(savings))
