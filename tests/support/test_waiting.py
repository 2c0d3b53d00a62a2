"""Small calls do without compiling, and the results do not show it."""

import sys
from collections import namedtuple

import numba
import numpy as np
import pandas as pd
import pytest
from checks import quietly
from numpy.testing import assert_allclose, assert_array_equal

from dppreg import datasets
from dppreg.engine.tasks import Runner
from dppreg.likelihoods.laplace import integral
from dppreg.support import jit, uncompiled

State = namedtuple("State", "first totals")


def count_up(state, turns):
    for _ in range(turns):
        state.first.size += 1
        state.totals[1] += 2


def counted(kernel, turns):
    """Whether the kernel is compiled, after a call that is checked."""
    records, totals = np.zeros(2, [("size", np.int64)]), np.ones(6)
    kernel(State(records[1], totals[::2]), turns)
    assert records["size"].tolist() == [0, turns]
    assert totals.tolist() == [1, 1, 1 + 2 * turns, 1, 1, 1]
    return bool(kernel.dispatcher.signatures)


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """With an empty cache, and short limits."""
    assert jit.obstacle() is None
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for name, value in ("_calls_left", 5), ("_STEPS", 250), ("_STEPS_AT_ONCE", 100):
        monkeypatch.setattr(jit, name, value)


@pytest.mark.parametrize(
    "calls",
    [[1, 500], [90, 90, 90], [1] * 6],
    ids=["a long call", "many steps", "many calls"],
)
def test_what_ends_the_waiting(new_process, calls):
    kernel = jit.compiled(count_up)
    *small, last = (counted(kernel, turns) for turns in calls)
    assert last and not any(small)


def test_cached_code_is_used_at_once(new_process):
    assert counted(jit.compiled_at_once(count_up), 1)
    assert counted(jit.compiled(count_up), 1)


def test_a_call_that_python_cannot_finish_starts_again_compiled(new_process):
    @jit.compiled
    def kernel(x):
        x[0] += 1
        return 0 ** int(x[1]) if x[1] > 0 else 1 // int(x[1])

    x = np.zeros(2)
    assert kernel(x) == 0 and x[0] == 1


@pytest.mark.parametrize("progress", [True, False, None])
@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_shown_where_a_bar_would_be(
    new_process, progress, terminal, monkeypatch, capsys
):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(jit, "notice", Runner(progress=progress).compiling)
    for wanted in (terminal if progress is None else progress), False:  # then cached
        assert jit.compiled_at_once(lambda x: x + 1)(1) == 2
        shown = capsys.readouterr().err
        assert ("compiling" in shown and shown.endswith(" \r")) if wanted else not shown


def kernels():
    modules = [m for name, m in sys.modules.items() if name.startswith("dppreg.")]
    found = (value for module in modules for value in vars(module).values())
    return {k for k in found if type(k) is type(kernels) and hasattr(k, "steps_left")}


def cold_and_warm(monkeypatch, formula, **options):
    """The kernels that ran as Python, with the numbers of that fit and a compiled one."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(80, 5)), columns=list("abcey"))
    d = d.assign(y=d.y + d.a, f=list("uvwv") * 20, copy=d.a, event=1)
    attempt, ran = uncompiled.attempt, set()

    def numbers():
        res = quietly(formula, d, n_jobs=1, random_state=0, **options)
        return [*res.inclusion_probs, *res.bma.params, *res.conf_int().to_numpy().flat]

    def noted(kernel, *rest):
        found = attempt(kernel, *rest)
        ran.add(kernel.__name__)
        return found

    warm = numbers()
    monkeypatch.setattr(uncompiled, "attempt", noted)
    monkeypatch.setattr(jit, "_is_cached", lambda *_: False)
    monkeypatch.setattr(jit, "_calls_left", 400)
    for kernel in kernels():
        if kernel.__module__.rpartition(".")[2] not in ("risk", "moves"):
            monkeypatch.setattr(kernel, "steps_left", jit._STEPS)
    return ran, numbers(), warm


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ a + b + c + e + f", {}),
        ("y ~ a * f + copy + b", {"inference": "bayes"}),
    ],
)
def test_a_small_fit_runs_as_python(formula, options, monkeypatch):
    ran, cold, warm = cold_and_warm(monkeypatch, formula, **options)
    assert {"_reduce", "_sum_blocks", "_average"} <= ran
    assert_allclose(cold, warm, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    ("response", "options"),
    [("y > 0", {"family": "binomial"}), ("Surv(exp(y), event)", {})],
)
def test_numpy_stands_in_for_newtons_kernel(response, options, monkeypatch):
    _, cold, warm = cold_and_warm(monkeypatch, f"{response} ~ a + b + f", **options)
    assert integral.score.steps_left == jit._STEPS  # it was never called
    assert_allclose(cold, warm, rtol=0, atol=1e-7)


def test_a_sampled_fit_has_the_same_digits(monkeypatch):
    options = {"method": "mcmc", "steps": 20, "inference": "bayes"}
    _, cold, warm = cold_and_warm(monkeypatch, "y ~ a * f + b + c", **options)
    assert_array_equal(cold, warm)


def test_draws_under_separation_have_the_same_digits(monkeypatch):
    _, cold, warm = cold_and_warm(monkeypatch, "a > 0 ~ a + b", family="binomial")
    assert_array_equal(cold[-4:], warm[-4:])


def test_a_fit_passes_on_its_progress(monkeypatch):
    monkeypatch.setattr(jit, "notice", None)
    quietly("y ~ x1", datasets.load_hald(), progress=False)
    assert jit.notice.__self__.progress is False
