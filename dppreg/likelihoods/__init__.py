"""A model's evidence, and the posterior of its coefficients. Start with `base`."""
