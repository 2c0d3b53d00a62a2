"""The tuned engines for a loss, where every model costs a fit.

`listed` and `chain` compute the same posterior as their namesakes in `general`. `sample`
chooses a chain, and `proposal` and `moves` serve them.
"""
