"""Keep pandas objects in a form that any version of pandas can read.

New files hold them as plain values. Older files hold pandas' own pickles, which change
between its versions; `loads` mends those as it reads them.
"""

from __future__ import annotations

import datetime
import io
import pickle
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd

from dppreg.data.labels import index_from_state, index_to_state

State = dict[str, Any]
SCALARS = (pd.Timestamp, pd.Timedelta, pd.Period)


def to_state(value: Any) -> State | None:
    """Return a pandas object as plain values, or None if it would not come back."""
    try:
        state = _to_state(value)
        if state is None:
            return None
        again = from_state(state)
        same = again == value if state["kind"] == "scalar" else again.equals(value)
        return state if same else None
    except (TypeError, ValueError, NotImplementedError):
        return None


def _to_state(value: Any) -> State | None:
    def column(values: Any) -> State:
        return index_to_state(pd.Index(values, values.dtype, tupleize_cols=False))

    if isinstance(value, SCALARS):
        return {"kind": "scalar", "values": index_to_state(pd.Index([value]))}
    if isinstance(value, pd.Index):
        return {"kind": "index", "values": index_to_state(value)}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return {"kind": "array", "values": column(value)}
    if type(value) is pd.Series:
        index = index_to_state(value.index)
        return {"kind": "series", "values": column(value), "index": index}
    if type(value) is pd.DataFrame:
        return {
            "kind": "frame",
            "values": [column(values) for _, values in value.items()],
            "index": index_to_state(value.index),
            "columns": index_to_state(value.columns),
        }
    return None


def from_state(state: State) -> Any:
    """Invert `to_state`. Pickles name this function, so it must stay here."""

    def series(values: State) -> pd.Series:
        column = index_from_state(values)
        return pd.Series(column, dtype=column.dtype)

    kind = state["kind"]
    if kind == "frame":
        index = index_from_state(state["index"])
        columns = dict(enumerate(map(series, state["values"])))
        frame = pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)
        return frame.set_axis(index_from_state(state["columns"]), axis=1)
    if kind == "series":
        return series(state["values"]).set_axis(index_from_state(state["index"]))
    values = index_from_state(state["values"])
    return (
        values[0] if kind == "scalar" else values if kind == "index" else values.array
    )


def dumps(value: Any) -> bytes:
    """Pickle anything, such as a function, with the pandas objects in it as states."""
    import cloudpickle

    class Pickler(cloudpickle.CloudPickler):
        def reducer_override(self, item: Any) -> Any:
            if (state := to_state(item)) is not None:
                return from_state, (state,)
            # patsy's objects refuse to be pickled, but hold plain state.
            refusal = getattr(type(item), "__getstate__", None)
            if str(getattr(refusal, "__module__", "")).startswith("patsy."):
                return object.__new__, (type(item),), vars(item)
            return super().reducer_override(item)

    file = io.BytesIO()
    Pickler(file, protocol=4).dump(value)
    return file.getvalue()


def loads(content: bytes) -> Any:
    """Unpickle what any version of pandas, NumPy or Arrow wrote."""
    try:
        return pickle.loads(content)
    except Exception:  # Each class fails in its own way.
        return _Mending(io.BytesIO(content)).load()


class _Mending(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] in ("pandas", "pyarrow", "pytz") and name in _MENDS:
            return _MENDS[name]
        if int(np.__version__.partition(".")[0]) < 2:
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def _blank_array(cls: Any, *_: Any) -> Any:
    """Return an empty array of pandas', which takes its state in any layout."""

    def restore(self: Any, state: Any) -> None:
        if isinstance(state, dict):  # Text in Arrow's form, from `_arrow_text`.
            state = _TextType(), state.get("_pa_array", state.get("_data"))
        dtype, values = state[:2]
        if isinstance(dtype, pd.StringDtype):
            values = np.where(pd.isna(values), pd.NA, values)
        self.__class__ = cls
        self.__setstate__((dtype, values, {}))

    mended: Any = type(cls.__name__, (cls,), {"__setstate__": restore})
    return mended.__new__(mended)


class _TextArray:
    def __new__(cls) -> Any:
        return _blank_array(pd.arrays.StringArray)


class _TextType:
    def __new__(cls, *_: Any) -> Any:
        return pd.StringDtype("python")


def _arrow_text(parts: tuple[Any, ...]) -> Any:
    """Read an Arrow array of text from its buffers, as the reader may lack pyarrow."""
    kind, length, _, first, (valid, ends, text), *_ = parts
    ends = np.frombuffer(ends, {"string": "<i4", "large_string": "<i8"}[kind])
    cells = [
        bytes(text[ends[i] : ends[i + 1]]).decode()
        if valid is None or valid[i // 8] >> i % 8 & 1
        else None
        for i in range(first, first + length)
    ]
    return np.array(cells, dtype=object)


def _period_type(name: str) -> Any:
    state = {"kind": "period", "values": np.zeros(0, np.int64), "names": [None]}
    return index_from_state({**state, "freq": name[len("period[") : -1]}).dtype


def _time_index(cls: Any, parts: State) -> Any:
    return cls(parts["data"], name=parts["name"], freq=parts.get("freq"))


_MENDS: dict[str, Any] = {
    "__pyx_unpickle_NDArrayBacked": _blank_array,
    "_new_DatetimeIndex": _time_index,
    "_new_TimedeltaIndex": _time_index,
    "PeriodDtype": _period_type,
    "StringDtype": _TextType,
    "ArrowStringArray": _TextArray,
    "_restore_array": _arrow_text,
    "type_for_alias": str,
    "py_buffer": bytes,
    "_p": lambda zone, *_: zoneinfo.ZoneInfo(zone),
    "_UTC": lambda: datetime.timezone.utc,
}
