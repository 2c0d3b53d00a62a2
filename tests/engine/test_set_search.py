"""Credible sets against their definition, clause by clause."""

from itertools import combinations, product
from types import SimpleNamespace

import numpy as np
import pytest
from listing import correlation, space_of
from numpy.testing import assert_allclose

from dppreg.engine.blocks import correlations
from dppreg.engine.coverage import Coverage
from dppreg.engine.posterior import Shortlist
from dppreg.engine.sets import credible_sets
from dppreg.priors.correlation import Correlation
from dppreg.priors.kernels import Plain


def posterior_of(probs, R, widths, shortlist=None):
    """Any distribution of models, with what the search reads of a posterior."""

    def prob_any(terms):
        return sum(p for model, p in probs.items() if set(terms) & set(model))

    inclusion = np.array([prob_any([term]) for term in range(len(widths))])
    shortlist = shortlist or Shortlist(list(probs), np.array([*probs.values()]), 1.0)
    return SimpleNamespace(
        problem=SimpleNamespace(space=space_of(widths), kernel=Plain(R)),
        inclusion=inclusion,
        shortlist=shortlist,
        coverage=Coverage.of(shortlist.models, shortlist.weights, inclusion),
        prob_any=prob_any,
        precision=None,
    )


def effects(*choices):
    """Independent effects, each a distribution over its terms and None."""
    probs = {}
    for picks in product(*(choice.items() for choice in choices)):
        model = tuple(sorted({term for term, _ in picks if term is not None}))
        probs[model] = probs.get(model, 0) + np.prod([p for _, p in picks])
    return probs


def equicorrelated(count, r):
    return Correlation(np.linalg.cholesky(r + (1 - r) * np.eye(count)).T)


def canonical(problem):
    root, space = problem.kernel.correlation.root, problem.space
    blocks = [root[:, space.columns([term])] for term in range(space.n_terms)]
    hats = [block @ np.linalg.pinv(block) for block in blocks]
    squares = [[np.linalg.eigvals(a @ b).real.max() for a in hats] for b in hats]
    return np.sqrt(np.clip(squares, 0, 1))


def assert_as_defined(posterior, sets, level, min_corr):
    corr, count = canonical(posterior.problem), len(posterior.inclusion)
    used = [term for found in sets for term in found.terms]
    assert len(used) == len(set(used))
    for terms, prob, weakest in sets:
        assert prob == pytest.approx(posterior.prob_any(terms)) and prob >= level
        assert weakest == pytest.approx(corr[np.ix_(terms, terms)].min())
        assert weakest >= min_corr
        for fewer in combinations(terms, len(terms) - 1):
            assert posterior.prob_any(fewer) < level
    alone = {found.terms for found in sets if len(found.terms) == 1}
    assert alone == {(term,) for term in np.flatnonzero(posterior.inclusion >= level)}
    left = [term for term in range(count) if term not in used]
    for size in range(1, len(left) + 1):
        for terms in combinations(left, size):
            if corr[np.ix_(terms, terms)].min() >= min_corr:
                assert posterior.prob_any(terms) < level


@pytest.mark.parametrize("thinned", [False, True])
def test_random_posteriors(thinned):
    several = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        widths = rng.choice([1, 1, 2, 3], 9).tolist()
        level, min_corr = rng.choice([0.5, 0.8, 0.95]), rng.choice([0, 0.3, 0.5, 0.7])
        choices = [
            dict(
                zip(
                    [*range(first, first + 4), None],
                    rng.dirichlet([1, 1, 0.5, 0.5, 0.1]),
                    strict=True,
                )
            )
            for first in rng.integers(6, size=rng.integers(1, 4)).tolist()
        ]
        probs, shortlist = effects(*choices), None
        if thinned:
            counts = rng.multinomial(2**15, [*probs.values()])
            drawn = [model for model, count in zip(probs, counts, strict=True) if count]
            shortlist = Shortlist(drawn, counts[counts > 0] / 2**15, 0.0)
        posterior = posterior_of(
            probs, correlation(rng, 30, widths, 2), widths, shortlist
        )
        sets = credible_sets(posterior, level, min_corr)
        assert_as_defined(posterior, sets, level, min_corr)
        several += sum(len(found.terms) > 1 for found in sets)
    assert several >= 20  # or the clauses above would be empty


def test_two_effects_in_one_block_get_a_set_each():
    """Terms 0 and 1 would reach the level together, but they are not substitutes."""
    first, second = (
        {0: 0.9, 2: 0.04, 4: 0.04, None: 0.02},
        {1: 0.9, 3: 0.04, 5: 0.04, None: 0.02},
    )
    posterior = posterior_of(effects(first, second), equicorrelated(6, 0.8), [1] * 6)
    sets = credible_sets(posterior, 0.95, 0.5)
    assert [found.terms for found in sets] == [(0, 2, 4), (1, 3, 5)]
    assert_allclose([found[1:] for found in sets], [(0.98, 0.8)] * 2)


def test_the_probability_is_not_a_sum():
    probs = effects({0: 0.6, None: 0.4}, {1: 0.6, None: 0.4})
    posterior = posterior_of(probs, equicorrelated(2, 0.9), [1, 1])
    assert credible_sets(posterior, 0.95, 0.5) == []
    assert credible_sets(posterior, 0.8, 0.5)[0].prob == pytest.approx(0.84)


def test_a_likely_term_that_bars_the_others_is_passed_over():
    R = np.array([[4, 3, 3, 3], [3, 4, 1, 1], [3, 1, 4, 3], [3, 1, 3, 4]]) / 4
    probs = effects({0: 0.35, 1: 0.25, 2: 0.2, 3: 0.2})
    posterior = posterior_of(probs, Correlation(np.linalg.cholesky(R).T), [1] * 4)
    assert [found.terms for found in credible_sets(posterior, 0.7, 0.5)] == [(0, 2, 3)]


def test_copies_have_correlation_one():
    root = np.tile(np.arange(1, 8.0)[:, None] / np.sqrt(140), 2) * [1, -1]
    posterior = posterior_of({(0,): 0.5, (1,): 0.5}, Correlation(root), [1, 1])
    assert credible_sets(posterior, 0.95, 1)[0].terms == (0, 1)


def test_canonical_correlations():
    widths = [1, 3, 2, 1, 3]
    problem = posterior_of(
        {}, correlation(np.random.default_rng(0), 20, widths), widths
    ).problem
    first, second = np.array([4, 0, 2]), np.arange(5)
    assert_allclose(correlations(problem, first, second, 0), canonical(problem)[first])


def test_precise_inclusion_probabilities_improve_on_the_draws():
    probs = effects({0: 0.5, 1: 0.3, 2: 0.1, None: 0.1}, {2: 0.03, 3: 0.3, None: 0.67})
    posterior, rng = (
        posterior_of(probs, equicorrelated(4, 0), [1] * 4),
        np.random.default_rng(1),
    )
    hits, raw, improved = [bool({0, 1, 2} & set(model)) for model in probs], [], []
    for weights in rng.multinomial(500, [*probs.values()], size=200) / 500:
        coverage = Coverage.of(list(probs), weights, posterior.inclusion)
        assert coverage.prob_any([3]) == pytest.approx(0.3)
        assert coverage.prob_any([0, 1]) == pytest.approx(0.8)
        raw.append(weights @ hits)
        improved.append(coverage.prob_any([0, 1, 2]))
    errors = np.array([raw, improved]) - posterior.prob_any([0, 1, 2])
    assert (errors[1] ** 2).mean() < (errors[0] ** 2).mean() / 3


def test_leaving_each_term_out_at_once_matches_one_at_a_time():
    probs = effects({0: 0.3, 1: 0.3, 2: 0.2, None: 0.2}, {2: 0.1, 3: 0.3, None: 0.6})
    inclusion = posterior_of(probs, equicorrelated(4, 0), [1] * 4).inclusion
    weights = np.random.default_rng(2).multinomial(200, [*probs.values()]) / 200
    coverage, terms = Coverage.of(list(probs), weights, inclusion), [3, 0, 2, 1]
    slowly = [coverage.prob_any([t for t in terms if t != out]) for out in terms]
    assert_allclose(coverage.without_each(terms), slowly)
