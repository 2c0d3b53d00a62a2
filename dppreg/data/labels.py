"""The stored form of row labels.

This is a file format. Keys may be added, but what a key means never changes.
"""

import contextlib
import datetime
import re
import uuid
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from dppreg.support.plain import plain_copy

State = dict[str, Any]

_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
# The frequencies that pandas 2.2 renamed, old to new. A file may hold either name.
_CLOCK = {"H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_PERIODS = {**_CLOCK, "A": "Y"}
_OFFSETS = {
    **_CLOCK,
    **{end: f"{end}E" for end in ("M", "BM", "SM", "CBM", "Q", "BQ")},
    **{"A": "YE", "BA": "BYE", "AS": "YS", "BAS": "BYS", "BH": "bh", "CBH": "cbh"},
}

# Labels that are stored as their text, and how each is read back. Subclasses first.
_AS_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (pd.Timestamp, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
    "uuid": (uuid.UUID, uuid.UUID),
}


def index_to_state(index: pd.Index) -> State:
    """Return row labels as plain values. A label of an unknown type becomes text."""
    return {"names": [_label_to_state(n) for n in index.names], **_labels(index)}


def _labels(index: pd.Index) -> State:
    if isinstance(index, pd.RangeIndex):
        ends = [int(index.start), int(index.stop), int(index.step)]
        return {"kind": "range", "range": ends}
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return {
            "kind": "multi",
            "levels": [index_to_state(level) for level in index.levels],
            "codes": [np.array(codes) for codes in index.codes],
        }
    if isinstance(index, pd.CategoricalIndex):
        return {
            "kind": "categorical",
            "levels": index_to_state(index.categories),
            "codes": np.array(index.codes),
            "ordered": bool(index.ordered),
        }
    if isinstance(index, pd.IntervalIndex):
        ends_of = [index_to_state(index.left), index_to_state(index.right)]
        return {"kind": "interval", "ends": ends_of, "closed": index.closed}
    if isinstance(index, pd.PeriodIndex):
        return {"kind": "period", "values": np.array(index.asi8), "freq": index.freqstr}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        return {
            "kind": "time",
            "values": np.array(index if zone is None else index.tz_convert(None)),
            "zone": None if zone is None else _zone_to_state(zone),
            "freq": index.freqstr,
        }
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return {"kind": "array", "values": np.array(index)}
    dtype = str(index.dtype)
    if isinstance(index.dtype, pd.ArrowDtype) and dtype == "string[pyarrow]":
        dtype = "utf8[pyarrow]"  # pandas reads the first as its own string type.
    values = [_label_to_state(label) for label in index.tolist()]
    return {"kind": "list", "values": values, "dtype": dtype}


def index_from_state(state: State) -> pd.Index:
    """Invert `index_to_state`."""
    kind = state["kind"]
    if kind == "range":
        index = pd.RangeIndex(*state["range"])
    elif kind == "multi":
        levels = [index_from_state(level) for level in state["levels"]]
        index = pd.MultiIndex(levels, state["codes"])
    elif kind == "categorical":
        dtype = pd.CategoricalDtype(index_from_state(state["levels"]), state["ordered"])
        index = pd.Index(pd.Categorical.from_codes(state["codes"], dtype=dtype))
    elif kind == "interval":
        left, right = (index_from_state(end) for end in state["ends"])
        index = pd.IntervalIndex.from_arrays(left, right, state["closed"])
    elif kind == "period":
        dtype = pd.PeriodDtype(_respelled(state["freq"], _PERIODS))
        index = pd.Index(pd.arrays.PeriodArray(state["values"], dtype=dtype))
    elif kind == "list":
        labels = [_label_from_state(label) for label in state["values"]]
        index = pd.Index(labels, dtype=object, tupleize_cols=False)
        # The reader may lack pyarrow, or have a pandas without this type.
        if state["dtype"] != "str" or _PANDAS >= (3, 0):
            with contextlib.suppress(TypeError, ImportError, NotImplementedError):
                index = index.astype(state["dtype"])
    else:
        index = pd.Index(state["values"])
    if kind == "time":
        if (zone := state["zone"]) is not None:
            if not isinstance(zone, str):
                zone = datetime.timezone(datetime.timedelta(seconds=zone))
            index = index.tz_localize("UTC").tz_convert(zone)
        if state["freq"] is not None:
            # A frequency with its own holidays has no name, and the labels do without.
            with contextlib.suppress(ValueError):
                index = type(index)(index, freq=_respelled(state["freq"], _OFFSETS))
    names = [_label_from_state(name) for name in state["names"]]
    return index.set_names(names)


def _respelled(freq: str, renamed: dict[str, str]) -> str:
    """Spell a frequency such as ``2A-JUN`` as the installed pandas does."""
    if _PANDAS < (2, 2):
        renamed = {new: old for old, new in renamed.items()}
    return re.sub(
        "[A-Za-z]+", lambda unit: renamed.get(unit[0], unit[0]), freq, count=1
    )


def _zone_to_state(zone: datetime.tzinfo) -> str | float:
    _, found, name = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")
    if found:
        return f"dateutil/{name}"
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(key)
    offset = zone.utcoffset(None)
    return offset.total_seconds() if offset else "UTC"


def _label_to_state(label: Any) -> Any:
    """Return a plain label as it is, and any other as a list of a tag and a value."""
    if isinstance(label, tuple):
        return ["tuple", [_label_to_state(part) for part in label]]
    if label is pd.NA or label is pd.NaT:
        return ["NA" if label is pd.NA else "NaT", None]
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(label, kind):
            return [tag, str(label)]
    if label is None or np.isscalar(label):
        with contextlib.suppress(TypeError):
            return plain_copy(label)
    return str(label)


def _label_from_state(label: Any) -> Any:
    if not isinstance(label, list):
        return label
    tag, value = label
    if tag == "tuple":
        return tuple(_label_from_state(part) for part in value)
    return getattr(pd, tag) if tag in ("NA", "NaT") else _AS_TEXT[tag][1](value)
