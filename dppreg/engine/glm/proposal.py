"""Rough chances for the term that joins a base, from score tests at the base's mode.

They only steer the chain, so single precision and loose approximations do no harm.
"""

from dataclasses import replace

import numpy as np

from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.laplace.likelihood import Laplace, ModelError
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model
from dppreg.priors.terms import orthonormal_terms
from dppreg.support.types import Bools, Floats

#: A term that the tests misjudge must still come and go. So these shares of the
#: proposals use the roots of the chances, and equal ones.
_TEMPERED, _UNIFORM = 0.08, 0.02
#: A score test understates a strong term, so the best are fitted to this tolerance,
#: unless their log chance is this far behind.
_MOST_FITTED, _ROUGH, _FAR_BEHIND = 24, 1.0, 6.0
#: Beyond this many cells, the columns do not fit the cache in double precision.
_SINGLE = 2**17


class Proposal:
    def __init__(self, likelihood: Laplace, prior: ModelPrior) -> None:
        self.likelihood = likelihood
        self.space = space = likelihood.space
        self.table, self.loss = likelihood.table, likelihood.observed.loss
        self.n = n = self.table.n
        g = likelihood.scale / 2 if isinstance(likelihood.g, GPrior) else likelihood.g
        self.given_g, self.precision = replace(likelihood, g=g), 1 / g
        # A term's test is then nearly the sum of its columns'.
        root = np.sqrt(self.table.weights[:n, None])
        unit = self.table.columns[self.table.flat :, :n].T * root
        columns = (
            orthonormal_terms(unit, space.widths, space.parents, True)[0][:n] / root
        )
        kind = np.float32 if columns.size > _SINGLE else np.float64
        self.columns = np.ascontiguousarray(np.clip(columns, -1e12, 1e12), kind)
        self.squares = self.columns**2
        self.widths = np.array(space.widths, dtype=np.intp)
        self.log_odds = np.array(space.log_odds or np.zeros(space.n_terms))
        pairs = [(term, q) for term in space.optional for q in space.parents[term]]
        self.children, self.parents = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        middle = len(prior.shapes) // 2
        self.log_a, self.ridge = prior.log_a[middle], prior.matrices[middle].ridge

    def cumulative(self, base: Model) -> tuple[Floats, int]:
        """From 0 to 1, the sums of the chances of each term and then of none; and the
        number of rough fits that they took."""
        able, size = np.append(self._able(base), True), len(base)
        logs, best = np.zeros(len(able)), []
        if able[:-1].any():
            fewer, more = np.maximum(self.log_a[size : size + 2], -1e6)
            ways = size - len(self.space.always) + 1
            bayes_factors, dets = self._tests(base)
            priors = dets + self.log_odds + more - fewer - np.log(ways)
            best = self._best(bayes_factors + priors, able[:-1])
            found = self.likelihood.fit([base, *((*base, j) for j in best)], _ROUGH)
            gains = found.log_evidence[1:] - found.log_evidence[0] - bayes_factors[best]
            logs[best] = gains * ~(found.failed[0] | found.failed[1:])
            logs[:-1] += bayes_factors + priors
        roots = np.exp((logs[able] - logs[able].max()) / 2)
        chances = np.zeros(len(able) + 1)
        chances[1:][able] = (
            (1 - _TEMPERED - _UNIFORM) / (roots @ roots) * roots**2
            + _TEMPERED / roots.sum() * roots
            + _UNIFORM / len(roots)
        )
        sums = chances.cumsum()
        return sums / sums[-1], len(best)

    def _able(self, base: Model) -> Bools:
        """Which terms could join."""
        space, held = self.space, np.zeros(self.space.n_terms, dtype=bool)
        held[list(base)] = True
        able = ~held & (self.widths <= space.max_columns - self.widths[held].sum())
        able[self.children[~held[self.parents]]] = False
        return able & (len(base) < space.largest_size)

    def _tests(self, base: Model) -> Floats:
        """By term, about the log of its Bayes factor, and of its factor on det(K)."""
        table, n, kind = self.table, self.n, self.columns.dtype
        try:
            eta = self.given_g.linear_predictor(base, 1.0)
        except ModelError:
            eta = table.eta[:n]
        _, slopes, curves, _ = self.loss.at(eta)
        # Zellner's prior is a penalty on the distance from the null fit's eta.
        pull = self.precision * table.weights[:n]
        slopes, curves = slopes - pull * (eta - table.eta[:n]), curves + pull
        Z = table.columns[
            [*range(table.flat), *table.flat + self.space.columns(base)], :n
        ]
        weighted = Z * curves
        gram = weighted @ Z.T
        gram.flat[:: len(gram) + 1] += 1e-11 * gram.diagonal() + 1e-200
        across = np.linalg.inv(np.linalg.cholesky(gram)) @ weighted
        products = np.vstack([slopes, across]).astype(kind) @ self.columns
        whole = (curves.astype(kind) @ self.squares).astype(float) + 1e-30
        explained = np.einsum("ij,ij->j", products[1:], products[1:])
        share = np.maximum(1 - explained / whole, 100 * np.spacing(kind.type(1)))
        occam = np.log(np.minimum(self.precision / whole, 1))
        gains = (products[0].astype(float) ** 2 / (share * whole) + occam) / 2
        by_column = [gains, np.log(self.ridge + (1 - self.ridge) * share)]
        return np.nan_to_num(np.add.reduceat(by_column, self.space.starts[:-1], axis=1))

    @staticmethod
    def _best(logs: Floats, able: Bools) -> list[int]:
        """The terms that are worth a fit."""
        terms = np.flatnonzero(able & (logs > max(logs[able].max(), 0) - _FAR_BEHIND))
        return terms[np.argsort(-logs[terms])[:_MOST_FITTED]].tolist()
