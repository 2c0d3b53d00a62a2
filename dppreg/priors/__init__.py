"""Priors on models: the kernels, the allowed models and the normaliser."""
