"""Imports run one way, names are not shared, and families keep to their room."""

import ast
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import dppreg
from dppreg.families import Family
from dppreg.priors.hyperprior import named

ROOT = Path(dppreg.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path
    for path in ROOT.rglob("*.py")
}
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


@cache
def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(path):
    for node in nodes(path):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_the_top_level_holds_the_entry_points_and_the_rooms():
    found = {p.stem for p in ROOT.iterdir() if p.suffix == ".py" or p.is_dir()}
    entries = {"__init__", "_version", "model", "many", "baseline", "sklearn"}
    assert found - {"__pycache__", "precompile"} == entries | set(ALLOWED)


@pytest.mark.parametrize("room", ALLOWED)
def test_a_room_imports_only_what_it_may(room):
    for path in (ROOT / room).rglob("*.py"):
        ours = {n.split(".")[1] for n in imported(path) if n.startswith("dppreg.")}
        assert ours <= ALLOWED[room] | {room}, path


def test_results_do_no_linear_algebra():
    for path in (ROOT / "results").glob("*.py"):
        for node in nodes(path):
            assert not isinstance(node, ast.MatMult), path
            assert getattr(node, "attr", "") not in ("linalg", "dot", "einsum"), path


def test_there_is_no_circle_of_imports():
    graph = {name: set() for name in MODULES}
    for name, path in MODULES.items():
        for target in imported(path):
            found = target if target in MODULES else target.rpartition(".")[0]
            graph[name] |= {found} & MODULES.keys() - {name}
    TopologicalSorter(graph).prepare()


def test_no_two_classes_share_a_name():
    owners = defaultdict(list)
    for name, path in MODULES.items():
        for node in nodes(path):
            if isinstance(node, ast.ClassDef):
                owners[node.name].append(name)
    assert not {name: some for name, some in owners.items() if len(some) > 1}


def test_nothing_outside_families_asks_which_family_it_has():
    """`many` is linear only, and `legacy` reads what earlier releases saved."""
    ours = [kind for kind in named(Family).values() if kind.__module__ in MODULES]
    names = {kind.name for kind in ours}
    classes = {base.__name__ for kind in ours for base in kind.__mro__[:-3]}
    assert {"Gaussian", "Glm", "Dispersed"} < classes and "Family" not in classes
    for name, path in MODULES.items():
        if name.split(".")[1:2] == ["families"] or name.endswith((".many", ".legacy")):
            continue
        assert classes.isdisjoint(n.rpartition(".")[2] for n in imported(path)), name
        for node in nodes(path):
            assert getattr(node, "attr", None) not in classes, name
            if isinstance(node, ast.Compare | ast.MatchValue):
                compared = (
                    n.value for n in ast.walk(node) if isinstance(n, ast.Constant)
                )
                assert names.isdisjoint(compared), name
