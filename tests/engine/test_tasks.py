"""Parallel runs: the same digits anywhere, lost workers, interrupts and the bar."""

import io
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import joblib
import numpy as np
import pytest
from brute import collinear, frame

from dppreg import dppselect, fit_many, many
from dppreg.engine import tasks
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


CONFIGS = [
    {"backend": "loky", "n_jobs": 2},
    {"backend": "loky", "n_jobs": 2, "max_nbytes": 0, "mmap_mode": "r"},
    {"backend": "loky", "n_jobs": 2, "require": "sharedmem"},
    {"backend": "multiprocessing", "n_jobs": 2},
    {"backend": "threading"},
    {"backend": "sequential"},
    {"require": "sharedmem"},
    {"prefer": "processes"},
    {"prefer": "threads", "verbose": 100},
]


def sampled_and_many(n_jobs):
    given = {"g": 80, "w": 0.5, "sigma2": "jeffreys", "n_jobs": n_jobs}
    sampled = dppselect(
        "y ~ .", DATA, "dpp", method="mcmc", steps=2000, random_state=0, **given
    )
    several = fit_many(DATA.iloc[:, :3], DATA.iloc[:, 3:8], **given)
    return [*sampled.inclusion_probs, *several.inclusion_probs.to_numpy().ravel()]


@pytest.mark.parametrize("config", CONFIGS, ids=str)
@pytest.mark.filterwarnings("ignore::dppreg.DPPWarning")
def test_any_joblib_configuration(expected, config, monkeypatch):
    alone = sampled_and_many(1)
    with joblib.parallel_config(**config):
        assert digits() == expected
        monkeypatch.setattr(tasks, "_WORTH_JOBLIB", 0)
        monkeypatch.setattr(tasks, "_WORTH_THREADS", 0)
        monkeypatch.setattr(many, "_TASK_SECONDS", 0)
        assert sampled_and_many(2) == alone


@pytest.mark.parametrize(
    ("config", "prefer", "here"),
    [
        ({}, "threads", True),
        ({}, "processes", False),
        ({"require": "sharedmem"}, "processes", True),
        ({"prefer": "threads"}, "processes", True),
        ({"backend": "loky"}, "threads", False),
        ({"backend": "multiprocessing"}, "threads", False),
    ],
)
def test_tasks_run_where_they_are_told_to(config, prefer, here):
    with joblib.parallel_config(n_jobs=3, **config):
        assert Runner().workers(1.0, prefer) == 3
    with joblib.parallel_config(n_jobs=2, **config):
        places = list(Runner().map(os.getpid, [()] * 60, 60, 1.0, prefer))
    assert [pid == os.getpid() for pid in places] == [here] * 60


def test_threads_keep_the_order_and_do_not_run_far_ahead():
    second_done, handed = threading.Event(), []

    def task(i):
        if i == 0:
            assert second_done.wait(30)
        second_done.set()
        return i

    numbers = (handed.append(i) or (i,) for i in range(100))
    for i, result in enumerate(Runner(2).map(task, numbers, 100, 1.0)):
        assert result == i and len(handed) <= i + 6
    assert len(handed) == 100


def test_an_error_in_a_task_is_raised_and_leaves_no_thread():
    with pytest.raises(ZeroDivisionError):
        list(Runner(2).map(divmod, [(1, i - 5) for i in range(50)], 50, 1.0))
    assert not [t for t in threading.enumerate() if t.name.startswith("dppreg")]


def test_tasks_still_run_once_the_main_thread_has_ended():
    code = """import atexit, joblib
from dppreg.engine.tasks import Runner
atexit.register(lambda: print(*Runner(2).map(abs, [(-1,), (-2,)], 2, 1.0)))"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1 2\n", "")


def test_a_fit_inside_a_dask_loop_stays_on_one_core(monkeypatch):
    import dask
    from distributed import Client

    def cores(_=None):
        return Runner().workers(10.0), Runner(3).workers(10.0) > 1

    monkeypatch.setattr("joblib._parallel_backends.cpu_count", lambda: 4)
    assert cores() == (4, True)
    assert dask.delayed(cores)().compute(scheduler="threads") == (1, True)
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=1, threads_per_worker=2, protocol="tcp", **local) as client:
        assert client.gather(client.map(cores, range(2))) == [(1, True)] * 2
        with joblib.parallel_config(backend="dask"):
            loop = joblib.Parallel(2)(joblib.delayed(cores)() for _ in range(2))
            assert loop == [(1, True)] * 2
            assert cores() == (2, True)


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


class BrokenPipe(io.StringIO):
    def flush(self, *text):
        raise BrokenPipeError

    write = flush


CLOSED = io.TextIOWrapper(io.BytesIO())
CLOSED.close()


@pytest.mark.parametrize("stream", [None, CLOSED, BrokenPipe()])
@pytest.mark.parametrize("name", ["stderr", "stdout"])
@pytest.mark.parametrize("progress", [True, None])
def test_streams_that_cannot_be_written_to(stream, name, progress, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, name, stream)
        # Five workers are more than any other test has started.
        found = list(Runner(5, progress).map(abs, [(-1,), (-2,)], 2, 9.0, "processes"))
    assert found == [1, 2]


@pytest.mark.skipif(
    version("numba").startswith("0.59."), reason="it leaves garbage at each call"
)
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
