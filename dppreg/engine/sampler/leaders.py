"""The best models: those that were drawn, improved by a greedy search."""

from dataclasses import replace

import numpy as np

from dppreg.engine.models import Models
from dppreg.engine.posterior import TIE, rank
from dppreg.engine.sampler.sample import GROUPS, Sample
from dppreg.priors.space import Model
from dppreg.support.linalg import DEPENDENT, log_sum
from dppreg.support.types import Floats

MOST_LEADERS = 1000
#: Nominal seconds for one look at a model's neighbours, and for all such looks.
_LOOK_SECONDS = 0.1
_POLISH_SECONDS = 2.0


def leaders(sample: Sample, inclusion: Floats) -> tuple[list[Model], Floats]:
    """The best models in order, and their probability, or NaN if it is out of reach."""
    known = _best(sample.models, sample.logs)
    bench, current = sample.bench, None
    since = bench.spent
    while bench.spent - since < _POLISH_SECONDS:
        top = max(known.values())
        best = min(model for model, value in known.items() if value > top - TIE)
        if best == current:
            break
        current = best
        near = replace(
            sample, models=_neighbours(sample, best, inclusion), _log_dets={}
        )
        least, _ = bench.targets.factor_data(near.models)
        known = (
            _best(near.models, np.where(least > DEPENDENT, near.logs, -np.inf)) | known
        )
    models, logs = rank(list(known), np.array(list(known.values())))
    log_total = np.maximum(_log_total(sample), log_sum(logs))
    return models[:MOST_LEADERS], np.exp(logs[:MOST_LEADERS] - log_total)


def _best(models: Models, logs: Floats) -> dict[Model, float]:
    order = np.argsort(-logs, kind="stable")[:MOST_LEADERS]
    order = order[logs[order] > -1e300]
    return dict(zip(models.take(order).tuples(), logs[order].tolist(), strict=True))


def _neighbours(sample: Sample, model: Model, inclusion: Floats) -> Models:
    """The allowed models that are one add, drop or swap away, and the model itself.

    If they are too many, only the likeliest terms are brought in.
    """
    targets = sample.bench.targets
    space, held = targets.problem.space, set(model)
    k = len(space.columns(model)) + 1
    seconds = (len(model) + 1) * (2e-9 * targets.X.shape[1] * k * (1 + k / 12) + 2e-6)
    outside = [
        t for t in np.argsort(-inclusion, kind="stable").tolist() if t not in held
    ]
    entering = sorted(
        set(outside[: int(_LOOK_SECONDS / seconds) + 1]) & set(space.optional)
    )
    bases = [model, *(tuple(t for t in model if t != out) for out in model)]
    found = []
    for base in filter(space.allows, bases):
        found.append(base)
        room = space.max_columns - sum(space.widths[t] for t in base)
        if len(base) < len(space.always) + space.spare_terms:
            present = set(base)
            for term in entering:
                if space.widths[term] <= room and present.issuperset(
                    space.parents[term]
                ):
                    found.append((*base, term))
    return Models.of(found)


def _log_total(sample: Sample) -> float:
    """The density's normaliser, by capture and recapture.

    The models that half of the draws have seen hold a known mass, and the other half
    tells what share of the whole that is.
    """
    halves = sample.counts.reshape(2, GROUPS // 2, -1).sum(axis=1)
    seen = halves > 0
    if not (seen[0] & seen[1]).any():
        return np.nan
    share = ((halves * seen[::-1]).sum(axis=1) / halves.sum(axis=1)).sum()
    return log_sum(np.concatenate([sample.logs[half] for half in seen])) - np.log(share)
