"""Expand the right-hand side of a formula into terms, by R's rules.

A *variable* is a column or an expression, and a term is a set of variables. For
``(a + log(b))^2 - a`` the variables are a and log(b), numbered 0 and 1, and the terms
are (1,) and (0, 1).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import NamedTuple

from dppreg.formula.syntax import COMPARISONS, SyntaxNode, spelling
from dppreg.support.memory import COLUMN_BYTES, require_room
from dppreg.support.wording import listing

# The set identifies a term, and the tuple remembers the order it was written in.
_Terms = dict[frozenset[int], tuple[int, ...]]
_MOST_PRODUCTS = 5_000_000
# Heredity weighs each interaction of three or more variables against all those of a
# lower order. Beyond this many pairs that takes hours, however much memory there is.
_MOST_PAIRS = 500_000_000
_FEWER = "Name the interactions that you want, or lower their order."


class Mention(NamedTuple):
    """A variable as the formula writes it; ``source`` is None for a plain name."""

    name: str
    source: str | None = None

    @property
    def key(self) -> Hashable:
        return self.name if self.source is None else spelling(self.source)


@dataclass
class Expansion:
    """What a right-hand side asks for."""

    variables: list[Mention] = field(default_factory=list)
    terms: list[tuple[int, ...]] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    strata: list[int] = field(default_factory=list)
    intercept: bool = True
    notes: list[str] = field(default_factory=list)


def mention(node: SyntaxNode, text: str) -> Mention:
    """Return the variable that ``node`` stands for."""
    while node.kind == "group":
        node = node.args[0]
    if node.kind in ("name", "quoted"):
        return Mention(node.value)
    if _calls(node, "Q") and len(node.args) == 2 and node.args[1].kind == "constant":
        return Mention(str(node.args[1].value))
    source = text[node.start : node.end]
    return Mention(" ".join(source.split()), source)


def names_in(node: SyntaxNode) -> Iterator[str]:
    """Yield every name in an expression that could be a column."""
    if node.kind in ("name", "quoted"):
        yield node.value
    elif _calls(node, "Q") or node.kind == "subscript":
        yield from (str(arg.value) for arg in node.args if arg.kind == "constant")
    arguments = node.args
    if node.kind == "call" and arguments[0].kind == "name":
        # The owner of a method, as in y.clip(0), is a value; a function is not.
        yield arguments[0].value.rpartition(".")[0]
        arguments = arguments[1:]
    for argument in arguments:
        yield from names_in(argument)


def expand(
    right: SyntaxNode,
    text: str,
    dot: Sequence[str],
    find: Callable[[str], str | None] = str,
) -> Expansion:
    """Return the terms of ``right`` by degree.

    ``dot`` lists the columns of ``.``, and ``find`` gives a name as the data spells it.
    """
    expander = _Expander(text, dot, find)
    result = expander.result
    for term in sorted(expander.terms(right).values(), key=len):
        if expander.offsets.isdisjoint(term):
            result.terms.append(term)
        elif len(term) == 1:
            result.offsets.append(term[0])
        else:
            raise ValueError(
                "An offset cannot be part of an interaction. Add it on its own, as "
                "in 'y ~ a * b + offset(z)'."
            )
    return result


def lower_order(terms: Sequence[tuple[int, ...]]) -> Sequence[Sequence[int]]:
    """For each term, the positions of the terms that are proper subsets of it."""
    if max(map(len, terms), default=0) < 2:
        return [()] * len(terms)
    position = {frozenset(term): i for i, term in enumerate(terms)}
    found = []
    for term in terms:
        if 2 ** len(term) < len(terms):
            subsets = (
                frozenset(subset)
                for size in range(1, len(term))
                for subset in combinations(term, size)
            )
            found.append(sorted(position[s] for s in subsets if s in position))
        else:
            whole = frozenset(term)
            found.append([i for other, i in position.items() if other < whole])
    return found


def full_codings(
    terms: Sequence[tuple[int, ...]], factors: set[int], intercept: bool
) -> list[tuple[bool, ...]]:
    """Say which factors of each term get an indicator for every level.

    R's rule: a factor takes contrasts when the rest of its term lies within an earlier
    term. Without an intercept, the first factor of all has indicators in its place.
    """
    holding: dict[int, set[int]] = {}
    spare_constant = not intercept
    codings = []
    for position, term in enumerate(terms):
        full = dict.fromkeys(term, False)
        for variable in sorted(factors.intersection(term)):
            rest = [holding.get(other, set()) for other in term if other != variable]
            full[variable] = bool(rest) and not set.intersection(*rest)
            if spare_constant:
                full[variable], spare_constant = True, False
        codings.append(tuple(full.values()))
        for variable in term:
            holding.setdefault(variable, set()).add(position)
    return codings


def _calls(node: SyntaxNode, function: str) -> bool:
    return node.kind == "call" and node.args[0][:2] == ("name", function)


def _collect(terms: Iterable[tuple[int, ...]]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
    return found


def _union(*parts: _Terms) -> _Terms:
    return _collect(term for part in parts for term in part.values())


def _products(left: _Terms, right: _Terms) -> _Terms:
    if len(left) * len(right) > _MOST_PRODUCTS:
        raise ValueError(
            f"The formula crosses {len(left):,} terms with {len(right):,}, which makes "
            "too many interactions. Name the ones that you want."
        )
    found: _Terms = {}
    checked = 10_000
    for a in left.values():
        for b in right.values():
            if (key := frozenset(a + b)) not in found:
                found[key] = tuple(dict.fromkeys(a + b))
        if len(found) > 1.5 * checked:
            checked = len(_affordable(found))
    return _affordable(found)


def _affordable(terms: _Terms) -> _Terms:
    """Return ``terms``, unless no fit could hold so many."""
    what = f"A formula with {len(terms):,} terms or more"
    require_room(COLUMN_BYTES * len(terms), what, _FEWER)
    orders = Counter(map(len, terms))
    top = max(orders, default=0)
    high = len(terms) - orders[1] - orders[2]
    if high * (len(terms) - orders[1] - orders[top]) > _MOST_PAIRS:
        raise ValueError(
            f"{what}, of up to {top} variables each, has too many interactions to fit. "
            + _FEWER
        )
    return terms


class _Expander:
    def __init__(
        self, text: str, dot: Sequence[str], find: Callable[[str], str | None]
    ) -> None:
        self.find = find
        self.text = text
        self.dot = dot
        self.result = Expansion()
        self.numbers: dict[Hashable, int] = {}
        self.offsets: set[int] = set()
        self.adding = True

    def source(self, node: SyntaxNode) -> str:
        return self.text[node.start : node.end]

    def number(self, variable: Mention) -> int:
        number = self.numbers.setdefault(variable.key, len(self.numbers))
        if number == len(self.result.variables):
            self.result.variables.append(variable)
        return number

    def terms(self, node: SyntaxNode) -> _Terms:
        if node[:2] == ("name", "."):
            numbers = [(self.number(Mention(name)),) for name in self.dot]
            return dict(zip(map(frozenset, numbers), numbers, strict=True))
        if node.kind == "constant":
            return self.constant(node)
        if node.kind == "unary" and node.value in "+-":
            return self.sum([node.value], node.args)
        if node.kind == "unary" and node.args[0].kind == "chain":
            raise ValueError(
                f"In {self.source(node)!r}, {node.value} applies to all that follows "
                f"it. Put it inside I(), as in I({node.value}a) + b."
            )
        if node.kind == "group" and not _is_condition(node.args[0]):
            return self.terms(node.args[0])
        if node.kind == "chain":
            return self.chain(node)
        if node.kind == "list":
            raise ValueError(f"{self.source(node)} is not a term. Join terms with +.")
        variable = mention(node, self.text)
        if variable.source is None:
            variable = Mention(self.find(variable.name) or variable.name)
        number = self.number(variable)
        if _calls(node, "offset"):
            self.offsets.add(number)
        if _calls(node, "strata") and number not in self.result.strata:
            self.result.strata.append(number)
        return _collect([(number,)])

    def constant(self, node: SyntaxNode) -> _Terms:
        if isinstance(node.value, str):
            raise ValueError(
                f"{self.source(node)} is text, not a term. A column's name goes in "
                f"backticks: `{node.value}`."
            )
        if node.value not in (0, 1):
            raise ValueError(
                f"The number {node.value} is not a term. Arithmetic goes inside I(), "
                f"as in I({node.value} * x), and a column of that name goes in "
                f"backticks: `{node.value}`."
            )
        self.result.intercept = (node.value == 1) == self.adding
        return {}

    def sum(self, signs: Sequence[str], operands: Sequence[SyntaxNode]) -> _Terms:
        total: _Terms = {}
        idle = []
        for sign, operand in zip(signs, operands, strict=True):
            while operand.kind == "unary" and operand.value in "+-":
                sign = "+" if sign == operand.value else "-"
                operand = operand.args[0]
            if sign == "+":
                for key, term in self.terms(operand).items():
                    total.setdefault(key, term)
                continue
            self.adding = not self.adding
            removed = [total.pop(key, None) for key in self.terms(operand)]
            self.adding = not self.adding
            if removed and not any(removed):
                idle.append(f"'- {self.source(operand)}'")
        if idle:
            self.result.notes.append(
                f"{listing(idle)} removed nothing: no such term comes before it. "
                "For a difference, write I(a - b)."
            )
        return total

    def chain(self, node: SyntaxNode) -> _Terms:
        operators = node.value
        if operators[0] in ("+", "-"):
            return self.sum(["+", *operators], node.args)
        if operators[0] == "^":
            return self.power(node)
        if not set(operators) <= {":", "*", "/", "%in%"}:
            source = self.source(node)
            if operators[0] == "|":
                group = self.source(node.args[-1])
                raise ValueError(
                    f"{source!r} is not a term. Random effects are not fitted here. For rows "
                    f'that depend on each other within groups, pass cluster="{group}"; or '
                    "fit statsmodels' mixedlm, and give that to DPPRegression.from_results. "
                    'If | means "or", write I(a | b).'
                )
            raise ValueError(
                f"{source!r} is not a term. To compute with {operators[0]}, put that "
                f"part inside I(), as in I(a {operators[0]} b)."
            )
        left = self.operand(node.args[0], node)
        for operator, operand in zip(operators, node.args[1:], strict=True):
            right = self.operand(operand, node)
            if operator == ":":
                left = _products(left, right)
            elif operator == "*":
                left = _affordable(_union(left, right, _products(left, right)))
            elif operator == "/":
                left = _union(left, _products(_merged(left), right))
            else:
                left = _products(_merged(right), left)
        return left

    def operand(self, node: SyntaxNode, whole: SyntaxNode) -> _Terms:
        terms = {} if _calls(node, "c") else self.terms(node)
        if not terms and node[:2] != ("name", "."):
            source = self.source(whole)
            raise ValueError(
                f"In {source!r}, {self.source(node)} holds no term to cross with. To "
                f"compute a value, write I({source})."
            )
        return terms

    def power(self, node: SyntaxNode) -> _Terms:
        base, exponent = node.args
        source = self.source(node)
        order = exponent.value if exponent.kind == "constant" else None
        if not isinstance(order, int | float) or order < 1 or order % 1:
            raise ValueError(
                f"In {source!r}, ^ gives the order of interactions, a whole number "
                f"from 1 up. For a power, write I({source})."
            )
        terms = first = self.operand(base, node)
        if len(first) == 1 and order > 1:
            self.result.notes.append(
                f"{source} is just {self.source(base)}, as in R: between terms, ^ "
                f"makes interactions. For a power, write I({source})."
            )
        for _ in range(min(int(order), len(first)) - 1):
            terms = _products(first, terms)
        return terms


def _merged(terms: _Terms) -> _Terms:
    return _collect([tuple(v for term in terms.values() for v in term)])


def _is_condition(node: SyntaxNode) -> bool:
    return node.kind == "chain" and node.value[0] in (*COMPARISONS, "&")
