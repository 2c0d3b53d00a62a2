"""The values that a saved file can hold."""

from typing import Any

import numpy as np


def plain_copy(value: Any) -> Any:
    """Copy a value that a saved file can hold as it is; otherwise raise TypeError."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) in (list, tuple):
        return type(value)(plain_copy(item) for item in value)
    if type(value) is dict:
        return {plain_copy(key): plain_copy(item) for key, item in value.items()}
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    raise TypeError(f"{type(value).__name__} is not a plain value")
