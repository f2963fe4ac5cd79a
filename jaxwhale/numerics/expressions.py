"""Arithmetic in a study file, parsed to a small hashable tree. Nothing in it is ever run as code.

Python's own parser would refuse a parameter called lambda, change the letter µ, and accept much that is no arithmetic.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxwhale.errors import suggestion
from jaxwhale.limits import MAX_EXPRESSION_LENGTH, MAX_LAG, MAX_NESTING

# By the number of their arguments; 0 for two or more.
FUNCTIONS = {"exp": 1, "log": 1, "sqrt": 1, "expit": 1, "logit": 1, "abs": 1, "min": 0, "max": 0, "where": 3}
FUNCTIONS |= {"lag": 2, "sum_ages": 1, "sum_areas": 1, "in_area": 2}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"""
    r"""|(?P<label>'[^']*'|"[^"]*")|(?P<sign>\*\*|[<>=!]=|\S))"""
)
# From the loosest to the tightest. A chain of comparisons holds if each link does.
_LEVELS = (("compare", ("<", "<=", ">", ">=", "==", "!=")), ("chain", ("+", "-")), ("chain", ("*", "/")))
_HINTS = {
    "^": "Write a power with **.",
    "=": "Compare with ==.",
    "%": "Write 5% as 0.05.",
    ",": "Write decimals with a point.",
    "−": "Use the plain minus sign, -.",
    "×": "Multiply with *.",
    "[": "For an earlier year use lag(x, 1).",
    "if": "Use where(condition, a, b).",
    **dict.fromkeys(("and", "&"), "Multiply the conditions, each in brackets."),
    **dict.fromkeys(("or", "|"), "Use max(condition, condition)."),
}


class Node(NamedTuple):
    kind: str  # number, name, chain, compare, negative, power, by_area, or a function
    value: Any = None  # the number, the name, the signs between the arguments, the years of a lag, or an area
    arguments: tuple["Node", ...] = ()

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))


@dataclass(frozen=True)
class Expression:
    """A setting that is computed. Its values are held between `lower` and `upper`."""

    text: str
    tree: Node
    place: str
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def label(self) -> str:
        return f"{self.place} = {self}"

    def __str__(self) -> str:
        return " ".join(self.text.split())


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(text: str) -> Node:
    """Raises ValueError with the position and the cause."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise ValueError(
            f"this expression has {len(text):,} characters, and the limit is {MAX_EXPRESSION_LENGTH:,}. "
            "Name its parts in [formulas]."
        )
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("", "an operator or the end")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.index, self.depth = text, 0, 0
        matches = ((str(match.lastgroup), match) for match in _TOKEN.finditer(text.rstrip()))
        self.tokens = [*(_Token(kind, m[kind], m.start(kind)) for kind, m in matches), _Token("end", "", len(text))]

    @property
    def next(self) -> _Token:
        return self.tokens[self.index]

    def take(self) -> _Token:
        self.index += 1
        return self.tokens[self.index - 1]

    def error(self, cause: str, token: _Token) -> ValueError:
        shown = " ".join(self.text[max(token.position - 30, 0) : token.position + 30].split())
        return ValueError(f"at character {token.position + 1} of {shown!r}: {cause}".rstrip())

    def unexpected(self, wanted: str) -> ValueError:
        token = self.next
        found = repr(token.text[:30]) if token.text else "the end"
        return self.error(f"expected {wanted}, but found {found}. {_HINTS.get(token.text, '')}", token)

    def expect(self, text: str, wanted: str) -> None:
        if self.next.text != text:
            raise self.unexpected(wanted)
        self.take()

    def expression(self, level: int = 0) -> Node:
        if level == len(_LEVELS):
            return self.factor()
        (kind, signs), between, parts = _LEVELS[level], [], [self.expression(level + 1)]
        while self.next.text in signs:
            between.append(self.take().text)
            parts.append(self.expression(level + 1))
        return Node(kind, tuple(between), tuple(parts)) if between else parts[0]

    def factor(self) -> Node:
        """As in mathematics, -a ** b is -(a ** b), and a ** b ** c is a ** (b ** c)."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"this is nested more than {MAX_NESTING} deep. Name its parts in [formulas].", self.next)
        if self.next.text in ("+", "-"):
            sign, node = self.take().text, self.factor()
            if sign == "-":
                node = Node("number", -node.value) if node.kind == "number" else Node("negative", None, (node,))
        else:
            node = self.atom()
            if self.next.text == "**":
                self.take()
                node = Node("power", None, (node, self.factor()))
        self.depth -= 1
        return node

    def atom(self) -> Node:
        if self.next.text == "(":
            self.take()
            node = self.expression()
            self.expect(")", "an operator or ')'")
            return node
        if self.next.kind not in ("number", "name"):
            raise self.unexpected("a number, a name or '('")
        token = self.take()
        if token.kind == "name":
            return self.call(token) if self.next.text == "(" else Node("name", token.text)
        if not math.isfinite(number := float(token.text)):
            raise self.error("this number is too large.", token)
        return Node("number", number)

    def call(self, function: _Token) -> Node:
        name = function.text
        if name not in FUNCTIONS:
            hint = "The natural logarithm is log." if name == "ln" else suggestion(name, FUNCTIONS)
            raise self.error(f"there is no function '{name[:30]}' (to multiply, write *). {hint}", function)
        self.take()
        arguments = [self.expression()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.area() if name == "in_area" else self.expression())
        self.expect(")", "an operator, ',' or ')'")
        if len(arguments) != FUNCTIONS[name] and (FUNCTIONS[name] or len(arguments) < 2):
            wanted = {0: "two arguments or more", 1: "one argument"}.get(
                FUNCTIONS[name], f"{FUNCTIONS[name]} arguments"
            )
            raise self.error(f"{name} takes {wanted}, but has {len(arguments)}.", function)
        if name == "in_area":
            return Node(name, arguments[1].value, (arguments[0],))
        if name != "lag":
            return Node(name, None, tuple(arguments))
        if arguments[1].kind != "number" or arguments[1].value % 1 or abs(arguments[1].value) > MAX_LAG:
            raise self.error(f"lag takes a whole number of years, up to {MAX_LAG}, as in lag(x, 1).", function)
        return Node(name, int(arguments[1].value), (arguments[0],))

    def area(self) -> Node:
        if self.next.kind not in ("name", "label"):
            raise self.unexpected("the label of an area")
        token = self.take()
        return Node("name", token.text[1:-1] if token.kind == "label" else token.text)
