"""Robust fits: selection from the fit of all terms and its jackknife covariance."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from dppreg.engine.problem import Need, Problem, WaldProblem
from dppreg.families.base import Family
from dppreg.families.unshrunk import Unshrunk, unshrunk, with_sampling_weights
from dppreg.formula import Design
from dppreg.formula.clusters import Clusters
from dppreg.formula.roles import Roles, columns_of
from dppreg.likelihoods.base import Coefficients
from dppreg.likelihoods.laplace.null import NewtonError
from dppreg.likelihoods.linked import LinkedCoefficients
from dppreg.likelihoods.quadratic.coefficients import NormalCoefficients
from dppreg.likelihoods.reduced import Quadratic, reduce_form
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.linalg import lengths
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, counted, listing

#: The clusters need not outnumber the adjusted columns, so given the slopes those may
#: have no variance left. They get this share of the model's own.
_LEAST_VARIANCE = 1e-9
#: A variance that rests on fewer clusters than this is not to be trusted.
_FEW_CLUSTERS = 5
_FULL = "A robust fit starts from the model of all terms"


@dataclass(frozen=True, eq=False)
class RobustProblem(WaldProblem):
    notes: list[str]
    #: The terms whose variance rests on few clusters: how few, and whether the estimate
    #: would stand out even on so few degrees of freedom.
    thin: dict[int, tuple[float, bool]]

    def on_response(self, coefficients: Coefficients) -> Coefficients:
        """Leaving out m columns regresses the others on them, through a covariance that is
        only estimated. That costs m degrees of freedom (Rao, 1967), which widen the scale."""
        assert isinstance(coefficients, NormalCoefficients)
        df, rank = self.data.dof, self.data.independent.sum()
        left = np.maximum(
            df - np.maximum(rank - np.arange(self.data.X.shape[1] + 1), 0), 1
        )
        points = special.stdtrit(left, 0.975) / special.stdtrit(df, 0.975)
        widening = df / left * points**2
        return LinkedCoefficients(coefficients, self.link, self.distribution, widening)

    def cautions(self, design: Design, roles: Roles, inclusion: Floats) -> list[str]:
        """All the notes, given each candidate's probability."""
        probs, nuisance = (
            roles.by_term(inclusion),
            {*roles.adjusted} - {*roles.treatments},
        )
        doubtful = [
            f"{design.terms[t].name} (about {count:.0f})"
            for t, (count, stands) in self.thin.items()
            if t in roles.treatments
            or (probs[t] > 0.5 and not stands and t not in nuisance)
        ]
        unit = "clusters" if design.clusters and design.clusters.name else "rows"
        caution = Caution(
            f"The robust variance rests on very few {unit} for {listing(doubtful)}, as it "
            "does for a rare level. It is then often far too small, so do not trust a high "
            "probability or a narrow interval there."
        )
        return self.notes + [caution] * bool(doubtful)


def made_robust(design: Design) -> Design:
    if not len(design.y):
        raise ValueError(
            "robust=True needs the rows of the data, and this regression has none. Give it "
            "estimates with a robust covariance instead."
        )
    return replace(design, clusters=design.clusters or Clusters())


def problem_of(
    family: Family,
    design: Design,
    roles: Roles,
    space: ModelSpace,
    kernel: type[Kernel],
) -> tuple[Family, Problem]:
    """The family's own problem, or the robust one if the design asks for that."""
    if design.clusters is None:
        return family.problem(design, roles, space, kernel)
    trials = design.row_weights.mean() if family.has_trials(design) else 1.0
    given, design = design, with_sampling_weights(design)
    # The kernel and the n in a prior on g stay those of the rows.
    family, rows = family.problem(design, roles, space, kernel)
    flat, first = rows.data.flat, int(design.intercept)
    live = lengths(rows.data.X) > 0
    columns = np.append(flat.columns, flat.candidates[live])
    known = rows.data.form(live) if Need.QUADRATIC in rows.offers else None
    try:
        _check_clusters(design, 0)
        fit = unshrunk(family, design, columns, known)
    except NewtonError:
        cause = family.full_failure(design, len(columns) + first)
        raise ValueError(f"{_FULL}, which cannot be fitted: {cause}") from None
    nuisance = int(fit.kept[: first + len(flat.columns)].sum())
    judged = len(fit.theta) - nuisance + len(columns_of(design, roles.treatments))
    notes = _check_clusters(design, judged)
    notes += family.far_from_normal(given, fit.eta, len(fit.theta) - first)
    places = np.append([-1] * first, columns).astype(np.intp)[fit.kept]
    notes += _determined_alone(design, roles, fit, places)
    thin = _thin_terms(design, fit, places)
    if (
        family.working_sd
        and trials * fit.scale > 1.5
        and np.any(design.y**2 - design.y)
    ):
        notes.append(
            f"The response varies {trials * fit.scale:.3g} times as much as the family "
            "allows. The fit takes account of that, but the interval for a new observation "
            "does not."
        )
    root, z = _precision_root(design, fit, nuisance)
    spread = np.zeros((len(root), first + flat.width))
    spread[:, np.append(np.arange(first), first + columns)] = root
    form = Quadratic.of_root(spread, z, design.intercept, int(fit.df))
    (data,), _ = reduce_form(form, design.intercept, flat.candidates, flat.columns)
    # The degrees of freedom do not pay for what is adjusted for.
    data = replace(data, n=form.n, count=rows.data.nobs)
    new = family.new_observation(fit.scale)
    return family, RobustProblem(
        data, space, rows.kernel, family.link, new, notes, thin
    )


def robust_facts(design: Design) -> dict[str, str]:
    """Lines for the head of a summary."""
    if design.clusters is None:
        return {}
    name, count = design.clusters.name, _count(design)
    text = f"robust to dependence within {counted(count, 'cluster')} of {name}"
    text = text if name else "robust to unequal variances"
    weights = "; the weights are sampling weights" * (design.weights is not None)
    return {"Errors": f"{text}, by the jackknife{weights}"}


def _count(design: Design) -> int:
    assert design.clusters is not None
    codes = design.clusters.codes
    return len(design.y) if codes is None else int(np.count_nonzero(np.bincount(codes)))


def _check_clusters(design: Design, columns: int) -> list[str]:
    assert design.clusters is not None
    count, name = _count(design), design.clusters.name
    have = counted(count, "cluster") + f" of {name}" if name else counted(count, "row")
    need = f"{counted(columns, 'column')} to select from" if columns else "any column"
    if count <= max(columns, 1):
        raise ValueError(
            f"Too few {'clusters' if name else 'rows'}: {have} cannot give a covariance "
            f"for {need}. A robust fit needs more of them than columns, and is sound "
            "with twice as many. Use fewer terms, or move some to `adjust`."
        )
    caution = Caution(
        f"With only {have} for {need}, the robust covariance is poorly known: real terms "
        "can be missed, and the probabilities are rough. Twice as many are advisable."
    )
    return [caution] * (count < 2 * columns)


def _determined_alone(
    design: Design, roles: Roles, fit: Unshrunk, places: Ints
) -> list[str]:
    """A note on the terms, other than the clusters' fixed effects, that rest on one."""
    assert fit.robust is not None and design.clusters is not None
    if not len(fit.robust.alone):
        return []
    sds = lengths(fit.coefficients(np.eye(len(fit.theta))).T)
    moved = np.abs(fit.coefficients(fit.robust.alone.T)) > 1e-4 * sds[:, None]
    sizes = np.zeros(1 + len(design.columns), dtype=int)  # the last is the intercept's
    sizes[places] = (moved * fit.robust.sizes).max(axis=1)
    codes, named, serious = design.clusters.codes, [], False
    for t, term in enumerate(design.terms):
        own, nuisance = list(term.columns), t in {*roles.adjusted} - {*roles.treatments}
        if not (size := sizes[own].max()):
            continue
        if nuisance and own[1:] and codes is not None:
            one = np.zeros(codes.max() + 1, dtype=np.intp)
            one[codes] = np.arange(len(codes))
            if all((design.X[one[codes], j] == design.X[:, j]).all() for j in own):
                continue
        named.append(term.name)
        serious |= size > 1 and not nuisance
    unit = "row" if codes is None else "cluster"
    note = (
        f"One {unit} alone determines a coefficient of {listing(named)}, so the jackknife "
        "cannot judge it, and it takes the model's own variance."
    )
    caution = Caution(f"{note} That ignores the cluster's dependence, and is too sure.")
    return [caution if serious else note] * bool(named)


def _thin_terms(
    design: Design, fit: Unshrunk, places: Ints
) -> dict[int, tuple[float, bool]]:
    """As `RobustProblem.thin`. `places` has the design's column for each coefficient."""
    assert fit.robust is not None
    if not len(fit.robust.heavy):
        return {}
    rows = fit.coefficients(np.eye(len(fit.theta)))
    rows /= lengths(rows.T)[:, None]
    # Satterthwaite's count, from each cluster's share of a coefficient's information.
    counts = 1 / np.maximum(((rows @ fit.robust.heavy.T) ** 4).sum(axis=1), 1e-9)
    sizes = np.abs(rows @ fit.theta) / np.sqrt((rows @ fit.cov * rows).sum(axis=1))
    stands = sizes > special.stdtrit(np.clip(counts - 1, 1, fit.df), 0.995)
    found = {}
    for t, term in enumerate(design.terms):
        own = np.isin(places, term.columns)
        if own.any() and counts[own].min() < _FEW_CLUSTERS:
            found[t] = float(counts[own].min()), bool(stands[own].any())
    return found


def _precision_root(
    design: Design, fit: Unshrunk, nuisance: int
) -> tuple[Floats, Floats]:
    """A triangular root of the coefficients' precision, and its product with them."""
    cov = fit.cov.copy()
    cov[range(nuisance), range(nuisance)] += _LEAST_VARIANCE * fit.scale
    own = np.linalg.eigvalsh(cov[nuisance:, nuisance:])
    exact = fit.scale <= 1e-24 * (fit.theta @ fit.theta) / len(design.y)
    if exact or (len(own) and own[0] <= 1e-13 * own[-1]):
        raise ValueError(
            f"{_FULL}, whose robust covariance is singular: it fits the response exactly, "
            "in all the rows or in those of some level. Leave out the terms that do so."
        )
    upper = np.linalg.cholesky(cov[::-1, ::-1])[::-1, ::-1]
    both = linalg.solve_triangular(upper, np.column_stack([fit.root, fit.theta]))
    return both[:, :-1], both[:, -1]
