"""What happens when Numba is switched off, missing, changed or interrupted."""

import gc
import json
import os
import re
import signal
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pytest
from checks import REFERENCE

import dppreg
from dppreg.support import interrupts, jit, lanes


def child(code, *arguments, **variables):
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code, *arguments],
        env=os.environ | variables,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


TWO_KERNELS = """
import json, warnings, dppreg, numpy as np
from dppreg.priors.symmetric import Symmetric
from dppreg.support import jit, lanes

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    out = np.zeros((2, 8))
    lanes._use_everything(np.full(8, 1.25), out)
    logs = Symmetric(np.array([2.0, 3.0]), 0.0, 0, 2).logs
told = [str(w.message) for w in caught if w.category.__name__ == "DPPWarning"]
print(json.dumps([jit.obstacle(), told, [*out[0, :3], *np.exp(logs)]]))
"""
#: Eight times the powers of 1.25 - 1.5, and the coefficients of (1 + 2t)(1 + 3t).
RIGHT = pytest.approx([8, -2, 0.5, 1, 5, 6])
FAULTS = {
    "switched off": ("os.environ['NUMBA_DISABLE_JIT'] = '1'", "DISABLE_JIT.*Unset"),
    "cannot be imported": (
        "sys.modules['numba'] = None",
        "ModuleNotFound.*pip install",
    ),
    "lost a name": (
        "from llvmlite import ir; del ir.VectorType",
        "VectorType.*pip install",
    ),
    "cannot compile lanes": (
        "from llvmlite import ir; del ir.IRBuilder.shuffle_vector",
        "shuffle_vector.*pip install",
    ),
    "miscompiles": (
        "from llvmlite import ir; ir.IRBuilder.cttz = lambda self, x, flag: x",
        "wrong numbers.*pip install",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_kernels_run_and_one_warning_names_the_cause(fault, tmp_path):
    setup, message = FAULTS[fault]
    code = f"import os, sys\n{setup}{TWO_KERNELS}"
    reason, (told,), numbers = child(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert re.search(message, reason) and told.startswith(reason)
    assert numbers == RIGHT


SUMMARIES = """
import json, sys
sys.modules["numba"] = None
import dppreg
results = map(dppreg.load, sys.argv[1:])
print(json.dumps([[str(res.summary()), list(res.params)] for res in results]))
"""


def test_saved_results_are_summarised_without_numba(tmp_path):
    with zipfile.ZipFile(REFERENCE / "release_0.2.0" / "saved.zip") as archive:
        names = "default.dppreg", "binomial, given.dppreg"
        paths = [archive.extract(name, tmp_path) for name in names]
    for path, (summary, params) in zip(paths, child(SUMMARIES, *paths), strict=True):
        res = dppreg.load(path)
        assert res.selected[0] in summary
        assert params == pytest.approx(list(res.params), rel=1e-8)


@pytest.fixture
def afresh(monkeypatch):
    """Keeps a test's failures from the tests that follow."""
    assert jit.obstacle() is None
    monkeypatch.setattr(jit, "_reasons", [])
    monkeypatch.setattr(jit, "_warned", False)
    monkeypatch.setattr(interrupts, "happened", False)


@pytest.mark.parametrize("declare", [jit.inlined, jit.called, jit.compiled])
def test_helpers_are_compiled_with_their_kernel(declare, afresh):
    square = declare(lambda x: x * x)
    assert jit.compiled(lambda x: square(x) + 1)(3) == 10
    assert jit.obstacle() is None


def test_machine_code_is_made_of_the_kernel_alone(afresh):
    inner = jit.called(lambda x: x * x)
    outer = jit.called(lambda x: inner(x) + inner(x + 1))
    kernel = jit.compiled(lambda x: outer(x) + inner(x))
    kernel.dispatcher._cache = type(inner._cache)()  # so that it is compiled now
    assert kernel.dispatcher(3) == 34 and gc.isenabled()
    for helper in (inner, outer):
        (result,) = helper.overloads.values()
        assert not list(result.library.get_defined_functions())


@pytest.mark.parametrize("declare", [jit.inlined, jit.called, jit.compiled])
def test_a_kernel_that_stops_compiling_goes_on_as_python(declare, afresh):
    double = declare(lambda x: lanes.total(lanes.load(x, 0) * 2.0))
    kernel = jit.compiled(lambda x, n: double(x) + len(n))
    assert kernel(np.ones(8), (1, 2)) == 18 and jit.obstacle() is None
    with pytest.warns(dppreg.DPPWarning, match="not work with Numba.*uncompiled"):
        assert kernel(np.ones(8), {"Numba": "has no type for this"}) == 17
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert kernel(np.ones(8), {}) == 16
    assert "pip install" in jit.obstacle()


def test_a_kernel_that_raises_is_not_run_again(afresh):
    @jit.compiled
    def count_and_raise(calls):
        calls[0] += 1
        raise IndexError

    calls = np.zeros(1)
    with pytest.raises(IndexError):
        count_and_raise(calls)
    assert calls[0] == 1 and jit.obstacle() is None


#: Presses Ctrl-C as a function is first called, then repeats what that stopped.
INTERRUPT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
def press(frame, event, _):
    if event == "call" and {where}:
        sys.setprofile(None)
        for _ in range({presses}):
            signal.raise_signal(signal.SIGINT)
import pandas, scipy.special
try:
    sys.setprofile(press)
    from dppreg.support import jit, lanes
    jit.obstacle()
except KeyboardInterrupt:
    pass
else:
    sys.exit("The interrupt was lost.")
"""
PLACES = {
    "import": "frame.f_globals.get('__name__') == 'numba.core.typeconv.rules'",
    "registries": "frame.f_code.co_name == 'insert_attributes' and "
    "'NamedTuple' in type(frame.f_locals['at']).__name__",
    "callback from LLVM": "frame.f_code.co_name == '_raw_object_cache_notify'",
    "cache": "frame.f_code.co_name == '_raw_object_cache_getbuffer'",
}


@pytest.mark.parametrize(
    ("place", "presses"), [*((place, 1) for place in PLACES), ("registries", 2)]
)
def test_an_interrupt_is_not_blamed_on_numba(place, presses, tmp_path):
    assert jit.obstacle() is None  # which fills the cache
    code = INTERRUPT.format(where=PLACES[place], presses=presses)
    empty = {"NUMBA_CACHE_DIR": str(tmp_path)} if "LLVM" in place else {}
    reason, _, numbers = child(code + TWO_KERNELS, **empty)
    assert numbers == RIGHT
    assert reason is None or (presses == 2 and "restart Python" in reason)


def test_an_interrupt_waits_only_for_the_innermost_block(afresh):
    done, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt), interrupts.postponed():
        with interrupts.postponed():
            signal.raise_signal(signal.SIGINT)
            done.append("inner")
        done.append("outer")
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert done == ["inner"]
