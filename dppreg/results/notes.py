"""Sentences on how a fit ended. Cautions change how to read it; remarks do not."""

import numpy as np

from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.exact import BINNING_TOLERANCE
from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.formula import Design
from dppreg.likelihoods.gpriors import MAX_G
from dppreg.likelihoods.squares import dependent_columns, ranks_and_rss
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.sizes import UniformW
from dppreg.priors.space import Model, ModelSpace
from dppreg.support.wording import Caution, listing

#: A term whose Bayes factor is below this is not supported in its own right.
_WEAK_BAYES_FACTOR = 20.0
_FEW_SPARE_ROWS = 10


def _bound(posterior: Posterior) -> str | None:
    """Words for the bound that an estimated shape is on, if any."""
    shape = posterior.fitted.hyper.shape
    return posterior.problem.kernel.bound(shape) if isinstance(shape, float) else None


def status(name: str, request: Request, posterior: Posterior) -> str:
    """How this field of a `Hyper` got its value."""
    fitted, given = posterior.fitted, getattr(request.given, name)
    if given is not None:
        return "integrated out" if isinstance(given, Hyperprior) else "fixed"
    if fitted.unidentified and name != "sigma2" and (name != "g" or not fitted.hyper.g):
        return "not identified"
    on_bound = name in fitted.at_limit or (name == "shape" and _bound(posterior))
    return "estimated, on a bound" if on_bound else "estimated"


def fit_notes(
    design: Design, request: Request, posterior: Posterior, screen: int | None
) -> list[str]:
    fitted, space = posterior.fitted, posterior.problem.space
    remarks = _dependence(design, posterior)
    if fitted.screened:
        remarks.append(
            f"The hyperparameters were estimated from the subsets of the first {screen} "
            "terms that least angle regression entered."
        )
    bound = _bound(posterior)
    if not space.spare_terms:
        remarks.append("Only one model is allowed, so there is nothing to select.")
    elif request.given.shape is None and bound and not fitted.unidentified:
        remarks.append(f"{request.kernel.shape_name} is on its {bound}.")
    if "w" in fitted.at_limit and space.spare_terms:
        remarks.append(
            f"w is on its upper bound, where the prior selects {_largest(space)}."
        )
    if isinstance(request.given.w, UniformW) and _tightly_limited(space):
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
    cautions = degeneracies(request, posterior) + _unsettled_sampler(design, posterior)
    return [*map(Caution, cautions), *remarks]


def degeneracies(request: Request, posterior: Posterior) -> list[str]:
    """Cautions on a maximum that should not be taken at its word."""
    problem, fitted = posterior.problem, posterior.fitted
    space, screened, cautions = problem.space, fitted.screened, []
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
    elif request.given.w is None and _prior_forces_weak_terms(posterior, best):
        cautions.append(
            f"The estimated w is so large that the prior itself selects {_largest(space)}, "
            "although some have little support of their own. Type II maximum likelihood "
            "does this even on pure noise, so do not read these inclusion probabilities "
            f"as evidence. Refit with {_remedy(space)}."
        )
    (k,), (rss,), _ = ranks_and_rss(problem.data, space, [best])
    spare_rows = problem.data.dof - k
    if (
        best != space.always
        and spare_rows < min(k, _FEW_SPARE_ROWS)
        and request.given.g is None
    ):
        cautions.append(
            "The selected model has nearly as many columns as there are rows. Among many "
            "such models one will fit even pure noise closely, and an estimated g rewards "
            f"it. Set max_size below half the rows, or refit with {_remedy(space)}."
        )
    elif "g" in fitted.at_limit or rss < 1 / MAX_G:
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
    logs = posterior.likelihood.log_evidences(models)
    return bool((logs[0] - logs[1:]).min() < np.log(_WEAK_BAYES_FACTOR))


def _dependence(design: Design, posterior: Posterior) -> list[str]:
    dependent = [design.columns[j] for j in dependent_columns(posterior.problem.data)]
    if not dependent:
        return []
    return [
        f"Some columns are linear combinations of earlier ones: {listing(dependent)}. "
        "Models with dependent columns have probability zero, and a tie between "
        "equivalent models goes to the terms that come first."
    ]


def _unsettled_sampler(design: Design, posterior: Posterior) -> list[str]:
    precision = posterior.precision
    if precision is None or precision.converged:
        return []
    if np.isnan(precision.mcse).any() or np.isnan(precision.rhat).all():
        return ["The sampler stopped too soon even to judge its errors; raise steps."]
    worst = int(np.argmax(precision.mcse))
    return [
        "The sampler stopped before its errors were small. The largest Monte Carlo "
        f"error is {precision.mcse[worst]:.2g}, for {design.terms[worst].name} (the target "
        f"is {MCSE_TARGET:g}), and the largest R-hat is {np.fmax.reduce(precision.rhat):.3g}. "
        f"See `diagnostics`, and set steps above {precision.steps:,}."
    ]
