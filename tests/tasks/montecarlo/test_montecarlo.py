"""Monte Carlo on black boxes, against closed forms and against NumPy on the kept outcomes."""

import csv
import itertools
import threading
import time
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import hbopt
from hbopt.models.chunks import GRAIN, chunks
from hbopt.stats.tally import PASSED
from hbopt.study.specs import Errors
from hbopt.tasks.montecarlo.experiment import Layout
from tests.helpers.yield_problems import SUMMED_YIELD, comparable, fragile, responses, summed


def test_yield_and_failures_match_the_closed_form():
    run = summed().monte_carlo(200_000, seed=1)
    assert run.interval[0] < SUMMED_YIELD < run.interval[1]
    assert np.ptp(run.interval) == pytest.approx(2 * 1.96 * np.sqrt(0.631 * 0.369 / 200_000), rel=0.01)
    assert run.failures["sum"] / run.outcomes == pytest.approx(stats.norm.sf(1), abs=0.003)
    assert run.failures["taps"] / run.outcomes == pytest.approx(0.25, abs=0.003)
    assert run.measures["sum"]["std"] == pytest.approx(0.1, rel=0.01)


@pytest.mark.kernel
def test_streaming_statistics_equal_those_of_the_kept_outcomes():
    with pytest.warns(hbopt.HboptWarning, match="did not converge.*too hot"):
        run = summed(fragile).monte_carlo(3000, seed=2, keep=True)
    kept, report = run.arrays(), run.to_dict()
    solved = kept["c"] <= 1.18
    bad_sum, bad_taps = solved & ~(kept["sum"] <= 3.1), solved & (kept["c"] < 0.9)
    assert np.array_equal(kept["converged"], solved)
    assert np.array_equal(kept["passed"], solved & ~bad_sum & ~bad_taps)
    assert (run.outcomes, run.passed, run.unconverged) == (3000, kept["passed"].sum(), (~solved).sum())
    assert report["first_unconverged"] == np.flatnonzero(~solved)[:10].tolist()
    assert report["specs"]["sum"] == {
        "failures": bad_sum.sum(),
        "alone": (bad_sum & ~bad_taps).sum(),
        "undefined": (kept["c"] < 0.81).sum(),
        "worst_margin": 3.1 - np.nanmax(kept["sum"]),
        "worst_outcome": np.nanargmax(kept["sum"]),
    }
    for name in ("sum", "taps"):
        for key, exact in (("mean", np.nanmean), ("min", np.nanmin), ("max", np.nanmax)):
            np.testing.assert_allclose(run.measures[name][key], exact(kept[name], axis=0), rtol=1e-12)
        np.testing.assert_allclose(
            run.measures[name]["std"], np.nanstd(kept[name], axis=0, ddof=1), rtol=1e-12
        )
    figures = {figure.title: figure for figure in run.figures()}
    trace = figures["Spread of sum"].traces[0]
    assert figures["Spread of sum"].marks == {"max": 3.1}
    assert np.array_equal(trace.y, np.histogram(kept["sum"][np.isfinite(kept["sum"])], trace.x)[0])
    assert figures["What moves the margin of taps"].traces[0].x[0] == "c"
    passes = figures["Pass and fail, first 1,024 outcomes"].traces[0]
    assert np.array_equal(passes.x, kept["c"][:1024][kept["passed"][:1024]])
    assert "too hot" in str(run)


@pytest.mark.kernel
@given(arrays(float, (7, 3), elements=st.sampled_from([-np.inf, -1, 0, 0.5, 1, 2, np.inf, np.nan])))
def test_the_kernel_judges_as_the_specs_do(values):
    model = hbopt.FunctionModel(lambda x: {"u": x[0], "v": x[0] * np.ones(2)}, {"a": 1.0})
    study = hbopt.Study(model, specs={"u": {"goal": "maximize"}, "v": {"min": 0, "max": [1, 2]}})
    part = Layout.of(study, model).limits.summarize(0, values, np.ones(7, bool))
    errors = Errors(study.specs, model.outputs)
    assert np.array_equal(part.status == PASSED, errors.passes(values))
    assert np.array_equal(~(part.series[:2].T >= 0), errors.failures(values))


@given(st.integers(0, 20_000), st.integers(1, 20_000), st.integers(1, 10**5))
def test_chunks_do_not_depend_on_where_a_run_starts_or_ends(start, count, width):
    stop = start + count
    ends = [chunk.stop for chunk in chunks(start, stop, width)]
    assert ends == [c.stop for c in chunks(0, 50_000, width) if start < c.stop < stop] + [stop]
    assert all(end % GRAIN == 0 for end in ends[:-1])


@pytest.mark.parametrize("sampler", ["random", "sobol", "lhs"])
def test_threads_change_nothing(sampler):
    runs = [summed().monte_carlo(seed=3, sampler=sampler, precision=0.004, threads=t) for t in (1, 2, 5)]
    assert len(set(map(comparable, runs))) == 1


def test_a_function_that_is_not_parallel_stays_on_the_callers_thread():
    seen = set()
    model = hbopt.FunctionModel(lambda x: seen.add(threading.get_ident()) or x[0], {"a": 1.0})
    hbopt.Study(model, tolerances={"a": {"normal": 1}}).monte_carlo(500, threads=4)
    assert seen == {threading.get_ident()}


@pytest.mark.parametrize("sampler", ["sobol", "lhs"])
def test_replicated_intervals_are_honest_and_narrower(sampler):
    study = summed()
    runs = [study.monte_carlo(2000, seed=seed, sampler=sampler, threads=1) for seed in range(200)]
    assert np.mean([run.interval[0] <= SUMMED_YIELD <= run.interval[1] for run in runs]) > 0.92
    assert np.mean([np.ptp(run.interval) for run in runs]) < 0.75 * np.ptp(study.monte_carlo(2000).interval)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_a_run_to_a_precision_ends_there(sampler):
    study = summed()
    runs = [study.monte_carlo(seed=seed, sampler=sampler, precision=0.01, threads=1) for seed in range(100)]
    assert max(abs(np.array(run.interval) - run.yield_).max() for run in runs) <= 0.01
    assert np.mean([run.interval[0] <= SUMMED_YIELD <= run.interval[1] for run in runs]) >= 0.9
    assert max(run.outcomes for run in runs) < 1.25 * 1.96**2 * 0.631 * 0.369 / 0.01**2
    with pytest.warns(hbopt.HboptWarning, match="too few for a precision"):
        assert study.monte_carlo(500, sampler=sampler, precision=0.001).outcomes == 500


def test_at_moves_the_design():
    study = summed()
    moved = study.monte_carlo(5000, at={"a": 0.5}, seed=1)
    assert (moved.design, moved.failures["sum"]) == ({"a": 0.5}, 0)
    assert comparable(moved) == comparable(study.with_values({"a": 0.5}).monte_carlo(5000, seed=1))
    wider = study.monte_carlo(20_000, at={"b": 4.0}, seed=1).measures["sum"]
    assert wider["std"] == pytest.approx(np.hypot(0.06, 0.16), rel=0.02)  # a percentage follows the value
    assert [trace.label for trace in moved.figures(study.monte_carlo(100))[0].traces] == ["before", "after"]


def test_the_ranked_plot_sees_a_parameter_that_hurts_on_both_sides():
    model = hbopt.FunctionModel(
        lambda x: x[:, 0] + 6 * x[:, 1] ** 2, dict.fromkeys("abc", 0.0), vectorized=True
    )
    study = hbopt.Study(model, specs={"y": {"max": 4}}, tolerances={name: {"uniform": 1} for name in "abc"})
    bars = study.monte_carlo(1000, seed=1).figures()[-1].traces[0]
    assert bars.x == ["b", "a", "c"]
    np.testing.assert_allclose(bars.y, 100 * np.array([3.2, 1 / 3, 0]) / (3.2 + 1 / 3), atol=5)


def test_a_run_without_a_seed_reports_one_that_repeats_it():
    run = summed().monte_carlo(300)
    assert comparable(run) == comparable(summed().monte_carlo(300, seed=run.seed))


def test_memory_does_not_grow_with_the_outcomes():
    peaks = []
    for n in (1000, 50_000, 500_000):
        tracemalloc.start()
        summed().monte_carlo(n, seed=1, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 50_000


@pytest.mark.parametrize("threads", [1, 3])
def test_a_callback_stops_the_run(threads):
    run = summed().monte_carlo(10**12, seed=1, threads=threads, callback=lambda step: step.done > 0)
    assert not run.complete and "stopped early" in str(run)
    assert run.passed == summed().monte_carlo(run.outcomes, seed=1).passed


def test_an_error_in_a_worker_reaches_the_caller_and_ends_the_threads():
    calls = itertools.count()

    def broken(x):
        return responses(x) if next(calls) < 5 else {}["gain"]

    with pytest.raises(KeyError, match="gain"):
        summed(broken).monte_carlo(10**9, threads=3)
    deadline = time.monotonic() + 30
    while any(thread.name == "hbopt-outcomes" for thread in threading.enumerate()):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_nothing_converging_is_an_error_with_its_cause():
    def only_nominal(x):
        return responses(x) if (x == [1, 2, 1]).all() else 1 / 0

    with pytest.raises(hbopt.SolveError, match=r"none of the 10 outcomes.*division by zero"):
        summed(only_nominal).monte_carlo(10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"n": n}, "whole number") for n in (0, -5, 2.5, "9", True, float("nan"), float("inf"))),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"sampler": "sobel"}, "did you mean 'sobol'"),
        ({"precision": 1}, "fraction"),
        ({"at": {"z": 1}}, "no parameter 'z'"),
        ({"scheduler": 5}, "address"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(hbopt.InputError, match=message):
        summed().monte_carlo(**options)


def test_studies_in_which_little_varies():
    model = hbopt.FunctionModel(lambda x: x[0], {"a": 0.0})
    with pytest.raises(hbopt.InputError, match="nothing varies"):
        hbopt.Study(model).monte_carlo()
    with pytest.warns(hbopt.HboptWarning, match="a is zero"):
        run = hbopt.Study(model, specs={"y": {"min": 0}}, tolerances={"a": {"normal": "5%"}}).monte_carlo(
            2000
        )
    assert (run.yield_, run.measures["y"]["std"]) == (1, 0)
    assert sum(run.figures()[0].traces[0].y) == 2000


def test_exports_hold_every_outcome(tmp_path):
    run = summed().monte_carlo(1500, seed=1, keep=True)
    kept = run.arrays()
    run.export(tmp_path / "all.npz")
    with np.load(tmp_path / "all.npz") as file:
        assert list(file) == ["passed", "converged", "a", "b", "c", "sum", "taps", "phasor"]
        assert all(np.array_equal(file[name], kept[name]) for name in kept)
    run.export(tmp_path / "all.csv")
    with open(tmp_path / "all.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    columns = {
        "outcome": range(1500),
        "passed": kept["passed"],
        "imag(phasor)": kept["b"],
        "taps[2]": 3 * kept["c"],
    }
    for name, values in columns.items():
        assert np.array_equal([float(row[name]) for row in rows], values)
    assert run.replay(1234).values == {name: kept[name][1234] for name in "abc"}
    with pytest.raises(hbopt.InputError, match=r"\.csv or \.npz"):
        run.export(tmp_path / "all.xlsx")
    with pytest.raises(hbopt.InputError, match="did not keep"):
        summed().monte_carlo(10).export(tmp_path / "none.csv")
    with pytest.raises(hbopt.InputError, match="0 to 1499"):
        run.replay(1500)


def test_exported_names_stay_apart_and_stay_text(tmp_path):
    model = hbopt.FunctionModel(lambda x: {"a": 2 * x[0], "passed": x[0], "=1+1": x[0]}, {"a": 1.0})
    hbopt.Study(model, tolerances={"a": {"normal": 1}}).monte_carlo(3, keep=True).export(tmp_path / "o.csv")
    header = (tmp_path / "o.csv").read_text().splitlines()[0]
    assert header == "outcome,passed,converged,a (parameter),a,passed (measure),'=1+1"


def test_ranking_matches_the_closed_form():
    ranking = summed().rank_tolerances(40_000, seed=1)
    exact = {
        "c": stats.norm.cdf(1),
        "b": 0.75 * stats.norm.cdf(0.1 / 0.06),
        "a": 0.75 * stats.norm.cdf(0.1 / 0.08),
    }
    assert [row["name"] for row in ranking.tolerances] == list(exact)
    for row in ranking.tolerances:
        assert row["gain"] == pytest.approx(exact[row["name"]] - SUMMED_YIELD, abs=np.ptp(row["interval"]))
        assert np.ptp(row["interval"]) < 0.01
    assert ranking.tolerances[1]["margins"] == pytest.approx({"sum": 0.08, "taps": 0}, rel=0.02)
    assert ranking.figures()[0].traces[0].x == list(exact) and "taken away" in str(ranking)
    assert comparable(ranking) == comparable(summed().rank_tolerances(40_000, seed=1, threads=1))


def test_ranking_by_halving_and_when_nothing_fails():
    halved = {
        row["name"]: row["yield"] for row in summed().rank_tolerances(20_000, scale=0.5, seed=1).tolerances
    }
    assert halved["b"] == pytest.approx(0.75 * stats.norm.cdf(0.1 / np.hypot(0.06, 0.04)), abs=0.01)
    model = hbopt.FunctionModel(lambda x: x @ [1, 5, 2], dict.fromkeys("abc", 0.0), vectorized=True)
    safe = hbopt.Study(model, specs={"y": {"max": 99}}, tolerances={name: {"normal": 1} for name in "abc"})
    assert [row["name"] for row in safe.rank_tolerances(500).tolerances] == ["b", "c", "a"]
    with pytest.raises(hbopt.InputError, match="not 1"):
        safe.rank_tolerances(scale=1)
