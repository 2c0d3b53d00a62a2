"""A chain whose proposals are informed by score tests of every term.

A step leaves out one of the model's terms, or with probability one half none. That
gives the *base*, and it then draws a term to add to the base, or none. Given a base of
k terms the exact chances would be proportional to

    p(base | y)    and    p(base + term | y) / (k + 1),

which would take a fit for each term. Score tests at the base's mode give them roughly,
in one product of matrices. So they make the proposal, and Metropolis and Hastings' rule
corrects it with one fit. The posterior that is sampled is Laplace's.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from dppreg.engine.degenerate import NoModelError
from dppreg.engine.diagnostics import MCSE_TARGET
from dppreg.engine.general.chain import posterior_of, precision_of, toggled
from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.glm.listed import summed_prior
from dppreg.engine.glm.problem import GlmProblem
from dppreg.engine.hyper import Hyper
from dppreg.engine.sampled import SampledPosterior
from dppreg.engine.tasks import Runner
from dppreg.priors.model import ModelPrior
from dppreg.priors.space import Model
from dppreg.support.types import Floats


def fit_by_informed_chains(*a):
    raise NotImplementedError
