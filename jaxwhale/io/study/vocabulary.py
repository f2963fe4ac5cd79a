"""The names that a study's expressions can use, and what each expression depends on."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from types import MappingProxyType
from typing import Any, NamedTuple

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.fields import ANY, Domain, Reading, Use, for_each
from jaxwhale.limits import MAX_EXPANDED_DEPTH, MAX_EXPANDED_SIZE
from jaxwhale.model.random_effects import RandomEffect
from jaxwhale.numerics.expressions import NAME, Expression, Node
from jaxwhale.numerics.scope import Field
from jaxwhale.numerics.values import Setting

Axes = tuple[str, ...]
COLLAPSES = {"sum_ages": "age", "sum_areas": "area", "in_area": "area"}


class Facts(NamedTuple):
    """Of an expression with its formulas written out."""

    names: frozenset[str] = frozenset()  # those of the formulas too
    axes: frozenset[str] = frozenset()  # what it varies by: year, area, age
    aged: bool = False  # whether ages enter anywhere
    leads: frozenset[str] = frozenset()  # the names that it reads in later years
    lags: frozenset[int] = frozenset([0])  # the least and the most years back that it reads
    memory: Mapping[str, int] = MappingProxyType({})  # the most years back, for each name that it reads earlier
    size: int = 1
    depth: int = 1


@dataclass
class Vocabulary:
    reading: Reading
    areas: tuple[str, ...]
    formulas: dict[str, Expression] = field(default_factory=dict)
    covariates: dict[str, Field] = field(default_factory=dict)
    randoms: dict[str, RandomEffect] = field(default_factory=dict)
    declared: frozenset[str] = frozenset()  # as formulas, covariates or random effects, even if they could not be read
    stock: dict[str, Axes] = field(default_factory=dict)  # components, states and catches
    local: dict[str, Collection[str]] = field(default_factory=dict)  # by section: its columns, or derived quantities
    foreseen: list[Node] = field(default_factory=list)  # expressions that are read only after the dynamics are made
    _facts: dict[str, Facts] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [*sorted(self.reading.parameters), *sorted(self.declared), *self.stock, "year", "age"]

    def stated(self, raw: Any, place: str, domain: Domain = ANY) -> Expression:
        """From a number, a name, an expression, or a table of them by area."""
        reading = self.reading
        if not isinstance(raw, Mapping):
            return reading.expression(str(raw), reading.tree(raw, place), domain, place)
        trees = tuple(reading.tree(entry, place) for entry in for_each(raw, self.areas, reading, place))
        text = ", ".join(f"{label}: {entry}" for label, entry in raw.items())
        return reading.expression(text, Node("by_area", place.rpartition(".")[2], trees), domain, place)

    def study_formulas(self) -> None:
        """Refuses a cycle, and a formula that is too large when written out."""
        uses = {name: [n for n in formula.tree.names if n in self.formulas] for name, formula in self.formulas.items()}
        self._facts = {}
        for name in in_order(uses, {name: formula.place for name, formula in self.formulas.items()}, self.reading):
            facts = self.facts(self.formulas[name].tree)
            self._require_small(facts, self.formulas[name].place)
            self._facts[name] = facts._replace(names=facts.names | {name})

    def facts(self, node: Node) -> Facts:
        if node.kind == "name":
            return self._facts.get(node.value) or self._of_name(node.value)
        parts = [self.facts(argument) for argument in node.arguments]
        names, axes, leads = (
            frozenset[str]().union(*(getattr(p, key) for p in parts)) for key in ("names", "axes", "leads")
        )
        more = {"by_area": {"area"}, "lag": {"year"}}.get(node.kind, set())
        lags = [lag + (node.value if node.kind == "lag" else 0) for part in parts for lag in part.lags] or [0]
        memory = {name: max(p.memory.get(name, 0) for p in parts) for part in parts for name in part.memory}
        if node.kind == "lag" and node.value > 0:
            memory = {name: memory.get(name, 0) + node.value for name in names}
        return Facts(
            names=names,
            memory=memory,
            lags=frozenset([min(lags), max(lags)]),
            axes=axes - {COLLAPSES.get(node.kind)} | more,
            aged=node.kind == "sum_ages" or any(part.aged for part in parts),
            leads=names if node.kind == "lag" and node.value < 0 else leads,
            size=1 + sum(part.size for part in parts),
            depth=1 + max((part.depth for part in parts), default=0),
        )

    def of(self, settings: Iterable[Setting | None]) -> Facts:
        """Of all these together."""
        trees = (
            s.tree if isinstance(s, Expression) else Node("name", s)
            for s in settings
            if isinstance(s, str | Expression)
        )
        return self.facts(Node("chain", None, tuple(trees)))

    def at(self, *places: str) -> list[Expression]:
        return [expression for expression in self.reading.expressions if expression.place.startswith(places)]

    @property
    def used(self) -> Facts:
        """By the study, outside its formulas."""
        stated = (e.tree for e in self.reading.expressions if not e.place.startswith("formulas."))
        return self.facts(Node("chain", None, (*stated, *self.foreseen)))

    def note_uses(self) -> None:
        """A parameter is used wherever a formula that names it is."""
        reading, noted = self.reading, set(self.reading.uses)
        for expression in reading.expressions:
            if not expression.place.startswith("formulas."):
                names = sorted(self.facts(expression.tree).names & reading.parameters)
                reading.uses += [use for name in names if (use := Use(name, expression.place, ANY)) not in noted]

    def check(self, expressions: Iterable[Expression]) -> None:
        """Every name has just one meaning."""
        problems = []
        for expression in expressions:
            place, facts = expression.place, self.facts(expression.tree)
            self._require_small(facts, place)
            own = [
                name for section, names in self.local.items() if f"{place}.".startswith(f"{section}.") for name in names
            ]
            causes = [cause for name in expression.tree.names if (cause := self._unclear(name, own))]
            causes += [
                f"there is no area '{node.value}'. {suggestion(node.value, self.areas)}"
                for node in expression.tree.walk()
                if node.kind == "in_area" and node.value not in self.areas
            ]
            if future := sorted(facts.leads & {*self.randoms, *self.stock}):
                causes.append(f"a negative lag looks ahead, which only a covariate can, and not '{future[0]}'.")
            problems += [self.reading.message(place, cause) for cause in causes]
        if problems:
            raise InputError(*problems)

    def _unclear(self, name: str, own: list[str]) -> str:
        parameters = self.reading.parameters
        if name not in (known := [*self.names, *own]):
            others = ", and nothing else has that name" * bool(self.declared or own)
            return f"there is no parameter '{name}'{others}. {suggestion(name, known)}"
        if name in parameters and name in (*self.stock, "year", "age"):
            return f"'{name}' is both a parameter and a name that the model has itself. Rename the parameter."
        if name in own and name in (*self.stock, "year", "age"):
            return f"'{name}' is both a derived quantity and a name that the model has itself. Rename the quantity."
        return ""

    def _of_name(self, name: str) -> Facts:
        axes: Axes = ()
        if name in self.covariates:
            axes = self.covariates[name].axes
        elif name in self.randoms:
            axes = ("year", "area") if self.randoms[name].areas else ("year",)
        elif name not in self.reading.parameters:
            axes = (name,) if name in ("year", "age") else self.stock.get(name, ())
        return Facts(frozenset([name]), frozenset(axes), "age" in axes)

    def _require_small(self, facts: Facts, place: str) -> None:
        if facts.size > MAX_EXPANDED_SIZE or facts.depth > MAX_EXPANDED_DEPTH:
            limits = f"{MAX_EXPANDED_SIZE:,} terms and {MAX_EXPANDED_DEPTH} levels"
            raise self.reading.error(place, f"with its formulas written out, this passes the limit of {limits}.")


def in_order(uses: Mapping[str, Iterable[str]], places: Mapping[str, str], reading: Reading) -> list[str]:
    """Each name after those that it uses."""
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise reading.error(places[cycle[0]], f"this depends on itself: {' needs '.join(cycle[:12])}.") from None


def require_free_names(names: Mapping[str, str], taken: Mapping[str, str], reading: Reading) -> None:
    """Both map a name to the place that declares it."""
    problems = []
    for name, place in names.items():
        if not NAME.fullmatch(name):
            cause = "an expression could not name this. Use letters, digits and _, and begin with a letter."
            problems.append(reading.message(place, cause))
        elif name in taken and taken[name] != place:
            problems.append(reading.message(place, f"the name '{name}' is taken by {taken[name]}. Rename one."))
    if problems:
        raise InputError(*problems)
