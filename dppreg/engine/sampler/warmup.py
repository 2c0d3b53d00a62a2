"""Start chains far apart, let them settle, and decide whether they need tempering."""

import numpy as np

from dppreg.engine.diagnostics import split_rhat
from dppreg.engine.hyper import Hyper
from dppreg.engine.sampler.chains import Bench, Chains, Trace
from dppreg.engine.sampler.layout import Density
from dppreg.support.types import Floats

#: Every other chain starts with up to this many random terms.
_CROWD = 24
#: Chains whose warm-up has a larger R-hat get a ladder.
_SLOW = 1.1


def scattered(bench: Bench, count: int, hyper: Hyper) -> Chains:
    """Chains of which half start at the smallest model and half at large ones."""
    space, chains = bench.targets.problem.space, Chains.empty(bench, count)
    smallest = chains.held.copy()
    added = np.arange(len(space.always) + space.spare_terms + 1) - len(space.always)
    density = bench.targets.posterior(
        hyper, np.where(added > _CROWD, -np.inf, 9.0 * added)
    )
    # The likelihood is switched off, but still keeps dependent columns apart.
    flat = bench.targets.flat.fit
    chains.start(density._replace(fit=flat), 5)
    chains.held[::2] = smallest[::2]
    return chains


def settle(chains: Chains, density: Density, seconds: float, most: int) -> Trace:
    """Run and tune in three stages of growing length; returns the last."""
    least = max(chains.sweeps_to_see_all, 8)
    chains.tune(chains.start(density, least))
    chains.tune(chains.start(density, chains.sweeps_in(seconds / 4, least, most // 3)))
    trace = chains.start(density, chains.sweeps_in(seconds * 3 / 4, 2 * least, most))
    chains.tune(trace)
    return trace


def warm_up(chains: Chains, density: Density) -> None:
    """Settle, and again with tempering if the chains disagree or drift."""
    trace = settle(chains, density, 1.0, 600)
    rhat: Floats = split_rhat(trace.chances, trace.batch_length, trace.sweeps)
    if len(chains.tuning.betas) == 1 and rhat.max(initial=1.0) > _SLOW:
        chains.temper(trace)
        settle(chains, density, 3.0, 2000)
