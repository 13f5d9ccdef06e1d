"""Monte Carlo on a real Dask cluster of worker processes on loopback."""

import os
import signal
import socket

import numpy as np
import pytest

import hbopt
from hbopt.cli import main
from hbopt.models import cluster
from tests.helpers.paths import EXAMPLES
from tests.helpers.yield_problems import comparable, responses, summed

distributed = pytest.importorskip("distributed")

DOUBLER = EXAMPLES / "doubler/doubler.toml"
MINIMAX = {
    "pin": 2.4293e-3,
    "vgb": -1.984,
    "vdb": 3.5633,
    "lin": 5.7001e-9,
    "len1": 1.9423e-3,
    "len2": 5.8731e-3,
}
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **LOCAL) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_the_same_outcomes_as_one_process(client):
    study = hbopt.Study.load(DOUBLER).with_values(MINIMAX)
    here, there = (study.monte_carlo(1500, seed=1, keep=True, scheduler=s) for s in (None, client))
    assert comparable(here) == comparable(there)
    assert all(np.array_equal(values, there.arrays()[name]) for name, values in here.arrays().items())
    assert client.status == "running"


def test_the_work_is_done_by_the_workers(client):
    model = hbopt.FunctionModel(lambda x: os.getpid(), {"a": 1.0})
    run = hbopt.Study(model, tolerances={"a": {"normal": 1}}).monte_carlo(2000, keep=True, scheduler=client)
    assert set(run.arrays()["y"]) <= set(client.run(os.getpid).values())


def test_the_other_tasks_and_the_command_line(client, capsys):
    address, study = client.scheduler.address, summed()
    for task in (study.rank_tolerances, study.failure_rate):
        assert comparable(task(1000, seed=1, scheduler=address)) == comparable(task(1000, seed=1))
    assert main(["montecarlo", str(DOUBLER), "-n", "200", "--scheduler", address, "--json"]) == 0
    assert '"outcomes": 200' in capsys.readouterr().out


def test_a_cluster_model_gives_the_models_gradients(client):
    model = hbopt.Study.load(DOUBLER).model()
    rows = model.nominal * np.random.default_rng(1).uniform(0.99, 1.01, (150, len(model.nominal)))
    rows[140, 0] = np.nan
    here, there = (m.evaluate(rows, wrt=[1, 2]) for m in (model, cluster.ClusterModel(model, client)))
    np.testing.assert_allclose(there.values, here.values, atol=1e-5)
    np.testing.assert_allclose(there.gradients, here.gradients, rtol=1e-4, atol=1e-4)
    assert list(there.failures) == [140] and there.ok.sum() == 149


def test_an_error_on_a_worker_reaches_the_caller(client):
    home = os.getpid()
    with pytest.raises(KeyError, match="gain"):
        summed(lambda x: responses(x) if os.getpid() == home else {}["gain"]).monte_carlo(
            100, scheduler=client
        )


def test_a_killed_worker_changes_nothing(client, tmp_path):
    """The worker dies in the middle of a task, with results that nobody has fetched."""
    home, marker, calls = os.getpid(), tmp_path / "killed", []

    def mortal(x):
        calls.append(1)
        if os.getpid() != home and len(calls) > 20:
            try:
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
            except FileExistsError:
                pass
        return responses(x)

    run = summed(mortal).monte_carlo(300_000, seed=4, scheduler=client)
    assert marker.exists()
    assert comparable(run) == comparable(summed().monte_carlo(300_000, seed=4))


def test_a_lost_scheduler_is_reported_and_the_run_is_saved(tmp_path):
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp", silence_logs=50, **LOCAL
        ) as workers,
        pytest.raises(hbopt.SolveError, match="scheduler was lost"),
    ):
        summed().monte_carlo(
            10**12,
            seed=1,
            folder=tmp_path,
            scheduler=workers.scheduler_address,
            callback=lambda step: bool(step.done and workers.close()),
        )
    assert hbopt.MonteCarlo.load(tmp_path).outcomes > 0


def test_an_address_where_nothing_listens(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours, pytest.raises(hbopt.InputError, match="cannot reach a Dask scheduler"):
        ours.bind(("127.0.0.1", 0))
        summed().monte_carlo(10, scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
