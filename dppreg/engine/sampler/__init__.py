"""Markov chain Monte Carlo over models.

The compiled chain is `tableau` (triangular factors), `scores`, `moves` and `sweeps`,
on the arrays of `layout` that `target` fills. `chains` and `warmup` run it. `sample`,
`prior` and `surface` turn draws into the evidence, which `search` and `estimate`
maximise. `fit` makes the final run, and `posterior` holds the result.
"""

from dppreg.engine.sampler.fit import fit_sampled

__all__ = ["fit_sampled"]
