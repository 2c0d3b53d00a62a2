"""Passes that need single models: pairs of terms, and a thinned list of models."""

import numpy as np

from dppreg.engine.exact.plan import Plan, Span
from dppreg.engine.exact.tails import Tree
from dppreg.engine.exact.tally import SCALE, SUM, TERMS, head_sums, model_weights
from dppreg.engine.exact.weighing import Weighting
from dppreg.priors.space import Model
from dppreg.support.thinning import systematic
from dppreg.support.types import Floats, Ints

#: Below this a model cannot change a quantile's last digit.
_NEGLIGIBLE = 1e-22
#: Models, their weights, and the weight of those whose probability is exact.
Thinned = tuple[list[Model], Floats, float]


def pairs_span(tree: Tree, task: tuple[Weighting, float], span: Span) -> Floats:
    """The probability of each pair of terms, in the order of the head, then the tail."""
    from scipy import sparse

    weighting, log_total = task
    h, t = len(tree.plan.head), len(tree.plan.tail)
    pairs, by_mask = np.zeros((h + t, h + t)), np.zeros(2**t)
    for batch in tree.plan.heads(span):
        probs, by_tail = [], []
        for _, sums, weights in model_weights(tree, weighting, batch):
            scale = np.exp(sums[:, SCALE] - log_total)
            by_mask += np.einsum("h,hm->m", scale, weights)
            probs.append(scale * sums[:, SUM])
            by_tail.append(scale[:, None] * sums[:, TERMS : TERMS + t])
        rows, places = np.nonzero(np.arange(batch.shape[1] - 2) < batch[:, :1])
        held = sparse.csr_array(
            (np.ones(len(rows)), (rows, batch[rows, 2 + places])), (len(batch), h)
        )
        pairs[:h, :h] += (
            held.T @ held.multiply(np.concatenate(probs)[:, None])
        ).toarray()
        pairs[:h, h:] += held.T @ np.concatenate(by_tail)
    bits = np.arange(2**t)[:, None] >> np.arange(t) & 1
    pairs[h:, :h] = pairs[:h, h:].T
    pairs[h:, h:] = np.einsum("m,mi,mj->ij", by_mask, bits, bits)
    return pairs


def thin_span(tree: Tree, task: tuple[Weighting, float, float], span: Span) -> Thinned:
    """A short list that stands for the span's models.

    Models of probability `cutoff` or more are all kept. The rest are sampled
    systematically, first by head and then within it, and each stands for `cutoff`.
    """
    weighting, log_total, cutoff = task
    rng = rng_of(span)
    models, weights, exact = [], [np.empty(0)], 0.0
    for batch, _ in tree.batches(span):
        sums = head_sums(batch, weighting)
        probs = np.exp(sums[:, SCALE] - log_total) * sums[:, SUM]
        chosen = _kept(probs, cutoff, rng)
        done = 0
        for heads, own, shares in model_weights(tree, weighting, batch.heads[chosen]):
            mass = probs[chosen[done : done + len(heads)]]
            done += len(heads)
            raised = shares * (np.maximum(mass, cutoff) / own[:, SUM])[:, None]
            kept = _kept(raised.ravel(), cutoff, rng)
            rows, masks = np.divmod(kept, shares.shape[1])
            models += tree.plan.models(heads[rows], masks)
            values = raised[rows, masks]
            weights.append(np.maximum(values, cutoff))
            exact += values[(values >= cutoff) & (mass[rows] >= cutoff)].sum()
    return models, np.concatenate(weights), exact


def thin_models(
    plan: Plan, heads: Ints, probs: Floats, cutoff: float, rng: np.random.Generator
) -> Thinned:
    """The same in one stage, given the probabilities by head and mask."""
    rows, masks = np.divmod(_kept(probs.ravel(), cutoff, rng), probs.shape[1])
    values = probs[rows, masks]
    exact = float(values[values >= cutoff].sum())
    return plan.models(heads[rows], masks), np.maximum(values, cutoff), exact


def rng_of(span: Span) -> np.random.Generator:
    return np.random.default_rng(span.first[: 2 + span.first[0]].tolist())


def _kept(probs: Floats, cutoff: float, rng: np.random.Generator) -> Ints:
    """Keep each entry with probability min(1, prob / cutoff)."""
    if not cutoff:
        return np.flatnonzero(probs > _NEGLIGIBLE)
    return systematic(probs / cutoff, rng.random())
