"""`python -m dppreg.precompile` leaves nothing to compile."""

import os
import subprocess
import sys

#: Prints the kernels that were left out. Some are called only by other kernels.
LEFT_OUT = """
import gc, inspect, pkgutil, runpy, sys, dppreg
runpy.run_module("dppreg.precompile", run_name="__main__")
for module in pkgutil.walk_packages(dppreg.__path__, "dppreg."):
    if module.name != "dppreg.sklearn":
        __import__(module.name)
declared = [f for f in gc.get_objects() if inspect.isfunction(f) and "py_func" in vars(f)]
kernels = [f for f in declared if "helper" in vars(f)]
inner = {name for f in declared for name in f.py_func.__code__.co_names}
print(len(kernels), *(
    k.__name__ for k in kernels if not k.dispatcher.signatures and k.__name__ not in inner
))
"""


def test_every_kernel_is_compiled():
    output = subprocess.check_output([sys.executable, "-c", LEFT_OUT], text=True)
    *_, kept, last = output.splitlines()
    count, *left_out = last.split()
    assert int(count) > 20 and not left_out
    assert "kept in" in kept


def test_it_fails_if_nothing_can_be_compiled():
    done = subprocess.run(
        [sys.executable, "-m", "dppreg.precompile"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "NUMBA_DISABLE_JIT" in done.stderr
