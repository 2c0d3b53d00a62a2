"""Tell from a frame's first rows that its file was read with the wrong options."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from dppreg.data.columns import is_number
from dppreg.support.wording import counted, shown

_SEPARATORS = ";\t,|"


def why_absent(name: str, header: Sequence[str], top: Sequence[Sequence[Any]]) -> str:
    """Return the remedy if reading the file otherwise would give a column ``name``."""
    if not header:
        return ""
    if declared := re.match(r'\W*sep=([^"]?)', header[0], re.IGNORECASE):
        return (
            "Its header is the 'sep=' line that Excel reads. Read the file with "
            f"skiprows=1, sep={declared[1] or ','!r}."
        )
    lines = [_fields(row) for row in top]
    numeric = [sum(map(is_number, fields)) for fields in lines]
    for i, fields in enumerate(lines):
        named = name in fields and not any(name in later for later in lines[i + 1 :])
        if named and numeric[i] < max(numeric[i + 1 :], default=0):
            return (
                f"That name is {counted(i + 1, 'row')} below the header, so a title "
                "seems to have been read as the header. Skip it with skiprows=, or "
                f"read the file with header={i + 1}."
            )
    if len(header) == 1:
        marks = [mark for mark in _SEPARATORS if mark in header[0]]
        if marks or name in header[0].split():
            return (
                f"Its only column is {shown(header[0])}: was the file read with the "
                "wrong separator? Try sep="
                + (f"{max(marks, key=header[0].count)!r}." if marks else r"r'\s+'.")
            )
    # Whole numbers alone are years, wavelengths or pandas' own names.
    numbers = sum(map(is_number, header))
    if 2 * numbers > len(header) and not all(label.isdigit() for label in header):
        return (
            f"Its columns have names such as {shown(header[-1])}. If the file has no "
            "header, read it with header=None and names=."
        )
    return ""


def _fields(row: Sequence[Any]) -> list[Any]:
    fields = []
    for cell in row:
        if isinstance(cell, str):
            fields += [part.strip(' "') for part in re.split(f"[{_SEPARATORS}]", cell)]
        elif isinstance(cell, int | float) and cell == cell:
            fields.append(cell)
    return fields
