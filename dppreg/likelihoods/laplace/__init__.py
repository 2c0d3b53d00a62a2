"""Binary and count responses: Zellner's prior at the null fit's weights, and Laplace.

`families` says what the families are, and `null` fits the null model and standardises
the columns by its weights. `laplace` is the `Likelihood`, `newton` and `integral` its
compiled loops, and `coefficients` its `Coefficients`, which predict through
`responses`.
"""
