"""Which parameters and quantities mean the same in several models, and so can be averaged."""

import re
from collections.abc import Iterator, Mapping

import jax

from jaxwhale.api.model import Model, scenario_of
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.descriptions import description, place
from jaxwhale.model.quantities import EXPRESSION
from jaxwhale.numerics.expressions import Node


def shared_names(models: list[Model]) -> list[str]:
    """Without closed forms, and without a name that is, say, the depletion of another year in one of the models."""
    scenarios = [scenario_of(model) for model in models]

    def is_shared(name: str) -> bool:
        if not all(name in s.names and name not in s.assessment.closed_form_names for s in scenarios):
            return False
        facts = {fact for scenario in scenarios for fact in _definition(scenario, name)}
        return len(facts) == len(dict(facts))

    return list(filter(is_shared, scenarios[0].names))


def _definition(scenario: Scenario, name: str) -> Iterator[tuple[str, object]]:
    """What is known of its meaning, by aspect. A formula is none: each model may need its own for the same thing."""
    model, dynamics = scenario.assessment, scenario.assessment.dynamics
    harvested, density = dynamics.msy_components
    counted = {"K": dynamics.main_component, "initial": dynamics.main_component, "msyr": harvested, "msyl": density}
    settings = {key: _texts(scenario.recipe.settings["dynamics"].get(key)) for key in counted}
    for key, component in counted.items():
        if name in _names_in(settings[key], model.language.trees):
            yield f"whales of {key}", component
    if (quantity := dict(model.derived).get(name)) is not None:
        if quantity.kind == "msyr_1plus":  # it may stand for the MSY rate of a model that harvests the 1+ whales
            yield from (("kind", "msyr"), ("whales", "1+"), ("place", place(model, quantity.areas)))
            return
        aspects = {
            "whales": harvested if quantity.kind == "msyr" else None,
            "words": description(model, quantity),
            "kind": None if quantity.kind == EXPRESSION else quantity.kind,
            "year": quantity.year,
        }
        yield from ((aspect, value) for aspect, value in aspects.items() if value not in (None, ""))
        if quantity.kind != EXPRESSION or quantity.year is not None:
            yield "place", place(model, quantity.areas)
        return
    yield from (("whales", component) for key, component in counted.items() if name in settings[key])


def _texts(setting: object) -> list[str]:
    return [leaf for leaf in jax.tree.leaves(setting) if isinstance(leaf, str)]


def _names_in(texts: list[str], formulas: Mapping[str, Node]) -> set[str]:
    """Those that the settings name, and those of their formulas in turn."""
    names = {*texts, *(word for text in texts for word in re.findall(r"\w+", text))}
    return names.union(*(_names_in(formulas[name].names, formulas) for name in names if name in formulas))
