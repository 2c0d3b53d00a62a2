"""Checks of the simple kinds of option."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from dppreg.support.wording import nearest


def check_choice(
    name: str, value: Any, choices: Iterable[str], others: str = ""
) -> str:
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    near = nearest(str(value), choices)
    hint = f" Did you mean {near!r}?" if near else ""
    listed = ", ".join(map(repr, choices))
    one_of = "one of " * (len(choices) > 1)
    raise ValueError(f"Unknown {name} {value!r}: use {others}{one_of}{listed}.{hint}")


def check_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_seed(random_state: Any) -> int | np.random.Generator | None:
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    elif not (random_state is None or isinstance(random_state, np.random.Generator)):
        random_state = check_count("random_state", random_state, 0)
    return random_state
