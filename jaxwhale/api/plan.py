"""What a run of a study will do, settled before any of it is done."""

import os
from collections.abc import Iterable, Mapping

from jaxwhale.api.bounds import bounded_name, dispersion_value
from jaxwhale.api.limit import checked_year
from jaxwhale.api.model import Model, load_all, scenario_of
from jaxwhale.api.priors import check_priors
from jaxwhale.api.project import checked_catches
from jaxwhale.api.ruling import catches_told, refuse_totals_in_each_area
from jaxwhale.api.trial import design_of
from jaxwhale.errors import InputError, suggestion

Target = str | os.PathLike[str] | Model


def listed_scenarios(given: Iterable[str] | None) -> list[str] | None:
    return [given] if isinstance(given, str) else None if given is None else list(given)


def models_of(target: Target, scenarios: list[str] | None, fix: Mapping[str, float] | None) -> list[Model]:
    if not isinstance(target, Model):
        return load_all(target, scenarios, fix)
    if scenarios is not None:
        raise InputError("A model is one scenario already. Pass the study's path to choose scenarios.")
    return [target.fix(**fix) if fix else target]


def stray_labels(target: Target, scenarios: list[str] | None, models: list[Model]) -> list[str]:
    """A label may be meant for another scenario, so only a whole study shows that it names nothing."""
    if scenarios or (isinstance(target, Model) and scenario_of(target).recipe.source != "build()"):
        return []
    known, labelled = set[str](), dict[str, str]()
    for scenario in map(scenario_of, models):
        settings, ruling = scenario.settings, scenario.ruling
        known |= {*scenario.names, *settings.parameters, *settings.rules, *scenario.plan.objectives}
        known |= {*scenario.plan.shown, *(dict(ruling.design.objectives) if ruling and ruling.design else ())}
        labelled |= settings.labels
    return [
        f"labels.{name}: no quantity, objective or rule has this name. {suggestion(name, sorted(known))}"
        for name in labelled
        if name not in known
    ]


def planned_steps(model: Model) -> set[str]:
    """The listed steps with those that they build on. Refuses now what would be refused after minutes of work."""
    settings = scenario_of(model).settings
    steps: set[str] = set(settings.run.steps)
    if "steps" not in settings.run.model_fields_set and settings.rules:
        steps |= {"limit", "trial"} if settings.trial else {"limit"}
    if steps & {"limit", "trial"}:
        refuse_totals_in_each_area(model)
    if "limit" in steps:
        catches_told(model, checked_year(model, None))
    if "trial" in steps:
        catches_told(model, design_of(model).horizon.first_year)
    if not model.free:
        of_rules = steps & {"limit", "trial"}
        return of_rules if of_rules and "fit" not in steps else {"fit", *of_rules}
    if settings.run.profile or steps & {"bounds", "diagnose"}:
        steps.add("fit")
    if "project" in steps:
        checked_catches(model, None)
    if steps & {"project", "trial"}:
        steps |= set() if "sir" in steps else {"sample"}
    if steps & {"sample", "sir"}:
        check_priors(scenario_of(model))
    if "bounds" in steps and settings.bounds.parameter not in scenario_of(model).recipe.fix:
        if settings.run.posterior_mode:
            source = scenario_of(model).recipe.source
            raise InputError(f"{source}, run: bootstrap bounds test the likelihood alone, so not with posterior_mode.")
        dispersion_value(model, bounded_name(model, None))
        return steps
    return steps - {"bounds"}
