"""What 0.2.0 added to `released.py`: other families, full Bayes and format 2.

`python tests/released_0_2.py`, run at that release, wrote `reference/release_0.2.0/`.
"""

import json
import pickle
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import released
import statsmodels.api as sm
from released import ALL, CRIME, GIVEN, GROUPED, estimates, plain, quiet_fit

import dppreg
from dppreg import DPPRegression, compare
from dppreg.sklearn import DPPClassifier, DPPRegressor

STATES = CRIME.assign(
    high=lambda d: np.where(d.y > 831, "yes", "no"),
    count=lambda d: d.y // 40,
    hits=lambda d: np.minimum(d.y // 100, d.Pop),
)
TRIAL = pd.DataFrame({"arm": [0] * 30 + [1] * 30, "y": [1] * 8 + [0] * 52})
TABLE = pd.DataFrame({"a": list("uuuvvv"), "b": list("pqrpqr")}).assign(
    n=[90, 20, 45, 15, 70, 50]
)
FIVE = "~ Po1 + Po2 + Ineq + Prob + region"
LOGIT, POISSON = {"family": "binomial"}, {"family": "poisson"}
BAYES, MCMC = {"inference": "bayes"}, {"method": "mcmc", "random_state": 0}
FITS = {
    "bayes": (ALL, CRIME, BAYES),
    "bayes, gdpp": (GROUPED, CRIME, {"prior": "gdpp", "g": "robust", **BAYES}),
    "adjusted": (
        "y ~ So + region * Po1 + M + I(M^2)",
        CRIME,
        {"adjust": "So", "requires": {"I(M^2)": "M"}, "prior_odds": {"M": 3}, **BAYES},
    ),
    "binomial": (f"high {FIVE}", STATES, LOGIT),
    "binomial, given": (f"high {FIVE}", STATES, {"g": 47, "w": 0.5, **LOGIT}),
    "trials": (f"cbind(hits, Pop - hits) {FIVE}", STATES, {"adjust": "Ineq", **LOGIT}),
    "poisson": (f"count {FIVE} + offset(log(Pop))", STATES, POISSON),
    "frequencies": (f"count {FIVE}", STATES, {"weights": "So + 1", **POISSON}),
    "negbin": (f"count {FIVE}", STATES, {"family": "negbin", "g": "hyper-g/n"}),
    "dispersion": (f"count {FIVE}", STATES, {"family": "negbin", "dispersion": 0.2}),
}
SAMPLED = {
    "sampled": (ALL, CRIME, MCMC | BAYES),
    "sampled, estimated": (ALL, CRIME, {"prior": "dpp", **MCMC}),
    "sampled binomial": (f"high {FIVE}", STATES, MCMC | LOGIT),
    "sampled negbin": (f"count {FIVE}", STATES, {"family": "negbin", **MCMC}),
}
#: Fits whose numbers a later release may correct.
DOUBTFUL = {
    "separated": ("y ~ arm", TRIAL, {"always": "arm", **LOGIT}),
    "table": ("n ~ a * b", TABLE, POISSON),
    "factorial": ("log(n) ~ a * b", TABLE, BAYES),
}
SAVED = {**FITS, **SAMPLED, **DOUBTFUL, "default": released.FITS["default"]}


def numbers(res, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # statsmodels', on data that are separated
        found = released.numbers(res, data)
    if res.method == "mcmc":
        found["diagnostics"] = plain(res.diagnostics)
    if "sigma2" not in res.hyperparams:  # the refit's own tolerance is loose
        found["statsmodels"] = len(found["statsmodels"])
    # JSON has no tuples.
    found["hyperparams"] = json.loads(json.dumps(res.hyperparams))
    return found | {
        "hpm": estimates(res.hpm, data),
        "linear": plain(res.predict(data.head(2), which="linear")),
        "prob_any": res.prob_any(list(res.inclusion_probs.index[-2:])),
    }


def objects():
    """One of each kind of thing that a user can hold, and so pickle."""
    logistic, counts = (quiet_fit(*FITS[name]) for name in ("binomial", "negbin"))
    linear = quiet_fit(GROUPED, CRIME, GIVEN)
    rates = quiet_fit(*FITS["poisson"])
    X = STATES[["Po1", "Ineq", "region"]]
    return released.objects() | {
        "logistic": logistic,
        "logistic bma": logistic.bma,
        "count hpm": counts.hpm,
        "count prediction": counts.get_prediction(STATES.head(2)),
        "ratios": logistic.summary(ratios=True),
        "families": compare(rates, counts),
        "logistic model": DPPRegression.from_formula(f"high {FIVE}", STATES, **LOGIT),
        "count model": DPPRegression(STATES["count"], X, family=sm.families.Poisson()),
        "classifier": DPPClassifier().fit(X, STATES.high),
        "factor regressor": DPPRegressor(**BAYES).fit(X, STATES.y),
        "ols": linear.to_statsmodels(),
        "glm": rates.to_statsmodels(),
    }


def _on_states(of):
    return plain(of.predict(STATES[["Po1", "Ineq", "region"]]))


def of_model(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dppreg.DPPWarning)
        return plain(model.fit().inclusion_probs)


#: What is asked of each of `objects`.
USES = released.USES | {
    "logistic": lambda res: numbers(res, STATES),
    "logistic bma": lambda of: estimates(of, STATES),
    "count hpm": lambda of: estimates(of, STATES),
    "count prediction": lambda of: plain(of.summary_frame()),
    "ratios": lambda of: [of.as_text().split()[:8], list(of.as_frames())],
    "families": lambda of: of.as_markdown().split()[:5],
    "logistic model": of_model,
    "count model": of_model,
    "classifier": lambda of: [
        plain(of.predict_proba(STATES[["Po1", "Ineq", "region"]])),
        plain(of.coef_),
        plain(of.get_support()),
    ],
    "factor regressor": _on_states,
    "ols": lambda fit: [plain(fit.params), plain(fit.predict(CRIME.head(3)))],
    "glm": lambda fit: [plain(fit.params), plain(fit.predict(STATES.head(3)))],
}


def surface(things):
    """As `released.surface`; the rest is scikit-learn's or statsmodels'."""
    others = {"classifier", "factor regressor", "ols", "glm"}
    found = released.surface({k: v for k, v in things.items() if k not in others})
    found["DPPClassifier"] = released.parameters(DPPClassifier)
    for name in ("fit", "predict", "predict_proba", "decision_function", "classes_"):
        value = getattr(things["classifier"], name)
        found[f"classifier.{name}"] = released.parameters(value)
    return found


def record(saved, objects, uses, surface):
    """Write the installed release's folder, from tables and functions like those above."""
    folder = Path(__file__).parent / "reference" / f"release_{dppreg.__version__}"
    folder.mkdir()
    results = {name: quiet_fit(*call) for name, call in saved.items()}
    with (
        zipfile.ZipFile(folder / "saved.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        tempfile.TemporaryDirectory() as scratch,
    ):
        for name, res in results.items():  # before anything is computed on demand
            res.save(path := Path(scratch, "result"))
            archive.write(path, f"{name}.dppreg")
    things = objects()
    with zipfile.ZipFile(folder / "pickles.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, thing in things.items():
            archive.writestr(name, pickle.dumps(thing, protocol=4))
    found = {
        "pandas": pd.__version__,
        "statsmodels": sm.__version__,
        "surface": surface(things),
        "fits": {name: numbers(res, saved[name][1]) for name, res in results.items()},
        "notes": {name: res.notes for name, res in results.items()},
        "objects": {name: uses[name](thing) for name, thing in things.items()},
    }
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
    (folder / "record.json").write_text("{" + ",\n".join(lines) + "}\n")


if __name__ == "__main__":
    record(SAVED, objects, USES, surface)
