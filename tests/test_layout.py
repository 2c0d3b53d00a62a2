"""Imports run one way between the rooms."""

import ast
from pathlib import Path

import pytest

import dppreg

ROOT = Path(dppreg.__file__).parent
#: Each room may import those before it.
ROOMS = ["support", "data", "formula", "priors", "likelihoods", "engine"]
ROOMS += ["families", "results"]
ALLOWED = {
    **{room: set(ROOMS[:i]) for i, room in enumerate(ROOMS)},
    "priors": {"support"},
    "likelihoods": {"support", "priors"},
    "engine": {"support", "priors", "likelihoods"},
    "fitting": set(ROOMS[:-1]),
    "results": {*ROOMS, "report", "_version"},
    "report": {"support"},
    "datasets": {"support"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_top_level_holds_the_entry_points_and_the_rooms():
    found = {p.stem for p in ROOT.iterdir() if p.suffix == ".py" or p.is_dir()}
    entries = {"__init__", "_version", "model", "many", "baseline", "sklearn"}
    assert found - {"__pycache__"} == entries | set(ALLOWED)


@pytest.mark.parametrize("room", ALLOWED)
def test_a_room_imports_only_what_it_may(room):
    for path in (ROOT / room).rglob("*.py"):
        ours = {n.split(".")[1] for n in imported(path) if n.startswith("dppreg.")}
        assert ours <= ALLOWED[room] | {room}, path


def test_results_do_no_linear_algebra():
    for path in (ROOT / "results").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not isinstance(node, ast.MatMult), path
            assert getattr(node, "attr", "") not in ("linalg", "dot", "einsum"), path
