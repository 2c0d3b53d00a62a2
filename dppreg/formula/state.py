"""The stored form of a blueprint.

This is a file format. Keys may be added, but what a key means never changes, and
neither does the meaning of the memories in `transforms` and `factors`.
"""

from __future__ import annotations

from typing import Any

from dppreg.formula.blueprint import Blueprint, Coding, Variable
from dppreg.formula.lookup import Recipe
from dppreg.formula.scope import Captured
from dppreg.support.plain import plain_copy

VERSION = 1
State = dict[str, Any]


def blueprint_to_state(blueprint: Blueprint) -> State:
    """Return a blueprint as plain values."""
    return {
        "variables": [_variable_to_state(v) for v in blueprint.variables],
        "terms": [coding._asdict() for coding in blueprint.terms],
        "dropped": [coding._asdict() for coding in blueprint.dropped],
        "offsets": blueprint.offsets,
        "positional": blueprint.positional,
        "left_out": blueprint.left_out,
        "strata": blueprint.strata,
        "means": list(blueprint.means.items()),
    }


def blueprint_from_state(state: State) -> Blueprint:
    """Invert `blueprint_to_state`."""

    def codings(items: list[State]) -> tuple[Coding, ...]:
        return tuple(
            Coding(c["name"], tuple(c["variables"]), tuple(c["full"]), tuple(c["kept"]))
            for c in items
        )

    return Blueprint(
        tuple(_variable_from_state(v) for v in state["variables"]),
        codings(state["terms"]),
        codings(state["dropped"]),
        tuple(state["offsets"]),
        None if state["positional"] is None else tuple(state["positional"]),
        left_out=state.get("left_out", ()),
        strata=tuple(state.get("strata", ())),
        means=dict(state.get("means", ())),
    )


def _variable_to_state(variable: Variable) -> State:
    state: State = {"name": variable.name}
    if variable.width != 1:
        state["width"] = variable.width
    if variable.levels is not None:
        state.update(levels=list(variable.levels), contrast=variable.contrast)
    if variable.suffixes:
        state["suffixes"] = list(map(str, variable.suffixes))
    if (recipe := variable.recipe) is not None:
        state.update(
            source=recipe.source,
            columns=list(recipe.columns),
            memory=plain_copy(recipe.memory),
            captured=dict(recipe.captured.frozen),
            obstacle=recipe.obstacle,
            labelled=recipe.labelled,
            required=recipe.required,
            edition=recipe.edition,
        )
    return state


def _variable_from_state(state: State) -> Variable:
    recipe = None
    if "source" in state:
        recipe = Recipe(
            state["source"],
            list(state["columns"]),
            state["memory"],
            Captured(state["captured"]),
            state["obstacle"],
            state.get("labelled", False),
            tuple(state.get("required", ())),
            state.get("edition", 1),
        )
    return Variable(
        state["name"],
        recipe,
        state.get("width", 1),
        state.get("levels"),
        state.get("contrast"),
        state.get("suffixes", ()),
    )
