"""Plain words for a study's names: its own labels, or else what its definitions say."""

from collections.abc import Mapping

from jaxwhale.advice.objectives import CATCH, Branch, Objective
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.model import descriptions
from jaxwhale.model.quantities import EXPRESSION, Quantity

_RULES = {"cla": "Catch Limit Algorithm", "pbr": "Potential Biological Removal", "interim": "Interim strike limit"}
_AT_REST = {"depletion": "unfished size ", "minimum_depletion": "unfished size ", "q1": "MSY "}
STATISTICS = {
    "yearly_catch": "mean yearly catch",
    "catch_median": "total catch over stock size, median",
    "final_median": "final stock, median",
    "final_5": "final stock, 5% point",
    "lowest_5": "lowest stock, 5% point",
    "aav": "yearly change in catch",
    "crashed": "share that crash",
}


class Words:
    """Quantities, objectives and rules may share a name, so each kind is asked for apart."""

    def __init__(self, model: Model, *, with_conditions: bool = True) -> None:
        self._scenario = scenario = scenario_of(model)
        self._with_conditions = with_conditions
        self._model = scenario.assessment
        self._labels: Mapping[str, str] = scenario.settings.labels
        self._derived = dict(scenario.assessment.derived) | dict(scenario.plan.horizon.derived)

    def quantity(self, name: str) -> str:
        quantity, words = self._derived.get(name), self._of_quantity(name)
        if words and quantity and quantity.is_extreme:
            projected = name in self._scenario.plan.shown
            last = self._scenario.plan.horizon.last_year if projected else self._model.last_year
            words += f" from {self._model.first_year} to {last}"
        return self._cell(name, words)

    def objective(self, name: str) -> str:
        return self._cell(name, self.definition(name))

    def definition(self, objective: str) -> str:
        return self._of_objective(self._scenario.plan.objectives[objective])

    def rule(self, name: str) -> str:
        return self._cell(name, _RULES.get(self._scenario.settings.rules[name].get("kind"), ""))

    def statistic(self, name: str) -> str:
        return self._cell(name, STATISTICS.get(name, ""))

    def _cell(self, name: str, otherwise: str) -> str:
        """The words, and under them the name that files and programs use."""
        words = " ".join((self._labels.get(name) or otherwise[:1].upper() + otherwise[1:]).split())
        return f"{words}\n{name}" if words and words != name else name

    def _of_quantity(self, name: str) -> str:
        quantity = self._derived.get(name)
        if quantity is None or not (words := descriptions.description(self._model, quantity)):
            return ""
        if not (conditions := self._conditions(quantity).removeprefix(", ")):
            return words
        return f"{words} ({_AT_REST.get(quantity.kind, '')}{conditions})"

    def _conditions(self, quantity: Quantity) -> str:
        """Where the dynamics change, an equilibrium is not that of the quantity's own year."""
        at_rest = quantity.needs_equilibrium and self._model.dynamics.has_unfished_size
        return descriptions.reference_conditions(self._model) if at_rest and self._with_conditions else ""

    def _of_whom(self, quantity: Quantity) -> str:
        return descriptions.qualifiers(self._model, quantity)

    def _of_objective(self, objective: Objective) -> str:
        if isinstance(objective, Branch):
            condition, then, otherwise = map(self._within_a_branch, objective)
            return f"if {condition}: {then}; otherwise {otherwise}"
        quantity, side = self._derived.get(objective.quantity), "above" if objective.above else "below"
        if (
            quantity
            and quantity.kind == "depletion"
            and objective.times == 1
            and isinstance(objective.threshold, float)
        ):
            whose, level = f"stock{self._of_whom(quantity)}", f"{100 * objective.threshold:.10g}%"
            year = descriptions.baseline_year(self._model, quantity.relative_to)
            against = descriptions.baseline(self._model, quantity.relative_to)
            if conditions := self._conditions(quantity):
                return f"{whose} in {quantity.year} is {side} {level} of its {against}{conditions}"
            if year is None:
                return f"{whose} is {side} {level} of its {against} in {quantity.year}"
            if objective.threshold == 1:
                return f"{whose} is {'larger' if objective.above else 'smaller'} in {quantity.year} than in {year}"
            return f"{whose} in {quantity.year} is {side} {level} of its {against}"
        subject, threshold = self._in_a_sentence(objective.quantity), objective.threshold
        if threshold == CATCH:
            threshold = "the kill of every projected year"
        else:
            threshold = self._in_a_sentence(threshold) if isinstance(threshold, str) else f"{threshold:,.10g}"
        if not subject or not threshold:
            return ""
        return f"{objective.times:g} × " * (objective.times != 1) + f"{subject} is {side} {threshold}"

    def _within_a_branch(self, name: str) -> str:
        """In words, since the table need not have that objective's own row."""
        objective = self._scenario.plan.objectives[name]
        return ("" if isinstance(objective, Branch) else self._of_objective(objective)) or f"‘{name}’"

    def _in_a_sentence(self, name: str) -> str:
        """Empty for a quantity that has neither words nor a name of the user's."""
        quantity = self._derived.get(name)
        if words := self._labels.get(name) or self._of_quantity(name):
            return words + " of any year, past or projected," * bool(quantity and quantity.is_extreme)
        if quantity and quantity.kind == EXPRESSION and name.startswith("projection.objectives."):
            return (
                f"‘{quantity.value}’" + f" in {quantity.year}" * (quantity.year is not None) + self._of_whom(quantity)
            )
        return "" if name.startswith("projection.objectives.") else f"‘{name}’"


class SharedWords:
    """For a table of several scenarios. A name that means different things in them stays a name."""

    def __init__(self, models: list[Model]) -> None:
        alike = len({descriptions.reference_conditions(scenario_of(model).assessment) for model in models}) == 1
        self._each = [(scenario_of(model), Words(model, with_conditions=alike)) for model in models]

    def quantity(self, name: str) -> str:
        return _agreed(name, {words.quantity(name) for scenario, words in self._each if name in scenario.names})

    def objective(self, name: str) -> str:
        return _agreed(
            name, {words.objective(name) for scenario, words in self._each if name in scenario.plan.objectives}
        )

    def differ_on(self, objective: str) -> bool:
        return len({words.definition(objective) for s, words in self._each if objective in s.plan.objectives}) > 1


def _agreed(name: str, cells: set[str]) -> str:
    return cells.pop() if len(cells) == 1 else name
