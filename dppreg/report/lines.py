"""Where a line may end: between words, and in a formula between names."""

import re
from collections.abc import Callable, Iterable, Iterator

#: What a line may end after, from the best place to the worst. The first three are
#: sought outside calls, and only the last two can be inside a name.
_ENDS = [
    re.compile(pattern)
    for pattern in (
        r" +",
        r"(?<!\de)[-+~]",
        r"[*:/|,]",
        r"[-+*:/|,=(] *(?<!\de[-+])| +|.(?=\[)",
        r"[ _.:-]",
        r".",
    )
]
_QUOTED = r"""`[^`]*`|(?<=[(\[=])(?:"[^"]*"|'[^']*')"""
#: A call's or a level's brackets, with no others in them.
_BRACKETS = r"(?<=[\w\0])(?:\([^()]*\)|\[[^][]*\])"


def pieces(
    text: str,
    fits: Callable[[str], bool],
    names: Iterable[str] = (),
    fits_alone: Callable[[str], bool] | None = None,
) -> Iterator[str]:
    """The text in pieces that fit a line, each cut at the best places that make it so.

    `names` are those whose spaces or signs could pass for the text's own. A name
    that does not fit is left whole if it `fits_alone`.

    >>> list(pieces("y ~ age+poly(x, 2)+a:b", lambda piece: len(piece) < 12))
    ['y ', '~ ', 'age+', 'poly(x, 2)+', 'a:b']
    """
    known = sorted((name for name in names if name in text), key=len, reverse=True)
    named = [rf"(?<!\w){re.escape(name)}(?!\w)" for name in known]
    inside = outside = _hidden("|".join([_QUOTED, *named]), text)
    while (fewer := _hidden(_BRACKETS, outside)) != outside:
        outside = fewer
    views = [outside, outside, outside, inside, text, text]

    def cut(start: int, stop: int, level: int) -> Iterator[str]:
        ends = [end.end() for end in _ENDS[level].finditer(views[level], start, stop)]
        short = fits_alone if fits_alone and level >= 3 else fits
        for left, right in zip([start, *ends], [*ends, stop], strict=True):
            if right - left > 1 and not short(text[left:right].rstrip()):
                yield from cut(left, right, level + 1)
            elif left < right:
                yield text[left:right]

    return cut(0, len(text), 0)


def wrap(
    text: str, width: int, names: Iterable[str] = (), longest: int = 0
) -> list[str]:
    """Lines of this width. A name of up to `longest` characters may exceed it."""
    lines = [""]
    alone = max(width, longest)
    for piece in pieces(
        text, lambda one: len(one) <= width, names, lambda one: len(one) <= alone
    ):
        room = alone if len(lines[-1].rstrip()) > width else width
        if lines[-1] and len(lines[-1] + piece.rstrip()) > room:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def _hidden(pattern: str, text: str) -> str:
    return re.sub(pattern, lambda found: "\0" * len(found[0]), text)
