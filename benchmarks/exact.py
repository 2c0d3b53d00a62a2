"""Time exact enumeration beside whichever of BAS, BayesVarSel and BMS the local R has.

    DPPREG_DATA=folder python benchmarks/exact.py [section ...]

The sections are peers, large, cores, rows, growth and startup; all by default. Every
target is a ratio of two times from the same run. The exit status is 1 if any answer
disagrees with a peer's or the reference's.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import has_r_package, run_r
from tabulate import tabulate
from timing import best_time

from dppreg import DPPWarning, datasets, dppselect

OZONE = Path(os.environ.get("DPPREG_DATA", ".")) / "ozone35.csv"
REFERENCE = Path(__file__).parent.parent / "tests" / "reference" / "ozone35_exact.json"
FIXED = {"g": 178, "w": 0.5, "sigma2": "jeffreys"}
#: For each peer: the fit, then its inclusion probabilities and its averaged slopes.
PEERS = {
    "BAS": (
        'bas.lm(y ~ ., d, prior = "g-prior", alpha = 178, modelprior = uniform(),'
        ' method = "deterministic", n.models = 2^20)',
        "f$probne0[-1]",
        "coef(f)$postmean[-1]",
    ),
    "BayesVarSel": (
        'Bvs(y ~ ., d, prior.betas = "gZellner", prior.models = "Constant", time.test = FALSE)',
        "f$inclprob",
        "NULL",
    ),
    "BMS": (
        'bms(d, g = 178, mprior = "uniform", mcmc = "enumerate", user.int = FALSE)',
        "coef(f, order.by.pip = FALSE)[, 1]",
        "coef(f, order.by.pip = FALSE)[, 2]",
    ),
}
disagreements = []


def ozone(p):
    if not OZONE.is_file():
        sys.exit(
            "Set DPPREG_DATA to a folder with ozone35.csv; see datasets/README.md."
        )
    return pd.read_csv(OZONE).iloc[:, : p + 1]


def simulated(n, p, signal=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    y = signal * X[:, :3].sum(axis=1) + rng.normal(size=n)
    return pd.DataFrame(X).add_prefix("x").assign(y=y)


def exact(data, prior="bernoulli", **options):
    return dppselect("y ~ .", data, prior, method="exact", progress=False, **options)


def agree(what, error, tolerance):
    if not error <= tolerance:
        disagreements.append(f"{what}: {error:.1e}")
    return f"{error:.0e}"


def show(title, headers, rows):
    print(
        f"\n{title}\n\n{tabulate(rows, headers, 'pipe', disable_numparse=True)}",
        flush=True,
    )


@cache
def peer(name):
    """Its fit alone is timed, though ours includes the averaged slopes."""
    fit, probs, slopes = PEERS[name]
    return run_r(f"""
        suppressMessages(library({name})); d <- read.csv("{OZONE.as_posix()}")[, 1:21]
        options(digits = 15)  # BayesVarSel passes the data to C as text
        seconds <- system.time(capture.output(f <- {fit}))[["elapsed"]]
        say <- function(name, x) cat(name, format(x, digits = 15), "\\n")
        say("seconds", seconds); say("probs", {probs}); say("slopes", as.numeric({slopes}))
        say("version", unlist(packageVersion("{name}")))
    """)


def peers():
    data = ozone(20)

    def whole_task():
        res = exact(data, **FIXED)
        return res.inclusion_probs, res.model_probs(), res.bma.params.iloc[1:]

    probs, _, slopes = whole_task()
    ours, default = (
        best_time(whole_task, 20),
        best_time(partial(exact, data, "ldpp"), 5),
    )
    rows = [["dppreg", f"{ours:.4f}"], ["dppreg, default LDPP fit", f"{default:.4f}"]]
    for name in filter(has_r_package, PEERS):
        found = peer(name)
        (seconds,) = found["seconds"]
        row = [
            f"{name} {'.'.join(f'{v:.0f}' for v in found['version'])}",
            f"{seconds:.1f}",
        ]
        row += [f"{seconds / ours:.0f}", f"{seconds / default:.0f}"]
        row.append(
            agree(f"{name} probabilities", np.abs(probs - found["probs"]).max(), 1e-6)
        )
        if found["slopes"]:
            row.append(
                agree(
                    f"{name} slopes", np.abs(found["slopes"] / slopes - 1).max(), 1e-4
                )
            )
        rows.append(row)
    headers = ["", "seconds", "over ours (BAS: 500)", "over the default (BAS: 30)"]
    rows = [row + [""] * (6 - len(row)) for row in rows]
    show("20 predictors", [*headers, "probabilities differ", "slopes differ"], rows)


def large():
    """Each fit has a process of its own, so that its peak memory can be read."""
    code = """if True:
        import json, sys, time, timing, exact as e
        noise, prior, options = json.loads(sys.argv[1])
        data = e.simulated(178, 35, 0.0) if noise else e.ozone(35)
        e.exact(data[["y", *data.columns[1:22]]], prior, **options)
        start = time.perf_counter()
        res = e.exact(data, prior, **options)
        seconds = time.perf_counter() - start
        peak = timing.peak_kb() / 1e3
        print(json.dumps([seconds, peak, res.inclusion_probs.to_dict()]))"""
    bas_rate = 2**20 / peer("BAS")["seconds"][0] if has_r_package("BAS") else np.nan
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parent)}
    rows, first = [], None
    for label, *case in (
        ("Bernoulli, fixed", False, "bernoulli", FIXED),
        ("DPP, fixed", False, "dpp", FIXED),
        ("DPP, estimated", False, "dpp", {}),
        ("Bernoulli, fixed, pure noise", True, "bernoulli", FIXED),
    ):
        command = [sys.executable, "-W", "ignore", "-c", code, json.dumps(case)]
        seconds, peak, probs = json.loads(subprocess.check_output(command, env=env))
        error = ""
        if first is None:
            first, expected = seconds, pd.Series(json.loads(REFERENCE.read_text()))
            error = agree(
                "35 predictors", (pd.Series(probs) - expected).abs().max(), 1e-7
            )
        ratios = f"{2**35 / seconds / bas_rate:.0f}", f"{seconds / first:.2f}"
        rows.append([label, f"{seconds:.1f}", f"{peak:.0f}", *ratios, error])
    headers = [
        "",
        "seconds",
        "peak MB (500)",
        "models a second over BAS's (fixed: 5000)",
    ]
    show(
        "35 predictors",
        [*headers, "over the first row (3)", "from the reference"],
        rows,
    )


def cores():
    data, rows = ozone(28), []
    for label, prior, options in (
        ("Bernoulli, g = n", "bernoulli", FIXED),
        (
            "Bernoulli, Zellner-Siow and uniform w",
            "bernoulli",
            {"g": "zellner-siow", "w": "uniform"},
        ),
        ("DPP, g = n", "dpp", FIXED),
        ("DPP, estimated", "dpp", {}),
    ):
        # In turns, so that a drift in the machine's speed touches both alike.
        calls = [partial(exact, data, prior, n_jobs=n, **options) for n in (1, 2)]
        one, two = np.min(
            [[best_time(call, 1) for call in calls] for _ in range(9)], axis=0
        )
        rows.append([label, f"{one:.3f}", f"{two:.3f}", f"{one / two:.2f}"])
    show("28 predictors", ["", "one core", "two cores", "ratio (1.8)"], rows)


def rows():
    import tracemalloc

    import statsmodels.formula.api as smf

    table = []
    for n in (10**4, 10**5, 10**6, 2 * 10**6):
        data = simulated(n, 20)
        formula = f"y ~ {' + '.join(data.columns[:-1])}"
        ours = best_time(partial(dppselect, formula, data))
        theirs = best_time(
            lambda data=data, formula=formula: smf.ols(formula, data).fit()
        )
        tracemalloc.start()
        dppselect(formula, data)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        table.append(
            [
                f"{n:,}",
                f"{ours:.3f}",
                f"{theirs:.3f}",
                f"{ours / theirs:.2f}",
                f"{peak:.0f}",
            ]
        )
    headers = [
        "rows",
        "default fit",
        "statsmodels OLS",
        "ratio (1 at a million)",
        "MB allocated",
    ]
    show("Rows, with 20 predictors", headers, table)


def growth():
    table = []
    for p in (10, 15, 20, 24, 26):
        data = ozone(p)
        calls = (
            partial(exact, data, **FIXED),
            partial(exact, data, "dpp"),
            partial(exact, data, "ldpp"),
        )
        table.append([p, *(f"{best_time(call):.3f}" for call in calls)])
    calls = (
        partial(exact, simulated(200, 60), prior, max_size=4, **options)
        for prior, options in (("bernoulli", FIXED), ("dpp", {}), ("ldpp", {}))
    )
    table.append(["60, max_size=4", *(f"{best_time(call):.3f}" for call in calls)])
    show(
        "Seconds by predictors",
        ["predictors", "Bernoulli, fixed", "DPP, estimated", "LDPP, estimated"],
        table,
    )


def startup():
    def process(code, **env):
        subprocess.run([sys.executable, "-c", code], env=os.environ | env, check=True)

    fat = datasets.load_bodyfat()
    ours = "import dppreg as d; d.dppselect('density ~ . - bodyfat', d.datasets.load_bodyfat())"
    with tempfile.TemporaryDirectory() as folder:
        fat.to_csv(path := Path(folder) / "fat.csv", index=False)
        theirs = (
            "import pandas as pd, statsmodels.formula.api as smf; "
            f"smf.ols('density ~ {'+'.join(fat.columns[2:])}', pd.read_csv(r'{path}')).fit()"
        )
        process(ours, DPPREG_COMPILE_AT_ONCE="1")
        fresh, ols = (best_time(partial(process, code), 5) for code in (ours, theirs))
    warm = best_time(partial(dppselect, "density ~ . - bodyfat", fat), 10)
    table = [
        ["warm call (0.1 s)", f"{warm:.3f} s"],
        ["later process", f"{fresh:.2f} s"],
        ["that over a process with statsmodels' OLS (1.5)", f"{fresh / ols:.2f}"],
        [
            "Ctrl-C during 35 predictors, until the process ends (1 s)",
            f"{interrupt():.2f} s",
        ],
    ]
    show("Body fat, default fit", ["", "measured"], table)


def interrupt():
    code = """import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
from exact import exact, ozone
exact(ozone(24), "dpp"); print(flush=True); exact(ozone(35), "dpp")"""
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parent)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], env=env, **pipes) as child:
        child.stdout.readline()
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        return best_time(child.wait, 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DPPWarning)
    sections = {f.__name__: f for f in (peers, large, cores, rows, growth, startup)}
    print("Targets are in brackets.")
    for name in sys.argv[1:] or sections:
        sections[name]()
    if disagreements:
        sys.exit(f"The answers disagree: {'; '.join(disagreements)}")
