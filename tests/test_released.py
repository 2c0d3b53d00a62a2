"""Programs written against 0.1.0 keep working, and what they pickled opens."""

import json
import pickle
import zipfile

import pandas as pd
import pytest
import released
from checks import REFERENCE, assert_same, assert_surface_kept
from numpy.testing import assert_allclose

FOLDER = REFERENCE / "release_0.1.0"
RECORD = json.loads((FOLDER / "record.json").read_text())


@pytest.fixture(scope="module")
def things():
    return released.objects()


def test_every_name_takes_what_it_took(things):
    assert_surface_kept(released.surface(things), RECORD["surface"])


@pytest.mark.parametrize("name", [name for name in released.FITS if name != "sampled"])
def test_the_numbers_of_a_fit(name):
    # An estimated theta or alpha is placed to about 1e-6, and all else follows it.
    got = released.numbers(released.fit(name), released.FITS[name][1])
    assert_same(got, RECORD["fits"][name], rtol=1e-5)


def test_a_sampled_fit_within_its_error():
    res, before = released.fit("sampled"), RECORD["fits"]["sampled"]
    assert res.selected == before["selected"]
    assert_allclose(res.params, before["best"]["params"])
    assert_allclose(res.inclusion_probs, before["inclusion_probs"], atol=0.02)


@pytest.mark.parametrize("name", [n for n in released.USES if n != "sampled bma"])
def test_the_numbers_of_the_other_objects(name, things):
    assert_same(released.USES[name](things[name]), RECORD["objects"][name], rtol=1e-5)


@pytest.mark.skipif(
    int(pd.__version__.split(".")[0]) < int(RECORD["pandas"].split(".")[0]),
    reason="some hold pandas objects, which an older pandas cannot unpickle",
)
@pytest.mark.parametrize("name", released.USES)
def test_pickles_open(name):
    with zipfile.ZipFile(FOLDER / "pickles.zip") as archive:
        thing = pickle.loads(archive.read(name))
    again = pickle.loads(pickle.dumps(thing))
    for one in (thing, again):
        assert_same(released.USES[name](one), RECORD["objects"][name], rtol=1e-7)


@pytest.mark.parametrize("name", released.SAVED)
def test_a_saved_result_keeps_its_numbers_and_says_if_they_are_outdated(name):
    pytest.importorskip("numpy._core", reason="the arrays were pickled by NumPy 2")
    call, corrected = released.SAVED[name]
    with zipfile.ZipFile(FOLDER / "saved.zip") as archive:
        res = pickle.loads(archive.read(name))
        before = json.loads(archive.read("numbers.json"))[name]
    notes = before.pop("notes")
    for one in (pickle.loads(pickle.dumps(res)), res):
        assert_same(released.numbers(one, call[1]), before, rtol=1e-7)
        assert one.notes[: len(notes)] == notes
        assert ["would differ" in n for n in one.notes[len(notes) :]] == [
            True
        ] * corrected
    new = released.quiet_fit(*call)
    assert (abs(new.log_evidence - res.log_evidence) > 1e-6) == corrected
