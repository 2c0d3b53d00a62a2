import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from checks import REFERENCE
from numpy.testing import assert_allclose

import dppreg
from dppreg import datasets, dppselect
from dppreg.results import archive

CRIME = datasets.load_uscrime().assign(
    region=lambda d: np.where(d.So == 1, "south", "other")
)
FORMULA = (
    "log(y) ~ poly(Ed, 2) + scale(Po1) * region + bs(Ineq, df=4) + M.F + halve(Prob)"
)


def fit(**options):
    def halve(x):
        return x / 2

    return dppselect(FORMULA, CRIME, weights="Pop", always="halve(Prob)", **options)


@pytest.fixture(scope="module")
def res():
    return fit(g="hyper-g")


@pytest.mark.parametrize("how", ["save", "pickle"])
def test_round_trip_in_a_new_process(res, how, tmp_path):
    path = tmp_path / "fit"
    res.save(path) if how == "save" else path.write_bytes(pickle.dumps(res))
    CRIME.to_json(tmp_path / "new.json", double_precision=15)
    opener = "dppreg.load('fit')" if how == "save" else "pickle.load(open('fit', 'rb'))"
    code = f"""if True:
        import dppreg, json, pickle, pandas as pd
        res = {opener}
        table = res.bma.get_prediction(pd.read_json("new.json")).summary_frame()
        print(json.dumps([str(res.summary(top=30)), table.to_numpy().tolist()]))"""
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    summary, table = json.loads(done.stdout)
    assert summary == str(res.summary(top=30))
    assert_allclose(
        table, res.bma.get_prediction(CRIME, 1.0).summary_frame(), rtol=1e-12
    )


@pytest.mark.parametrize("method", ["exact", "mcmc"])
@pytest.mark.parametrize("ending", ["dppreg", "pickle"])
def test_format_version_1_still_opens(method, ending):
    path = REFERENCE / f"saved_v1_{method}.{ending}"
    res = dppreg.load(path) if ending == "dppreg" else pickle.loads(path.read_bytes())
    expected = json.loads((REFERENCE / f"saved_v1_{method}.json").read_text())
    assert (res.method, res.selected, res.notes[:-1]) == (
        method,
        expected["selected"],
        expected["notes"],
    )
    assert "A new fit would differ" in res.notes[-1]
    assert res.hyperparams == pytest.approx(expected["hyperparams"])
    assert_allclose(res.inclusion_probs, expected["inclusion_probs"])
    assert_allclose(res.model_probs(20).post_prob, expected["post_prob"])
    assert_allclose(
        res.bma.get_prediction(CRIME.head(3), 1.0).summary_frame(),
        expected["prediction"],
    )


def test_the_state_is_plain(res):
    def check(value):
        if isinstance(value, dict):
            check(list(value.items()))
        elif isinstance(value, list | tuple):
            for item in value:
                check(item)
        else:
            plain = type(value) in (str, bytes, int, float, bool, type(None))
            assert plain or value.dtype != object

    res.bma.bse, res.joint_inclusion_probs, res.summary()  # noqa: B018
    check(res.__getstate__())


def test_the_index_survives(tmp_path):
    data = datasets.load_hald().set_axis(
        pd.date_range("2020", periods=13, tz="UTC", name="day")
    )
    res = dppselect("y ~ .", data)
    res.save(tmp_path / "fit")
    pd.testing.assert_series_equal(
        dppreg.load(tmp_path / "fit").resid, res.resid, check_freq=False
    )


def test_damaged_files(res, tmp_path):
    path = tmp_path / "fit"
    res.save(path)
    whole = path.read_bytes()
    spot = whole.index(np.log(CRIME.y.to_numpy())[:1].tobytes()[2:])
    flipped = whole[:spot] + b"\0" + whole[spot + 1 :]
    for content in (
        b"",
        whole[:10],
        whole[: len(whole) // 2],
        whole[:-5],
        flipped,
        b"y,x\n1,2\n",
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            dppreg.load(path)
    with pytest.raises(FileNotFoundError):
        dppreg.load(tmp_path / "absent")


def test_a_newer_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as archive:
        archive.writestr(
            "state.json", '{"format_version": 99, "dppreg_version": "9.0"}'
        )
    with pytest.raises(ValueError, match="newer dppreg.*Upgrade"):
        dppreg.load(tmp_path / "fit")


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    path = tmp_path / "fit"
    path.write_text("old")
    monkeypatch.setattr(archive.os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        res.save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["fit"]
