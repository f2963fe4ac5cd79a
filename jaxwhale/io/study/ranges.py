"""Which expressions might leave the range of their setting. Only those are watched, as limits are."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.numerics.expressions import Node
from jaxwhale.numerics.scope import Watch

Range = tuple[float, float]
_ANYTHING = (-math.inf, math.inf)
_RISING: dict[str, Any] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda p: np.log(p) - np.log1p(-p),
}


def watches(vocabulary: Vocabulary, known: Mapping[str, Range], uncertain: set[str]) -> tuple[Watch, ...]:
    """`known` holds the range of some names. An expression with none of the `uncertain` ones is checked just once."""
    ranges, found = dict(known), []

    def of(node: Node) -> Range:
        if node.kind != "name":
            return _of_operation(node, [of(argument) for argument in node.arguments])
        if node.value not in ranges and node.value in vocabulary.formulas:
            ranges[node.value] = of(vocabulary.formulas[node.value].tree)
        return ranges.get(node.value, _ANYTHING)

    for expression, domain in vocabulary.reading.expressions.items():
        if vocabulary.facts(expression.tree).names & uncertain:
            low, high = of(expression.tree)
            for above, end, passes in (
                (True, domain.lower, low < domain.lower),
                (False, domain.upper, high > domain.upper),
            ):
                side = domain._replace(upper=math.inf) if above else domain._replace(lower=-math.inf)
                found += [Watch(expression.label, end, above, f"{expression.label} must be {side}")] * bool(passes)
    return tuple(dict.fromkeys(found))


def _of_operation(node: Node, parts: list[Range]) -> Range:
    """Interval arithmetic. It may be too wide, and is never too narrow."""
    if node.kind in ("number", "compare"):
        return (node.value, node.value) if node.kind == "number" else (0.0, 1.0)
    low, high = parts[0]
    if node.kind == "chain":
        return reduce(lambda left, step: _combined(left, *step), zip(node.value, parts[1:], strict=True), parts[0])
    if node.kind in _RISING:
        inside = np.clip(
            [low, high], -np.inf if node.kind in ("exp", "expit") else 0, 1 if node.kind == "logit" else np.inf
        )
        with np.errstate(all="ignore"):
            low, high = _RISING[node.kind](inside)
        return float(low), float(high)
    if node.kind in ("min", "max"):
        pick = min if node.kind == "min" else max
        return pick(part[0] for part in parts), pick(part[1] for part in parts)
    if node.kind == "power":
        exponent = node.arguments[1]
        even = exponent.kind == "number" and exponent.value % 2 == 0
        return (
            (0.0, 1.0 if low >= 0 and high <= 1 and parts[1][0] >= 0 else math.inf) if low >= 0 or even else _ANYTHING
        )
    choices = parts[1:] if node.kind == "where" else parts
    return {
        "negative": (-high, -low),
        "abs": (0.0, max(-low, high)),
        **dict.fromkeys(("sum_ages", "sum_areas"), (0.0 if low >= 0 else -math.inf, math.inf)),
    }.get(node.kind, (min(part[0] for part in choices), max(part[1] for part in choices)))


def _combined(left: Range, sign: str, right: Range) -> Range:
    if sign in "+-":
        low, high = (
            (left[0] + right[0], left[1] + right[1]) if sign == "+" else (left[0] - right[1], left[1] - right[0])
        )
        return _ANYTHING if math.isnan(low) or math.isnan(high) else (low, high)
    if sign == "/":
        if right[0] < 0 <= right[1]:
            return _ANYTHING
        right = (1 / right[1] if right[1] else math.inf, 1 / right[0] if right[0] else math.inf)
    products = [a * b if a and b else 0.0 for a in left for b in right]
    return min(products), max(products)
