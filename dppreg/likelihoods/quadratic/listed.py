"""The mixtures that a list of weighted models makes of the standardised slopes.

They share the models' least squares fits, and differ in their nodes of g.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dppreg.likelihoods.mixture import Mixture, Nodes, Share
from dppreg.likelihoods.quadratic.fits import fit_all, within_room
from dppreg.likelihoods.quadratic.nodes import for_moments, for_quantiles
from dppreg.likelihoods.quadratic.scales import (
    NormalModel,
    draw_scales,
    summarise_scales,
)
from dppreg.likelihoods.quadratic.sweeps import Sweeper
from dppreg.priors.space import Model
from dppreg.support.thinning import thin
from dppreg.support.types import Floats, Ints

#: With fewer components, solving each row's mixture to the last digit is quick enough.
_FEWEST_SWEPT = 2**13
#: Beyond this probability in the tail, every node of g counts.
_FAR = 1e-3


class ListedSlopes:
    def __init__(
        self,
        likelihood: NormalModel,
        models: Sequence[Model],
        weights: Floats,
        share: Share | None = None,
        widening: Floats | None = None,
    ) -> None:
        """`widening` has, for each rank, a factor on the squared scale of such a model."""
        models, weights = within_room(likelihood.space, models, weights)
        self._fits, order, k, rss = fit_all(likelihood.data, likelihood.space, models)
        self._likelihood, self._share, self._listed = likelihood, share, models
        self._weights, self._widening = weights, widening
        self._factors = np.ones(len(k)) if widening is None else widening[k]
        #: All that g and sigma squared see of the models.
        self._models = k, rss, weights[order]

    @cached_property
    def moments(self) -> Mixture:
        return self._of(for_moments(self._likelihood, *self._models))

    def widened(self, widening: Floats) -> "ListedSlopes":
        return ListedSlopes(
            self._likelihood, self._listed, self._weights, self._share, widening
        )

    def thinned(self, most: int) -> "ListedSlopes":
        kept, weights, _ = thin(self._weights, most, 1e-8)
        models = [self._listed[i] for i in kept]
        return ListedSlopes(self._likelihood, models, weights, None, self._widening)

    def for_quantiles(self, probs: Sequence[float]) -> Mixture:
        return self._mixture(far=True) if self._needs_all_digits(probs) else self._usual

    def row_quantiles(
        self, probs: Sequence[float], rows: Floats, noises: Floats, quick: bool
    ) -> Floats:
        """If `quick`, an error of about 1e-5 standard deviations is accepted."""
        mixture = self.for_quantiles(probs)
        quick &= len(mixture.nodes.fit) >= _FEWEST_SWEPT and not self._needs_all_digits(
            probs
        )
        sweep = (
            self._sweeper.quantiles if quick and self._sweeper.serves(probs) else None
        )
        return mixture.row_quantiles(probs, rows, noises, sweep, self._share)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Joint draws of the slopes, in rows, and of sigma squared."""
        k, rss, _ = self._models

        def scales(picks: Ints) -> tuple[Floats, Floats]:
            s, variance = draw_scales(self._likelihood, k, rss, picks, rng)
            return s, variance * self._factors[picks]

        return self.moments.draw(size, rng, scales)

    def hyperparameters(self, probs: Sequence[float]) -> dict[str, Floats]:
        """As `Coefficients.hyperparameters`, with sigma squared as a share of T."""
        return summarise_scales(self._likelihood, *self._models, probs)

    def _needs_all_digits(self, probs: Sequence[float]) -> bool:
        """Far tails allow no short cut, nor does a result of 0.1.0, which keeps its digits."""
        far = any(min(p, 1 - p) < _FAR for p in probs)
        return far or self._likelihood.space.full_rank

    def _mixture(self, far: bool) -> Mixture:
        return self._of(for_quantiles(self._likelihood, *self._models, far))

    def _of(self, nodes: Nodes) -> Mixture:
        nodes = nodes._replace(scale=nodes.scale * self._factors[nodes.fit])
        return Mixture(self._fits, nodes, self._likelihood.t_dof)

    @cached_property
    def _usual(self) -> Mixture:
        return self._mixture(far=False)

    @cached_property
    def _sweeper(self) -> Sweeper:
        return Sweeper(self._usual.nodes, self._likelihood.t_dof)
