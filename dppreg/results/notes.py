"""Sentences on how a fit ended. Cautions change how to read it; remarks do not."""

import numpy as np

from dppreg.engine.degenerate import is_singular
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.exact import BINNING_TOLERANCE
from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request
from dppreg.engine.setup import Roles
from dppreg.formula import Design
from dppreg.priors.hyperprior import Hyperprior
from dppreg.priors.sizes import UniformW
from dppreg.results.cautions import degeneracies
from dppreg.results.families import dispersion_status, family_notes
from dppreg.results.overlaps import overlap_notes
from dppreg.support.wording import Caution

#: A shape along which the log evidence varies by less than this is hardly estimated.
_FLAT = 1.0


def _bound(posterior: Posterior) -> str | None:
    """Words for the bound that an estimated shape is on, if any."""
    shape = posterior.fitted.hyper.shape
    return posterior.problem.kernel.bound(shape) if isinstance(shape, float) else None


def status(name: str, request: Request, posterior: Posterior) -> str:
    """How this field of a `Hyper` got its value."""
    if name == "dispersion":
        return dispersion_status(posterior)
    fitted, given = posterior.fitted, getattr(request.given, name)
    if given is not None:
        return "integrated out" if isinstance(given, Hyperprior) else "fixed"
    if fitted.unidentified and name != "sigma2" and (name != "g" or not fitted.hyper.g):
        return "not identified"
    on_bound = name in fitted.at_limit or (name == "shape" and _bound(posterior))
    return "estimated, on a bound" if on_bound else "estimated"


def fit_notes(
    design: Design,
    roles: Roles,
    request: Request,
    posterior: Posterior,
    screen: int | None,
) -> list[str]:
    problem, fitted, space = (
        posterior.problem,
        posterior.fitted,
        posterior.problem.space,
    )
    assert fitted.hyper.shape is not None
    names = [design.terms[term].name for term in roles.candidates]
    remarks = overlap_notes(
        design, roles, problem, is_singular(problem, fitted.hyper.shape)
    )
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
    if space.spare_terms and fitted.shape_range < _FLAT:
        name = request.kernel.shape_name
        remarks.append(
            f"The evidence is flat along {name}: its log varies by {fitted.shape_range:.2f} "
            f'from end to end, so the estimate means little. {name}="uniform" averages over it.'
        )
    if "w" in fitted.at_limit and space.spare_terms:
        unlimited = space.spare_terms == len(space.optional)
        most = "all the terms" if unlimited else "as many terms as a model may hold"
        remarks.append(f"w is on its upper bound, where the prior selects {most}.")
    tight = 0 < 2 * space.spare_terms < len(space.optional)
    if isinstance(request.given.w, UniformW) and tight:
        remarks.append(
            'With w="uniform" and so tight a limit on size, much of the prior lies on '
            'models at the limit. w=("beta", 1, 1) spreads it over the sizes.'
        )
    if posterior.prior_is_estimated:
        remarks.append(
            "The prior on w refers to the models beyond the limit on size too, which are too "
            "many to sum. Their total was estimated, so the prior on sizes is right to a few "
            "percent only. The probabilities are exact for that prior."
        )
    if fitted.binning_error > BINNING_TOLERANCE:
        remarks.append(
            "The evidence that the hyperparameters maximise is certain to a relative "
            f"error of {fitted.binning_error:.0e} only. The probabilities are exact at "
            "the values shown."
        )
    cautions = [] if request.family else degeneracies(request, posterior, names)
    cautions += _unsettled_sampler(names, posterior)
    return [*map(Caution, cautions), *family_notes(design, names, posterior), *remarks]


def _unsettled_sampler(names: list[str], posterior: Posterior) -> list[str]:
    precision = posterior.precision
    if precision is None or precision.converged:
        return []
    if np.isnan(precision.mcse).any() or np.isnan(precision.rhat).all():
        return ["The sampler stopped too soon even to judge its errors; raise steps."]
    worst = int(np.argmax(precision.mcse))
    return [
        "The sampler stopped before its errors were small. The largest Monte Carlo "
        f"error is {precision.mcse[worst]:.2g}, for {names[worst]} (the target "
        f"is {MCSE_TARGET:g}), and the largest R-hat is {np.fmax.reduce(precision.rhat):.3g}. "
        f"See `diagnostics`, and set steps above {precision.steps:,}."
    ]
