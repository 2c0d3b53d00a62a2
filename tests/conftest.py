import os
import sys

import numpy as np
import pandas as pd
import pytest

from dppreg.support import jit

os.environ.setdefault("MPLBACKEND", "Agg")
# Small fits would run their kernels as Python, and the last digits would change midway.
jit.stop_waiting()
os.environ["DPPREG_COMPILE_AT_ONCE"] = "1"  # for the processes that tests start


@pytest.fixture
def frame():
    """Twenty-four rows: three measurements, a count and two crossed factors."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.uniform(1, 2, 24),
            "a": rng.normal(size=24),
            "b": rng.uniform(1, 9, 24),
            "k": np.tile([7, 1, 11, 4], 6),
            "f": np.tile(["hi", "lo", "mid"], 8),
            "g": np.repeat(["u", "v"], 12),
        }
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if plt := sys.modules.get("matplotlib.pyplot"):
        plt.close("all")


@pytest.fixture(scope="session", autouse=True)
def kernels_compile():
    """A kernel that fails to compile runs as Python, which would hide the fault."""
    before = jit.obstacle()
    yield
    assert jit.obstacle() == before
