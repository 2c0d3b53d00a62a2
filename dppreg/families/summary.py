"""Marginal z-scores with the markers' correlations, from the study or from a panel."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import bdtrc

from dppreg.data.markers import read_markers
from dppreg.engine.limit import full_share
from dppreg.engine.posterior import Posterior
from dppreg.engine.problem import Problem
from dppreg.engine.request import Request
from dppreg.families import linkage
from dppreg.families.base import Family, reduce_terms
from dppreg.families.degeneracies import degeneracies
from dppreg.families.linkage import Axes, Pivoted
from dppreg.formula import Design, design_from_arrays
from dppreg.formula.roles import Roles
from dppreg.likelihoods.reduced import Quadratic
from dppreg.priors.kernels import Kernel
from dppreg.priors.space import ModelSpace
from dppreg.support.checks import check_choice, check_number
from dppreg.support.memory import require_fit
from dppreg.support.types import Floats
from dppreg.support.wording import Caution, counted, listing

# Each of these trades false sets against effects found; benchmarks/summary.py counts both.
#: Over the panel's size: the variance of each z's own error, and the share by which
#: correlations are shrunk.
_NOISE, _SHRINKAGE = 50, 10
#: The inflation that a panel's size explains is raised by this factor, and that which the
#: data show is lowered by it.
_MARGIN = 1.5
#: A panel of B people leaves noise of about this over B. One that leaves more is taken to
#: be smaller than it is, down to the second number.
_USUAL_NOISE, _SMALL_PANEL = 15, 500
#: The variance that rounding, covariates or a logistic model can give a study's own z.
_OWN_NOISE = 0.005


@dataclass(frozen=True, eq=False)
class Summarised(Family):
    """For a design without rows, whose markers and response have unit variance.

    Attributes
    ----------
    rows, scores
        Stand-ins for the markers' columns, of length about 1, and for the response.
    root
        A root of the markers' correlations, if `rows` is not one.
    panel, trusted
        The panel's size, and the size that it is treated as having; None in sample.
    inflation
        The factor by which a panel's errors raise the variance of `scores`.
    """

    rows: Floats
    scores: Floats
    root: Floats | None
    count: int
    panel: int | None = None
    trusted: int | None = None
    inflation: float = 1.0

    name, takes_rows = "summary", False

    @property
    def defaults(self) -> dict[str, Any]:
        limits = {"sigma2": 1.0, "max_size": linkage.MOST_SIGNALS} if self.panel else {}
        return {"inference": "bayes", "g": 50} | limits

    def check_options(self, inference: Any, sigma2: Any, screen: Any) -> Any:
        if self.panel and isinstance(sigma2, str):
            raise ValueError(
                "With a panel, sigma2 cannot be integrated out: the errors in its "
                "correlations would pass for variance explained. Leave it out."
            )
        return inference

    def problem(
        self, design: Design, roles: Roles, space: ModelSpace, kernel: type[Kernel]
    ) -> tuple[Family, Problem]:
        rows, scores, n = self.rows, self.scores, self.count

        def reduced(rows: Floats, scores: Floats) -> Any:
            width = rows.shape[1]
            R = np.zeros((len(rows) + 1, width), order="F")
            np.multiply(rows, np.sqrt((n - 1) / self.inflation), out=R[:-1])
            # With a panel sigma2 is given, and the residual is only a constant.
            left = max(float(n - 1 - scores @ scores), 1.0 if self.panel else 0.0)
            Z = np.append(scores, np.sqrt(left))[:, None] / np.sqrt(self.inflation)
            form = Quadratic(R, Z, np.zeros(width), np.zeros(1), float(n), n)
            return reduce_terms(design, form, roles, space, kernel)

        if self.trusted:
            share, products = _shrinkage(self.trusted), scores @ rows
            gram = linalg.blas.dsyrk(1 - share, rows, trans=True)
            gram[np.diag_indices_from(gram)] /= 1 - share
            rows = linalg.cholesky(gram, overwrite_a=True, check_finite=False)
            scores = linalg.solve_triangular(rows, products, "T", check_finite=False)
        (data,), shared = reduced(rows, scores)
        if self.root is not None:
            shared = reduced(self.root, np.zeros(len(self.root)))[1]
        return self, Problem(data, space, shared)

    def notes(
        self, design: Design, names: list[str], request: Request, posterior: Posterior
    ) -> list[str]:
        notes = degeneracies(request, posterior, names)
        space = posterior.problem.space
        limited = self.panel and space.max_terms < space.n_terms
        if limited and (share := full_share(posterior)):
            notes.append(
                Caution(
                    f"The largest models that max_size allows hold {share:.0%} of the "
                    "probability. Either there are more effects, or ld does not match z."
                )
            )
        return notes

    def facts(self, design: Design) -> dict[str, str]:
        source = "in-sample: taken to be those of the people who gave the z-scores"
        if self.panel:
            source = f"a panel of {self.panel:,}, taken to be of the study's population"
            if self.trusted != self.panel:
                source += f"; it fits z like one of {self.trusted:,}"
            source += f"; its errors multiply the variance of z by {self.inflation:.3g}"
        return {
            "Observations": f"{self.count:,}, known only through z-scores",
            "Correlations": source,
            "Coefficients": "standardised: each marker and the response have variance 1",
        }

    def nobs(self, design: Design) -> int:
        return self.count


def of_summary(z: Any, ld: Any, nobs: Any, panel: Any) -> tuple[Design, Summarised]:
    """The arguments are those of `DPPRegression.from_summary`."""
    n = _people("nobs", nobs)
    if isinstance(panel, str) or panel is None:
        check_choice("panel", panel, ["in-sample"], "the number of people in it, or ")
    size = None if panel == "in-sample" else _people("panel", panel)
    z, R, names, notes = read_markers(z, ld, size or n)
    require_fit(len(z), len(z), "The fit", "Use fewer markers.")
    # Pivots are trusted only as far as the digits go.
    least = 1e-4 if _is_rounded(z) or _is_rounded(R[0]) else 1e-12
    z = z * np.sqrt((n - 1) / (z * z + n - 2))
    rounding = 0.0 if size else _rounding(R)
    pivoted = Pivoted.of(R, least, min(rounding, least))
    if size:
        family, remarks = _with_panel(z, R, Axes.of(R, pivoted), names, n, size)
    else:
        family, remarks = _in_sample(z, R, pivoted, least, rounding, names, n)
    # Any rows will do that leave no column constant.
    steps = np.arange(3.0)
    frame = pd.DataFrame(np.outer(steps, np.ones(len(z))), columns=names)
    design = design_from_arrays(steps, frame).without_rows
    return replace(design, response="not named", notes=(*remarks, *notes)), family


def _people(name: str, value: Any) -> int:
    if not 3 <= check_number(name, value) < 1e15:
        raise ValueError(f"{name} must be a number of people, at least 3, not {value}.")
    return round(float(value))


def _is_rounded(values: Floats) -> bool:
    """As in a text file, or in single precision."""
    return all(
        v in (float(f"{v:.8g}"), float(np.float32(v))) for v in values[:50].tolist()
    )


def _rounding(R: Floats) -> float:
    """The last digit of a large correlation, or 0. Zeros and ones are taken to be exact."""
    some = np.abs(R[:: 1 + len(R) // 50])
    if not len(some := some[(some > 1e-100) & (some != 1)]):
        return 0.0
    # So many decimals; or as in PLINK's files, so many significant digits.
    for own in (some, some / 10.0 ** np.minimum(np.ceil(np.log10(some)), 0)):
        for digits in range(1, 7):
            if np.abs(own - own.round(digits)).max() < 1e-7:
                return 10.0**-digits
    return 1e-7 * _is_rounded(R[0])


def _shrinkage(size: int) -> float:
    return _SHRINKAGE / (size + _SHRINKAGE)


def _with_panel(
    z: Floats, R: Floats, axes: Axes, names: list[str], n: int, size: int
) -> tuple[Summarised, list[str]]:
    """The errors of a panel's correlations spread each signal over all the markers."""
    scaled = z / np.sqrt(1 + (z * z).max() / size)
    trusted = min(size, max(round(_USUAL_NOISE / axes.noise(scaled)), _SMALL_PANEL))
    noise = _NOISE / trusted + axes.floor
    rows, scores = axes.whitened(z, noise)
    _, signal, rest = linkage.forward(
        rows, scores, _MARGIN / trusted, _shrinkage(trusted)
    )
    expected = 1 + _MARGIN * signal / trusted
    # A block of near copies counts as one marker.
    seen = np.average(rest, weights=1 / np.einsum("ij,ij->i", R, R))
    scaled = z / np.sqrt(1 + (z * z).max() / trusted)
    notes = _flip_notes(linkage.flipped(scaled, axes, 2 * noise, False), names)
    if seen > 3 * expected:
        notes.append(
            Caution(
                f"Beside the main signals, z varies {seen / expected:.1f} times as much as "
                f"a panel of {size:,} explains. The fit allows for that, but check that the "
                "panel has the study's ancestry, and the markers the same order and alleles."
            )
        )
    inflation = max(float(expected), float(seen) / _MARGIN)
    return Summarised(rows, scores, axes.root, n, size, trusted, inflation), notes


def _in_sample(
    z: Floats,
    R: Floats,
    pivoted: Pivoted | None,
    least: float,
    rounding: float,
    names: list[str],
    n: int,
) -> tuple[Summarised, list[str]]:
    """The fit on the rows, as far as z and R are exact."""
    axes, root, notes, cause = None, None, [], ""
    if pivoted is not None:
        rows, (scores, variances) = pivoted.root, pivoted.solve(z)
    if pivoted is None or np.abs(z - scores @ rows).max() > 10 * np.sqrt(least):
        axes = Axes.of(R, pivoted)
        rest, count = axes.outside(z)
        excess = float(rest @ rest) / max(count, 1)
        noise = axes.floor + 2 * excess
        root, variances, (rows, scores) = (
            axes.root,
            axes.values,
            axes.whitened(z, noise),
        )
        notes.append(
            "z and ld agree only roughly, as after rounding or missing calls, so each z is "
            f"allowed an error of {np.sqrt(noise):.2g}. That can make credible sets larger."
        )
        if excess > _OWN_NOISE + 5 * axes.floor:
            worst = names[np.abs(rest).argmax()]
            cause = f"the z of {worst} is not what its correlations require"
    if (explained := scores @ scores / (n - 1)) > 1.02 and not cause:
        cause = f"the markers would explain {explained:.0%} of the variance (is nobs right?)"
    flipped, near = [], linkage.near_opposed_pairs(z, R)
    if len(near) and axes:
        flipped = linkage.flipped(z, axes, 0.01 + axes.floor, not cause)
    elif len(near):
        own = linkage.flipped(z[near], R[np.ix_(near, near)], 0.01, not cause)
        flipped = near[own].tolist()
    flips = _flip_notes(flipped, names)
    remedy = (
        "If ld is from other people, or the markers were measured in different people, "
        "set panel to its number of people."
        + " No entry of ld is negative: is it r², and not r?"
        * bool(R.min() >= 0)
    )
    if cause:
        raise ValueError(
            f'The z-scores contradict panel="in-sample": {cause}. '
            + " ".join([*flips, remedy])
        )
    if _varies_too_much(rows, scores, variances < 0.1):
        text = 'Correlated markers differ in z by more than panel="in-sample" allows'
        notes.append(Caution(f"{text}, so expect false credible sets. {remedy}"))
    if rounding >= 1e-3:
        notes.append(
            "ld has at most 3 decimals. Where markers are nearly collinear, or explain most "
            "of the variance, such rounding can change the selection. Give 6 if you can."
        )
    return Summarised(rows, scores, root, n), flips + notes


def _varies_too_much(rows: Floats, scores: Floats, faint: Any) -> bool:
    """Whether far more of the `faint` scores than chance allows are two errors out."""
    # Weaker signals hardly show there, and would be chosen to explain the errors away.
    main = rows[:, linkage.forward(rows, scores)[0][:5]]
    left = (scores - main @ np.linalg.lstsq(main, scores, rcond=None)[0])[faint]
    out = int((np.abs(left) > 2).sum())
    return out > len(left) / 8 and bdtrc(out - 1, len(left), 0.0455) < 1e-4


def _flip_notes(flipped: list[int], names: list[str]) -> list[str]:
    if not flipped:
        return []
    return [
        Caution(
            f"The alleles of {counted(len(flipped), 'marker')} are probably flipped: "
            f"{listing([names[j] for j in flipped], 20)}. The sign of z is the opposite of "
            "what correlated markers predict, which makes false credible sets. Check that "
            "z and ld count the same allele."
        )
    ]
