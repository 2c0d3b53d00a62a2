"""A summary as a few tables and notes, and its renderings."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
from tabulate import tabulate

from dppreg.report import latex
from dppreg.report.lines import wrap
from dppreg.support.checks import check_choice

WIDTH = 80


@dataclass(frozen=True)
class Table:
    """Cells that are already text.

    Attributes
    ----------
    align
        A letter for each column: "l" and "r" for left and right, and "p" for a last
        column of prose, which is wrapped.
    caption
        A sentence to go below.
    key
        The name by which it can be asked for alone.
    """

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    caption: str = ""
    key: str = ""

    def room(self, column: int) -> int:
        """The width, out of 80, that the other columns leave for this one."""
        widths = [max(map(len, cells)) for cells in zip(*self.rows, strict=True)]
        for i, header in enumerate(self.headers):
            widths[i] = max(widths[i], len(header) + 2)
        return WIDTH - sum(widths) + widths[column] - 2 * (len(widths) - 1)

    def halves(self) -> list["Table"]:
        """Two tables that share the first column, and divide the others."""
        half = (len(self.align) + 1) // 2
        return [
            Table(
                "",
                [*self.headers[:1], *self.headers[cut]],
                [[row[0], *row[cut]] for row in self.rows],
                self.align[0] + self.align[cut],
            )
            for cut in (slice(1, half), slice(half, None))
        ]

    def render(
        self,
        style: str,
        escape: Callable[[str], str] = str,
        rows: Sequence[Sequence[str]] | None = None,
    ) -> str:
        cells = [[escape(cell) for cell in row] for row in rows or self.rows]
        headers = [escape(header) for header in self.headers]
        sides = ["right" if letter == "r" else "left" for letter in self.align]
        return tabulate(
            cells,
            headers,
            style,
            disable_numparse=True,
            colalign=sides if cells else None,
        )


@dataclass(frozen=True, repr=False)
class Summary:
    """Prints as text, and shows as HTML in a notebook.

    Each form takes `table`, a key of `as_frames` such as "coefficients", to give only that
    table with its title and caption.
    """

    _title: str
    _tables: Sequence[Table]
    _notes: Sequence[str] = field(default_factory=list)
    #: None in a summary that version 0.1.0 pickled.
    _frames: dict[str, pd.DataFrame] | None = field(default=None, compare=False)
    #: Names with spaces or signs in them, within which a line must not end.
    _names: Sequence[str] = field(default=(), compare=False)

    def as_text(self, table: str | None = None) -> str:
        """Plain text within 80 columns."""
        (title, tables, notes), names = self._parts(table), self._names
        parts = [f"{_wrap(title, names)}\n{'=' * WIDTH}"] * bool(title)
        for one in tables:
            title, caption = _wrap(one.title, names), _wrap(one.caption, names)
            pieces = title, _text_table(one, names), caption
            parts.append("\n".join(filter(None, pieces)) + "\n")
        if notes:
            parts.append("\n".join(["Notes", *(_wrap(n, names, "- ") for n in notes)]))
        return "\n".join(parts).rstrip()

    def as_html(self, table: str | None = None) -> str:
        """An HTML fragment."""
        title, tables, notes = self._parts(table)
        parts = [f"<h4>{_html(title)}</h4>"] * bool(title)
        for one in tables:
            if one.title:
                parts.append(f"<p><strong>{_html(one.title)}</strong></p>")
            markup = str(one.render("unsafehtml", _html))
            # Notebooks align every cell to the right unless they are told otherwise.
            parts.append(re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', markup))
            if one.caption:
                parts.append(f"<p>{_html(one.caption)}</p>")
        if notes:
            items = "".join(f"<li>{_html(note)}</li>\n" for note in notes)
            parts.append(f"<p><strong>Notes</strong></p>\n<ul>\n{items}</ul>")
        return "\n".join(["<div>", *parts, "</div>"])

    def as_latex(self, table: str | None = None) -> str:
        """A LaTeX fragment. It needs the packages array, booktabs and longtable."""
        title, tables, notes = self._parts(table)
        return latex.document(title, tables, notes, self._names)

    def as_markdown(self, table: str | None = None) -> str:
        """Markdown with pipe tables."""
        title, tables, notes = self._parts(table)
        parts = [f"### {_markdown(title)}"] * bool(title)
        for one in tables:
            if one.title:
                parts.append(f"**{_markdown(one.title)}**")
            headed = Table(
                "", one.headers or [""] * len(one.align), one.rows, one.align
            )
            parts += [headed.render("pipe", _markdown), _markdown(one.caption)]
        if notes:
            parts += [
                "**Notes**",
                "\n".join(f"- {_markdown(note)}" for note in notes),
            ]
        return "\n\n".join(filter(None, parts))

    def as_frames(self) -> dict[str, pd.DataFrame]:
        """The tables by name, as unrounded numbers, with every term and coefficient."""
        if self._frames is None:
            raise ValueError(
                "This summary was pickled by dppreg 0.1.0, which kept only its text. "
                "Make it again from the result."
            )
        return {name: frame.copy() for name, frame in self._frames.items()}

    def _parts(self, key: str | None) -> tuple[str, Sequence[Table], Sequence[str]]:
        """The title, the tables and the notes; or only the table with this key."""
        if key is None:
            return self._title, self._tables, self._notes
        tables = {table.key: table for table in self._tables if table.key}
        if not tables:
            raise ValueError(
                "This summary was pickled before its tables had names. Make it again from "
                "the result."
            )
        return "", [tables[check_choice("table", key, tables)]], ()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _html(text: str) -> str:
    # A notebook would hand what lies between two dollars to MathJax.
    return html.escape(_one_line(text)).replace("$", "<span>$</span>")


def _markdown(text: str) -> str:
    return re.sub(
        r"([\\`*_\[\]|~$])", r"\\\1", html.escape(_one_line(text), quote=False)
    )


def _wrap(text: str, names: Sequence[str], bullet: str = "") -> str:
    lines = wrap(_one_line(text), WIDTH - len(bullet), names)
    return bullet + ("\n" + " " * len(bullet)).join(lines)


def _text_table(table: Table, names: Sequence[str]) -> str:
    style = "simple" if table.headers else "plain"
    rows = [[_one_line(cell) for cell in row] for row in table.rows]

    if not rows:
        return "(none)"
    prose = table.align.endswith("p")
    least = 16 if prose else min(max(len(row[0]) for row in rows), 13)
    if table.room(-prose) < least and len(table.align) > 2:
        return "\n\n".join(_text_table(half, names) for half in table.halves())
    if prose:
        return _prose_table(replace(table, rows=rows), style, names)
    # A name that is too long stays whole: above its numbers, if it would run into them.
    fits = table.room(0)
    short = [[row[0] * (len(row[0]) <= fits), *row[1:]] for row in rows]
    lines = table.render(style, rows=short).splitlines()
    out = lines[: len(lines) - len(rows)]
    for row, line in zip(rows, lines[len(out) :], strict=True):
        name = row[0] * (len(row[0]) > fits)
        if name and len(name) >= len(line) - len(line.lstrip()):
            out += [_wrap(name, names), line]
        else:
            out.append(name + line[len(name) :])
    return "\n".join(line.rstrip() for line in out)


def _prose_table(table: Table, style: str, names: Sequence[str]) -> str:
    """A name too long for the last column has a line to itself, and starts early."""
    width = table.room(-1)
    cells = [wrap(row[-1], width, names, WIDTH) for row in table.rows]
    cells = [[""] * (len(cell[0]) > width) + cell for cell in cells]
    firsts = [[*row[:-1], cell[0]] for row, cell in zip(table.rows, cells, strict=True)]
    lines = table.render(style, rows=firsts).splitlines()
    out = lines[: -len(cells)]
    for line, cell in zip(lines[len(out) :], cells, strict=True):
        out += [line, *(more.ljust(width).rjust(WIDTH) for more in cell[1:])]
    out = [line.rstrip() for line in out]
    if table.headers:
        out[1] = out[1].ljust(max(map(len, out)), "-")
    return "\n".join(out)
