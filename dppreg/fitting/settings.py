"""Check the options that say how a fit is to run."""

from typing import Any

from dppreg.engine.methods import Method
from dppreg.engine.tasks import Runner
from dppreg.support import jit
from dppreg.support.checks import check_choice, check_count, check_number, check_seed


def implied_inference(inference: Any, sigma2: Any, robust: bool, treatment: Any) -> Any:
    """Robust fits and treatments are fully Bayesian."""
    if robust and sigma2 not in (None, "jeffreys"):
        raise ValueError("A robust fit has no one error variance; leave sigma2 out.")
    if not robust and treatment is None:
        return inference
    if isinstance(inference, str) and inference == "empirical":
        raise ValueError(
            f'{"A robust fit" if robust else "treatment"} implies inference="bayes", since '
            "its intervals must allow for the choice of model; leave inference out."
        )
    return "bayes" if inference is None else inference


def check_method(
    method: Any, screen: Any, chains: Any, steps: Any, random_state: Any
) -> Method:
    check_choice("method", method, ("auto", "exact", "mcmc"))
    if method == "exact" and (chains is not None or steps is not None):
        raise ValueError(
            "chains and steps belong to the sampler; method='exact' has none."
        )
    return Method(
        method,
        None if screen is None else check_count("screen", screen, 1),
        None if chains is None else check_count("chains", chains, 1),
        None if steps is None else check_count("steps", steps, 1),
        check_seed(random_state),
    )


def check_runner(n_jobs: Any, progress: Any, max_hours: Any = 24.0) -> Runner:
    if not check_number("max_hours", max_hours) > 0:
        raise ValueError(f"max_hours must be above 0, not {max_hours}.")
    if n_jobs is not None and not check_count("n_jobs", n_jobs, -(2**31)):
        raise ValueError(
            "n_jobs cannot be 0; use None, a number of cores, or -1 for all."
        )
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    runner = Runner(None if n_jobs is None else int(n_jobs), progress, float(max_hours))
    jit.notice = runner.compiling  # also for what the result computes later
    return runner
