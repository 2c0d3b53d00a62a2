"""What a release does: its public names, its numbers and its pickles.

`python tests/released.py` records them for the installed dppreg, under
`reference/release_<version>/`. `test_released.py` holds every later version to them.
"""

import inspect
import json
import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

import dppreg
from dppreg import DPP, DPPRegression, compare, datasets, dppselect, fit_many, ridge
from dppreg.sklearn import DPPRegressor

CRIME = datasets.load_uscrime().assign(
    region=lambda d: np.array(["north", "south", "west"])[np.arange(len(d)) % 3]
)
FAT, HALD = datasets.load_bodyfat(), datasets.load_hald()
X, Y = HALD.drop(columns="y"), HALD.y
ALL = "y ~ . - region"
GROUPED = "log(y) ~ poly(Ed, 2) + region + ns(Ineq, df=3) + log(Po1) + M + Prob"
GIVEN = {"g": 47, "w": 0.4, "sigma2": "jeffreys"}
BAYES = {"g": "zellner-siow", "w": "uniform"}
FITS = {
    "default": ("density ~ . - bodyfat", FAT, {}),
    **{p: ("y ~ .", HALD, {"prior": p}) for p in ("bernoulli", "dpp", "ldpp", "gdpp")},
    "given": (ALL, CRIME, {"theta": 0.6, **GIVEN}),
    "known sigma2": (ALL, CRIME, {"prior": "gdpp", "alpha": 1.5, "sigma2": 4e4}),
    "integrated": (ALL, CRIME, {"prior": "dpp", **BAYES}),
    "hyper-g": (GROUPED, CRIME, {"g": "hyper-g", "weights": "Pop"}),
    "limited": (ALL, CRIME, {"always": ["M", "Ed"], "max_size": 5}),
    "uniform, limited": (ALL, CRIME, {"prior": "bernoulli", "max_size": 4, **BAYES}),
    "subset": (GROUPED, CRIME, {"prior": "dpp", "subset": "Pop < 100"}),
    "no intercept": ("y ~ 0 + x1 + x2 + x3 + offset(x4)", HALD, {"prior": "dpp"}),
    "heredity": ("y ~ region * Po1 + Ed * M", CRIME, {"prior": "bernoulli", **GIVEN}),
    "no heredity": ("y ~ Po1 * Ineq + Ed", CRIME, {"heredity": False, **GIVEN}),
    "few rows": (ALL, CRIME.head(14), {"prior": "dpp", **GIVEN}),
    "screen": ("y ~ .", HALD, {"prior": "dpp", "screen": 3}),
    "null": ("Time ~ U1 + Ed", CRIME, {"prior": "dpp"}),
    "sampled": (ALL, CRIME, {"method": "mcmc", "random_state": 0, "theta": 1, **GIVEN}),
}

OVERLAP = CRIME.assign(
    police=lambda d: np.where(d.region == "north", "north", d.Po1 > 80),
    town=np.arange(47) // 4,
)
#: Fits that were saved, and whether a later release has corrected their numbers.
SAVED = {
    "interaction": (("y ~ Po1 * region + Ed * M", CRIME, {"prior": "dpp"}), True),
    "forced": (
        ("y ~ Po1 * Ed + M", CRIME, {"always": "Po1:Ed", "theta": 1, **GIVEN}),
        False,
    ),
    "overlap": (
        ("y ~ region + police + Ineq + Ed", OVERLAP, {"theta": 0.5, **GIVEN}),
        True,
    ),
    "limit": ((ALL, CRIME.head(14), {"always": ["M", "Ed"], **GIVEN}), True),
    "copies": (("y ~ Po1 + I(2 * Po1) + region", CRIME, GIVEN), False),
    "Bernoulli": (FITS["heredity"], False),
    "no heredity": (FITS["no heredity"], False),
}


def fit(name):
    return quiet_fit(*FITS[name])


def quiet_fit(formula, data, options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dppreg.DPPWarning)
        return dppselect(formula, data, **options)


def plain(value):
    return np.asarray(value, dtype=float).tolist()


def estimates(of, data):
    return {
        "params": plain(of.params),
        "bse": plain(of.bse),
        "conf_int": plain(of.conf_int(0.1)),
        "prediction": plain(of.get_prediction(data.head(2), 1.0).summary_frame()),
    }


def numbers(res, data):
    top = res.model_probs(5)
    return {
        "selected": res.selected,
        "labels": list(res.params.index),
        "hyperparams": res.hyperparams,
        "nobs": res.nobs,
        "log_evidence": res.log_evidence,
        "inclusion_probs": plain(res.inclusion_probs),
        "prior_inclusion_probs": plain(res.prior_inclusion_probs),
        "joint_inclusion_probs": plain(res.joint_inclusion_probs.iloc[0]),
        "size_probs": plain(res.size_probs),
        "model_probs": plain(top.drop(columns="terms")),
        "best": estimates(res, data),
        "bma": estimates(res.bma, data),
        "mpm": plain(res.mpm.params),
        "statsmodels": plain(res.to_statsmodels().params),
    }


def objects():
    """One of each kind of thing that a user can hold, and so pickle."""
    exact, integrated = fit("gdpp"), fit("hyper-g")
    sampled = dppselect("y ~ .", HALD, "dpp", method="mcmc", random_state=0, **GIVEN)
    for res in (exact, sampled):  # fill what is computed on demand
        res.summary("bma"), res.mpm.conf_int(), res.joint_inclusion_probs  # noqa: B018
    integrated.mpm.conf_int()
    return {
        "results": exact,
        "bma": exact.bma,
        "integrated bma": fit("hyper-g").bma,
        "integrated mpm": integrated.mpm,
        "sampled bma": sampled.bma,
        "prediction": exact.bma.get_prediction(HALD.head(2)),
        "summary": exact.summary(),
        "comparison": compare(exact, fit("dpp")),
        "model": DPPRegression.from_formula("y ~ log(x1) + x2", HALD),
        "ridge": ridge("y ~ .", HALD),
        "many": fit_many(np.column_stack([Y, Y**2]), X, "dpp"),
        "regressor": DPPRegressor("dpp").fit(X, Y),
        "dpp": DPP([[1, 0.5], [0.5, 2]]),
    }


#: What is asked of each of `objects`.
USES = {
    "results": lambda res: numbers(res, HALD),
    "bma": lambda of: estimates(of, HALD),
    "integrated bma": lambda of: estimates(of, CRIME),
    "integrated mpm": lambda of: estimates(of, CRIME),
    "sampled bma": lambda of: estimates(of, HALD),
    "prediction": lambda of: plain(of.summary_frame()),
    "summary": lambda of: of.as_text().split()[:8],
    "comparison": lambda of: of.as_markdown().split()[:5],
    "model": lambda model: plain(model.fit("dpp", **GIVEN).inclusion_probs),
    "ridge": lambda res: [plain(res.params), plain(res.predict(HALD)), res.hyperparams],
    "many": lambda res: [plain(res.params), plain(res.hyperparams), list(res.selected)],
    "regressor": lambda of: [plain(of.predict(X)), plain(of.fit(X, Y**2).coef_)],
    "dpp": lambda dpp: [dpp.prob([0]), plain(dpp.inclusion_probs())],
}


def surface(things):
    """Every public name, with its parameters if it can be called."""
    owners = {"dppreg": dppreg, "datasets": datasets, **things}
    found = {"DPPRegressor": parameters(DPPRegressor)}
    for label, owner in owners.items():
        names = getattr(owner, "__all__", dir(owner))
        if label == "regressor":  # the rest is scikit-learn's
            names = ["fit", "predict", "get_support", "coef_", "intercept_"]
            names += ["inclusion_probs_", "results_"]
        for name in names:
            if not name.startswith("_"):
                found[f"{label}.{name}"] = parameters(getattr(owner, name))
    del found["dppreg.DPPResults"], found["dppreg.DPPWarning"]  # never constructed
    return found


def parameters(value):
    if not callable(value) or value is dppreg.DPPWarning:
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(value).parameters.values()
    ]


def record_saved(folder):
    """Results saved before anything was computed on demand, and then their numbers."""
    found = {}
    with zipfile.ZipFile(folder / "saved.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, (call, _) in SAVED.items():
            archive.writestr(name, pickle.dumps(res := quiet_fit(*call), protocol=4))
            found[name] = numbers(res, call[1]) | {"notes": res.notes}
        archive.writestr("numbers.json", json.dumps(found))


if __name__ == "__main__":
    folder = Path(__file__).parent / "reference" / f"release_{dppreg.__version__}"
    folder.mkdir()
    record_saved(folder)
    things = objects()
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, thing in things.items():
            archive.writestr(name, pickle.dumps(thing, protocol=4))
    record = {
        "pandas": pd.__version__,
        "surface": surface(things),
        "fits": {name: numbers(fit(name), FITS[name][1]) for name in FITS},
        "objects": {name: USES[name](thing) for name, thing in things.items()},
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (folder / "record.json").write_text("{" + ",\n".join(lines) + "}\n")
