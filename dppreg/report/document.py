"""A summary as a few tables and notes, and its four renderings."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from tabulate import tabulate

WIDTH = 80
_LATEX = {
    **{c: "\\" + c for c in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # After the \\ that ends a row, these two would be read as its arguments.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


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
    """

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    align: str
    caption: str = ""

    def room(self, column: int) -> int:
        """The width, out of 80, that the other columns leave for this one."""
        widths = [max(map(len, cells)) for cells in zip(*self.rows, strict=True)]
        for i, header in enumerate(self.headers):
            widths[i] = max(widths[i], len(header) + 2)
        return WIDTH - sum(widths) + widths[column] - 2 * (len(widths) - 1)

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
    """Prints as text, and shows as HTML in a notebook."""

    _title: str
    _tables: Sequence[Table]
    _notes: Sequence[str] = field(default_factory=list)

    def as_text(self) -> str:
        """Plain text within 80 columns."""
        parts = [f"{_wrap(self._title)}\n{'=' * WIDTH}"]
        for table in self._tables:
            pieces = _wrap(table.title), _text_table(table), _wrap(table.caption)
            parts.append("\n".join(filter(None, pieces)) + "\n")
        if self._notes:
            notes = (_wrap(note, "- ") for note in self._notes)
            parts.append("\n".join(["Notes", *notes]))
        return "\n".join(parts).rstrip()

    def as_html(self) -> str:
        """An HTML fragment."""
        parts = [f"<h4>{_html(self._title)}</h4>"]
        for table in self._tables:
            if table.title:
                parts.append(f"<p><strong>{_html(table.title)}</strong></p>")
            markup = str(table.render("unsafehtml", _html))
            # Notebooks align every cell to the right unless they are told otherwise.
            parts.append(re.sub("<(t[dh])>", r'<\1 style="text-align: left;">', markup))
            if table.caption:
                parts.append(f"<p>{_html(table.caption)}</p>")
        if self._notes:
            items = "".join(f"<li>{_html(note)}</li>\n" for note in self._notes)
            parts.append(f"<p><strong>Notes</strong></p>\n<ul>\n{items}</ul>")
        return "\n".join(["<div>", *parts, "</div>"])

    def as_latex(self) -> str:
        """A LaTeX fragment that needs no package."""
        parts = [rf"\noindent\textbf{{\large {_latex(self._title)}}}"]
        for table in self._tables:
            columns = table.align
            if columns.endswith("p"):
                columns += rf"{{{table.room(-1) / WIDTH - 0.12:.2f}\linewidth}}"
            body = table.render("latex_raw", _latex).partition("\n")[2]
            title = (
                rf"\textbf{{{_latex(table.title)}}}\\*[2pt]" + "\n"
                if table.title
                else ""
            )
            parts.append(
                f"\\medskip\\noindent\n{title}\\begin{{tabular}}{{{columns}}}\n{body}"
            )
            if table.caption:
                parts.append(rf"\smallskip\noindent{{\small {_latex(table.caption)}}}")
        if self._notes:
            items = "".join(f"\\item {_latex(note)}\n" for note in self._notes)
            parts.append(
                f"\\medskip\\noindent\\textbf{{Notes}}\n\\begin{{itemize}}\n{items}\\end{{itemize}}"
            )
        return "\n\n".join(parts)

    def as_markdown(self) -> str:
        """Markdown with pipe tables."""
        parts = [f"### {_markdown(self._title)}"]
        for table in self._tables:
            if table.title:
                parts.append(f"**{_markdown(table.title)}**")
            headed = Table(
                "", table.headers or [""] * len(table.align), table.rows, table.align
            )
            parts += [headed.render("pipe", _markdown), _markdown(table.caption)]
        if self._notes:
            parts += [
                "**Notes**",
                "\n".join(f"- {_markdown(note)}" for note in self._notes),
            ]
        return "\n\n".join(filter(None, parts))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _html(text: str) -> str:
    # A notebook would hand what lies between two dollars to MathJax.
    return html.escape(_one_line(text)).replace("$", "<span>$</span>")


def _latex(text: str) -> str:
    return "".join(_LATEX.get(c, c) for c in _one_line(text))


def _markdown(text: str) -> str:
    return re.sub(
        r"([\\`*_\[\]|~$])", r"\\\1", html.escape(_one_line(text), quote=False)
    )


def _wrap(text: str, bullet: str = "", width: int = WIDTH) -> str:
    indent = " " * len(bullet)
    return textwrap.fill(
        _one_line(text),
        width,
        initial_indent=bullet,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _text_table(table: Table) -> str:
    style = "simple" if table.headers else "plain"
    rows = [[_one_line(cell) for cell in row] for row in table.rows]

    if not rows:
        return "(none)"
    if table.align.endswith("p"):
        width = table.room(-1)
        wrapped = [[*row[:-1], _wrap(row[-1], width=width)] for row in rows]
        return "\n".join(
            map(str.rstrip, table.render(style, rows=wrapped).splitlines())
        )
    if table.room(0) < 10 and len(table.align) > 2:
        # Too many columns for one table: continue in a second.
        half = (len(table.align) + 1) // 2
        parts = (
            Table(
                "",
                [table.headers[0], *table.headers[cut]],
                [[row[0], *row[cut]] for row in rows],
                table.align[0] + table.align[cut],
            )
            for cut in (slice(1, half), slice(half, None))
        )
        return "\n\n".join(map(_text_table, parts))
    # A name that is too long stays whole, on a line of its own above its numbers.
    fits = table.room(0)
    short = [[row[0] * (len(row[0]) <= fits), *row[1:]] for row in rows]
    lines = table.render(style, rows=short).splitlines()
    out = lines[: len(lines) - len(rows)]
    for row, line in zip(rows, lines[len(out) :], strict=True):
        out += [_wrap(row[0])] * (len(row[0]) > fits) + [line]
    return "\n".join(line.rstrip() for line in out)
