"""Comparisons that make the likelihood jump as a random effect changes. No derivative shows them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwhale.dynamics.base import catch_names
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.random_effects import PROCESS_ERROR
from jaxwhale.numerics.arithmetic import operate
from jaxwhale.numerics.expressions import Node

_OF_THE_STOCK = ("dynamics", "catches", "process_error")
_ZERO = Node("number", 0.0)
_PASSED_THROUGH = ("sum_ages", "sum_areas", "in_area", "by_area")
_TRIALS = 8  # with small values, and as many with large ones
_HAIRS = np.array([-1e-6, 1e-6, -1e-9, 1e-9])  # either side of a threshold: near, and nearer
_SCAN = np.concatenate([-np.geomspace(1e7, 1e-4, 23), np.geomspace(1e-4, 1e7, 23)])


class Jump(NamedTuple):
    place: str
    names: frozenset[str]  # the random effects, and the uncertain parts of the stock, that are compared


def jumps_in(model: Assessment, vocabulary: Vocabulary) -> Iterator[Jump]:
    """Those in the dynamics, the catches and the observations."""
    uncertain = _uncertain_names(model, vocabulary)
    whales = set(vocabulary.stock) - set(model.dynamics.rate_names)
    for expression in vocabulary.at(*_OF_THE_STOCK, "observations."):
        if not vocabulary.facts(expression.tree).names & uncertain:
            continue
        tree = _written_out(expression.tree, vocabulary)
        for left, right in dict.fromkeys(_thresholds(tree)):
            gap = Node("chain", ("-",), (left, right))
            # A stock without whales has crashed, so `N > 0` only guards a division.
            guard = any(a == _ZERO and _counts_whales(b, whales) for a, b in [(left, right), (right, left)])
            names = uncertain.intersection(gap.names)
            if names and not guard and not _continuous(tree, gap, min(names), _trial_values(tree, model, vocabulary)):
                yield Jump(expression.place, frozenset(names))


def _counts_whales(node: Node, whales: set[str]) -> bool:
    """Whether it is a number of whales, or a sum or a product of such numbers."""
    if node.kind in _PASSED_THROUGH or (node.kind == "chain" and "-" not in node.value):
        return all(_counts_whales(argument, whales) for argument in node.arguments)
    return node.kind == "name" and node.value in whales


def _uncertain_names(model: Assessment, vocabulary: Vocabulary) -> set[str]:
    """The effects that act in the model's years, and whatever they reach of the stock."""
    names = {random.name for random in model.randoms if random.size}
    states = {state.name: state.whales for state in getattr(model.dynamics, "states", ())}
    if PROCESS_ERROR in names:
        names |= {name for name in vocabulary.stock if states.get(name, True)}
    while True:
        reached = set()
        for expression in vocabulary.at(*_OF_THE_STOCK):
            if vocabulary.facts(expression.tree).names & names:
                reached |= set(vocabulary.stock) - set(states)
                own = expression.place.removeprefix("dynamics.states.").partition(".")[0]
                reached |= {own} if own in states else {name for name, whales in states.items() if whales}
        if reached <= names:
            return names - _recorded_catches(model, vocabulary, names)
        names |= reached


def _recorded_catches(model: Assessment, vocabulary: Vocabulary, uncertain: set[str]) -> set[str]:
    """The names of catches, unless an effect enters them."""
    if vocabulary.of(vocabulary.at("catches")).names & uncertain:
        return set()
    return set(catch_names(model.dynamics.sexed, [series.name for series in model.catches]))


def _written_out(node: Node, vocabulary: Vocabulary) -> Node:
    if node.kind == "name" and node.value in vocabulary.formulas:
        return _written_out(vocabulary.formulas[node.value].tree, vocabulary)
    return node._replace(arguments=tuple(_written_out(argument, vocabulary) for argument in node.arguments))


def _thresholds(tree: Node) -> Iterator[tuple[Node, Node]]:
    """Both sides of every comparison. The condition of a `where` is compared with zero."""
    for node in tree.walk():
        if node.kind == "compare":
            yield from zip(node.arguments, node.arguments[1:], strict=False)
        elif node.kind == "where" and not any(part.kind == "compare" for part in node.arguments[0].walk()):
            yield node.arguments[0], _ZERO


def _trial_values(tree: Node, model: Assessment, vocabulary: Vocabulary) -> Iterator[dict[Any, Any]]:
    """For every name. Some are large, or a floor such as max(N - 500, 0) would hide the jump that it multiplies."""
    rng, sizeable = np.random.default_rng(0), {*vocabulary.stock, *vocabulary.covariates, "age"}
    for digits in [0] * _TRIALS + [6] * _TRIALS:
        yield {
            name: rng.uniform(0.1, 0.9) * 10 ** rng.uniform(0, digits * (name in sizeable)) for name in tree.names
        } | {"year": float(model.first_year + rng.integers(model.year_count))}


def _continuous(tree: Node, gap: Node, name: str, trials: Iterator[dict[Any, Any]]) -> bool:
    """Whether the branches meet where `name` closes the gap, as in where(N < c, N / c, 1), at some random values."""
    rng, met = np.random.default_rng(0), False
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        for values in trials:
            others = (node for node in tree.walk() if node.kind == "compare" and name not in node.names)
            values |= {node: float(rng.random() < 0.5) for node in others}

            def at(node: Node, x: Any, values: dict[Any, Any] = values) -> np.ndarray:
                return np.asarray(_value(node, values | {name: np.resize(x, _SCAN.shape)}))

            gaps = at(gap, _SCAN)
            for i in np.flatnonzero(gaps[:-1] * gaps[1:] < 0):
                from scipy.optimize import brentq  # slow to import

                root = brentq(lambda x, at=at: at(gap, x)[0], _SCAN[i], _SCAN[i + 1], disp=False)
                sides = at(tree, root + _HAIRS * (1 + abs(root)))[: len(_HAIRS)]
                if not np.isfinite(sides).all():  # these values make no model
                    continue
                # The step across a kink shrinks with its width, and that across a jump does not.
                near, nearer = np.abs(sides[1::2] - sides[::2])
                if nearer > near / 2 + 1e-9 * (1 + np.abs(sides).max()):
                    return False
                met = True
    return met


def _value(node: Node, values: dict[Any, Any]) -> Any:
    """With every year, area and age taken to be alike."""
    if node.kind in ("number", "name"):
        return np.float64(node.value) if node.kind == "number" else values[node.value]
    if node.kind == "compare" and node in values:
        return np.float64(values[node])
    if node.kind == "lag" or node.kind in _PASSED_THROUGH:
        return sum(_value(argument, values) for argument in node.arguments)
    return operate(node, lambda argument, _: _value(argument, values), None)
