"""Our terms, described to statsmodels as each of its formula engines would."""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass
from typing import Any

from dppreg.formula import Design


def design_info(
    design: Design, columns: dict[int, list[int]], labels: list[str]
) -> Any:
    """The terms for patsy. One holds its parents' factors, as type 2 ANOVA needs."""
    import patsy

    factors = {t: _Columns(design, t, own, labels) for t, own in columns.items()}
    terms: dict[Any, list[Any]] = OrderedDict()
    if design.intercept:
        terms[patsy.INTERCEPT] = [patsy.SubtermInfo([], {}, 1)]
    infos = {}
    for t, factor in factors.items():
        width, contrasts = len(columns[t]), {}
        infos[factor] = patsy.FactorInfo(factor, "numerical", None, width)
        if factor.levels is not None:
            infos[factor] = patsy.FactorInfo(
                factor, "categorical", None, categories=factor.levels
            )
            contrasts[factor] = patsy.ContrastMatrix(factor.matrix, [""] * width)
        parents = [factors[q] for q in design.terms[t].parents if q in factors]
        term = patsy.Term([factor, *parents])
        term.name = factor.name
        terms[term] = [patsy.SubtermInfo([factor], contrasts, width)]
    return patsy.DesignInfo(labels, infos, terms)


def model_spec(info: Any) -> Any:
    """The same terms for the engine that statsmodels is set to. Before 0.15 it had one."""
    import statsmodels.formula

    options = getattr(statsmodels.formula, "options", None)
    formulaic = options is not None and options.formula_engine == "formulaic"
    return _FormulaicSpec(info) if formulaic else info


class _Columns:
    """One of our terms as a factor in patsy's sense, with levels if it is a whole one."""

    origin = None

    def __init__(
        self, design: Design, term: int, columns: list[int], labels: list[str]
    ) -> None:
        self.design, self.term, self.columns, self.labels = (
            design,
            term,
            columns,
            labels,
        )
        coding = design.blueprint.terms[term]
        variable = design.blueprint.variables[coding.variables[0]]
        self.levels = None
        if len(coding.variables) == 1 and variable.levels is not None:
            self.matrix = variable.matrix(coding.full[0])
            if self.matrix.shape[1] == len(columns):
                self.levels = variable.levels

    def name(self) -> str:
        """The term's name, in backticks if patsy would take it for another's column."""
        name = self.design.terms[self.term].name
        own = [self.design.columns[j] for j in self.columns]
        return f"`{name}`" if name in self.labels and own != [name] else name

    def eval(self, state: None, data: Any) -> Any:
        block = self.design.new_rows(data, [self.term]).X[:, self.columns]
        if self.levels is None:
            return block
        level_of = dict(zip(map(tuple, self.matrix), self.levels, strict=True))
        return [level_of.get(tuple(row)) for row in block]

    def get_coding_matrix(self, reduced_rank: bool) -> Any:
        """The contrasts, as formulaic's are asked for."""
        return self.matrix


@dataclass(frozen=True)
class _FormulaicTerm:
    factors: tuple[_Columns, ...]

    def __str__(self) -> str:
        name = self.factors[0].name()
        return "`1`" if name == "1" else name  # That is the intercept's name.


class _FormulaicSpec:
    """What statsmodels' tests of terms read from a ``formulaic.ModelSpec``.

    A real one would have to parse the names of our terms, which are not in its syntax.
    """

    structure = ()

    def __init__(self, info: Any) -> None:
        from formulaic.parser.types import Factor, Term

        self.column_names = info.column_names
        self.term_slices = {
            _FormulaicTerm(term.factors) if term.factors else Term([Factor("1")]): where
            for term, where in info.term_slices.items()
        }
        self.terms = list(self.term_slices)
        self.factor_contrasts = {
            f: f for f in info.factor_infos if f.levels is not None
        }
        self.encoder_state = {
            f: ("categorical", {"categories": f.levels}) for f in self.factor_contrasts
        }
        self._slices = {str(term): where for term, where in self.term_slices.items()}
        self.model_spec = (
            self  # Where statsmodels looks, if it is not given a real one.
        )

    def get_slice(self, term: Any) -> Any:
        return self._slices[str(term)]
