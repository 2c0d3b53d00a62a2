"""Turn a problem and hyperparameters into the density that a chain samples."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dppreg.engine.hyper import Hyper
from dppreg.engine.models import Models
from dppreg.engine.problem import Problem
from dppreg.engine.sampler.layout import Density
from dppreg.engine.sampler.tableau import factor_models
from dppreg.likelihoods.gpriors import GPrior
from dppreg.likelihoods.normal import FLAT, Normal
from dppreg.support import lanes
from dppreg.support.linalg import triangle
from dppreg.support.types import Floats, Ints

#: With more columns than this, a sweep sees only some of the terms.
MAX_CANDIDATES = 200
#: Models to one compiled call, which an interrupt has to wait for.
_CHUNK = 1024


@dataclass(frozen=True, eq=False)
class Targets:
    """The densities of one problem, and their parts for given models."""

    problem: Problem
    _integrated: dict[GPrior, Normal] = field(default_factory=dict)

    @property
    def all_terms(self) -> bool:
        return self.problem.data.X.shape[1] <= MAX_CANDIDATES

    @cached_property
    def flat(self) -> Density:
        """The density that is the same for all allowed models, but for its `log_a`."""
        space = self.problem.space
        parents = [q for some in space.parents for q in some]
        no_rows = np.empty((int(space.starts[-1]), 0))
        return Density(
            X=no_rows,
            y=np.empty(0),
            B=no_rows,
            root_ridge=0.0,
            fit=FLAT,
            starts=space.starts.astype(np.int64),
            parent_ends=np.cumsum([0, *map(len, space.parents)], dtype=np.int64),
            parents=np.array(parents, dtype=np.int64),
            always=np.array(space.always, dtype=np.int64),
            optional=np.array(space.optional, dtype=np.int64),
            max_columns=int(min(space.max_columns, len(no_rows))),
            log_a=np.empty(0),
            keys=np.random.default_rng(0).integers(
                -(2**63), 2**63, space.n_terms, dtype=np.int64
            ),
        )

    @cached_property
    def X(self) -> Floats:
        """The data, with a row for each column."""
        return np.array(self.problem.data.X.T, order="C")

    @cached_property
    def y(self) -> Floats:
        return np.array(self.problem.data.y)

    def likelihood(self, hyper: Hyper) -> Normal:
        """A prior on g is tabulated only once."""
        if not isinstance(hyper.g, GPrior):
            return self.problem.likelihood(hyper)
        return self._integrated.setdefault(hyper.g, self.problem.likelihood(hyper))

    def prior(self, shape: float, log_a: Floats) -> Density:
        """The density a[size] det(K_model); `log_a` counts the terms of `always`."""
        by_optional = np.append(log_a[len(self.problem.space.always) :], -np.inf)
        density = self.flat._replace(
            log_a=by_optional, max_columns=self._most_columns(by_optional)
        )
        matrix = self.problem.kernel.matrix(shape)
        if matrix.is_identity:
            return density
        root, root_ridge = matrix.root, float(np.sqrt(matrix.ridge))
        if root_ridge and self.all_terms:
            ridge = root_ridge * np.eye(root.shape[1])
            root, root_ridge = triangle(np.vstack([root, ridge])), 0.0
        return density._replace(B=np.array(root.T, order="C"), root_ridge=root_ridge)

    def _most_columns(self, log_a: Floats) -> int:
        """Of any model with a size that `log_a` allows; it sets the room for one."""
        flat, widths = self.flat, np.diff(self.flat.starts)
        largest = np.flatnonzero(log_a > -np.inf).max(initial=0)
        widest = np.sort(widths[flat.optional])[::-1][:largest]
        return min(flat.max_columns, int(widths[flat.always].sum() + widest.sum()))

    def posterior(self, hyper: Hyper, log_a: Floats) -> Density:
        """That prior times the likelihood."""
        assert hyper.shape is not None
        bounds = self.problem.space.most_columns, self.problem.data.least_rss
        fit = self.likelihood(hyper).form(*bounds)
        return self.prior(hyper.shape, log_a)._replace(X=self.X, y=self.y, fit=fit)

    def log_dets(self, models: Models, shape: float) -> Floats:
        """log det(K_model) for each model."""
        matrix = self.problem.kernel.matrix(shape)
        if matrix.is_identity:
            return np.zeros(len(models))
        root = np.array(matrix.root.T, order="C")
        return self._factor(models, root, float(np.sqrt(matrix.ridge)), np.empty(0))[0]

    def factor_data(self, models: Models) -> Floats:
        """Each model's least squared pivot, and its RSS."""
        return self._factor(models, self.X, 0.0, self.y)[1:]

    def columns(self, models: Models) -> Ints:
        """Each model's number of columns."""
        return models.sum(np.diff(self.flat.starts))

    def _factor(self, models: Models, root: Floats, ridge: float, y: Floats) -> Floats:
        k = int(self.columns(models).max(initial=0))
        scratch = lanes.empty(k + 1, (root.shape[1] + k) // lanes.WIDTH + 1).ravel()
        starts, out = self.flat.starts, np.empty((len(models), 3))
        for first in range(0, len(models), _CHUNK):
            ends, part = models.ends[first : first + _CHUNK + 1], out[first:]
            factor_models(root, ridge, y, starts, models.terms, ends, scratch, part)
        return out.T
