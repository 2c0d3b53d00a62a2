"""What terms contribute to a fit, in ways that do not depend on how they are coded."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dppreg.formula.assembly import Coding
from dppreg.formula.design import Design
from dppreg.formula.factors import Level
from dppreg.formula.sources import input_of
from dppreg.support.linalg import lengths, triangle
from dppreg.support.types import Floats, Ints


class Axis(NamedTuple):
    """A quantity to plot against: numbers by row, or positions in ``levels``."""

    name: str
    values: Any
    levels: list[Level] | None


@dataclass(frozen=True, eq=False)
class Slice:
    """The design as the variables of one term move, and the others stay at their means.

    In ``y ~ ns(age, df=4) * sex + I(age^2) + x``, the slice for ``I(age^2)`` has one
    axis, age. The spline follows it, and so does its product with the share of each sex.
    """

    design: Design
    #: A term, or a column of the data that terms are computed from.
    name: str

    @cached_property
    def axes(self) -> list[Axis]:
        variables = self.design.blueprint.variables
        own = [v for v in self._follows if self._follows[v] == self.name][:1]
        if not own and all(term.name != self.name for term in self.design.terms):
            own = [v for v in self._follows if input_of(variables[v]) == self.name][:1]
        if not own:
            term = self.design.term_index(self.name)
            own = list(self.design.blueprint.terms[term].variables)
        axes = {}
        for v in own:
            name = self._follows[v]
            if name != variables[v].name:
                axes[name] = Axis(name, self._numbers(name), None)
            elif (values := values_of(self.design, v)).ndim == 1:
                axes[name] = Axis(name, values, variables[v].levels)
            else:
                raise ValueError(
                    f"{name} has several columns, and the fit holds no one variable to "
                    "plot them against. That needs a formula in which they come from "
                    "one numeric column, fitted by dppreg later than 0.1.0."
                )
        return list(axes.values())

    def rows(self, at: Sequence[Any]) -> Floats:
        """Return rows from the design's origin, given an array of values for each axis."""
        X = np.tile(self._means, (len(at[0]), 1))
        columns, block = self._moved(at)
        X[:, columns] = block
        return X - self.design.origin

    def fit(self, at: Sequence[Any], params: Floats) -> Floats:
        """Return the products of those rows with the coefficients, intercept first."""
        start = int(self.design.intercept)
        (columns, block), slopes = self._moved(at), params[start:]
        middle = params[:start].sum() + (self._means - self.design.origin) @ slopes
        return middle + (block - self._means[columns]) @ slopes[columns]

    def _moved(self, at: Sequence[Any]) -> tuple[Ints, Floats]:
        blueprint = self.design.blueprint
        given = {axis.name: values for axis, values in zip(self.axes, at, strict=True)}
        columns: list[int] = []
        blocks = []
        for term, coding in zip(self.design.terms, blueprint.terms, strict=True):
            if all(self._follows[v] not in given for v in coding.variables):
                continue
            if blueprint.precoded and len(coding.variables) > 1:
                raise ValueError(
                    f"A matrix from patsy does not say how {term.name} was coded. Fit "
                    "with a formula to plot it, or the terms within it."
                )
            block = np.ones((len(at[0]), 1))
            for v, full in zip(coding.variables, coding.full, strict=True):
                part = self._coded(v, full, given)
                block = (part[:, :, None] * block[:, None, :]).reshape(len(block), -1)
            columns += term.columns
            blocks.append(block[:, list(coding.kept)])
        return np.array(columns), np.hstack(blocks)

    def _coded(self, v: int, full: bool, given: dict[str, Any]) -> Floats:
        """Return a variable's columns at the given values, or else their means."""
        blueprint, name = self.design.blueprint, self._follows[v]
        variable = blueprint.variables[v]
        if name in given and name != variable.name:
            alone = Coding(name, (v,), (full,), tuple(range(variable.n_columns(full))))
            only = replace(blueprint, terms=(alone,), offsets=(), positional=None)
            return only.replay({name: given[name]}, [0], False)[0][0]
        values = given[name] if name in given else values_of(self.design, v)
        if variable.levels is not None:
            values = variable.matrix(full)[values]
        values = values.reshape(len(values), -1)
        return values if name in given else (_shares(self.design) @ values)[None]

    @cached_property
    def _follows(self) -> dict[int, str]:
        """By variable, its axis: the numbers that it is computed from, or itself."""
        blueprint = self.design.blueprint
        used = {v: blueprint.variables[v] for c in blueprint.terms for v in c.variables}
        known = {*self.design.sources} | {x.name for x in used.values() if not x.recipe}
        known -= {x.name for x in used.values() if x.levels is not None or x.width > 1}
        inputs = {v: input_of(x) or x.name for v, x in used.items()}
        return {v: inputs[v] if inputs[v] in known else used[v].name for v in used}

    def _numbers(self, name: str) -> Floats:
        if name in self.design.sources:
            return self.design.sources[name]
        names = [variable.name for variable in self.design.blueprint.variables]
        return values_of(self.design, names.index(name))

    @cached_property
    def _means(self) -> Floats:
        return _shares(self.design) @ self.design.X


def values_of(design: Design, v: int) -> Any:
    """Return a variable's numbers or codes in the fitted rows."""
    codings, variable = design.blueprint.terms, design.blueprint.variables[v]
    if variable.name in design.sources:
        return design.sources[variable.name]
    if (term := design.blueprint.main_terms.get(v)) is None:
        raise ValueError(
            f"The fit does not hold the values of {variable.name}. That needs a "
            "formula, fitted by dppreg later than 0.1.0."
        )
    block = design.X[:, list(design.terms[term].columns)]
    if variable.levels is None:
        return block[:, 0] if block.shape[1] == 1 else block
    coded = variable.matrix(codings[term].full[0])
    return np.argmax(block @ coded.T - (coded**2).sum(axis=1) / 2, axis=1)


def contributions(design: Design, terms: Sequence[int], slopes: Floats) -> Floats:
    """Return the standard deviation over the rows of what each term adds to the fit.

    ``slopes`` has a column for each draw, and so has the result. A term of one column
    keeps its sign. What an interaction shares with its parents counts as theirs, so that
    no origin or reference level matters.
    """
    shares, wanted, slopes = _shares(design), set(terms), slopes.copy()

    def centred(columns: list[int]) -> Floats:
        block = design.X[:, columns]
        return (block - shares @ block) * np.sqrt(shares)[:, None]

    found = {}
    for t, term in reversed(list(enumerate(design.terms))):
        if wanted.isdisjoint((t, *term.parents)):
            continue
        own = list(term.columns)
        block = centred(own)
        if below := [j for p in term.parents for j in design.terms[p].columns]:
            parents = centred(below)
            units = np.maximum(lengths(parents), np.finfo(float).tiny)
            shared = np.linalg.lstsq(parents / units, block, rcond=1e-10)[0]
            shared /= units[:, None]
            block -= parents @ shared
            slopes[below] += shared @ slopes[own]
        if len(own) == 1:
            found[t] = lengths(block) * slopes[own[0]]
        else:
            found[t] = lengths(triangle(block) @ slopes[own])
    return np.array([found[t] for t in terms])


def _shares(design: Design) -> Floats:
    weights = design.row_weights
    return weights / weights.sum()
