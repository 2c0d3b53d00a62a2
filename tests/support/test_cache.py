"""The cache of compiled code: upgrades, damage, and folders that cannot be used."""

import ast
import errno
import os
import shutil
import subprocess
import sys
import tempfile
from collections import namedtuple
from pathlib import Path

import numba
import numpy as np
import pytest

import dppreg
from dppreg.support import cache, jit

PACKAGE = Path(dppreg.__file__).parent


def double(x):
    return 2 * x


def start():
    """Use a kernel as a new process would; say whether it came from the cache."""
    kernel = jit.compiled(double)
    assert kernel(21) == 42
    return bool(kernel.dispatcher.stats.cache_hits)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    assert jit.obstacle() is None  # its trial kernel stays out of this folder
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "numba"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path / "numba" / "dppreg"


def install(tmp_path, factor, target):
    """Install dppreg's `support` with a kernel, its helper and that one's constant."""
    source = Path(tempfile.mkdtemp(dir=tmp_path))
    package = source / "dppreg"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(PACKAGE / "support", package / "support", ignore=ignore)
    files = {
        "__init__.py": "",
        "constant.py": f"FACTOR = {factor}",
        "helper.py": "from dppreg.constant import FACTOR\n"
        "from dppreg.support.jit import inlined\n"
        "@inlined\ndef times(x): return FACTOR * x",
        "kernel.py": "from dppreg import helper\n"
        "from dppreg.support.jit import compiled\n"
        "@compiled\ndef run(x): return helper.times(x)",
    }
    for name, text in files.items():
        (package / name).write_text(text)
    # A wheel is a zip file, and making it here needs no build tools.
    info = source / f"dppreg-{factor}.dist-info"
    info.mkdir()
    (info / "METADATA").write_text(
        f"Metadata-Version: 2.1\nName: dppreg\nVersion: {factor}"
    )
    (info / "WHEEL").write_text("Wheel-Version: 1.0\nRoot-Is-Purelib: true")
    (info / "RECORD").touch()
    wheel = tmp_path / f"dppreg-{factor}-py3-none-any.whl"
    os.replace(shutil.make_archive(str(source), "zip", source), wheel)
    pip = [sys.executable, "-m", "pip", "install", "-qU", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--target", target, wheel], check=True, capture_output=True)


def run(target, numba_folder):
    code = "from dppreg.kernel import run\n"
    code += "print(run(1), len(run.dispatcher.stats.cache_hits))"
    env = os.environ | {"NUMBA_CACHE_DIR": str(numba_folder)}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=target, env=env)
    return tuple(map(int, output.split()))


def test_an_upgrade_runs_the_new_code(tmp_path):
    pytest.importorskip("pip")
    site, other, shared = tmp_path / "site", tmp_path / "other", tmp_path / "numba"
    install(tmp_path, 2, site)
    shutil.copytree(site, other)
    assert run(site, shared) == (2, 0)
    install(tmp_path, 3, site)
    assert run(site, shared) == (3, 0)
    # Both versions now share the folder without evicting each other.
    assert run(other, shared) == (2, 1)
    assert run(site, shared) == (3, 1)


def test_the_sources_of_every_kernel():
    """The search for imports agrees with Python's parser, and stays below the formula."""
    files = [p for p in PACKAGE.rglob("*.py") if "\n@compiled" in p.read_text("utf-8")]
    reached = {file for p in files for file in cache.sources(str(p))}
    assert len(reached) > len(files) > 5
    rooms = {Path(file).relative_to(PACKAGE).parts[0] for file in reached}
    assert not rooms & {"formula", "data", "results", "report"}
    for file in reached:
        found = {Path(f).with_suffix("") for f in cache.sources(file)}
        for node in ast.walk(ast.parse(Path(file).read_bytes())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("dppreg"):
                module = PACKAGE.parent.joinpath(*node.module.split("."))
                for name in (module / alias.name for alias in node.names):
                    assert found & {
                        module,
                        module / "__init__",
                        name,
                        name / "__init__",
                    }


def test_a_source_that_is_replaced_while_python_runs_is_not_cached(folder, monkeypatch):
    monkeypatch.setattr(cache, "_STARTED", os.stat(__file__).st_ctime - 1)
    assert not start() and not folder.exists()


def test_named_tuples_that_differ_only_in_their_fields(folder):
    def first(pair):
        return pair.a

    for fields, expected in (("a b", 1), ("b a", 2)):
        assert jit.compiled(first)(namedtuple("Pair", fields)(1, 2)) == expected
    assert len(list(folder.iterdir())) == 2


def test_kernels_that_differ_only_in_what_they_enclose(folder):
    def adding(n):
        return jit.compiled(lambda x: x + n)

    assert [adding(n)(1) for n in (1, 2, 1)] == [2, 3, 2]


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[np.random.default_rng(0).integers(len(content))] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "one bit": flip_a_bit,
    "a lost class": lambda path: cache._write(path, b"cdppreg._jit\nGone\n."),
    "a folder": lambda path: (path.unlink(), path.mkdir()),
    "no folder": lambda path: (shutil.rmtree(path.parent), path.parent.touch()),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_compiled_again_once(folder, damage):
    assert not start()
    DAMAGE[damage](*folder.iterdir())
    assert [start(), start()] == [False, True]


def test_a_full_disk(folder, monkeypatch):
    def write_some(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_some)
    assert [start(), start()] == [False, False]
    assert not list(folder.parents[1].rglob("*.kernel"))


def test_each_folder_in_turn(folder, tmp_path, monkeypatch):
    """Files stand where the folders would go, which stops even root."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "site")
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    released = tmp_path / "site" / "engine" / "__pycache__" / "kernel-1.py311.nbi"
    released.parent.mkdir(parents=True)
    released.touch()
    for pattern in ("site/__pycache__", "home/dppreg", "dppreg-cache-*"):
        assert [start(), start()] == [False, True]
        (entry,) = tmp_path.glob(f"{pattern}/*.kernel")
        shutil.rmtree(entry.parent)
        entry.parent.touch()
    assert [start(), start()] == [False, False]
    assert not released.exists()


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_to_is_not_used(folder, tmp_path):
    folder.parent.touch()
    assert [start(), start()] == [False, True]
    next(tmp_path.glob("dppreg-cache-*")).chmod(0o777)
    assert not start()


def test_old_entries_do_not_pile_up(folder, monkeypatch):
    folder.mkdir(parents=True)
    for name in ("unused.kernel", "recent.kernel", "not ours"):
        (folder / name).touch()
    for name in ("unused.kernel", "not ours"):
        os.utime(folder / name, (0, 0))
    for version in range(12):
        monkeypatch.setattr(cache, "_digest", lambda file, version=version: version)
        assert not start()
    assert start()
    names = sorted(path.name.partition("-")[0] for path in folder.iterdir())
    assert names == ["double"] * 8 + ["not ours", "recent.kernel"]
