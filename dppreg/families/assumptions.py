"""Signs, in an ordinary fit, that its rows are not what the family takes them for.

The residuals are those of the most probable model.
"""

import numpy as np
from scipy import special

from dppreg.engine.posterior import Posterior
from dppreg.formula import Design
from dppreg.support.linalg import independent, lengths
from dppreg.support.types import Floats, Ints
from dppreg.support.wording import Caution, counted, listing, shown

#: The chance that each check fires on data that meet the assumptions.
_FALSE_ALARMS = 0.002
#: A far row lies at least this many standard deviations out. Skewed errors give a few at 6.
_FAR = 8.0
#: The median absolute deviation of a normal, and its efficiency as a scale.
_MAD, _EFFICIENCY = 0.6745, 0.37
#: Far rows that add less than this share to the error variance get only a note.
_NOTABLE = 0.1
_CERTAIN = 0.95
#: Of more rows, the checks read about this many, and every row with a large residual.
_MOST_ROWS, _LARGE = 20_000, 4.0
#: A table of counts this large has a row for each outcome in nearly every cell. And a
#: survey has at least so many rows.
_HEAVY, _FEWEST_ASKED = 5.0, 50


def far_rows(design: Design, resid: Floats, size: int, least_sd: float) -> list[str]:
    """A caution on residuals, of a fit of `size` coefficients, that are far from normal."""
    some = resid[:: _stride(len(resid))]
    centre, spare = np.median(some), _EFFICIENCY * (len(resid) - size)
    sd = max(np.median(np.abs(some - centre)) / _MAD, least_sd)
    # Where many responses are the same, the median sees only the spread among those.
    tied = np.unique(design.y[:: _stride(len(resid))], return_counts=True)[1].max()
    sd = max(sd, some.std() * (tied > len(some) / 4))
    if spare < 1 or sd <= 1e-9 * np.abs(some).max():
        return []
    limit = max(_FAR, -special.stdtrit(spare, _FALSE_ALARMS / 2 / len(resid))) * sd
    far = np.flatnonzero((resid > centre + limit) | (resid < centre - limit))
    if not len(far):
        return []
    gaps = np.abs(resid[far] - centre) / sd
    far = far[np.argsort(-gaps, kind="stable")]
    labels = [f"{shown(design.index[row])} ({design.y[row]:.6g})" for row in far[:5]]
    labels += [f"{len(far) - 5:,} more"] * (len(far) > 5)
    one = len(far) == 1
    note = (
        f"The response lies far outside the errors of the rest in {counted(len(far), 'row')}"
        f", by {'' if one else 'up to '}{gaps.max():,.0f} robust standard deviations: "
        f"{'row' if one else 'rows'} {listing(labels, 6)}. Such a row can hide a real "
        "term or make a false one. Check for a slip, or a code for a missing value; if "
        "the value is right, transform the response or pass robust=True."
    )
    return [Caution(note) if gaps @ gaps > _NOTABLE * len(resid) else note]


def overturned(
    design: Design,
    names: list[str],
    posterior: Posterior,
    resid: Floats,
    weights: Floats | None,
    response: Floats,
) -> list[str]:
    """A note on certain terms that robust errors would leave less likely than not.

    The last three are working ones, and `response` is less any offset.
    """
    data, space = posterior.problem.data, posterior.problem.space
    (model,), flat = posterior.top(1)[0], data.flat
    certain = [t for t in model if posterior.inclusion[t] > _CERTAIN]
    certain = [t for t in certain if t in space.removable(model)]
    columns = np.append(flat.columns, flat.candidates[space.columns(model)])
    rows, copies = _thinned(resid if weights is None else resid * np.sqrt(weights))
    if not certain or len(rows) < 2 * (len(columns) + 1):
        return []
    root = np.sqrt(copies * (1 if weights is None else weights[rows]))
    X = design.X[np.ix_(rows, columns)]
    if design.intercept:
        X = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)])
    X *= root[:, None]
    X /= np.maximum(lengths(X), np.finfo(float).tiny)
    kept = independent(X)
    Q, R = np.linalg.qr(X[:, kept])
    free = np.maximum(1 - (Q**2).sum(axis=1) / copies, 1e-6)
    errors, fitted = root * resid[rows], Q.T @ (root * response[rows])
    errors -= Q @ (Q.T @ errors)  # what shrinking the slopes added
    scale = errors @ errors / (len(resid) - len(R))
    inverse, weak = np.linalg.inv(R), []
    owners = np.repeat(model, [space.widths[term] for term in model])
    owners = np.append(np.full(X.shape[1] - len(owners), -1), owners)[kept]
    for term in certain:
        # Orthonormal directions in which the term's estimates have the variance `scale`.
        own = np.linalg.qr(inverse[owners == term].T)[0]
        pulls, k = Q @ own, own.shape[1]
        steps = pulls * (errors / free / np.sqrt(copies))[:, None]
        wald = (b := fitted @ own) @ np.linalg.pinv(steps.T @ steps) @ b
        shares = (pulls**2).sum(axis=1) / max(k, 1)
        # With equal variances the ratio is near a chi-square over its degrees of freedom.
        ratio = shares @ (errors**2 / free / copies) / (scale or 1)
        df = 1 / max(shares @ (shares / copies), 1e-300)
        unequal = special.chdtrc(df, df * ratio) < _FALSE_ALARMS / len(certain)
        if unequal and wald < k * np.log(data.nobs) < b @ b / scale:
            weak.append(names[term])
    note = (
        f"The evidence for {listing(weak)} rests on rows with unusually large errors, and "
        f"robust errors would overturn it. Refit with robust=True before you rely on it."
    )
    return [note] * bool(weak)


def survey_weights(y: Floats, weights: Floats, X: Floats, advice: str) -> list[str]:
    """A caution if the large weights of a 0/1 response or a count do not make a table."""
    if len(y) < _FEWEST_ASKED:
        return []
    binary = y.max() <= 1
    kinds = [y == v for v in np.unique(y)] if binary else [y >= 0]
    if min(np.median(weights[own]) for own in kinds) < _HEAVY:
        return []
    rng = np.random.default_rng(0)
    keys = X @ (rng.normal(size=X.shape[1]) / lengths(X[:1000] + 1))
    cell = np.unique(keys.astype(np.float32), return_inverse=True)[1]
    # A table's cells have several responses; if those are 0 and 1, in the same shares.
    means = (np.bincount(cell, y) / np.bincount(cell))[cell]
    mixed = np.bincount(cell, y != means)[cell] > 0
    alike = np.bincount(
        np.unique(means * binary, return_inverse=True)[1], weights * mixed
    )
    if alike.max() > weights.sum() / 2:
        return []
    return [
        Caution(
            "The weights look like a survey's, but they count as repeats: the fit takes "
            f"these {len(y):,} rows for {weights.sum():,.0f} observations, and is far too "
            f"sure. For sampling weights {advice}."
        )
    ]


def _stride(n: int) -> int:
    return max(n // _MOST_ROWS, 1)


def _thinned(resid: Floats) -> tuple[Ints, Floats]:
    """Some rows, and for how many each stands."""
    if (stride := _stride(len(resid))) == 1:
        return np.arange(len(resid)), np.ones(len(resid))
    some = np.random.default_rng(0).integers(len(resid), size=len(resid) // stride)
    limit = _LARGE * resid[some].std()
    large = np.flatnonzero((resid > limit) | (resid < -limit))
    some = some[np.abs(resid[some]) <= limit]
    return np.append(large, some), np.repeat([1.0, stride], [len(large), len(some)])
