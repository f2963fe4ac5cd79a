"""Take out of the equations whatever does not depend on the stock, so that it is computed outside the scan."""

from collections.abc import Collection
from dataclasses import replace

from jaxwhale.dynamics.equations import Piece
from jaxwhale.io.study.vocabulary import COLLAPSES, Vocabulary
from jaxwhale.numerics.expressions import Expression, Node

Guards = tuple[tuple[Node, bool], ...]  # the conditions of the `where`s around a part, and whether each must hold
_UNREAD = Node("number", 0.5)  # proper in every operation


class Hoist:
    """Replaces each largest such part by the name of a piece. It keeps the protection of any `where` around it."""

    def __init__(self, vocabulary: Vocabulary, components: Collection[str]) -> None:
        """The `components` are among the vocabulary's formulas, but have no name outside the equations."""
        self.vocabulary, self.components = vocabulary, components
        self.pieces: dict[Node, Piece] = {}
        self.formulas: dict[str, Node] = {}  # NAME, or NAME#2 for a copy under guards
        self._copies: dict[tuple[str, Guards], str] = {}

    def __call__(self, expression: Expression) -> Expression:
        return replace(expression, tree=self._rewritten(expression.tree, expression, None, ()))

    def _rewritten(self, node: Node, within: Expression, area: str | None, guards: Guards) -> Node:
        vocabulary = self.vocabulary
        if node.kind == "number":
            return node
        if self._apart_from_stock(node):
            return self._piece(node, within, area, guards)
        if node.kind == "lag":
            cause = "the equations know only this year's stock and catch. Keep an earlier year's in a state of its own."
            raise vocabulary.reading.error(within.place, cause)
        if node.kind == "name" and node.value in vocabulary.formulas:
            return self._formula(node.value, guards)
        # A condition on this area or age says nothing of the others.
        guards = tuple(guard for guard in guards if COLLAPSES.get(node.kind) not in vocabulary.facts(guard[0]).axes)
        guarded = [guards] * len(node.arguments)
        if node.kind == "where" and self._apart_from_stock(condition := node.arguments[0]):
            guarded[1:] = [(*guards, (condition, holds)) for holds in (True, False)]
        inside = {"by_area": vocabulary.areas, "in_area": [node.value], "sum_areas": [None]}.get(node.kind)
        parts = zip(node.arguments, inside or [area] * len(node.arguments), guarded, strict=True)
        return node._replace(arguments=tuple(self._rewritten(part, within, at, own) for part, at, own in parts))

    def _apart_from_stock(self, node: Node) -> bool:
        return self.vocabulary.facts(node).names.isdisjoint(self.vocabulary.stock)

    def _piece(self, node: Node, within: Expression, area: str | None, guards: Guards) -> Node:
        for condition, holds in reversed(guards):
            node = Node("where", None, (condition, node, _UNREAD) if holds else (condition, _UNREAD, node))
        if area is not None and "area" in self.vocabulary.facts(node).axes:
            node = Node("in_area", area, (node,))
        node = self._without_components(node)
        axes = tuple(axis for axis in ("area", "age") if axis in self.vocabulary.facts(node).axes)
        piece = Piece(f"#{len(self.pieces)}", Expression(within.text, node, within.place), axes)
        return Node("name", self.pieces.setdefault(node, piece).name)

    def _without_components(self, node: Node) -> Node:
        """With them written out, and likewise the formulas that name one."""
        vocabulary = self.vocabulary
        if vocabulary.facts(node).names.isdisjoint(self.components):
            return node
        if node.kind == "name":
            return self._without_components(vocabulary.formulas[node.value].tree)
        return node._replace(arguments=tuple(map(self._without_components, node.arguments)))

    def _formula(self, name: str, guards: Guards) -> Node:
        copy = self._copies.setdefault((name, guards), f"{name}#{len(self._copies)}" if guards else name)
        if copy not in self.formulas:
            formula = self.vocabulary.formulas[name]
            self.formulas[copy] = self._rewritten(formula.tree, formula, None, guards)
        return Node("name", copy)
