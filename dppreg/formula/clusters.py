"""The argument `cluster`: the groups of rows that may depend on each other."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dppreg.data.table import DataTable
from dppreg.formula.algebra import mention
from dppreg.formula.factors import Factor
from dppreg.formula.syntax import parse_expression
from dppreg.formula.variables import Reading, read
from dppreg.support.types import Ints

_ONE_WAY = (
    "cluster takes one column, with a label for each row. If one grouping lies within "
    "another, give the coarser. Two that cross are not supported."
)


class Clusters(NamedTuple):
    """What a robust fit takes to be independent. Without `codes` that is each row."""

    name: str = ""
    codes: Ints | None = None

    def take(self, rows: Any) -> Clusters:
        return self if self.codes is None else self._replace(codes=self.codes[rows])


def read_clusters(
    table: DataTable, namespace: Mapping[str, Any], given: Any
) -> Reading:
    """Number the labels, which may be of any type: a column, an expression or an array."""
    if isinstance(given, list | tuple) and 0 < len(given) != table.n:
        if len(given) == 1:
            return read_clusters(table, namespace, given[0])
        if all(isinstance(name, str) and name in table for name in given):
            raise ValueError(_ONE_WAY)
    if isinstance(given, bool):
        raise TypeError("cluster takes a column. For independent rows use robust=True.")
    if not isinstance(given, str | int | np.integer):
        name = str(getattr(given, "name", None) or "cluster")
        labels = table.beside(given, "cluster")
    elif (name := str(given)) in table:
        labels = table[name]
    else:
        try:
            node = parse_expression(name)
        except ValueError:
            node = None
        # In "state + year" the sum of two codes would pass for a label.
        if node is None or node.kind != "call":
            several = node is not None and node.kind != "name"
            raise ValueError(_ONE_WAY if several else f"cluster: {table.unknown(name)}")
        values = read(mention(node, name), table, namespace).values
        labels = values.to_series() if isinstance(values, Factor) else values
    if labels.ndim != 1:
        raise ValueError(_ONE_WAY)
    codes, levels = pd.factorize(labels)
    missing = codes < 0 if (codes < 0).any() else None
    return Reading(name, Factor(codes, levels.tolist()), "factor", missing)
