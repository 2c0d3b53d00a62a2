"""The methods by which a result shows itself."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from dppreg.report import effects, plots, residuals, sizes, survival
from dppreg.report.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dppreg.report.document import Summary


class _Default(str):
    """A default argument that can be told from the same word, typed."""


#: The result's own estimates: the selected model's, or the average if fully Bayesian.
OWN = _Default("selected")


class Reports(ABC):
    """A plot draws on `ax` if it is given one, and returns the figure."""

    @property
    @abstractmethod
    def _view(self) -> View: ...

    @abstractmethod
    def _estimator_name(self, name: str) -> str: ...

    def summary(
        self,
        estimator: str = OWN,
        *,
        alpha: float = 0.05,
        top: int = 5,
        max_terms: int = 40,
        digits: int = 4,
        full: bool = False,
        ratios: bool = False,
    ) -> "Summary":
        """The fit, its coefficients, its best models and its notes.

        Parameters
        ----------
        estimator : {"selected", "hpm", "bma", "mpm"}
            Whose coefficients to show; by default the result's own. The first two
            both mean the most probable model.
        alpha : float
            One less the probability of the credible intervals.
        top : int
            How many models to list.
        max_terms : int
            Beyond this many terms, the least probable are counted and not listed.
        digits : int
            Significant digits. Inclusion probabilities get one decimal fewer.
        full : bool
            List every term and column. Otherwise, if the table would be long, the
            terms with most columns get one row each.
        ratios : bool
            Show exp(coef): odds, rate, hazard or mean ratios, as the link has them.

        Returns
        -------
        Summary
            Prints as text and shows as HTML. It has ``as_text``, ``as_html``,
            ``as_latex``, ``as_markdown`` and ``as_frames``. The first four can give one
            table alone, as in ``as_latex("coefficients")``.
        """
        from dppreg.report.coefficients import Style
        from dppreg.report.summary import summarise

        name = self._estimator_name(estimator)
        style = Style(name, alpha, top, max_terms, digits, full, ratios)
        return summarise(self._view, style)

    def plot_inclusion(
        self, ax: "Axes | None" = None, *, max_terms: int = 30
    ) -> "Figure":
        """Plot each term's posterior inclusion probability against the prior's."""
        return plots.inclusion(self._view, ax, max_terms)

    def plot_sets(
        self, ax: "Axes | None" = None, *, level: float = 0.95, min_corr: float = 0.5
    ) -> "Figure":
        """Plot every term's probability by its position, and mark `credible_sets`."""
        return plots.sets(self._view, ax, level, min_corr)

    def plot_models(
        self, ax: "Axes | None" = None, *, top: int = 15, max_terms: int = 30
    ) -> "Figure":
        """Plot which terms the `top` models hold, as a grid."""
        return plots.models(self._view, ax, top, max_terms)

    def plot_size(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the posterior distribution of the number of terms."""
        return plots.size(self._view, ax)

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        estimator: str = "bma",
        alpha: float = 0.05,
        standardize: bool = True,
        max_terms: int = 30,
        ratios: bool = False,
    ) -> "Figure":
        """Plot the size of each term's effect, with its interval.

        That is the standard deviation, over the rows, of what the term adds to the
        fit: for one column, its slope per standard deviation. With
        ``standardize=False`` it is each column's coefficient, in its own units.
        ``ratios=True`` is a forest plot: each column's odds, rate or hazard ratio for
        one unit, on a log axis, whatever `standardize` is.
        """
        name = self._estimator_name(estimator)
        return sizes.coefficients(
            self._view, ax, name, alpha, standardize, max_terms, ratios
        )

    def plot_effect(
        self,
        term: str,
        ax: "Axes | None" = None,
        *,
        estimator: str = "bma",
        alpha: float = 0.05,
        residuals: bool = True,
    ) -> "Figure":
        """Plot a term's fitted curve or levels, with their band and partial residuals.

        `term` is a term, or the column that one is computed from: ``"ns(age, df=4)"``
        or ``"age"``. All the terms in that column move with it, and other variables
        stay at their means. An interaction gets a curve for each group. A family other
        than the normal is drawn on the scale of its link.
        """
        name = self._estimator_name(estimator)
        return effects.effect(self._view, term, ax, name, alpha, residuals)

    def plot_survival(
        self, newdata: Any = None, ax: "Axes | None" = None, *, estimator: str = OWN
    ) -> "Figure":
        """Plot `predict_survival` for each row, for as long as its stratum was followed."""
        name = self._estimator_name(estimator)
        return survival.curves(self._view.curves(newdata, name), ax, name)

    def plot_evidence(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the log evidence along theta or alpha, refitting what was estimated; or
        its posterior, if it was integrated out."""
        return plots.evidence(self._view, ax)

    def plot_diagnostics(
        self, fig: "Figure | None" = None, *, estimator: str = OWN
    ) -> "Figure":
        """Plot the residuals and each row's influence, and name the worst rows.

        Those of Cox's model are the martingale residuals, and Schoenfeld's against time.
        """
        return residuals.diagnostics(self._view, fig, self._estimator_name(estimator))
