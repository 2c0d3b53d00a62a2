"""Compile all of dppreg's code now: run ``python -m dppreg.precompile``.

The fits below reach every kernel. Their results are of no interest.
"""

import sys
import warnings
from functools import partial
from typing import Any

from dppreg import datasets, dppselect
from dppreg.engine.methods import InformedChains, Method
from dppreg.engine.tasks import Runner
from dppreg.support import jit


def _use_every_kernel() -> None:
    crime = datasets.load_uscrime().assign(event=1)
    terms = " + ".join(crime.columns[:15])
    fit: Any = partial(dppselect, n_jobs=1, progress=False, random_state=0)

    fit(f"y ~ {terms} + I(M**2)", crime, "dpp")  # too many models to search as a list
    averaged = fit(f"y ~ {terms}", crime, inference="bayes")
    averaged.summary()
    averaged.get_prediction(crime).summary_frame()
    # Terms that depend on others, among many that do not, need the whole normaliser.
    spectra = datasets.load_meatspec().iloc[:, 35:]
    fit(
        "fat ~ . + V99:V100", spectra, "dpp", w=0.5, max_size=4, method="mcmc", steps=99
    )

    for response, options in (
        ("y > 800", {"family": "binomial"}),
        ("Surv(y, event)", {}),
    ):
        fit(f"{response} ~ M + Ed", crime, robust=True, **options)
        fit(f"{response} ~ M + Ed", crime, **options).summary()
        wide = fit(f"{response} ~ {terms}", crime, "bernoulli", max_size=2, **options)
        # A fit comes to these chains only if quicker ones have failed.
        problem, hyper = wide._posterior.problem, wide._posterior.fitted.hyper
        InformedChains(
            problem, hyper, Method("mcmc", None, 2, 8, 0), Runner(1, False)
        ).run()


def _main() -> None:
    jit.stop_waiting()
    if not jit.obstacle():
        print("Compiling dppreg's code, which takes about a minute.", flush=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _use_every_kernel()
    if reason := jit.obstacle():
        sys.exit(reason)

    from dppreg.support import cache

    if None in cache.places or not cache.places:
        sys.exit(
            "The code could not be saved. Set NUMBA_CACHE_DIR to a writable folder."
        )
    print("It is kept in", " and ".join(sorted(map(str, cache.places))))


if __name__ == "__main__":
    _main()
