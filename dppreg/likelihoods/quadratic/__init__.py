"""The likelihood of a quadratic form, in which a model has only its k and its RSS.

`normal` is the `Likelihood`, and `gtable` its integral over g. `coefficients` is its
`Coefficients`, for which `listed` makes mixtures of `fits`, over `nodes` of g.
"""
