import hashlib
import http.server
import shutil
import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata
from checks import third_party

from dppreg import datasets
from dppreg.datasets import _remote


@pytest.mark.parametrize(
    ("name", "shape", "column", "mean"),
    [
        ("bodyfat", (252, 15), "density", 1.055574),
        ("hald", (13, 5), "y", 95.42308),
        ("uscrime", (47, 16), "y", 905.0851),
        ("meatspec", (215, 101), "fat", 18.14233),
    ],
)
def test_bundled(name, shape, column, mean):
    data = getattr(datasets, f"load_{name}")()
    assert data.shape == shape and np.isfinite(data).all(axis=None)
    assert data[column].mean() == pytest.approx(mean, rel=1e-6)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A made-up data set on a loopback server, with an empty cache."""
    folder, made = (
        tmp_path / "served",
        pd.DataFrame({"prec": [1.0, 2.0], "mort": [3.5, 4.5]}),
    )
    folder.mkdir()
    if not hasattr(rdata, "write_rda"):
        pytest.skip("this version of rdata reads .rda files but cannot write one")
    rdata.write_rda(folder / "pollution.rda", {"pollution": made})
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, args=(0.01,)).start()
    local = replace(
        _remote.POLLUTION,
        url=f"http://127.0.0.1:{server.server_port}/pollution.rda",
        sha256=hashlib.sha256((folder / "pollution.rda").read_bytes()).hexdigest(),
        columns=list(made),
    )
    monkeypatch.setattr(_remote, "POLLUTION", local)
    monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("DPPREG_DATA", raising=False)
    yield folder / "pollution.rda", made
    server.shutdown()
    server.server_close()


def test_download_and_then_cache(served):
    path, made = served
    pd.testing.assert_frame_equal(datasets.fetch_pollution(), made)
    path.unlink()
    pd.testing.assert_frame_equal(datasets.fetch_pollution(), made)


def test_a_failed_download_says_what_to_put_where(served, tmp_path):
    served[0].unlink()
    with pytest.raises(OSError, match=r"put it at .*cache.pollution\.rda.*DPPREG_DATA"):
        datasets.fetch_pollution()


def test_the_hash_is_checked_wherever_the_file_is(served, tmp_path, monkeypatch):
    served[0].write_bytes(b"something else")
    with pytest.raises(OSError, match="hash is wrong"):
        datasets.fetch_pollution()
    assert not (tmp_path / "cache" / "pollution.rda").exists()
    monkeypatch.setenv("DPPREG_DATA", str(served[0].parent))
    with pytest.raises(ValueError, match="SHA-256"):
        datasets.fetch_pollution()


def test_the_named_folder_comes_first(served, tmp_path, monkeypatch):
    shutil.move(served[0], tmp_path)
    monkeypatch.setenv("DPPREG_DATA", str(tmp_path))
    pd.testing.assert_frame_equal(datasets.fetch_pollution(), served[1])


def test_the_real_data_in_both_forms(tmp_path, monkeypatch):
    csv = third_party("pollution.csv")
    third_party("pollution.rda")
    data = datasets.fetch_pollution()
    assert data.shape == (60, 16) and data.mort.mean() == pytest.approx(
        940.358, abs=1e-3
    )
    monkeypatch.setenv("DPPREG_DATA", str(tmp_path))
    shutil.copyfile(csv, tmp_path / "pollution.csv")
    pd.testing.assert_frame_equal(datasets.fetch_pollution(), data)
    data.iloc[1:].to_csv(tmp_path / "pollution.csv")
    with pytest.raises(ValueError, match="differ from the published"):
        datasets.fetch_pollution()


def test_the_genotypes():
    third_party("n3finemapping.csv.gz")
    data = datasets.fetch_genotypes()
    assert data.shape == (574, 1003)
    assert data.drop(columns=["y1", "y2"]).corrwith(data.y2).abs().max() > 0.3
