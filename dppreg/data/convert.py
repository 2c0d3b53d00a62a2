"""Columns of any library, as plain pandas and NumPy types.

Neither polars nor pyarrow is imported for data that does not come from it, and polars'
own ``to_pandas`` is avoided because it needs pyarrow.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

# A pandas Series, or a NumPy array of one or two dimensions. Rows go by position.
Cells = Any


def library(value: Any) -> str:
    """Return the name of the package that defines a value's type."""
    return type(value).__module__.partition(".")[0]


def as_cells(values: Any) -> Cells:
    """Return any vector or matrix as a Series or an array, keeping what it holds."""
    if isinstance(values, pd.Series):
        return _from_pandas(values)
    if (source := library(values)) in ("polars", "pyarrow"):
        if hasattr(values, "columns"):
            columns = values.get_columns() if source == "polars" else values.columns
            return pd.DataFrame(dict(enumerate(map(as_cells, columns)))).to_numpy()
        if hasattr(values, "null_count"):
            return _from_polars(values) if source == "polars" else _from_arrow(values)
    if isinstance(values, np.ma.MaskedArray):
        masked, kind = np.ma.getmaskarray(values), values.dtype.kind
        if kind in "mM":
            return np.where(masked, np.array("NaT", values.dtype), values.data)
        data = values.data.astype(np.float64 if kind in "iuf" else object)
        return np.where(masked, np.nan, data)
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return _from_pandas(pd.Series(values))
    if isinstance(values, list | tuple):
        # NumPy would turn [1, "?"] into text, and NaN among words into "nan".
        if not values or np.ndim(values[0]) == 0:
            return pd.Series(values)
        return pd.DataFrame(list(values)).to_numpy()
    array = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    return array if array.dtype.isnative else _in_native_order(array)


def _in_native_order(values: Cells) -> Cells:
    """pandas cannot hash the big-endian numbers of FITS and netCDF files."""
    return values.astype(values.dtype.newbyteorder("="))


def _from_pandas(series: pd.Series) -> pd.Series:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return series if dtype.isnative else _in_native_order(series)
    if isinstance(dtype, pd.ArrowDtype):
        cells = pd.Series(_from_arrow(series.array.__arrow_array__()), name=series.name)
        return cells.set_axis(series.index)
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(np.asarray(series), series.index, name=series.name)
    return series


def _from_arrow(column: Any) -> Cells:
    import pyarrow as pa

    kind, types = column.type, pa.types
    if types.is_dictionary(kind):
        return _from_dictionary(
            pa.chunked_array(getattr(column, "chunks", [column]), kind)
        )
    if types.is_integer(kind) and column.null_count:
        return _with_gaps(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    if types.is_integer(kind) or types.is_floating(kind):
        return np.asarray(column)
    if types.is_decimal(kind):
        # Python finds the nearest float, which the libraries' casts can miss.
        return np.array(column.to_pylist(), dtype=np.float64)
    if types.is_date(kind):
        return pd.Series(np.asarray(column).astype("datetime64[s]"))
    if str(kind).startswith("run_end_encoded"):
        return _from_arrow(pa.array(column.to_pylist(), kind.value_type))
    if types.is_union(kind) or getattr(kind, "extension_name", "").startswith("arrow."):
        return pd.Series(column.to_pylist())
    return column.to_pandas()


def _from_dictionary(column: Any) -> pd.Series:
    """Keep the dictionary's order. Each chunk has its own, which may repeat or be null."""
    if not len(column):
        return pd.Series([], dtype="category")
    dictionaries = [pd.Series(_from_arrow(chunk.dictionary)) for chunk in column.chunks]
    places, levels = pd.factorize(
        pd.concat([d for d in dictionaries if len(d)] or dictionaries)
    )
    codes, start = [], 0
    for chunk, dictionary in zip(column.chunks, dictionaries, strict=True):
        own = np.append(places[start : start + len(dictionary)], -1)
        codes.append(own[np.asarray(chunk.indices.cast("int64").fill_null(-1))])
        start += len(dictionary)
    return pd.Series(pd.Categorical.from_codes(np.concatenate(codes), levels))


def _from_polars(series: Any) -> Cells:
    import polars as pl

    dtype = series.dtype
    if dtype.is_integer() and str(dtype).endswith("128"):  # NumPy has no such type.
        narrow = series.cast(pl.Int64, strict=False)
        if narrow.null_count() > series.null_count():
            return pd.Series(series.to_list(), dtype=object)
        series = narrow
    if dtype.is_integer() and series.null_count():
        return _with_gaps(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    if dtype.is_integer() or dtype.is_float():
        return series.to_numpy()
    if dtype == pl.Decimal:
        return np.array(series.to_list(), dtype=np.float64)
    if dtype == pl.Date:
        return pd.Series(series.to_numpy().astype("datetime64[s]"))
    if dtype in (pl.Datetime, pl.Duration):
        times, zone = pd.Series(series.to_numpy()), getattr(dtype, "time_zone", None)
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    if dtype in (pl.Enum, pl.Categorical):
        levels = dtype.categories.to_list() if dtype == pl.Enum else None
        return pd.Series(pd.Categorical(series.to_list(), categories=levels))
    return pd.Series(series.to_list())


def _with_gaps(integers: Any, missing: Any) -> pd.Series:
    """Floats would merge long codes."""
    return pd.Series(pd.arrays.IntegerArray(integers, missing))
