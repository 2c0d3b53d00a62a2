"""Read a formula into a tree, with R's precedence.

One grammar serves the formula and the expressions inside it. It is R's, plus the
Python spellings that cannot be mistaken for it: ``**``, ``//``, ``%``, lists, dicts,
subscripts and methods. A run of operators of one precedence is a single ``chain``
node, so a sum of any length needs no recursion.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, NoReturn

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?:(?:base|stats|splines|survival)::)?
      (?P<name>(?:[A-Za-z_.]|[^\x00-\x7f\s])(?:[\w.]|[^\x00-\x7f\s])*)
    | (?P<quoted>`(?:[^`\\]|\\.)*`)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%in%|%/%|%%|\*\*|//|[<>=!]=|[-+*/^:~<>=!&|%$,()\[\]{}])
    | (?P<stray>\S)
    )""",
    re.VERBOSE | re.DOTALL,
)
_SYNONYMS = {"**": "^", "//": "%/%"}
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", "'": "'", '"': '"', "`": "`"}

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_NOT, _COMPARE, _RANGE, _SIGN = 3, 4, 8, 9
_PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(COMPARISONS, _COMPARE),
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "%", "//"), 6),
    **dict.fromkeys(("%in%", "%%", "%/%"), 7),
    ":": _RANGE,
}
# Python's stack holds about this many levels of a tree that is being evaluated.
_DEEPEST = 500
_BACKTICKS = "A column whose name has spaces or symbols goes in backticks: `my name`."


class Token(NamedTuple):
    kind: str
    value: Any
    start: int
    end: int


class SyntaxNode(NamedTuple):
    """A piece of a formula, and where it stands in the text.

    ====================  =========================  ======================
    kind                  value                      args
    ====================  =========================  ======================
    name, quoted          the name
    constant              a number or a string
    unary                 the operator               the operand
    chain                 the operators              the operands
    call                  a keyword or None for      the function, then its
                          each argument              arguments
    attribute             the dotted name            the owner
    subscript                                        the owner, the indices
    group, list, dict                                the items
    everything            (a lone ``:``)
    ====================  =========================  ======================
    """

    kind: str
    value: Any
    args: tuple[SyntaxNode, ...]
    start: int
    end: int


def parse_formula(text: str) -> tuple[SyntaxNode, SyntaxNode]:
    """Return the response and the right-hand side of ``text``."""
    parser = _Parser(text)
    if parser.at("~") or not any(t[:2] == ("symbol", "~") for t in parser.tokens):
        raise ValueError(
            f"The formula {text!r} has no response. Write it as 'y ~ a + b'."
        )
    response = parser.whole()
    parser.expect("~")
    right = parser.whole()
    parser.finish()
    return response, right


def parse_expression(text: str) -> SyntaxNode:
    """Return the tree of one expression, or of one side of a formula."""
    parser = _Parser(text)
    node = parser.whole()
    parser.finish()
    return node


def spelling(text: str) -> tuple[tuple[bool, Any], ...]:
    """Return a key that is equal for expressions that differ only in layout."""
    return tuple(
        (t.kind == "string", _SYNONYMS.get(t.value, t.value))
        for t in _Parser(text).tokens
    )


def walk(node: SyntaxNode) -> Iterator[SyntaxNode]:
    """Yield every node of a tree, without recursion."""
    for level in _levels(node):
        yield from level


def _levels(node: SyntaxNode) -> Iterator[list[SyntaxNode]]:
    level = [node]
    while level:
        yield level
        level = [arg for parent in level for arg in parent.args]


def _unquote(text: str) -> str:
    return re.sub(r"\\(.)", lambda m: _ESCAPES.get(m[1], m[0]), text[1:-1])


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [self._token(match) for match in _TOKEN.finditer(text)]
        self.tokens.append(Token("end", None, len(text), len(text)))
        self.position = 0

    def _token(self, match: re.Match[str]) -> Token:
        kind = str(match.lastgroup)
        value: Any = match[kind]
        start = match.end() - len(match[0].lstrip())
        if kind == "stray":
            if value in "`'\"":
                self.fail(f"This {value} is never closed.", start)
            self.fail(f"{value!r} has no meaning here. {_BACKTICKS}", start)
        if kind == "number":
            digits = value.rstrip("L")
            value = int(digits) if digits.isdigit() else float(digits)
        elif kind in ("quoted", "string"):
            value = _unquote(value)
        return Token(kind, value, start, match.end())

    def fail(self, problem: str, where: int | None = None) -> NoReturn:
        where = self.next.start if where is None else where
        first = max(0, where - 50)
        line = re.sub(r"\s", " ", self.text[first : where + 25])
        pointer = " " * (where - first) + "^"
        raise ValueError(
            f"Cannot read the formula. {problem}\n    {line}\n    {pointer}"
        )

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def at(self, *symbols: str, ahead: int = 0) -> bool:
        token = self.tokens[self.position + ahead]
        return token.kind == "symbol" and token.value in symbols

    def expect(self, symbol: str) -> Token:
        if not self.at(symbol):
            self.unexpected(f"Expected {symbol!r}.")
        return self.take()

    def finish(self) -> None:
        if self.next.kind != "end":
            self.unexpected(f"Did not expect {self.next.value!r}.")

    def unexpected(self, problem: str) -> NoReturn:
        if self.next.kind in ("name", "number", "quoted"):
            before = self.tokens[self.position - 1].value
            if self.next.value in ("and", "or", "if", "in") or before == "not":
                self.fail("Write &, |, !, %in%, ifelse() for and, or, not, in, if.")
            self.fail(f"An operator such as + is missing. {_BACKTICKS}")
        self.fail(problem)

    def whole(self) -> SyntaxNode:
        with contextlib.suppress(RecursionError):
            node = self.expression()
            if sum(1 for _ in _levels(node)) <= _DEEPEST:
                return node
        raise ValueError(
            "The formula's brackets or chained methods are nested too deeply. Compute "
            "part of the term as a column."
        )

    def level(self) -> int:
        token = self.next
        return _PRECEDENCE.get(token.value, 0) if token.kind == "symbol" else 0

    def expression(self, lowest: int = 1) -> SyntaxNode:
        node = self.operand()
        while (level := self.level()) >= lowest:
            operators: list[str] = []
            operands = [node]
            while self.level() == level:
                if operators and level == _COMPARE:
                    self.fail("Write a < x < b as a < x & x < b.")
                symbol = self.take().value
                operators.append(_SYNONYMS.get(symbol, symbol))
                operands.append(self.expression(level + 1))
            end = operands[-1].end
            node = SyntaxNode(
                "chain", tuple(operators), tuple(operands), node.start, end
            )
        return node

    def operand(self) -> SyntaxNode:
        if self.at("+", "-", "!", "~"):
            sign = self.take()
            inner = self.expression(_NOT if sign.value == "!" else _SIGN)
            return SyntaxNode("unary", sign.value, (inner,), sign.start, inner.end)
        base = self.suffixes(self.atom())
        if not self.at("^", "**"):
            return base
        self.take()
        power = self.operand()
        return SyntaxNode("chain", ("^",), (base, power), base.start, power.end)

    def atom(self) -> SyntaxNode:
        token = self.next
        if token.kind in ("name", "quoted", "number", "string"):
            self.take()
            kind = token.kind if token.kind in ("name", "quoted") else "constant"
            return SyntaxNode(kind, token.value, (), token.start, token.end)
        if self.at("&", "|", ":") and self.at(token.value, ahead=-1):
            self.fail("Write & for &&, | for ||, and a function without its package.")
        if not self.at("(", "[", "{"):
            self.fail("A name, a number or a bracket is missing.")
        self.take()
        items: list[SyntaxNode] = []
        closer = {"(": ")", "[": "]", "{": "}"}[token.value]
        kind = {"(": "group", "[": "list", "{": "dict"}[token.value]
        while not self.at(closer):
            if kind == "dict":
                items.append(self.expression(_RANGE + 1))
                if not self.at(":"):
                    self.fail(
                        "Braces hold a dict here. For formulaic's {a + b}, write "
                        "I(a + b).",
                        token.start,
                    )
                self.take()
            items.append(self.expression())
            if not self.at(","):
                break
            self.take()
            kind = "list" if kind == "group" else kind
        if kind == "group" and not items:
            self.fail("These brackets are empty.")
        return SyntaxNode(
            kind, None, tuple(items), token.start, self.expect(closer).end
        )

    def suffixes(self, node: SyntaxNode) -> SyntaxNode:
        while True:
            token = self.next
            if self.at("("):
                node = self.call(node)
            elif self.at("["):
                node = self.subscript(node)
            elif self.at("$"):
                self.take()
                key = self.atom()._replace(kind="constant")
                node = SyntaxNode("subscript", None, (node, key), node.start, key.end)
            elif (
                token.kind == "name"
                and token.value[0] == "."
                and token.start == node.end
            ):
                self.take()
                node = SyntaxNode(
                    "attribute", token.value[1:], (node,), node.start, token.end
                )
            else:
                return node

    def call(self, function: SyntaxNode) -> SyntaxNode:
        self.take()
        keywords: list[str | None] = []
        arguments = [function]
        while not self.at(")"):
            keyword = None
            if self.next.kind == "name" and self.at("=", ahead=1):
                keyword = self.take().value
                if keyword in keywords:
                    self.fail(f"The argument {keyword} is given twice.")
                self.take()
            keywords.append(keyword)
            arguments.append(self.expression())
            if not self.at(","):
                break
            self.take()
        end = self.expect(")").end
        return SyntaxNode(
            "call", tuple(keywords), tuple(arguments), function.start, end
        )

    def subscript(self, owner: SyntaxNode) -> SyntaxNode:
        parts = [owner]
        while len(parts) == 1 or self.at(","):
            self.take()
            if self.at(":"):
                colon = self.take()
                parts.append(SyntaxNode("everything", None, (), colon.start, colon.end))
            elif self.at(",", "]"):
                self.fail("Subscripts are Python's: R's m[, 1] is m[:, 0].")
            else:
                parts.append(self.expression())
                if parts[-1][:2] == ("chain", (":",)):
                    self.fail("R and Python read this range differently: list it out.")
        return SyntaxNode(
            "subscript", None, tuple(parts), owner.start, self.expect("]").end
        )
