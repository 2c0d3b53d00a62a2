"""What the vignettes share: their size, their look, and the closing table."""

import os
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from joblib import Parallel, cpu_count, delayed, dump, load
from tabulate import tabulate
from tqdm import tqdm

from dppreg import DPPWarning

#: The paper's names for the four priors.
PRIORS = {"EB": "bernoulli", "DPP": "dpp", "LDPP": "ldpp", "GDPP": "gdpp"}
#: Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
RED, PURPLE, GREY = "#D55E00", "#CC79A7", "#777777"
STYLES = {
    "EB": {"color": RED, "marker": "s"},
    "DPP": {"color": BLUE, "marker": "o"},
    "LDPP": {"color": SKY, "marker": "^"},
    "GDPP": {"color": GREEN, "marker": "v"},
    "ridge": {"color": ORANGE, "marker": "D"},
    "OLS": {"color": PURPLE, "marker": "P"},
    "oracle": {"color": "black", "marker": "x"},
    "lasso": {"color": "black", "marker": "x"},
}
#: render.py sets this, to get the closing table as Markdown.
markdown = False

plt.rcParams.update(
    {
        "figure.constrained_layout.use": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titlesize": "medium",
        "legend.frameon": False,
    }
)


def size():
    """The size that the environment variable DPPREG_VIGNETTE_SIZE asks for."""
    name = os.environ.get("DPPREG_VIGNETTE_SIZE") or "default"
    if name not in ("small", "default", "full"):
        raise ValueError(
            f"DPPREG_VIGNETTE_SIZE must be small, default or full, not {name!r}."
        )
    return name


def sized(*, small, default, full):
    """Whichever argument names the size of this run."""
    return {"small": small, "default": default, "full": full}[size()]


def cores():
    """All of them, unless the run is too small to repay starting processes."""
    return 1 if size() == "small" else cpu_count()


def run_all(function, items):
    """`[function(item) for item in items]`, on all cores and with a progress bar.

    A study makes thousands of fits, so their warnings are not shown.
    """
    jobs = (delayed(_quietly)(function, item) for item in items)
    results = Parallel(cores(), return_as="generator")(jobs)
    return list(tqdm(results, total=len(items), disable=None, leave=False))


def _quietly(function, item):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        return function(item)


def resume(function, item):
    """`function(item)`, kept in the folder that DPPREG_VIGNETTE_CACHE names, if any.

    An interrupted study then goes on from where it stopped. Nothing notices a change
    to the code, so empty the folder after one.
    """
    folder = os.environ.get("DPPREG_VIGNETTE_CACHE")
    if not folder:
        return function(item)
    path = Path(folder, f"{function.__name__}-{item}-{size()}.pkl")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        dump(function(item), path.with_suffix(".part"))
        path.with_suffix(".part").replace(path)
    return load(path)


def verdict(checks, share=1.0):
    """Yes if at least `share` of the checks pass, no if as many fail, else mixed."""
    checks = np.asarray(checks, dtype=bool)
    if checks.mean() >= share:
        return "yes"
    return "no" if (~checks).mean() >= share else "mixed"


def conclude(rows, headers=("The paper's claim", "Our result", "Holds")):
    """Print a vignette's closing table."""
    if markdown:
        print(tabulate(rows, headers, "github"))
    else:
        print(tabulate(rows, headers, "grid", maxcolwidths=[26, 30, 14]))
