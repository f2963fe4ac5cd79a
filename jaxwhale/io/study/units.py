"""Which states and components of the equations are not in whales, by dimensional analysis.

A power is that of "whales" in a quantity's unit: 1 for a count, 0 for a share or a rate, None where it is not known.
The total and the catch are whales; terms of a sum have one unit; expit and its like give pure numbers.
An exp may be a count, as exp(log_K) is, so it is taken as a pure number only if its use says nothing else.
"""

from collections.abc import Iterable

from jaxwhale.dynamics.equations import State
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.numerics.expressions import Node

_LARGEST_FACTOR = 100  # a larger number may be a number of whales
_PURE = ("expit", "logit", "log", "compare")
_ROUNDS = 3


class _Powers:
    def __init__(self, vocabulary: Vocabulary, whales: Iterable[str]) -> None:
        self.trees = {name: formula.tree for name, formula in vocabulary.formulas.items()}
        self.known: dict[str, int] = dict.fromkeys(whales, 1) | dict.fromkeys(("year", "age"), 0)
        self.of_exp: dict[Node, int] = {}
        self.rates = set[str]()  # the names that turn whales into whales, as a survival does

    def of(self, node: Node) -> int | None:
        if node.kind == "number":
            return 0 if abs(node.value) <= _LARGEST_FACTOR else None
        if node.kind == "name":
            inner = self.trees.get(node.value)
            return self.known.get(node.value, None if inner is None else self._of_term(inner))
        if node.kind == "exp":
            return self.of_exp.get(node)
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
        if node.kind == "name":
            if power is not None and self.of(node) is None:
                self.known[node.value] = power
        elif node.kind == "exp":
            if power is not None:
                self.of_exp.setdefault(node, power)
            self.learn(node.arguments[0], 0)
        elif _is_product(node):
            powers = [(sign, factor, self.of(factor)) for sign, factor in _factors(node)]
            rest = sum(sign * (own or 0) for sign, _, own in powers)
            unknown = sum(own is None for _, _, own in powers)
            for sign, factor, own in powers:
                if factor.kind == "name" and not own and power == rest == 1 and unknown == (own is None):
                    self.rates.add(factor.value)
                self.learn(factor, sign * (power - rest) if own is None and unknown == 1 and power is not None else own)
        elif node.kind in (*_PURE, "power", "sqrt"):
            for argument in node.arguments:
                # A logarithm, a comparison or a power may be of whales, unless it is of a ratio.
                ratio = node.kind != "compare" and _is_ratio(argument)
                self.learn(argument, 0 if ratio or node.kind == "expit" else None)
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
    parts = [(s.name, part.tree) for s in states for part in (s.next, s.youngest, s.initial) if part]

    def learn_from_states() -> None:
        for _ in range(_ROUNDS):
            powers.learn(Node("name", "total"), 1)
            for name, tree in parts:
                powers.learn(Node("chain", ("+",), (Node("name", name), tree)), powers.known.get(name))

    learn_from_states()
    may_be_logs = {state.name for state in states if not state.whales}
    for tree in (*powers.trees.values(), *(tree for _, tree in parts)):
        for node in tree.walk():
            if node.kind == "exp" and inner.facts(node).names.isdisjoint(may_be_logs):
                powers.of_exp.setdefault(node, 0)
    learn_from_states()

    def is_ratio_or_rate(name: str) -> bool:
        # A component that is free of the stock may be a number of whales by any expression, so only its use tells.
        if inner.of([name]).names.isdisjoint(inner.stock):
            return name in powers.rates
        return powers.of(Node("name", name)) not in (1, None)

    return shares | set(filter(is_ratio_or_rate, components))


def is_multiple(total: Node) -> bool:
    """Whether it is a few times one name, as 2 * females is."""
    others = [factor for factor in total.arguments if factor.kind != "number" or factor.value > _LARGEST_FACTOR]
    return _is_product(total) and [factor.kind for factor in others] == ["name"]


def _shares(total: Node, states: list[State], catches: set[str], inner: Vocabulary) -> set[str]:
    """The states that the total multiplies by a size, such as K, and that never lose the catch as it stands."""
    counts = {Node("name", state.name) for state in states if state.whales}
    if total.kind == "chain" and not _is_product(total) and not counts.isdisjoint(total.arguments):
        return set()  # beside a plain count, as in adults + seen * calves, a factor is a weight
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


def _is_ratio(node: Node) -> bool:
    return _is_product(node) and any(sign < 0 and factor.kind != "number" for sign, factor in _factors(node))


def _factors(node: Node) -> list[tuple[int, Node]]:
    return [(-1 if sign == "/" else 1, factor) for sign, factor in zip(("*", *node.value), node.arguments, strict=True)]


def _terms(node: Node) -> tuple[Node, ...]:
    """The arguments that have the unit of the whole."""
    return node.arguments[1:] if node.kind == "where" else node.arguments
