"""What the equations' states do: which must come to rest at an equilibrium, and how they lose the catch."""

from collections.abc import Collection, Iterable, Iterator

from jaxwhale.dynamics.equations import State
from jaxwhale.dynamics.harvest import Removal
from jaxwhale.io.study.units import is_multiple
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.numerics.expressions import Node


def driving_states(states: list[State], inner: Vocabulary) -> frozenset[str]:
    """Those that the total depends on, now or in a later year."""
    return _with_causes(inner.of(["total"]).names, states, inner) or frozenset(state.name for state in states)


def settling_states(states: list[State], wanted: Iterable[str], inner: Vocabulary) -> frozenset[str]:
    """The driving ones; and those that the `wanted` names read, unless they are running sums or depend on one."""
    driving = driving_states(states, inner)
    sums = {state.name for state in states if state.name not in driving and _is_running_sum(state, inner)}
    further = _with_causes(inner.of(wanted).names, states, inner)
    return driving | {name for name in further if sums.isdisjoint(_with_causes([name], states, inner))}


def renews_itself(state: State, inner: Vocabulary) -> bool:
    """Whether it changes with the stock, and all that it gains depends on how much of it there is."""
    terms = (term for part in (state.next, state.youngest) if part for term in _terms(part.tree, inner))
    of_stock = [(sign, term) for sign, term in terms if _reads(term, inner.stock, inner)]
    changes = of_stock != [(1, Node("name", state.name))]
    return changes and bool(of_stock) and all(_reads(term, [state.name], inner) for sign, term in of_stock if sign > 0)


def removal_of(states: list[State], catches: Collection[str], inner: Vocabulary) -> Removal:
    """`states` are the driving ones."""
    trees = [part.tree for state in states for part in (state.next, state.youngest) if part]
    if all(_subtracts_whole(tree, catches, inner) for tree in trees):
        return "whole"
    # Where the females stand for both sexes, the total also falls by males that nobody caught.
    if "total" in inner.formulas and is_multiple(inner.formulas["total"].tree):
        return "otherwise"
    counted = inner.of(["total"]).names

    def subtracts(state: State) -> bool:
        if state.youngest and _reads(state.youngest.tree, catches, inner):
            return False
        branches = (tree for tree in _by_area(state.next.tree, inner) if _reads(tree, catches, inner))
        return all(state.whales and state.name in counted and _subtracts(state, b, catches, inner) for b in branches)

    return "in part" if all(map(subtracts, states)) else "otherwise"


def _with_causes(names: Iterable[str], states: list[State], inner: Vocabulary) -> frozenset[str]:
    reads = {state.name: inner.of([state.next, state.youngest]).names for state in states}
    found, waiting = set[str](), set(names) & reads.keys()
    while waiting:
        found |= waiting
        waiting = {other for name in waiting for other in reads[name] & reads.keys()} - found
    return frozenset(found)


def _is_running_sum(state: State, inner: Vocabulary) -> bool:
    own = (1, Node("name", state.name))
    return state.youngest is None and any(
        [term for term in _terms(tree, inner) if _reads(term[1], [state.name], inner)] == [own]
        and len(list(_terms(tree, inner))) > 1
        for tree in _by_area(state.next.tree, inner)
    )


def _subtracts_whole(node: Node, catches: Collection[str], inner: Vocabulary) -> bool:
    """Whether every catch in it is subtracted, as it stands, from something of the stock."""
    if not _reads(node, catches, inner):
        return True
    terms = list(_terms(node, inner))
    if len(terms) == 1:
        only = terms[0][1]
        return only.kind != "name" and all(_subtracts_whole(part, catches, inner) for part in only.arguments)
    from_stock = any(sign > 0 and _reads(term, set(inner.stock) - set(catches), inner) for sign, term in terms)
    return all(
        (from_stock and sign < 0 and term.kind == "name") or _subtracts_whole(term, catches, inner)
        for sign, term in terms
    )


def _subtracts(state: State, tree: Node, catches: Collection[str], inner: Vocabulary) -> bool:
    """Whether it is the state, plus terms without the catch, less terms that are only what the catch takes."""
    terms, stock = list(_terms(tree, inner)), set(inner.stock) - set(catches)

    def holds_survivors(node: Node) -> bool:
        parts = [part for _, part in _terms(node, inner)]
        if len(parts) == 1:
            return any(holds_survivors(part) for part in parts[0].arguments if _reads(part, catches, inner))
        return any(holds_survivors(p) if _reads(p, catches, inner) else _reads(p, stock, inner) for p in parts)

    return (1, Node("name", state.name)) in terms and all(
        sign < 0 and not holds_survivors(term) for sign, term in terms if _reads(term, catches, inner)
    )


def _terms(node: Node, inner: Vocabulary, sign: int = 1) -> Iterator[tuple[int, Node]]:
    """Of a sum, with their signs, and with formulas and brackets opened."""
    if node.kind == "name" and node.value in inner.formulas:
        yield from _terms(inner.formulas[node.value].tree, inner, sign)
    elif node.kind == "chain" and all(between in "+-" for between in node.value):
        for between, term in zip(("+", *node.value), node.arguments, strict=True):
            yield from _terms(term, inner, sign if between == "+" else -sign)
    else:
        yield sign, node


def _by_area(node: Node, inner: Vocabulary) -> list[Node]:
    (_, first), *others = _terms(node, inner)
    return list(first.arguments) if first.kind == "by_area" and not others else [node]


def _reads(node: Node, names: Collection[str], inner: Vocabulary) -> bool:
    return not inner.facts(node).names.isdisjoint(names)
