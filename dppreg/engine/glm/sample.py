"""Choose the chain that suits a problem."""

import math

from dppreg.engine.general.prior import normalised_prior
from dppreg.engine.glm.chain import CompiledChain, InformedChain
from dppreg.engine.glm.listed import summed_prior
from dppreg.engine.hyper import Hyper
from dppreg.engine.problem import LossProblem
from dppreg.engine.tasks import Runner
from dppreg.support import jit

#: Up to this many models, the prior's sums are exact.
_MOST_SUMMED = 2**22
#: The compiled chain is for at least so many terms, and at most so many rows.
_MANY_TERMS, _FEW_ROWS = 12, 2000


def informed_chain(problem: LossProblem, hyper: Hyper, runner: Runner) -> InformedChain:
    space = problem.space
    if space.log_count <= math.log(_MOST_SUMMED) and not jit.obstacle():
        prior = summed_prior(problem, hyper, runner)[0]
    else:
        prior = normalised_prior(problem, hyper)[0]
    plain = max(space.widths, default=1) == 1 and not space.has_heredity
    wide = len(space.optional) >= _MANY_TERMS and problem.table.n <= _FEW_ROWS
    shared = len({id(matrix.factored[0]) for matrix in prior.matrices}) == 1
    compiled = plain and wide and shared and problem.likelihood(hyper).is_compiled
    return (CompiledChain if compiled else InformedChain)(problem, hyper, prior)
