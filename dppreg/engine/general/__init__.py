"""The plain engines, for any likelihood and any allowed set. Read these first.

`listed` sums over every model and `chain` samples them. The tuned engines, `exact` and
`sampler`, compute the same posterior for the normal likelihood, and are tested against
these.
"""
