"""Run each vignette at its small size, and check its numbers by another route."""

import importlib
import itertools
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from checks import third_party
from scipy import stats
from scipy.spatial.distance import mahalanobis

from dppreg import DPPWarning, dppselect

plt = pytest.importorskip("matplotlib.pyplot")
pytest.importorskip("sklearn")

FOLDER = Path(__file__).resolve().parents[1] / "vignettes"
SCRIPTS = sorted(
    path.stem for path in FOLDER.glob("*.py") if path.read_bytes().startswith(b"# %%")
)


@pytest.fixture(autouse=True)
def small(monkeypatch, tmp_path):
    monkeypatch.setenv("DPPREG_VIGNETTE_SIZE", "small")
    monkeypatch.delenv("DPPREG_VIGNETTE_CACHE", raising=False)
    monkeypatch.syspath_prepend(FOLDER)
    if folder := os.environ.get("DPPREG_DATA"):  # it may be a relative path
        monkeypatch.setenv("DPPREG_DATA", str(Path(folder).expanduser().resolve()))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a vignette; return its variables, and the last column of its last table."""

    def run(name, figures):
        monkeypatch.setattr(plt, "show", lambda: None)
        names = runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        assert len(plt.get_fignums()) == figures
        assert not list(tmp_path.iterdir())
        table = capsys.readouterr().out.rpartition("=+\n")[2]
        rows = re.split(r"^\+-.*\n", table, flags=re.MULTILINE)[:-1]
        cells = [[line.split("|")[-2] for line in row.splitlines()] for row in rows]
        return names, [" ".join("".join(lines).split()) for lines in cells]

    return run


@pytest.fixture
def ex():
    return importlib.import_module("extrapolation")


def python(*args):
    env = {k: v for k, v in os.environ.items() if k not in ("MPLBACKEND", "DISPLAY")}
    env.pop("WAYLAND_DISPLAY", None)
    if sys.platform != "linux":  # elsewhere there is always a display
        env["MPLBACKEND"] = "Agg"
    return subprocess.run(
        [sys.executable, *map(str, args)], env=env, capture_output=True, text=True
    )


def test_getting_started(run):
    assert "common" not in (FOLDER / "getting_started.py").read_text(encoding="utf-8")
    names, _ = run("getting_started", figures=4)
    assert names["res"].selected == ["weight", "abdomen", "forearm", "wrist"]
    formula = "mathk ~ small + lunchk + gender + ethnicity + experiencek + C(schoolidk)"
    within = smf.ols(formula, names["star"]).fit().params.small
    assert names["trial"].params.small == pytest.approx(within, abs=0.2)


def test_why_a_dpp(run):
    names, verdicts = run("why_a_dpp", figures=1)
    assert verdicts == ["yes"] * 5
    assert all(all(agree) for agree in names["agree"].values())
    # The formula that the text gives.
    kernel = names["kernels"]["theta"](np.array([[1, 0.9], [0.9, 1]]), 0.5)
    assert names["odds_ratio"](3 * kernel) == pytest.approx(1 - 0.45**2)


def test_simulation(run):
    names, verdicts = run("simulation", figures=1)
    risk, error = names["risk"], names["error"]
    assert (risk[["DPP", "LDPP", "GDPP"]].max(axis=1) < risk.EB).all()
    assert verdicts[-3:] == ["yes"] * 3
    # Least squares has normal errors of known covariance, so needs no response.
    rng = np.random.default_rng(0)
    for n, (name, width) in itertools.product(risk.index, [("OLS", 6), ("oracle", 2)]):
        X = names["design"].to_numpy()[:n, :width]
        covariance = 0.81 * np.linalg.inv(X.T @ X)
        draws = rng.multivariate_normal(np.zeros(width), covariance, 20_000)
        expected = np.abs(draws).max(axis=1).mean()
        assert abs(risk.loc[n, name] - expected) < 4 * error.loc[n, name]


def test_air_pollution(run):
    folder = os.environ.get("DPPREG_DATA")
    files = ("pollution.rda", "pollution.csv")
    if not folder or not any((Path(folder) / file).is_file() for file in files):
        pytest.skip("DPPREG_DATA names no folder with the air pollution data")
    names, verdicts = run("air_pollution", figures=3)
    assert (len(names["far"]), len(names["near"]), len(verdicts)) == (10, 40, 6)
    screened, unscreened = names["screened"], names["unscreened"]
    shared = ["test row", "ridge", "OLS"]
    pd.testing.assert_frame_equal(screened[shared], unscreened[shared])
    assert screened["EB size"].mean() < unscreened["EB size"].mean()
    differences = (screened.DPP - screened.EB).loc[0]
    expected = exact_p(differences[differences.abs() > names["resolution"]])
    assert names["tests"]["screened"].p[0] == pytest.approx(expected, abs=0.03)


def test_body_fat(run):
    names, verdicts = run("body_fat", figures=2)
    fat, far, near, errors = (names[key] for key in ("fat", "far", "near", "errors"))
    X = fat.drop(columns="density")
    precision = np.linalg.inv(X.cov())
    distance = X.apply(mahalanobis, axis=1, args=(X.mean(), precision))
    assert set(far.index) == set(distance.nlargest(10).index)
    assert set(near.index) == set(distance.nsmallest(202).index)

    rng = np.random.default_rng(0)
    test = far.iloc[[rng.integers(10)]]
    train = near.iloc[rng.choice(202, 30, replace=False)]
    guess = smf.ols("density ~ " + " + ".join(X), train).fit().predict(test)
    assert errors.OLS[0, 0] == pytest.approx(abs(test.density - guess).item())
    expected = exact_p((errors.DPP - errors.ridge).loc[0])
    assert names["tests"].p[0] == pytest.approx(expected, abs=0.02)
    assert len(verdicts) == 7 and verdicts[:3] == ["yes", "yes", "no"]


def test_choosing_a_prior(run):
    names, verdicts = run("choosing_a_prior", figures=4)
    noise, pair = names["noise"], names["pair"]
    default, fully = noise.loc[names["DEFAULT"]], noise.loc[names["FULLY"]]
    assert default["all selected"] > fully["all selected"]
    assert default["mean number"] > fully["mean number"]
    assert (pair.loc["both"] < pair.loc["both if independent"]).all()
    assert pair.loc["both"].is_monotonic_decreasing
    assert (names["table"].error.xs("lasso", level="method") == 1).all()
    assert names["table"].covered.dropna().between(0.7, 1).all()
    assert len(verdicts) == 11
    assert verdicts[0] == verdicts[-1] == "yes"


@pytest.mark.filterwarnings("ignore:The estimated w is so large")
def test_meat_spectra(run):
    names, verdicts = run("meat_spectra", figures=2)
    data, scores = names["data"], names["scores"].loc[0]
    order = np.random.default_rng(0).permutation(215)
    test, train = data.iloc[order[:43]], data.iloc[order[43:]]
    # So few channels can be summed over, which checks the sampled fit.
    exact = dppselect("fat ~ .", train, "dpp", method="exact")
    expected = np.sqrt(np.mean((test.fat - exact.bma.predict(test)) ** 2))
    assert scores.averaged["DPP"] == pytest.approx(expected, rel=0.01)
    assert scores.terms["DPP"] == len(exact.selected)
    assert (names["error"] < data.fat.std() / 3).all(axis=None)
    assert len(verdicts) == 5


def test_clusters_and_confounders(run):
    names, _ = run("clusters_and_confounders", figures=2)
    noise, effects = names["noise"], names["effects"]
    assert (
        noise.clustered.max() < 0.95 and noise.ordinary.mean() > noise.clustered.mean()
    )
    alone = smf.ols("rate ~ beertax", names["states"]).fit()
    wanted = [alone.params.beertax, *alone.conf_int().loc["beertax"]]
    assert list(effects.iloc[0]) == pytest.approx(wanted)


def test_fine_mapping(run):
    third_party("n3finemapping.csv.gz")
    names, verdicts = run("fine_mapping", figures=1)
    assert names["scores"].held.min() > 0 and len(verdicts) == 6
    sets = [{"s1", "s2"}, {"s5"}]
    found = names["score"](sets, pd.Index(["s2", "s9", "s7"]))
    assert (found["sets"], found["right"], found["held"]) == (2, 1, 1)


def test_binary_and_counts(run):
    with pytest.warns(DPPWarning, match="negbin"):
        names, verdicts = run("binary_and_counts", figures=3)
    means = names["means"]
    assert (means.default < means["no terms"]).all() and len(verdicts) == 7
    expected = stats.ttest_1samp(np.log(means.default / means.ML)["75%"], 0)
    found = names["table"].loc[("75%", "ML"), ["2.5%", "97.5%"]]
    assert list(np.log(found)) == pytest.approx(expected.confidence_interval())

    days = names["real_glm"].load("MASS/quine")[0]
    order = np.random.default_rng(0).permutation(146)
    train, test = days.iloc[order[:110]], days.iloc[order[110:]]
    whole, part = (
        smf.negativebinomial("y ~ Eth + Sex + Age + Lrn", rows).fit(disp=0, maxiter=200)
        for rows in (days, train)
    )
    family = sm.families.NegativeBinomial(alpha=whole.params.alpha)
    expected = family.deviance(test.y, part.predict(test)) / len(test)
    assert means.ML["75%", "MASS/quine"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("name", "penalty"), [("birthwt", 0.04), ("quine", 0.1)])
def test_lasso_meets_its_optimality_conditions(name, penalty):
    """No column's score is above the penalty, and those with a slope are at it."""
    study = importlib.import_module("real_glm")
    frame, X, d = study.load(f"MASS/{name}")
    X, y = study.standardised(X, X), frame.y.to_numpy()
    (mu,) = study.lasso_path(X, y, d, [penalty], X)
    score = X.T @ ((y - mu) / (1 + (d or 0) * mu)) / len(y)
    slopes = np.linalg.lstsq(X, study.family(d).link(mu), rcond=None)[0]
    used = np.abs(slopes) > 1e-8
    assert 0 < used.sum() < len(used) and (np.abs(score[~used]) < penalty).all()
    assert score[used] == pytest.approx(penalty * np.sign(slopes[used]), rel=0.01)


def test_survival(run):
    names, verdicts = run("survival", figures=2)
    assert verdicts[0] != "no" and names["res"].inclusion_probs.trt < 0.5
    assert names["found"].stack().between(0.7, 0.95).all()
    # From R's glmnet at a penalty of 0.05, and from its survival.
    study, X = importlib.import_module("cox_lasso"), names["pbc"]
    outcome = names["years"].to_numpy(), names["died"].to_numpy()
    assert study.concordance(X.edema, *outcome) == pytest.approx(0.6493827804)
    Z = stats.zscore(
        np.c_[np.log(X.age), X[["bili", "albumin", "protime", "copper", "chol"]]]
    )
    slopes = study.lasso_path(Z, *outcome, np.array([0.05]))[:, 0]
    assert slopes == pytest.approx(
        [0.2316, 0.7252, -0.3008, 0.2192, 0.2412, 0], abs=1e-3
    )


def exact_p(differences):
    """The signed rank test by every change of signs, for a few non-zero values."""
    ranks = pd.Series(differences).abs().rank().to_numpy()
    signs = np.array(list(itertools.product([0, 1], repeat=len(ranks))))
    return (signs @ ranks <= ranks[np.array(differences) > 0].sum()).mean()


def test_signed_rank_with_ties_and_zeros(ex):
    """R: wilcox.test(d, alternative = "less", exact = FALSE)$p.value"""
    d = np.array([0, 0, 0, -1, -1, 1, -2, -2, 3, -4, -4, -5, 6, -7])
    rounding = 1e-12 * np.arange(len(d))
    result = ex.signed_rank(d + rounding, resolution=1e-6)
    assert result.zeros == 3
    assert result.p == pytest.approx(0.09799755940166, rel=1e-9)
    assert ex.signed_rank(-rounding, resolution=1e-6).p == 1


@pytest.mark.parametrize(
    ("passes", "share", "expected"),
    [(4, 1, "yes"), (3, 1, "mixed"), (0, 1, "no")]
    + [(3, 0.75, "yes"), (2, 0.75, "mixed"), (1, 0.75, "no")],
)
def test_verdict(passes, share, expected):
    common = importlib.import_module("common")
    assert common.verdict(np.arange(4) < passes, share) == expected


def test_resume_computes_each_item_once(monkeypatch, tmp_path):
    resume, calls = importlib.import_module("common").resume, []

    def square(item):
        calls.append(item)
        return item**2

    monkeypatch.setenv("DPPREG_VIGNETTE_CACHE", str(tmp_path / "kept"))
    assert [resume(square, item) for item in (2, 3, 2)] == [4, 9, 4]
    monkeypatch.setenv("DPPREG_VIGNETTE_SIZE", "full")
    assert resume(square, 2) == 4
    assert calls == [2, 3, 2]


def test_unknown_size_is_named(monkeypatch):
    monkeypatch.setenv("DPPREG_VIGNETTE_SIZE", "huge")
    with pytest.raises(ValueError, match="DPPREG_VIGNETTE_SIZE.*'huge'"):
        importlib.import_module("common").size()


def test_plain_python_without_a_display(tmp_path):
    done = python(FOLDER / "why_a_dpp.py")
    assert done.returncode == 0, done.stderr
    assert "It does for 20 of 20 responses" in done.stdout
    assert not list(tmp_path.iterdir())


def test_render(tmp_path):
    pytest.importorskip("jupytext")
    done = python(FOLDER / "render.py", "--size=small", "--out=.", "why_a_dpp")
    assert done.returncode == 0, done.stderr
    page = (tmp_path / "why_a_dpp.md").read_text(encoding="utf-8")
    assert page.startswith("# Why a DPP\n")
    assert "```text\n   subset   DPP  Bernoulli\n" in page
    assert "\n\n| The paper's claim" in page
    (figure,) = re.findall(r"!\[.+\]\((.+)\)", page)
    assert plt.imread(tmp_path / figure).std() > 0

    done = python(FOLDER / "render.py", "--out=.", "why_a_ddp")
    assert done.returncode == 2
    assert "no vignette is called why_a_ddp" in done.stderr


@pytest.mark.parametrize("name", SCRIPTS)
def test_committed_page_is_of_this_script_at_full_size(name):
    jupytext = pytest.importorskip("jupytext")
    page = (FOLDER / f"{name}.md").read_text(encoding="utf-8")
    for cell in jupytext.read(FOLDER / f"{name}.py").cells:
        assert cell.source in page, f"run python vignettes/render.py {name}"
    assert "at the full size" in page
    for figure in re.findall(r"!\[.+\]\((.+)\)", page):
        assert (FOLDER / figure).is_file()
    assert f"({name}.md)" in (FOLDER / "README.md").read_text(encoding="utf-8")
