"""Pin down the maximum that the search found, and measure what its error costs.

The jackknife leaves out one chain at a time, maximises again, and reweights the whole
sample to the result. The spread of those inclusion probabilities is the part of the
Monte Carlo error that comes from the hyperparameters and a sampled normaliser.
"""

from dataclasses import dataclass, replace

import numpy as np

from dppreg.engine.degenerate import unless_beaten
from dppreg.engine.hyper import Fitted, Hyper
from dppreg.engine.optimise import Maximum
from dppreg.engine.sampler.chains import Bench, Chains
from dppreg.engine.sampler.effort import growth
from dppreg.engine.sampler.sample import GROUPS
from dppreg.engine.sampler.search import Ascent
from dppreg.engine.sampler.surface import Surface, shape_of
from dppreg.priors.kernels import JUST_ABOVE_ZERO
from dppreg.priors.sizes import log_w_range
from dppreg.support.types import Floats

#: Nominal seconds for this stage.
ESTIMATE_BUDGET = 20.0
#: The share of the errors that we aim at which this stage may use up.
_SHARE = 0.7
_MOST_MODELS = 24_000
_MOST_MOVES = 10
#: About how far the log evidence may be out.
_ERROR = 2e-3
#: Log evidences this close are equal, and the bound or the smaller shape is taken.
_LEVEL = 1e-6


@dataclass(frozen=True, eq=False)
class Estimate:
    """Hyperparameters, their prior by size, and the error that they pass on by term."""

    fitted: Fitted
    log_a: Floats
    errors: Floats
    chains: Chains


def estimate(bench: Bench, wanted: Hyper, steps: int) -> Estimate:
    """Maximise the evidence over what `wanted` leaves free.

    The budget is raised, if need be, to what `steps` steps of a chain would cost.
    """
    search = Ascent(bench, wanted)
    hyper = search.run()
    step_seconds = search.chains.sweep_seconds / GROUPS / search.chains.tuning.length
    budget = max(ESTIMATE_BUDGET, steps * step_seconds)
    since, moves, length, before = bench.spent, 0, 2.0, None
    search.visit(hyper)
    search.lengthen(length, _MOST_MODELS)
    while True:
        surface = search.surface
        hyper, best, bracketed = _fit(surface, wanted)
        nearest = surface.within_reach(wanted, hyper)
        may_move = moves < _MOST_MOVES and bench.spent - since < budget / 2
        settled = bracketed and surface.judge(nearest)[1] > 0.6
        if may_move and not settled:
            moves, length, before = moves + 1, 1.3 * length, None
            search.visit(nearest)
            search.lengthen(length, _MOST_MODELS)
            continue
        errors = latest = _jackknife(surface, wanted, hyper)
        if before is not None:
            # Eight groups give a rough error, and a lucky one must not end the run.
            errors = np.sqrt((latest**2 + np.minimum(before, 3 * latest) ** 2) / 2)
        factor = growth(errors.max() / _SHARE, bench.spent - since, budget)
        if factor == 1:
            break
        factor = max(factor, 1.5)
        length, before = length * factor, latest / np.sqrt(factor)
        search.lengthen(factor, _MOST_MODELS)
    if not settled:
        # The maximum is still moving, so it may be out by its last move again.
        moved = surface.inclusion(hyper, None) - surface.inclusion(surface.hyper, None)
        errors = np.hypot(errors, moved)
    if wanted.shape is None and _is_full(surface, best):
        hyper, best = _full_at_zero(surface, wanted, hyper)
    log_a = search.normaliser.log_a(hyper)
    known = wanted.w is None and search.offset is not None
    log_evidence = best.log_evidence + (search.offset or 0.0) if known else np.nan
    found = Fitted(hyper, best.at_limit)
    fitted = unless_beaten(bench.targets.problem, wanted, found, log_evidence, _ERROR)
    return Estimate(fitted, log_a, errors, search.chains)


def _is_full(surface: Surface, best: Maximum) -> bool:
    """Whether the model of all terms has probability one, whatever the shape."""
    space = surface.sample.bench.targets.problem.space
    # It must have been drawn: it may be forbidden, or have dependent columns.
    return "w" in best.at_limit and surface.sample.models.sizes.max() == space.n_terms


def _full_at_zero(
    surface: Surface, wanted: Hyper, hyper: Hyper
) -> tuple[Hyper, Maximum]:
    """The same maximum with a shape of zero, which is how a tie is reported."""
    best = surface.maximise(wanted, hyper)[1]
    high = log_w_range(surface.normaliser.log_c(0.0))[1]
    margin = best.x[1] - log_w_range(surface.normaliser.log_c(shape_of(hyper)))[1]
    return replace(hyper, shape=0.0, w=float(np.exp(high + margin))), best


def _grid(surface: Surface, shape: float) -> Floats:
    """The grid, less zero if the prior jumps between there and this shape.

    Draws from above the jump lack the dependent models that count below it.
    """
    grid = surface.sample.bench.targets.problem.kernel.grid()
    return grid[1:] if shape > 0 and JUST_ABOVE_ZERO in grid else grid


def _bracket(surface: Surface, shape: float) -> tuple[float, float]:
    """The shapes on either side, about a grid step away."""
    grid = _grid(surface, shape)
    places = np.arange(len(grid))
    left, right = np.interp(
        np.interp(shape, grid, places) + np.array([-1, 1]), places, grid
    )
    return float(left), float(right)


def _fit(surface: Surface, wanted: Hyper) -> tuple[Hyper, Maximum, bool]:
    """The sample's maximum, and whether the shapes that were tried enclose it."""
    here = shape_of(surface.hyper)
    found = {here: surface.maximise(wanted, surface.hyper)}
    if wanted.shape is not None or _is_full(surface, found[here][1]):
        return *found[here], True

    def loss(shape: float) -> float:
        shape = float(shape)
        if shape not in found:
            start = surface.at_shape(wanted, surface.hyper, shape)
            found[shape] = surface.maximise(wanted, start)
        return -found[shape][1].log_evidence

    from scipy.optimize import minimize_scalar

    left, right = _bracket(surface, here)
    options = {"xatol": (right - left) / 300, "maxiter": 10}
    minimize_scalar(loss, bounds=(left, right), method="bounded", options=options)
    least = min(map(loss, [left, right, *found]))
    shape = next(s for s in [left, right, *found] if loss(s) <= least + _LEVEL)
    bounds = _grid(surface, here)[[0, -1]]
    return *found[shape], left < shape < right or shape in bounds


def _jackknife(surface: Surface, wanted: Hyper, hyper: Hyper) -> Floats:
    shapes = [shape := shape_of(hyper)]
    if wanted.shape is None:
        left, right = _bracket(surface, shape)
        low, high = (left + shape) / 2, (shape + right) / 2
        shapes = [low, shape if low < shape < high else (low + high) / 2, high]
    centre = surface.within_reach(wanted, hyper)
    starts = [surface.at_shape(wanted, centre, s) for s in shapes]
    replicates = []
    for group in range(GROUPS):
        fits = [surface.maximise(wanted, start, group) for start in starts]
        mix = _vertex(shapes, [best.log_evidence for _, best in fits])
        replicates.append(mix @ [surface.inclusion(fit, group) for fit, _ in fits])
    return np.sqrt((GROUPS - 1) * np.var(replicates, axis=0))


def _vertex(shapes: list[float], values: list[float]) -> Floats:
    """Weights that interpolate to where the parabola through the values is highest."""
    if len(shapes) == 1 or not np.isfinite(values).all():
        return np.eye(len(shapes))[np.argmax(values)]
    nodes = (np.array(shapes) - shapes[0]) / (shapes[-1] - shapes[0])
    weights = np.vander(np.linspace(0, 1, 2001), 3) @ np.linalg.inv(np.vander(nodes))
    return weights[np.argmax(weights @ (np.array(values) - values[0]))]
