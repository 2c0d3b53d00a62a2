"""Sentences on how a fit ended. Cautions change how to read it; remarks do not."""

import numpy as np

from dppreg.engine import limit
from dppreg.engine.degenerate import is_singular
from dppreg.engine.diagnostics import MCSE_TARGET, RHAT_TARGET
from dppreg.engine.exact import BINNING_TOLERANCE
from dppreg.engine.posterior import Posterior
from dppreg.engine.request import Request, fully_bayesian
from dppreg.families import Family
from dppreg.families.degeneracies import REMEDY
from dppreg.families.robust import RobustProblem
from dppreg.formula import Design
from dppreg.formula.roles import Roles
from dppreg.priors.sizes import UniformW
from dppreg.results.hyperparameters import shape_bound
from dppreg.results.overlaps import overlap_notes
from dppreg.support.wording import Caution, counted, listing

#: A shape along which the log evidence varies by less than this is hardly estimated.
_FLAT = 1.0


def fit_notes(
    design: Design,
    family: Family,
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
    bound = shape_bound(posterior)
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
    if isinstance(problem, RobustProblem):
        own = problem.cautions(design, roles, posterior.inclusion)
    else:
        own = family.notes(design, names, request, posterior)
    return [
        *own,
        *pressed_limit(request, posterior, names),
        *map(Caution, _unsettled_sampler(names, posterior)),
        *remarks,
    ]


def pressed_limit(
    request: Request, posterior: Posterior, names: list[str] | None
) -> list[str]:
    """A caution if the automatic limit on columns shapes the result.

    `names` are those of the engine's terms, or None to give no particulars.
    """
    problem, space = posterior.problem, posterior.problem.space
    if not space.has_column_limit:
        return []
    if terms := limit.kept_out(posterior):
        which = listing([names[term] for term in terms]) if names else "terms"
        how = f"it keeps out {which}, which the data support strongly"
    elif share := limit.full_share(posterior):
        much = f"{share:.0%}" if names else "much"
        how = f"the largest models that it allows hold {much} of the probability"
    else:
        return []
    lifted = not limit.limited(problem, fully_bayesian(request.given)).has_column_limit
    return [
        Caution(
            "The posterior presses against the automatic limit of "
            f"{counted(space.spare_columns, 'column')}: {how}. So a low probability may be "
            "the limit's doing. Set max_size to allow larger models"
            + f", or {REMEDY}, which needs no limit here" * lifted
            + "."
        )
    ]


def _unsettled_sampler(names: list[str], posterior: Posterior) -> list[str]:
    precision = posterior.precision
    if precision is None or precision.converged:
        return []
    if np.isnan(precision.mcse).any() or np.isnan(precision.rhat).all():
        return ["The sampler stopped too soon even to judge its errors; raise steps."]
    worst = int(np.argmax(precision.mcse))
    if precision.mcse[worst] <= MCSE_TARGET and precision.rhat.max() <= RHAT_TARGET:
        return [
            "The sampler stopped before it could trust its errors. They are small for each "
            "term, but the run was short, or the total of some nearly equal terms is not yet "
            f"precise. Set steps above {precision.steps:,}."
        ]
    return [
        "The sampler stopped before its errors were small. The largest Monte Carlo "
        f"error is {precision.mcse[worst]:.2g}, for {names[worst]} (the target "
        f"is {MCSE_TARGET:g}), and the largest R-hat is {np.fmax.reduce(precision.rhat):.3g}. "
        f"See `diagnostics`, and set steps above {precision.steps:,}."
    ]
