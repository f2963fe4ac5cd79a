"""The operations of expressions, written so that a branch which `where` does not take cannot spoil a gradient."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxwhale.numerics.expressions import Node

OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_LARGEST_WHOLE_POWER = 16


def _sqrt(x: Array) -> Array:
    """With a slope of 0 at 0, where a variance often stands."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": _sqrt,
    "expit": jax.nn.sigmoid,
    "logit": lambda x: jnp.log(x) - jnp.log1p(-x),
    "abs": jnp.abs,
    "negative": jnp.negative,
}


def operate(node: Node, evaluate: Callable[[Node, Array | None], Array], live: Array | None) -> Array:
    """`live` marks the entries whose value is wanted. Elsewhere, an argument that might be improper is replaced."""

    def proper(value: Array) -> Array:
        return value if live is None else jnp.where(live, value, 0.5)

    if node.kind == "where":
        condition = evaluate(node.arguments[0], live)
        holds, outer = condition != 0, True if live is None else live
        chosen = jnp.where(
            holds, evaluate(node.arguments[1], outer & holds), evaluate(node.arguments[2], outer & ~holds)
        )
        return _unless_undefined(chosen, [condition])
    first, *rest = values = [evaluate(argument, live) for argument in node.arguments]
    if node.kind == "chain":
        for sign, value in zip(node.value, rest, strict=True):
            first = OPERATORS[sign](first, proper(value) if sign == "/" else value)
        return first
    if node.kind == "compare":
        links = (OPERATORS[sign](left, right) for sign, left, right in zip(node.value, values, rest, strict=False))
        return _unless_undefined(reduce(operator.and_, links).astype(float), values)
    if node.kind == "power":
        return _power(proper(first), rest[0], node.arguments[1])
    if node.kind in ("min", "max"):
        return reduce(jnp.minimum if node.kind == "min" else jnp.maximum, values)
    return _FUNCTIONS[node.kind](proper(first))


def _power(base: Array, exponent: Array, written: Node) -> Array:
    if written.kind == "number" and written.value % 1 == 0 and abs(written.value) <= _LARGEST_WHOLE_POWER:
        return base ** int(written.value)
    vanishes = (base == 0) & (exponent > 0)
    return jnp.where(vanishes, 0.0, jnp.where(vanishes, 1.0, base) ** exponent)


def _unless_undefined(result: Array, conditions: list[Array]) -> Array:
    """A comparison with NaN would be false, and so hide it."""
    return jnp.where(reduce(operator.or_, map(jnp.isnan, conditions)), jnp.nan, result)
