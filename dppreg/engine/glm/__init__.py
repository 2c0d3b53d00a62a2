"""The tuned engines for a loss, where every model costs a fit.

`listed` sums over the models. `weighting` samples them through a `surrogate`, and is checked
by a `chain` on the true evidence, which takes over if need be. `sample` chooses that chain,
and `proposal`, `moves` and `jumps` serve it.
"""
