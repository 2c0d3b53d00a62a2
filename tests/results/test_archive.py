"""Overwriting a file never widens who can read it."""

import os
import stat
import struct

import numpy as np
import pytest

from dppreg.results import archive

pytestmark = pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
STATE = {"format_version": 1, "y": np.arange(3)}


@pytest.fixture
def path(tmp_path):
    umask = os.umask(0o022)
    archive.write(tmp_path / "fit", STATE)
    yield tmp_path / "fit"
    os.umask(umask)


@pytest.fixture
def group(path):
    others = {4321} if os.geteuid() == 0 else set(os.getgroups()) - {path.stat().st_gid}
    if not others:
        pytest.skip("needs a second group")
    os.chown(path, -1, min(others))
    return min(others)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_new_file_follows_the_umask(path):
    assert mode(path) == 0o644
    os.umask(0o027)
    archive.write(path.with_name("new"), STATE)
    assert mode(path.with_name("new")) == 0o640


@pytest.mark.parametrize("wanted", [0o600, 0o640, 0o666])
def test_the_temporary_is_private_and_the_mode_is_kept(path, wanted, monkeypatch):
    path.chmod(wanted)
    seen, save = [], np.save

    def watched(*args, **keywords):
        seen.extend(mode(other) for other in path.parent.iterdir() if other != path)
        save(*args, **keywords)

    monkeypatch.setattr(np, "save", watched)
    archive.write(path, STATE)
    assert (seen, mode(path)) == ([0o600], wanted)


def test_owner_and_group_are_kept(path, group):
    owner = os.geteuid() or 1234
    os.chown(path, owner, -1)
    archive.write(path, STATE)
    assert (path.stat().st_uid, path.stat().st_gid) == (owner, group)


@pytest.mark.parametrize(
    ("old", "new"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)]
)
def test_another_group_gains_nothing(path, group, old, new, monkeypatch):
    def refused(*args):
        raise PermissionError

    path.chmod(old)
    monkeypatch.setattr(os, "fchown", refused)
    archive.write(path, STATE)
    assert mode(path) == new


def test_access_lists_and_attributes_are_kept(path):
    # Linux's form of user::rw-, user:1234:r--, group::---, mask::r--, other::---
    entries = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in entries)
    try:
        os.setxattr(path.parent, "system.posix_acl_default", acl)
        os.setxattr(path, "user.study", b"trial")
    except (AttributeError, OSError):
        pytest.skip("needs extended attributes")
    archive.write(path, STATE)
    assert "system.posix_acl_access" not in os.listxattr(path)
    os.setxattr(path, "system.posix_acl_access", acl)
    archive.write(path, STATE)
    assert os.getxattr(path, "system.posix_acl_access") == acl
    assert os.getxattr(path, "user.study") == b"trial"
