"""Which states and components of the equations are not in whales, by dimensional analysis.

A power is that of "whales" in a quantity's unit: 1 for a count, 0 for a share or a rate, None where it is not known.
The total and the catch are whales; terms of a sum have one unit; exp and its like take and give pure numbers.
"""

from collections.abc import Iterable

from jaxwhale.dynamics.equations import State
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.numerics.expressions import Node

_LARGEST_FACTOR = 100  # a larger number may be a number of whales
_PURE = ("exp", "expit", "logit", "log", "compare")
_ROUNDS = 3


class _Powers:
    def __init__(self, vocabulary: Vocabulary, whales: Iterable[str]) -> None:
        self.trees = {name: formula.tree for name, formula in vocabulary.formulas.items()}
        self.known: dict[str, int] = dict.fromkeys(whales, 1) | dict.fromkeys(("year", "age"), 0)

    def of(self, node: Node) -> int | None:
        if node.kind == "number":
            return 0 if abs(node.value) <= _LARGEST_FACTOR else None
        if node.kind == "name":
            inner = self.trees.get(node.value)
            return self.known.get(node.value, None if inner is None else self._of_term(inner))
        if node.kind in _PURE:
            return 0
        if node.kind in ("power", "sqrt"):
            return 0 if self.of(node.arguments[0]) == 0 else None
        if _is_product(node):
            powers = [(sign, self.of(factor)) for sign, factor in _factors(node)]
            return None if any(p is None for _, p in powers) else sum(sign * (p or 0) for sign, p in powers)
        found = {self._of_term(term) for term in _terms(node)} - {None}
        if not found and node.kind == "chain" and Node("number", 1.0) in node.arguments:
            return 0
        return found.pop() if len(found) == 1 else None

    def learn(self, node: Node, power: int | None) -> None:
        """Give names the powers that follow if this has that one."""
        power = self._of_term(node) if power is None else power
        if node.kind == "name" and node.value in self.trees:
            self.learn(self.trees[node.value], power)
        elif node.kind == "name" and power is not None:
            self.known.setdefault(node.value, power)
        elif _is_product(node):
            powers = [(sign, factor, self.of(factor)) for sign, factor in _factors(node)]
            rest = sum(sign * (own or 0) for sign, _, own in powers)
            unknown = sum(own is None for _, _, own in powers)
            for sign, factor, own in powers:
                self.learn(factor, sign * (power - rest) if own is None and unknown == 1 and power is not None else own)
        elif node.kind in (*_PURE, "power", "sqrt"):
            for argument in node.arguments:
                # A logarithm, a comparison or a power may be of whales, unless it is of a ratio.
                ratio = node.kind != "compare" and _is_product(argument) and "/" in argument.value
                self.learn(argument, 0 if ratio or node.kind in ("exp", "expit") else None)
        else:
            for term in _terms(node):
                self.learn(term, power)

    def _of_term(self, node: Node) -> int | None:
        """A number on its own takes the unit of whatever it is added to."""
        return None if node.kind == "number" else self.of(node)


def not_in_whales(states: list[State], components: list[str], catches: Iterable[str], inner: Vocabulary) -> set[str]:
    """Only those that are known not to be. `inner` has the components among its formulas."""
    total = inner.formulas.get("total")
    shares = set() if total is None else _shares(total.tree, states, set(catches), inner)
    counts = [state.name for state in states if state.whales and state.name not in shares]
    powers = _Powers(inner, (*counts, *catches, "total"))
    powers.known |= dict.fromkeys(shares, 0)
    for _ in range(_ROUNDS):
        powers.learn(Node("name", "total"), 1)
        for state in states:
            for part in filter(None, (state.next, state.youngest, state.initial)):
                powers.learn(Node("chain", ("+",), (Node("name", state.name), part.tree)), powers.known.get(state.name))
    rates = {state.name for state in states if not state.whales}
    trees = {name: inner.formulas[name].tree for name in components if name != "total"}
    # A component that is free of the stock may be a number of whales by any expression.
    of_stock = {name: tree for name, tree in trees.items() if not inner.facts(tree).names.isdisjoint(inner.stock)}
    return shares | {
        name
        for name, tree in of_stock.items()
        if powers.of(tree) not in (1, None) and not (rates & inner.facts(tree).names and _scales_up(tree))
    }


def _scales_up(tree: Node) -> bool:
    """exp of a state that is the logarithm of a count is a count."""
    return any(node.kind == "exp" for node in tree.walk())


def _shares(total: Node, states: list[State], catches: set[str], inner: Vocabulary) -> set[str]:
    """The states that the total multiplies by a size, such as K, and that never lose the catch as it stands."""
    scaled = set[str]()
    for node in filter(_is_product, total.walk()):
        factors = [factor for sign, factor in _factors(node) if sign > 0]
        if any(_may_be_a_size(factor, states, inner) for factor in factors):
            scaled |= {name for factor in factors for name in inner.facts(factor).names}

    def divides_or_lacks_catch(state: State) -> bool:
        trees = [state.next.tree, *(f.tree for n, f in inner.formulas.items() if n in inner.of([state.next]).names)]
        sums = (node for tree in trees for node in tree.walk() if node.kind == "chain" and not _is_product(node))
        return not any(term.kind == "name" and term.value in catches for node in sums for term in node.arguments)

    return {s.name for s in states if s.whales and s.name in scaled and divides_or_lacks_catch(s)}


def _may_be_a_size(factor: Node, states: list[State], inner: Vocabulary) -> bool:
    if factor.kind == "number":
        return factor.value > _LARGEST_FACTOR
    facts, whales = inner.facts(factor), {state.name for state in states if state.whales}
    return factor.kind in ("name", "by_area", "exp") and "age" not in facts.axes and facts.names.isdisjoint(whales)


def _is_product(node: Node) -> bool:
    return node.kind == "chain" and any(sign in "*/" for sign in node.value)


def _factors(node: Node) -> list[tuple[int, Node]]:
    return [(-1 if sign == "/" else 1, factor) for sign, factor in zip(("*", *node.value), node.arguments, strict=True)]


def _terms(node: Node) -> tuple[Node, ...]:
    """The arguments that have the unit of the whole."""
    return node.arguments[1:] if node.kind == "where" else node.arguments
