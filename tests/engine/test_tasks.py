"""Parallel runs: the same digits anywhere, lost workers, interrupts and the bar."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from brute import collinear, frame
from checks import reference, third_party

import dppreg
from dppreg import dppselect
from dppreg.engine.exact import enumerator
from dppreg.engine.tasks import Runner

DATA = frame(*collinear(np.random.default_rng(0), 80, 25))


def digits(**options):
    res = dppselect("y ~ .", DATA, "dpp", **options)
    return [
        res.log_evidence,
        *res.inclusion_probs,
        *res.model_probs().post_prob,
        *res.bma.params,
    ]


@pytest.fixture(scope="module")
def expected():
    return digits(n_jobs=1)


@pytest.mark.parametrize("n_jobs", [None, 2, 5])
def test_n_jobs_changes_no_digit(expected, n_jobs):
    assert digits(n_jobs=n_jobs) == expected


def test_calls_from_threads_and_from_a_joblib_loop(expected):
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: digits(), range(3))) == [expected] * 3
    assert (
        joblib.Parallel(2, prefer="threads")(joblib.delayed(digits)() for _ in range(2))
        == [expected] * 2
    )
    nested = joblib.Parallel(2)(
        joblib.delayed(dppselect)("y ~ .", DATA, "dpp") for _ in range(2)
    )
    assert [res.log_evidence for res in nested] == expected[:1] * 2


def test_worker_processes(expected):
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert digits() == expected


def test_a_dask_cluster_that_loses_a_worker(expected, monkeypatch):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert digits() == expected
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert min(done.values()) > 0
        victim, finished = min(client.run(os.getpid).values()), []

        def kill_one_midway(self, seconds):
            finished.append(seconds)
            if len(finished) == 3:
                os.kill(victim, 9)

        monkeypatch.setattr(Runner, "_advance", kill_one_midway)
        assert digits() == expected
        assert len(finished) > 10 and victim not in client.run(os.getpid).values()


@pytest.fixture
def interruptible():
    """A shell starts a background job with interrupts ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.usefixtures("interruptible")
@pytest.mark.filterwarnings("error")
def test_an_interrupt_abandons_the_tasks_that_remain(n_jobs, monkeypatch):
    import _thread

    started, task, lock = [], enumerator.tally_span, threading.Lock()

    def interrupting(*arguments):
        with lock:
            started.append(None)
            if len(started) == 4:
                _thread.interrupt_main()
        return task(*arguments)

    monkeypatch.setattr(enumerator, "tally_span", interrupting)
    data = frame(*collinear(np.random.default_rng(0), 80, 34))
    with pytest.raises(KeyboardInterrupt):
        dppselect(
            "y ~ .", data, "dpp", g=80, w=1, sigma2=1, method="exact", n_jobs=n_jobs
        )
    assert len(started) < 30  # of several hundred


def test_the_bar_shows_only_when_asked_or_watched(capsys):
    digits()
    assert capsys.readouterr() == ("", "")
    dppselect("y ~ .", DATA, "dpp", progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "left" in err


def test_memory_does_not_grow_with_the_models():
    data, peaks = frame(*collinear(np.random.default_rng(0), 80, 31)), []
    for p in (24, 29, 31):  # a warm-up, then two sizes whose batches are full
        tracemalloc.start()
        dppselect(
            "y ~ .", data.iloc[:, : p + 1], "bernoulli", g=80, w=0.5, sigma2=1, n_jobs=1
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.25 * peaks[1] < 2e7


def test_all_models_of_35_predictors():
    data = pd.read_csv(third_party("ozone35.csv"))
    res = dppselect(
        "y ~ .", data, "bernoulli", g=178, w=0.5, sigma2="jeffreys", method="exact"
    )
    assert res.inclusion_probs.to_dict() == pytest.approx(
        reference("ozone35_exact"), abs=1e-7
    )


def test_an_install_that_cannot_be_written_to(tmp_path):
    """Files stand where the cache folders would go, which stops even root."""
    package = tmp_path / "site" / "dppreg"
    shutil.copytree(
        Path(dppreg.__file__).parent,
        package,
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for module in list(package.rglob("__init__.py")):
        (module.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    unset = ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = """from dppreg import datasets, dppselect
print(dppselect("y ~ .", datasets.load_hald(), "dpp", g=200, w=1, sigma2=6).selected)"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=package.parent,
        env=env,
        capture_output=True,
        text=True,
    )
    assert (done.stdout, done.stderr) == ("['x1', 'x2']\n", "")
    assert list(tmp_path.glob("dppreg-cache-*/*.kernel"))
