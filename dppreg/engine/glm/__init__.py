"""The tuned engines for generalised linear models, where every model costs a fit.

`listed` and `chain` compute the same posterior as their namesakes in `general`. `sample`
runs the chains, and `proposal`, `prior` and `moves` serve them.
"""
