"""Bayesian variable selection with determinantal point process priors."""
