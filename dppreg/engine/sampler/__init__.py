"""Markov chain Monte Carlo over models, for the normal likelihood.

The compiled chain is `moves`, made by a `walker` that holds a `factor` of each `source`.
`chains` runs it, with a plan from `tuning`. The draws make a `pool`, from which `evidence`
estimates hyperparameters, `estimates` the errors and `leaders` the best models. `fit` takes
these stages in turn.
"""

from dppreg.engine.sampler.fit import fit_sampled

__all__ = ["fit_sampled"]
