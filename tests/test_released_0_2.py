"""Programs written against 0.2.0 keep working, and what they saved opens."""

import json

import pytest
import released_0_2 as released
from checks import REFERENCE, assert_same, assert_surface_kept
from released_checks import assert_within_error, loaded, unpickled

FOLDER = REFERENCE / "release_0.2.0"
RECORD = json.loads((FOLDER / "record.json").read_text())
#: Saved results that a new fit would not repeat.
CORRECTED = {"table", "factorial", "separated", "sampled binomial"}
#: In these the normal about the mode is poor. Its lower limit for Po2 is a fifth too small,
#: which `test_true_posterior.py` shows by quadrature. So the numbers named are not kept.
SKEWED = {"binomial", "binomial, given", "logistic"}
OF_COEFFICIENTS = {"best", "bma", "mpm", "hpm", "linear"}


def assert_kept(name, got, before):
    if name in SKEWED:
        got, before = (
            {key: own for key, own in one.items() if key not in OF_COEFFICIENTS}
            for one in (got, before)
        )
    elif name == "classifier":  # likewise, its probabilities and slopes
        got, before = got[2], before[2]
    assert_same(got, before, rtol=1e-5)


@pytest.fixture(scope="module")
def things():
    return released.objects()


def test_every_name_takes_what_it_took(things):
    assert_surface_kept(released.surface(things), RECORD["surface"])


@pytest.mark.parametrize("name", released.FITS)
def test_the_numbers_of_a_fit(name):
    call = released.FITS[name]
    got = released.numbers(released.quiet_fit(*call), call[1])
    assert_kept(name, got, RECORD["fits"][name])


@pytest.mark.parametrize("name", released.SAMPLED)
def test_a_sampled_fit_within_its_error(name):
    assert_within_error(released.SAMPLED[name], RECORD["fits"][name])


@pytest.mark.parametrize(
    "name", [n for n in released.USES if n not in ("sampled bma", "logistic bma")]
)
def test_the_numbers_of_the_other_objects(name, things):
    assert_kept(name, released.USES[name](things[name]), RECORD["objects"][name])


@pytest.mark.parametrize("name", released.USES)
def test_pickles_open(name):
    for one in unpickled(FOLDER, RECORD, name, name in ("ols", "glm", "count model")):
        assert_same(released.USES[name](one), RECORD["objects"][name], rtol=1e-6)


@pytest.mark.parametrize("name", released.SAVED)
def test_a_saved_file_keeps_its_numbers_and_says_if_they_are_outdated(name, tmp_path):
    notes, data = RECORD["notes"][name], released.SAVED[name][1]
    for one in loaded(FOLDER, name, tmp_path):
        assert_same(released.numbers(one, data), RECORD["fits"][name], rtol=1e-6)
        assert one.notes[: len(notes)] == notes
        added = ["would differ" in note for note in one.notes[len(notes) :]]
        assert added == [True] * (name in CORRECTED | SKEWED)
        assert one.inclusion_probs.index[0] in str(one.summary())
