"""What happens when Numba is switched off, missing or changed."""

import json
import os
import re
import subprocess
import sys

import pytest

from dppreg.support import jit, lanes

SCRIPT = """
import json, numpy as np
import dppreg
from dppreg.priors.symmetric import Symmetric
from dppreg.support import jit, lanes

def attempt(kernel, *arguments):
    try:
        kernel(*arguments)
    except jit.KernelError as error:
        return str(error)

reason, logs = jit.obstacle(), Symmetric(np.array([2.0, 3.0]), 0.0, 0, 2).logs
print(json.dumps([reason, attempt(lanes.check), np.exp(logs).tolist()]))
"""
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
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_package_imports_and_names_the_cause(fault, tmp_path):
    setup, message = FAULTS[fault]
    done = subprocess.run(
        [
            sys.executable,
            "-W",
            "error::RuntimeWarning",
            "-c",
            f"import os, sys\n{setup}{SCRIPT}",
        ],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    reason, raised, polynomials = json.loads(done.stdout)
    assert re.search(message, reason) and raised == reason
    # (1 + 2t)(1 + 3t), from a kernel that needs no lanes.
    assert polynomials == pytest.approx([1, 5, 6])


def test_a_kernel_that_does_not_compile_becomes_the_obstacle(monkeypatch):
    assert jit.obstacle() is None
    monkeypatch.setattr(jit, "_reasons", [])
    with pytest.raises(jit.KernelError, match="does not work with Numba") as caught:
        jit.compiled(lambda x: x.no_such_attribute)(1)
    assert "no_such_attribute" in str(caught.value.__cause__)
    assert jit.obstacle() == str(caught.value)


def test_the_trial_kernel_is_checked_for_wrong_numbers(monkeypatch):
    monkeypatch.setattr(lanes, "_use_everything", lambda x, out: None)
    with pytest.raises(ArithmeticError):
        lanes.check()


@pytest.mark.parametrize("declare", [jit.inlined, jit.called])
def test_helpers(declare):
    square = declare(lambda x: x * x)
    assert jit.compiled(lambda x: square(x) + 1)(3) == 10
