"""Open what `released_0_2.record` wrote, for any release."""

import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import statsmodels
from released import quiet_fit

import dppreg


def unpickled(folder, record, name, holds_statsmodels):
    """The object after a second round of pickling, and as it came."""
    if int(pd.__version__.split(".")[0]) < int(record["pandas"].split(".")[0]):
        pytest.skip("some hold pandas objects, which an older pandas cannot unpickle")
    if holds_statsmodels and statsmodels.__version__[:4] < record["statsmodels"][:4]:
        pytest.skip("it holds objects of a newer statsmodels")
    with zipfile.ZipFile(folder / "pickles.zip") as archive:
        thing = pickle.loads(archive.read(name))
    return pickle.loads(pickle.dumps(thing)), thing


def loaded(folder, name, scratch):
    """The result after a second round of saving, and as it came."""
    with zipfile.ZipFile(folder / "saved.zip") as archive:
        res = dppreg.load(archive.extract(f"{name}.dppreg", scratch))
    res.save(scratch / "again")
    return dppreg.load(scratch / "again"), res


def assert_within_error(call, before):
    """A new sampled fit against the numbers of a recorded one."""
    res = quiet_fit(*call)
    error = np.hypot(res.diagnostics.mcse, np.array(before["diagnostics"])[:, 0])
    assert res.selected == before["selected"]
    assert (abs(res.inclusion_probs - before["inclusion_probs"]) <= 4 * error).all()
