"""Tables as LaTeX that keeps within the margins of a plain article."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Protocol

from dppreg.report.lines import pieces, wrap

#: Each size of type, the ems in a line of an article (at 10, 11 or 12 points), and the
#: least of them that must be left for the column that wraps.
_SIZES = {
    "small": (35.0, 14.0),
    "footnotesize": (38.5, 10.0),
    "scriptsize": (42.0, 8.0),
}
#: In ems: the gap between columns, and the widest piece of a heading or a name.
_GAP, _PIECE = 0.8, 7.0
#: Up to this many lines stay together on a page.
_SHORT = 16
_WIDTHS = {
    **dict.fromkeys(".,:;!'il[]|", 0.28),
    **dict.fromkeys(" -jft", 0.39),
    **dict.fromkeys("0123456789()/*acegorsz", 0.5),
    **dict.fromkeys("bdhknpquvxy", 0.56),
    **dict.fromkeys("MW", 1.03),
}
#: Each word is a character and the name of its command.
_MATH = (
    "αalpha βbeta γgamma δdelta εepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu νnu "
    "ξxi πpi ρrho σsigma τtau υupsilon φphi χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda "
    "ΞXi ΠPi ΣSigma ΦPhi ΨPsi ΩOmega µmu ±pm ×times ≤leq ≥geq ≈approx ·cdot ~sim"
)
_TEXT = "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi –textendash —textemdash €texteuro £pounds"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
#: Unicode's space that does not break, and its break that takes no space.
_TIE, _BREAK = "\u00a0", "\u200b"
_SPECIAL = {
    _TIE: "~",
    _BREAK: r"\allowbreak{}",
    **{c: "\\" + c for c in "&%$#_{}"},
    **{word[0]: rf"\(\{word[1:]}\)" for word in _MATH.split()},
    **{word[0]: rf"\{word[1:]}{{}}" for word in _TEXT.split()},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\texttt{\char18}",
    '"': r"\texttt{\char34}",
    "°": r"\(^\circ\)",
    "²": r"\(^2\)",
    "³": r"\(^3\)",
}
_MINUS = re.compile(r"(?:^|(?<= ))-(?=[\d ])")
_OPENING = r"""% Needs \usepackage{array,booktabs,longtable}
\begingroup\raggedright\hyphenpenalty10000\exhyphenpenalty10000
\setlength{\LTpre}{\bigskipamount}\setlength{\LTpost}{\smallskipamount}"""
# pdfTeX has no glyph for such a character, and would stop at it.
_FALLBACK = r"\def\dppchar#1#2{\ifdefined\Umathchar#1\else{[}U+#2{]}\fi}"


class Cells(Protocol):
    """What is needed of a `document.Table`."""

    @property
    def title(self) -> str: ...
    @property
    def headers(self) -> Sequence[str]: ...
    @property
    def rows(self) -> Sequence[Sequence[str]]: ...
    @property
    def align(self) -> str: ...
    @property
    def caption(self) -> str: ...
    def halves(self) -> Sequence["Cells"]: ...


def document(
    title: str, tables: Sequence[Cells], notes: Sequence[str], names: Sequence[str]
) -> str:
    # The title is in the first table's head, or a page might end between them.
    headings = [rf"\large {_escaped(title)}"] * bool(title)
    parts = []
    for table in tables:
        if table.title:
            headings.append(rf"\small {_escaped(table.title)}")
        narrow = list(_narrow(table))
        for part in narrow:
            caption = table.caption if part is narrow[-1] else ""
            parts.append(_longtable(part, headings, caption, names))
            headings = []
    if notes:
        items = (
            rf"\hangindent1em\makebox[1em][l]{{--}}{_prose(n, 30, names)}\par"
            for n in notes
        )
        parts.append(
            "\n".join([r"\small\medskip\textbf{Notes}\par\nopagebreak", *items])
        )
    body = "\n\n".join(parts)
    opening = [_OPENING] + [_FALLBACK] * (r"\dppchar" in body)
    return "\n".join([*opening, "", body, r"\par\endgroup"])


def _narrow(table: Cells) -> Iterator[Cells]:
    """The table, or as many parts of it as its columns need."""
    if _size(table) or len(table.align) < 3:
        yield table
    else:
        for half in table.halves():
            yield from _narrow(half)


def _size(table: Cells) -> str | None:
    """The largest type in which the table fits, if any."""
    widths, wraps, others = _measure(table)
    for size, (line, least) in _SIZES.items():
        if line - others >= min(least, widths[wraps]):
            return size
    return None


def _measure(table: Cells) -> tuple[list[float], int, float]:
    """The columns' widths, which of them takes up the slack, and what the rest take."""
    heads = [
        min(_width(header), _PIECE) if letter == "r" else _width(header)
        for header, letter in zip(table.headers, table.align, strict=False)
    ]
    cells = ([_width(cell) for cell in row] for row in table.rows)
    rows = [heads or [0.0] * len(table.align), *cells]
    widths = [max(column) for column in zip(*rows, strict=True)]
    wraps = len(widths) - 1 if table.align.endswith("p") else 0
    return widths, wraps, sum(widths) - widths[wraps] + _GAP * (len(widths) - 1)


def _width(text: str) -> float:
    """An upper bound, in Computer Modern."""
    known = (_WIDTHS.get(c) or (4.8 if "dppchar" in _glyph(c) else 0.84) for c in text)
    return sum(known) + 0.39 * len(_MINUS.findall(text))


def _longtable(
    table: Cells, headings: list[str], caption: str, names: Sequence[str]
) -> str:
    (widths, wraps, others), size = _measure(table), _size(table) or "scriptsize"
    room = max(_SIZES[size][0] - others, _PIECE)
    columns = ["r" if letter == "r" else "l" for letter in table.align]
    for j, header in enumerate(table.headers):
        if columns[j] == "r" and _width(header) > _PIECE:
            columns[j] = rf">{{\raggedleft\arraybackslash}}b{{{widths[j]:.1f}em}}"
    if widths[wraps] > room:
        style = r"\raggedright\arraybackslash" + r"\hangindent1em\relax" * (not wraps)
        columns[wraps] = rf">{{{style}}}p{{\dimexpr\linewidth-{others + 0.2:.1f}em}}"

    def line(cells: Sequence[str]) -> str:
        text = " & ".join(
            _prose(cell, room - 1 if j == wraps else _PIECE, names)
            if columns[j][1:]
            else _escaped(cell)
            for j, cell in enumerate(cells)
        )
        # The \\ that ends the row before would take a bracket or a star as its own.
        return "{}" * text.lstrip().startswith(("[", "*")) + text

    head = [r"\toprule"]
    if table.headers:
        head += [line(table.headers) + r" \\", r"\midrule"]
    span = rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}"
    titles = [rf"{span}{{\rlap{{\bfseries{one}}}}} \\[2pt]" for one in headings]
    rows = [part for row in table.rows for part in _short_rows(row, wraps, room, names)]
    rows = rows or [["(none)"] + [""] * (len(columns) - 1)]
    ends = _row_ends([math.ceil(_width(row[wraps]) / room) or 1 for row in rows])
    lines = [
        rf"\{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}",
        rf"\begin{{longtable}}[l]{{@{{}}{''.join(columns)}@{{}}}}",
        *titles,
        *head,
        r"\endfirsthead",
        *head,
        r"\endhead",
        *(f"{line(row)} {end}" for row, end in zip(rows, ends, strict=True)),
        r"\bottomrule",
        r"\end{longtable}\addtocounter{table}{-1}",  # It counts even with no caption.
    ]
    if caption:
        lines.append(rf"{{\footnotesize {_prose(caption, 30, names)}\par}}")
    return "\n".join(lines)


def _short_rows(
    row: Sequence[str], wraps: int, room: float, names: Sequence[str]
) -> Iterator[list[str]]:
    """A page cannot end within a row, so a tall one goes on in others."""
    text, blank = row[wraps], [""] * len(row)
    count = math.ceil(_width(text) / room / _SHORT)
    parts = wrap(text, len(text) // count + 1, names) if count > 1 else [text]
    for i, part in enumerate(parts):
        cells = blank if i else row
        yield [*cells[:wraps], part, *cells[wraps + 1 :]]


def _row_ends(heights: list[int]) -> Iterator[str]:
    """No page may end within a short table, or close to either end of a long one."""
    total = sum(heights)
    for above in accumulate(heights):
        free = total > _SHORT and min(above, total - above) > 2
        yield r"\\" if free else r"\\*"


def _prose(text: str, room: float, names: Sequence[str]) -> str:
    """Text that TeX can break only between the pieces that fit this room."""
    out = ""
    for piece in pieces(
        unicodedata.normalize("NFC", text), lambda one: _width(one) <= room, names
    ):
        out += piece.rstrip(" ").replace(" ", _TIE) + (
            " " if piece[-1] == " " else _BREAK
        )
    return _escaped(out.removesuffix(_BREAK))


def _escaped(text: str) -> str:
    text = "".join(map(_glyph, unicodedata.normalize("NFC", text)))
    return _MINUS.sub(r"\\(-\\)", re.sub("-(?=-)", "-{}", text))


def _glyph(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if unicodedata.category(character) in ("Cc", "Zl", "Zp", "Zs"):
        return " "
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and all(mark in _ACCENTS for mark in marks):
        letter = _SPECIAL.get(letter, r"\i" if marks and letter == "i" else letter)
        for mark in marks:
            letter = rf"\{_ACCENTS[mark]}{{{letter}}}"
        return letter
    return rf"\dppchar{{{character}}}{{{ord(character):04X}}}"
