"""Sentences on how a fit ended. Cautions change how to read it; remarks do not."""

from collections.abc import Sequence

import numpy as np

from dppreg.engine.exact import BINNING_TOLERANCE
from dppreg.engine.hyper import MAX_G
from dppreg.engine.mixture import residual_sums
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import DEPENDENT, triangle
from dppreg.formula import Design
from dppreg.priors.kernels import JUST_ABOVE_ZERO
from dppreg.priors.space import Model, ModelSpace
from dppreg.settings import Request

#: A term whose Bayes factor is below this is not supported in its own right.
_WEAK_BAYES_FACTOR = 20.0
_FEW_SPARE_ROWS = 10
_BOUNDS = {
    ("theta", 0.0): "lower bound, 0: the fit is that of the Bernoulli prior",
    ("theta", 1.0): "upper bound, 1: the fit is that of the DPP prior",
    ("alpha", 0.0): "lower bound, 0: the fit is that of the Bernoulli prior",
    ("alpha", JUST_ABOVE_ZERO): "lower bound, just above 0, where the prior jumps "
    "because the correlation matrix is singular",
    ("alpha", 3.0): "upper bound, 3",
}


def listed(names: Sequence[str], most: int = 6) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _bound(name: str, shape: float | None) -> str | None:
    """Words for the bound that a shape is on, if any."""
    near_jump = shape and shape < 10 * JUST_ABOVE_ZERO
    return _BOUNDS.get((name, JUST_ABOVE_ZERO if near_jump else shape or 0.0))


def statuses(request: Request, posterior: Posterior) -> dict[str, str]:
    """How each hyperparameter got its value."""
    fitted = posterior.fitted
    words = {}
    for name, given in request.given().items():
        if given is not None:
            words[name] = "integrated out" if isinstance(given, str) else "fixed"
        elif (
            fitted.unidentified
            and name != "sigma2"
            and (name != "g" or not fitted.hyper.g)
        ):
            words[name] = "not identified"
        elif name in fitted.at_limit or _bound(name, fitted.hyper.shape):
            words[name] = "estimated, on a bound"
        else:
            words[name] = "estimated"
    return words


def fit_notes(
    design: Design, request: Request, posterior: Posterior, screen: int | None
) -> tuple[list[str], list[str]]:
    """The remarks and the cautions."""
    fitted, space = posterior.fitted, posterior.problem.space
    remarks = _dependence(design, posterior)
    screened = screen is not None and screen < len(space.optional)
    if screened:
        remarks.append(
            f"The hyperparameters were estimated from the subsets of the first {screen} "
            "terms that least angle regression entered."
        )
    bound = _bound(request.shape_name, fitted.hyper.shape)
    if not space.spare_terms:
        remarks.append("Only one model is allowed, so there is nothing to select.")
    elif request.shape is None and bound and not fitted.unidentified:
        remarks.append(f"{request.shape_name} is on its {bound}.")
    if "w" in fitted.at_limit and space.spare_terms:
        remarks.append(
            f"w is on its upper bound, where the prior selects {_largest(space)}."
        )
    if request.w == "uniform" and _tightly_limited(space):
        remarks.append(
            'With w="uniform" and so tight a limit on size, much of the prior lies on '
            "models at the limit. To favour small models, fix w at a small value."
        )
    if fitted.binning_error > BINNING_TOLERANCE:
        remarks.append(
            "The evidence that the hyperparameters maximise is certain to a relative "
            f"error of {fitted.binning_error:.0e} only. The probabilities are exact at "
            "the values shown."
        )
    cautions = degeneracies(request, posterior, screened)
    return remarks, cautions + _unsettled_sampler(design, posterior)


def degeneracies(
    request: Request, posterior: Posterior, screened: bool = False
) -> list[str]:
    """Cautions on a maximum that should not be taken at its word."""
    problem, fitted = posterior.problem, posterior.fitted
    space, cautions = problem.space, []
    (best,), _ = posterior.top(1)
    if fitted.unidentified and space.spare_terms:
        model = "the terms of `always` alone" if space.always else "the null model"
        remedy = (
            "screening can miss terms that only work together, so refit without `screen`"
            if screened
            else f"for graded probabilities, refit with {_remedy(space)}"
        )
        cautions.append(
            f"Nothing{' among the screened terms' * screened} beats {model}, so the "
            "hyperparameters are not identified and that model is reported with "
            "probability 1. This is no proof that the other terms have no effect; "
            f"{remedy}."
        )
    elif request.w is None and _prior_forces_weak_terms(posterior, best):
        cautions.append(
            f"The estimated w is so large that the prior itself selects {_largest(space)}, "
            "although some have little support of their own. Type II maximum likelihood "
            "does this even on pure noise, so do not read these inclusion probabilities "
            f"as evidence. Refit with {_remedy(space)}."
        )
    k = len(space.columns(best))
    spare_rows = problem.data.dof - k
    if (
        best != space.always
        and spare_rows < min(k, _FEW_SPARE_ROWS)
        and request.g is None
    ):
        cautions.append(
            "The selected model has nearly as many columns as there are rows. Among many "
            "such models one will fit even pure noise closely, and an estimated g rewards "
            f"it. Set max_size below half the rows, or refit with {_remedy(space)}."
        )
    elif "g" in fitted.at_limit or residual_sums(problem, [best])[0] < 1 / MAX_G:
        cause = (
            "the response was not computed from the predictors"
            if spare_rows
            else "max_size is well below the number of rows"
        )
        cautions.append(
            "The selected model fits the response exactly, to rounding error. Check that "
            f"{cause}. The evidence and the intervals now reflect numerical limits, not "
            "the data."
        )
    return cautions


def _tightly_limited(space: ModelSpace) -> bool:
    """Whether most of a uniform w would ask for more terms than are allowed."""
    return 0 < 2 * space.spare_terms < len(space.optional)


def _remedy(space: ModelSpace) -> str:
    if _tightly_limited(space):
        return 'g="zellner-siow" and a small fixed w'
    return 'w="uniform", g="zellner-siow"'


def _largest(space: ModelSpace) -> str:
    unlimited = space.spare_terms == len(space.optional)
    return "all the terms" if unlimited else "as many terms as a model may hold"


def _prior_forces_weak_terms(posterior: Posterior, best: Model) -> bool:
    space = posterior.problem.space
    optional = [term for term in best if term not in space.always]
    everything = len(optional) == len(space.optional)
    if not optional or not (everything or "w" in posterior.fitted.at_limit):
        return False
    models = [best, *(tuple(t for t in best if t != term) for term in optional)]
    k = np.array([len(space.columns(model)) for model in models])
    logs = posterior.likelihood.log(k, residual_sums(posterior.problem, models))
    return bool((logs[0] - logs[1:]).min() < np.log(_WEAK_BAYES_FACTOR))


def _dependence(design: Design, posterior: Posterior) -> list[str]:
    data = posterior.problem.data
    if not 1 < data.X.shape[1] <= data.dof:
        return []
    if (np.diag(triangle(data.X)) ** 2 >= DEPENDENT).all():
        return []
    basis, dependent = np.empty((len(data.X), 0)), []
    for name, column in zip(design.columns, data.X.T, strict=True):
        for _ in range(2):  # twice, or the residual would not be orthogonal
            column = column - basis @ (basis.T @ column)
        if column @ column < DEPENDENT:
            dependent.append(name)
        else:
            basis = np.column_stack([basis, column / np.linalg.norm(column)])
    return [
        f"Some columns are linear combinations of earlier ones: {listed(dependent)}. "
        "Models with dependent columns have probability zero, and a tie between "
        "equivalent models goes to the terms that come first."
    ]


def _unsettled_sampler(design: Design, posterior: Posterior) -> list[str]:
    sampling = posterior.sampling
    if sampling is None or sampling.converged:
        return []
    from dppreg.engine.sampler import MCSE_TARGET

    if np.isnan(sampling.mcse).any() or np.isnan(sampling.rhat).all():
        return ["The sampler stopped too soon even to judge its errors; raise steps."]
    worst = int(np.argmax(sampling.mcse))
    return [
        "The sampler stopped before its errors were small. The largest Monte Carlo "
        f"error is {sampling.mcse[worst]:.2g}, for {design.terms[worst].name} (the target "
        f"is {MCSE_TARGET:g}), and the largest R-hat is {np.fmax.reduce(sampling.rhat):.3g}. "
        f"See `diagnostics`, and set steps above {sampling.steps:,}."
    ]
