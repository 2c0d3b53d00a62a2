"""Fits to z-scores and correlations, against the rows and against planted effects."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import dppreg
from dppreg import DPPRegression, DPPWarning
from dppreg.families.linkage import Axes, flipped, forward

summary = DPPRegression.from_summary
QUICK = {"prior": "bernoulli", "steps": 8000, "random_state": 0, "n_jobs": 1}


def people(rng, n, p=40):
    """Two haplotypes each, which change between neighbouring markers now and then."""
    rates = np.resize([0.5, 0.01, 0.03, 0.002, 0.1], p)
    X = ((rng.random((2, n, p)) < rates).cumsum(axis=2) % 2).sum(axis=0)
    return pd.DataFrame(X, columns=[f"rs{j}" for j in range(p)], dtype=float)


def scores(X, y):
    """The t statistic of each column's own regression."""
    r = X.corrwith(pd.Series(y))
    return r * np.sqrt((X.count() - 2) / (1 - r * r))


def locus(seed, n=4000, p=40, sizes=(20, -9)):
    rng = np.random.default_rng(seed)
    X = people(rng, n, p)
    y = X[["rs2", f"rs{p - 4}"]] @ np.array(sizes) / np.sqrt(n / 2) + rng.normal(size=n)
    return X, y, scores(X, y), rng


X, Y, Z, _ = locus(0)
LD, N, REAL = X.corr(), len(X), ["rs2", "rs36"]


def finds(res, real=REAL):
    sets = res.credible_sets().terms
    return len(sets) == len(real) and all(any(r in s for s in sets) for r in real)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"prior": "dpp", "g": "zellner-siow"},
        {"prior": "gdpp", "inference": "empirical", "w": 0.5},
        {"adjust": "rs6", "always": "rs0", "prior_odds": {"rs2": 3}, "max_size": 4},
    ],
)
@pytest.mark.parametrize("n", [300, 9])
def test_in_sample_it_is_the_fit_on_the_rows(n, options):
    rng = np.random.default_rng(n)
    X = people(rng, n, 10) + 0.05 * rng.normal(size=(n, 10))
    y = X.rs2 + X.rs6 + rng.normal(size=n)
    X, y = (X - X.mean()) / X.std(), (y - y.mean()) / y.std()
    res = summary(scores(X, y), X.corr(), n, panel="in-sample").fit(**options)
    wanted = DPPRegression(y, X).fit(**{"inference": "bayes", "g": 50} | options)
    assert res.nobs == n
    assert_allclose(res.inclusion_probs, wanted.inclusion_probs, atol=1e-6)
    assert_allclose(res.params, wanted.params, atol=1e-6)
    assert_allclose(res.bse, wanted.bse, atol=1e-6)
    assert_allclose(res.log_evidence, wanted.log_evidence, atol=1e-6)


@pytest.mark.filterwarnings("ignore:No model can hold")
def test_copies_of_a_marker_are_as_on_the_rows():
    own = X.iloc[:, :8].assign(copy=X.rs2, mirror=2 - X.rs2)
    res = summary(scores(own, Y), own.corr(), N, panel="in-sample").fit()
    wanted = DPPRegression(Y, own).fit(inference="bayes", g=50)
    assert_allclose(res.inclusion_probs, wanted.inclusion_probs, atol=1e-6)


@pytest.mark.parametrize("form", [".4f", ".6f", ".6g", ".8f"])
def test_rounding_gives_dependent_markers_no_direction_of_their_own(form):
    """Each allele of a site is counted, as for HLA, so the three sum to a constant."""
    alleles = np.random.default_rng(0).multinomial(2, [0.5, 0.3, 0.2], N)
    own = X[["rs2", "rs20", "rs36"]].join(pd.DataFrame(alleles).add_prefix("allele"))
    ld = own.corr().apply(lambda column: [float(f"{r:{form}}") for r in column])
    res = summary(scores(own, Y).round(4), ld, N, panel="in-sample").fit()
    wanted = DPPRegression(Y, own).fit(inference="bayes", g=50)
    assert_allclose(res.inclusion_probs, wanted.inclusion_probs, atol=1e-3)
    assert any("linear combinations" in note for note in res.notes)


def test_opposite_effects_in_high_ld_are_found_and_not_called_flips():
    rng = np.random.default_rng(1)
    y = 1.5 * X.rs10 - 1.4 * X.rs11 + rng.normal(size=N)
    res = summary(scores(X, y), LD, N, panel="in-sample").fit(**QUICK)
    assert finds(res, ["rs10", "rs11"])


@pytest.mark.parametrize("panel", ["in-sample", 4000])
@pytest.mark.parametrize("flaw", [6, 3, 2, "single", "missing calls"])
def test_inexact_matrices_work(flaw, panel):
    own = X.assign(copy=X.rs2, total=X.rs2 + X.rs7, near=X.rs7 + (X.index < 2))
    if flaw == "missing calls":
        own = own.mask(np.random.default_rng(0).random(own.shape) < 0.02)
    z, ld = scores(own, Y).round(2), own.corr()
    ld = ld.astype("float32") if flaw == "single" else ld
    ld = ld.round(flaw) if isinstance(flaw, int) else ld
    assert np.linalg.eigvalsh(ld.astype(float))[0] < 1e-7
    assert finds(summary(z, ld, N, panel=panel).fit(**QUICK))


@pytest.mark.parametrize(
    ("ld", "noted"),
    [
        (LD.round(2), True),
        (LD.round(3).astype("float32"), True),
        (LD.round(6), False),
        (0 * LD + np.eye(len(LD)), False),
    ],
)
def test_correlations_with_few_decimals_have_a_note(ld, noted):
    some = ["rs0", "rs1"]
    res = summary(Z[some], ld.loc[some, some], N, panel="in-sample").fit()
    assert ("at most 3 decimals" in str(res.notes)) == noted


@pytest.mark.filterwarnings("ignore::dppreg.DPPWarning")
def test_a_panel_gives_few_false_sets_where_taking_it_as_exact_gives_many():
    false, held, warned = {300: 0, "in-sample": 0}, 0, 0
    for seed in range(8):
        _, _, z, rng = locus(seed, 20_000, sizes=(40, -15))
        # The ridge hides the contradiction that would be an error.
        ld = people(rng, 300).corr() * (1 - 1e-3) + 1e-3 * np.eye(40)
        for panel in false:
            res = summary(z, ld, 20_000, panel=panel).fit(**QUICK, max_size=10)
            sets = res.credible_sets().terms
            false[panel] += sum(set(REAL).isdisjoint(some) for some in sets)
            held += len(set(REAL) & set().union(*sets)) * (panel == 300)
            warned += any("expect false credible sets" in note for note in res.notes)
    # The weaker effect is near the limit of what this panel can show, so half will do.
    assert false[300] <= 1 and held >= 12
    assert false["in-sample"] > 16 and warned > 4


def test_a_vast_panel_comes_to_the_fit_with_known_variance():
    res = summary(Z[:12], LD, N, panel=10**9).fit(max_size=4)
    inflation = res._record.family.inflation
    wanted = summary(Z[:12], LD, N, panel="in-sample").fit(sigma2=inflation, max_size=4)
    assert_allclose(res.inclusion_probs, wanted.inclusion_probs, atol=0.01)
    assert_allclose(res.params, wanted.params, atol=0.003)


def test_whitening_and_forward_selection_against_their_definitions():
    R, z = LD.to_numpy(), Z.to_numpy()
    rows, y = Axes.of(R, None).whitened(z, 0.1)
    inverse = np.linalg.inv(R + 0.1 * np.eye(40))
    assert_allclose(rows.T @ rows, R @ inverse @ R, atol=1e-10)
    assert_allclose(h := y @ rows, R @ inverse @ z, atol=1e-10)
    gram = rows.T @ rows * (0.98 + 0.02 * np.eye(40))
    chosen, total, gains = forward(rows, y, shrinkage=0.02)

    def explained(some):
        return h[some] @ np.linalg.solve(gram[np.ix_(some, some)], h[some])

    assert len(chosen) == 2
    assert_allclose(
        [total, total + gains[20]], [*map(explained, [chosen, [*chosen, 20]])]
    )


@pytest.mark.parametrize("panel", ["in-sample", 500])
def test_flipped_alleles_are_named(panel):
    ld = LD if panel == "in-sample" else people(np.random.default_rng(1), 500).corr()
    z = Z.where(~Z.index.isin(["rs1", "rs37"]), -Z)
    with pytest.raises((DPPWarning, ValueError), match="flipped: rs1 and rs37\\."):
        summary(z, ld, N, panel=panel).fit(**QUICK)
    # Turning both the score and the correlations changes nothing.
    signs = np.sign(z * Z)
    turned = summary(z, ld * np.outer(signs, signs), N, panel=panel).fit(**QUICK)
    plain = summary(Z, ld, N, panel=panel).fit(**QUICK)
    assert_allclose(turned.inclusion_probs, plain.inclusion_probs, atol=0.03)


def test_flips_are_the_same_from_the_matrix_as_from_its_axes():
    R, rng = LD.to_numpy(), np.random.default_rng(0)
    for z in Z.to_numpy() * rng.choice([-1, 1], (10, 40), p=[0.3, 0.7]):
        assert (found := flipped(z, R, 0.01, False))
        assert found == flipped(z, Axes.of(R, None), 0.01, False)


def test_effects_in_place_of_scores_give_a_warning():
    with pytest.warns(DPPWarning, match="divide by their standard errors"):
        summary(Z / np.sqrt(N), LD, N, panel=500).fit(**QUICK)


def test_markers_in_the_wrong_order_give_a_warning():
    z = np.random.default_rng(0).permutation(Z)
    with pytest.warns(DPPWarning):
        summary(z, LD.to_numpy(), N, panel=N).fit(**QUICK)


def written(ld, **options):
    return io.StringIO(ld.to_csv(**{"header": False, "index": False} | options))


def test_labels_are_matched_and_files_are_read_as_they_come():
    z, ld = Z[:6], LD.iloc[:6, :6]
    wanted = summary(z, ld, N, panel=500).fit().inclusion_probs
    spaced = written(ld, sep=" ", lineterminator=" \n")
    for own, matrix in [
        (z[::-1], ld),
        (z.rename(" {} ".format), ld.rename(columns=" {}".format)),
        (z.to_dict(), LD.iloc[::-1]),
        (z.to_frame().astype("Float64"), ld.astype("Float64")),
        (z, np.loadtxt(written(ld, sep="\t"))),
        (z, pd.read_csv(spaced, sep=" ", header=None)),
        (z, pl.read_csv(written(ld), has_header=False)),
        (z.tolist(), pd.read_csv(written(ld, header=True))),
        (
            z.reset_index(drop=True),
            pd.read_csv(written(ld, header=True, index=True), index_col=0),
        ),
    ]:
        res = summary(own, matrix, float(N), panel=np.int32(500)).fit()
        assert_allclose(res.inclusion_probs[wanted.index], wanted, atol=1e-8)
    assert "Left out rs10" in summary(z, LD, N, panel=500).fit().notes[0]


def without(name):
    ld = LD.copy()
    ld[name] = ld.loc[name] = np.nan
    return ld


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ld": X.cov()}, "covariance"),
        ({"ld": LD**2}, "r²"),
        ({"ld": LD**2, "panel": 500}, "r²"),
        ({"ld": without("rs5")}, "79 missing entries, most of them for rs5\\."),
        ({"ld": np.tril(LD)}, "symmetric"),
        (
            {
                "ld": LD.where(abs(LD) > 0.93, 0).where(abs(LD) < 0.93, -LD)
                + 2 * np.eye(40)
            },
            "eigenvalue",
        ),
        ({"ld": 2 * LD - np.eye(40)}, "must hold correlations"),
        ({"ld": pd.read_csv(written(LD))}, "header=None"),
        ({"ld": pd.read_csv(written(LD, sep="\t"), index_col=0)}, "check sep="),
        # Or the decimals would pass for z.
        (
            {
                "z": pd.read_csv(
                    written(Z, index=True, sep=";", decimal=","),
                    header=None,
                    index_col=0,
                ),
                "ld": LD.to_numpy(),
                "panel": 500,
            },
            "check sep= and decimal=",
        ),
        ({"ld": LD.reset_index()}, "index_col=0"),
        ({"ld": LD.iloc[1:, 1:]}, "ld lacks 1 marker that z has: rs0"),
        ({"ld": LD.to_numpy()[1:, 1:]}, "z has 40 markers and ld has 39"),
        ({"ld": LD.to_numpy()[0]}, "square"),
        ({"ld": "plink.ld"}, "name of a file"),
        ({"z": Z.rename({"rs1": "rs0"})}, "more than one marker named 'rs0'"),
        (
            {"z": Z.reset_index(drop=True).sort_values(), "ld": LD.to_numpy()},
            "reordered",
        ),
        ({"z": Z.where(Z.index != "rs3")}, "missing or infinite for rs3"),
        ({"z": 1 / (1 + Z * Z)}, "p-values"),
        ({"z": np.c_[Z, Z]}, "one number for each marker"),
        ({"z": [5, -5], "ld": [[1, 0.9], [0.9, 1]], "nobs": 100}, "would explain"),
        ({"z": [5, 3], "ld": np.ones((2, 2))}, 'contradict panel="in-sample"'),
        ({"ld": X[:30].corr()}, 'contradict panel="in-sample"'),
        ({"nobs": 2}, "nobs must be"),
        ({"nobs": np.nan}, "nobs must be"),
        ({"panel": None}, "number of people"),
        ({"panel": "insample"}, "Did you mean 'in-sample'"),
        ({"panel": True}, "panel must be a number"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        summary(**{"z": Z, "ld": LD, "nobs": N, "panel": "in-sample"} | change)


def test_positive_correlations_from_a_rule_are_not_taken_for_squares():
    ld = 0.7 ** np.abs(np.subtract.outer(*2 * [np.arange(60)]))
    assert summary(8 * ld[5], ld, N, panel="in-sample").fit(**QUICK).selected == ["x6"]


@pytest.mark.parametrize("panel", ["in-sample", 500])
@pytest.mark.parametrize("digits", [6, 5, 4, 3, 2])
def test_rounded_squares_are_refused(digits, panel):
    X, _, z, rng = locus(digits, 2000, 120)
    ld = (X.corr() ** 2).round(digits)
    for own in z, z.iloc[rng.permutation(len(z))]:
        with pytest.raises(ValueError, match="seems to hold r²"):
            summary(own, ld, 2000, panel=panel)


@pytest.mark.parametrize("digits", [15, 5, 3, 2])
@pytest.mark.parametrize("kind", ["decay", "distances", "blocks", "one block"])
def test_correlations_that_are_all_positive_are_accepted(kind, digits):
    rng = np.random.default_rng(digits)
    places = np.arange(40) if kind == "decay" else rng.exponential(size=40).cumsum()
    ld = 0.7 ** np.abs(np.subtract.outer(places, places))
    if "block" in kind:
        ld = np.corrcoef(rng.normal(size=(40, 300)) + rng.normal(size=300))
        ld *= np.kron(np.eye(4), np.ones((10, 10))) if kind == "blocks" else 1
    ld = pd.DataFrame(ld.round(digits), Z.index, Z.index)
    z = 8 * ld.rs5.iloc[rng.permutation(40)]
    assert summary(z, ld, 500, panel=500).fit(**QUICK).selected == ["rs5"]


@pytest.mark.parametrize("unlinked", [0, 25])
def test_a_flip_is_named_where_the_correlations_do_not_rule_it_out(unlinked):
    rng = np.random.default_rng(0)
    own = X + 0.1 * rng.normal(size=X.shape)
    own = pd.DataFrame(rng.normal(size=(N, unlinked))).add_prefix("u").join(own)
    z = scores(own, Y).where(own.columns != "rs37", lambda z: -z)
    with pytest.warns(DPPWarning) as caught:
        summary(z, own.corr(), 10**6, panel="in-sample").fit(**QUICK)
    assert any("flipped: rs37." in str(warning.message) for warning in caught)


@pytest.mark.parametrize("panel", ["in-sample", 500])
def test_reports_draws_and_saving(panel, tmp_path):
    z, ld = Z.copy(), LD.copy()
    model = summary(z, ld, N, panel=panel)
    res = pickle.loads(pickle.dumps(model)).fit(steps=4000, random_state=0)
    assert z.equals(Z) and ld.equals(LD)
    text = " ".join(res.summary().as_text().split())
    assert "each marker and the response have variance 1" in text
    assert ("a panel of 500" if panel == 500 else "in-sample") in text
    total = res.draws(2000, 0).iloc[:, 1:6].sum(axis=1).mean()
    assert_allclose(total, X.rs2.corr(Y), rtol=0.1)
    res.save(tmp_path / "fit")
    for again in (dppreg.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert again.summary().as_text() == res.summary().as_text()
    pyplot.close(res.plot_sets())
    with pytest.raises(ValueError, match="needs the rows"):
        res.predict()


def test_options_that_would_undo_the_allowance_for_a_panel():
    with pytest.raises(ValueError, match="cannot be integrated out"):
        summary(Z, LD, N, panel=500).fit(sigma2="jeffreys")
    with pytest.warns(DPPWarning, match="largest models"):
        summary(Z, LD, N, panel=500).fit(max_size=1)
