"""Assertions and fixtures' helpers that several test files share."""

import json
import os
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from brute import Brute
from numpy.testing import assert_allclose

from dppreg import DPPWarning, dppselect

REFERENCE = Path(__file__).parent / "reference"
PRIORS = {"bernoulli": {}, "dpp": {}, "ldpp": {"theta": 0.7}, "gdpp": {"alpha": 1.6}}


def reference(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def third_party(name):
    path = Path(os.environ.get("DPPREG_DATA", "")) / name
    if not path.is_file():
        pytest.skip(f"{name} is not in the folder that DPPREG_DATA names")
    return path


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DPPWarning)
        return dppselect(*args, **options)


def plainly(*args, **options):
    """A fit by the general engine."""
    with mock.patch("dppreg.support.jit.obstacle", lambda: "No compiler."):
        return quietly(*args, **options)


def assert_same_posterior(res, twin, tolerance=1e-10):
    """Everything about the models, against a brute-force `Posterior`."""
    b, close = twin.brute, {"rtol": 0, "atol": tolerance}
    assert_allclose(res.log_evidence, twin.log_evidence, rtol=1e-13, atol=tolerance)
    assert_allclose(res.inclusion_probs, twin.inclusion, **close)
    assert_allclose(res.prior_inclusion_probs, twin.prior @ b.held, **close)
    assert_allclose(
        res.size_probs, np.bincount(b.size, twin.probs, len(b.terms) + 1), **close
    )
    assert_allclose(res.joint_inclusion_probs, b.held.T * twin.probs @ b.held, **close)
    top, names = res.model_probs(25), list(res.inclusion_probs.index)
    rows = [b.models.index(tuple(map(names.index, terms))) for terms in top.terms]
    assert len(set(rows)) == len(rows) >= min(25, np.count_nonzero(twin.probs > 1e-200))
    assert_allclose(top.post_prob, np.sort(twin.probs)[::-1][: len(top)], **close)
    assert_allclose(top.post_prob, twin.probs[rows], **close)
    assert_allclose(top.prior_prob, twin.prior[rows], **close)
    assert_allclose(top.rsquared, 1 - b.rss[rows] / b.T, **close)
    assert tuple(res.selected) == top.terms[0]


def assert_same_moments(estimates, twin, tolerance=1e-9):
    """Means and covariances, each relative to its standard deviations."""
    first = len(twin.mean) - len(estimates.params)
    mean, cov = twin.mean[first:], twin.cov[first:, first:]
    sd = np.sqrt(np.diag(cov)) + 1e-12
    assert_allclose((estimates.params - mean) / sd, 0, atol=tolerance)
    assert_allclose(
        (estimates.cov_params() - cov) / np.outer(sd, sd), 0, atol=tolerance
    )
    assert_allclose(estimates.bse, np.sqrt(np.diag(cov)), rtol=tolerance, atol=1e-12)


def twin_of(res, parents="heredity", always=(), adjust=(), odds=None, **limits):
    """A `Brute` on a result's own columns. Terms are given by name."""
    design = res._design
    terms = [term for term in design.terms if term.name not in adjust]
    place = {term.name: j for j, term in enumerate(terms)}
    if parents == "heredity":
        parents = {t.name: [design.terms[q].name for q in t.parents] for t in terms}
    flat = [j for term in design.terms if term.name in adjust for j in term.columns]
    return Brute(
        design.X, design.y, [list(term.columns) for term in terms],
        weights=design.weights, intercept=design.intercept,
        parents={place[t]: [place[q] for q in qs if q in place] for t, qs in parents.items()},
        always=[place[name] for name in always], adjust=design.X[:, flat] if flat else None,
        odds={place[name]: value for name, value in (odds or {}).items()}, **limits,
    )  # fmt: skip


def assert_same(got, wanted, rtol, where=""):
    if isinstance(wanted, dict):
        assert list(got) == list(wanted), where
        for key in wanted:
            assert_same(got[key], wanted[key], rtol, f"{where}/{key}")
    elif isinstance(wanted, list):
        assert len(got) == len(wanted), where
        for one, other in zip(got, wanted, strict=True):
            assert_same(one, other, rtol, where)
    elif isinstance(wanted, str):
        assert got == wanted, where
    else:
        assert_allclose(got, wanted, rtol=rtol, atol=1e-11, err_msg=where)


def assert_surface_kept(now, recorded):
    for name, before in recorded.items():
        assert name in now
        if before is None:
            continue
        positional = [p for p in before if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in before), name
        assert all(p[2] is not None for p in now[name] if p not in before), name
