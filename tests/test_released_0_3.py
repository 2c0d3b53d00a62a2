"""Programs written against 0.3.0 keep working, and what they saved opens."""

import json

import pytest
import released_0_3 as released
from checks import REFERENCE, assert_same, assert_surface_kept
from matplotlib import pyplot
from released_checks import assert_within_error, loaded, unpickled

FOLDER = REFERENCE / "release_0.3.0"
RECORD = json.loads((FOLDER / "record.json").read_text())


def assert_kept(name, got, before, rtol):
    if name in released.DRAWN:  # the slope's median and near limit, to the draws' error
        (got, near), (before, wanted) = (_without_draws(one) for one in (got, before))
        assert near == pytest.approx(wanted, rel=0.2)
    assert_same(got, before, rtol)


def _without_draws(numbers):
    drawn, average = {"best", "bma", "mpm", "hpm", "linear"}, numbers["bma"]
    rest = {key: own for key, own in numbers.items() if key not in drawn}
    return rest, [average["params"][1], average["conf_int"][1][1]]


@pytest.fixture(scope="module")
def things():
    return released.objects()


def test_every_name_takes_what_it_took(things):
    assert_surface_kept(released.surface(things), RECORD["surface"])


@pytest.mark.parametrize(
    "name", [n for n in released.USES if n not in released.SAMPLED]
)
def test_the_numbers(name, things):
    assert_kept(name, released.USES[name](things[name]), RECORD["objects"][name], 1e-5)


@pytest.mark.parametrize("name", released.SAMPLED)
def test_a_sampled_fit_within_its_error(name):
    assert_within_error(released.SAMPLED[name], RECORD["fits"][name])


@pytest.mark.parametrize("name", released.USES)
def test_pickles_open(name):
    again, _ = unpickled(FOLDER, RECORD, name, name == "gamma model")
    before = RECORD["objects"][name]
    if (
        name in released.SAVED
    ):  # it has the state of its saved file, which is tried in full
        assert_same(list(again.inclusion_probs), before["inclusion_probs"], 1e-6)
    else:
        assert_same(released.USES[name](again), before, 1e-6)


@pytest.mark.parametrize("name", released.SAVED)
def test_a_saved_file_keeps_its_numbers_and_notes(name, tmp_path):
    again, _ = loaded(FOLDER, name, tmp_path)
    assert_kept(name, released.USES[name](again), RECORD["fits"][name], 1e-6)
    assert again.notes == RECORD["notes"][name]


def test_a_saved_file_gives_its_forest_plot(tmp_path):
    _, res = loaded(FOLDER, "exposure", tmp_path)
    pyplot.close(figure := res.plot_coefficients(ratios=True))
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert figure.axes[0].get_xscale() == "log"
    assert labels == RECORD["fits"]["exposure"]["labels"][1:]
