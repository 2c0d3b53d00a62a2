"""Any smooth likelihood of a linear predictor, under Zellner's prior, by Laplace's method.

A family brings a `loss`. `null` fits the null model and standardises the columns by its
weights. `likelihood` is the `Likelihood`, which scores models by `plain`, or for the
commonest loss by its compiled twins `newton` and `integral`. `coefficients` is its
`Coefficients`, which predict through `responses`. `bases` has the products that `plain`
needs, and `separation` tells whether a likelihood has no maximum.
"""
