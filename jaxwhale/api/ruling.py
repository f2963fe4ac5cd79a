"""What the verbs that use a study's rules share."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxwhale.advice import cla
from jaxwhale.advice.cla_trials import disputes
from jaxwhale.advice.first_size import first_and_recovered
from jaxwhale.advice.limits import at_extreme_sizes, past_catches
from jaxwhale.advice.management import Management
from jaxwhale.advice.rules import OwnRule, Rule
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.errors import InputError, is_out_of_memory
from jaxwhale.inference.maximum_likelihood import scattered_starts
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.recipe import captured
from jaxwhale.io.study.sources import year_ranges
from jaxwhale.io.study.trial import Ruling
from jaxwhale.numerics.scope import NoMeaningError
from jaxwhale.numerics.workers import call_compiled

TOGETHER = "all together"
UNOFFICIAL = (
    "These are jaxwhale's own calculations of the rules. None is an official figure of the IWC or of any agency."
)
_UNFISHED = 0.9  # the least share of its unfished size at which a stock may start without earlier catches
_POINTS = 16  # of the free parameters, at which the start is looked at
_NO_WHALE = 1e-3


def with_rules(model: Model, rules: Mapping[str, Any] | None) -> Model:
    """The same model, with these rules in place of its study's. A rule that has two readings is refused."""
    if rules is not None:
        old = scenario_of(model)
        recipe = replace(old.recipe, settings=old.recipe.settings | {"rules": captured(rules)})
        model = Model(assemble(recipe, old.files.folder, old.inputs))
    refuse_totals_in_each_area(model)
    return model


def refuse_totals_in_each_area(model: Model) -> None:
    """A custom rule with a fixed number of whales in it, such as a cap, could mean each area or all together."""
    scenario = scenario_of(model)
    if scenario.ruling is None or len((management := scenario.ruling.management).areas) == 1:
        return
    for name, rule in scenario.ruling.rules.items():
        if not isinstance(rule, OwnRule) or "combine" in scenario.settings.rules[name]:
            continue
        with blaming(model, {name: rule}):
            pairs = call_compiled(at_extreme_sizes, rule, management, scenario.plan.horizon.first_year)
        for (limit, other), bound in zip(pairs, ("at least", "at most"), strict=True):
            if _NO_WHALE < limit < np.inf and np.isclose(limit, other, rtol=1e-3):
                whales = f"{limit:,.4g}" if np.isclose(*pairs[:, 0]) else f"{bound} {limit:,.4g}"
                raise InputError(
                    f"{scenario.recipe.source}, rules.{name}: this gives {whales} a year however large or small the "
                    f"stock is, and there are {len(management.areas)} areas. If that is for each area, set combine = "
                    '"separate". If it is for all together, set combine = "cascade" to share it, or "cap".'
                )


def ruling_of(model: Model) -> Ruling:
    scenario = scenario_of(model)
    if scenario.ruling is None:
        raise InputError(
            f'{scenario.recipe.source}: there are no rules. Add one, such as [rules.rmp] with kind = "cla".'
        )
    return scenario.ruling


def remarks_of(ruling: Ruling) -> list[str]:
    return [remark for remarks in ruling.remarks.values() for remark in remarks]


def catches_told(model: Model, before: int, only: Collection[str] | None = None) -> np.ndarray:
    """[unit, all and female, year], from the model's first year to the one `before`; for all rules, or `only` some."""
    scenario, count = scenario_of(model), max(before - model.years[0], 0)
    catches = call_compiled(past_catches, scenario.assessment, ruling_of(model).management)[..., :count]
    if unknown := (model.years[0] + np.flatnonzero(np.isnan(catches).any((0, 1)))).tolist():
        raise InputError(
            f"{scenario.recipe.source}, management: the catches of {year_ranges(unknown)} depend on something that is "
            "estimated or random, and a rule needs numbers. Give a parameter the value to use in `assume`."
        )
    catches = np.pad(catches, ((0, 0), (0, 0), (0, count - catches.shape[2])))
    if (excluded := ruling_of(model).management.excluded) is not None:
        unclear = [cause for year, cause in excluded.unclear if year < before]
        used = (rule for name, rule in ruling_of(model).rules.items() if only is None or name in only)
        if unclear and any(rule.reads_catches for rule in used):
            raise InputError(*unclear)
        later = excluded.later[..., :count]
        catches[..., : later.shape[2]] += later
    return catches


def history_cautions(model: Model, before: int) -> list[str]:
    """That the rules are told more catches than the model takes, if they are."""
    ruling = ruling_of(model)
    if (excluded := ruling.management.excluded) is None or not any(r.reads_catches for r in ruling.rules.values()):
        return []
    whales = np.r_[excluded.earlier[-1, 0], excluded.later[-1, 0, : max(before - model.years[0], 0)]]
    if not (years := (model.years[0] - excluded.earlier.shape[2] + np.flatnonzero(whales)).tolist()):
        return []
    return [
        f"The rules are also told the catch of {whales.sum():,.0f} in {years[0]}-{years[-1]} that the tables hold and "
        'the model leaves out. If those rows are not real catches, set management.catch_history = "model".'
    ]


def survey_problems(model: Model, year: int, only: Collection[str] | None = None) -> Iterator[str]:
    """Where the limit for `year` passes over newer surveys of its whole area; for all rules, or `only` some."""
    rules, management = ruling_of(model).rules, ruling_of(model).management
    rules = {name: rule for name, rule in rules.items() if only is None or name in only}
    units = [*management.areas, TOGETHER][: len(management.untold)]
    for unit, untold in zip(units, management.untold, strict=True):
        names = [name for name, rule in rules.items() if unit != TOGETHER or rule.combine != "separate"]
        if names and (passed := [surveys for surveys in untold if surveys.last < year <= surveys.until]):
            first, last, _ = passed[-1]
            area = "the whole area" if unit == TOGETHER or len(units) == 1 else unit
            yield (
                f"The limit of {' and '.join(names)} leaves out the newest surveys of {area}: its parts were surveyed "
                f"from {first} to {last}, and not within one period. To add them up, set management.survey_period = "
                f"{last - first + 1}."
            )


def history_problems(model: Model, only: Collection[str] | None = None) -> list[str]:
    """The Catch Limit Algorithm takes the stock to be unfished before its first catch, and the model may deny that.

    `only` names the rules that are used, if not all are.
    """
    scenario, ruling = scenario_of(model), ruling_of(model)
    names = [name for name, rule in ruling.rules.items() if rule.reads_all_catches and (only is None or name in only)]
    if not names or scenario.settings.management.get("catch_history") == "model" or not _states_its_start(model):
        return []
    assessment, management = scenario.assessment, ruling.management
    if model.free and all(prior is not None for prior in assessment.parameters.priors):
        thetas = assessment.parameters.draw(np.random.default_rng(0), _POINTS)
    else:
        thetas = scattered_starts(assessment, _POINTS, 0)
    sizes = call_compiled(first_and_recovered, assessment, thetas, np.geomspace(1e2, 1e6, _POINTS))
    earlier = (
        np.zeros(len(management.areas)) if management.excluded is None else management.excluded.earlier[:, 0].sum(1)
    )
    problems = []
    for area, members, caught in zip(management.areas, management.members, earlier, strict=False):
        first, recovered = (sizes[..., members > 0].sum(2)).T
        if (first < _UNFISHED * recovered).sum() < _POINTS / 4:
            continue
        known = assessment.dynamics.has_unfished_size and np.allclose(first / recovered, first[0] / recovered[0])
        missing = (recovered - first).min() if known and np.allclose(first, first[0]) else 0.0
        if caught > missing / 2:
            continue
        start = f"starts at {first[0] / recovered[0]:.0%} of" if known else "may start well below"
        record = f"an earlier catch of only {caught:,.0f}" if caught else "no earlier catch"
        problems.append(
            f"The stock{f' of {area}' if len(management.areas) > 1 else ''} {start} its unfished size in "
            f"{model.years[0]}, with {record} on record. The limit of {' and '.join(names)} needs every catch since "
            "whaling began. Add the earlier rows to the table of catches, and keep them from the model with that "
            'section\'s `years`. If there were none, set management.catch_history = "model".'
        )
    return problems


def _states_its_start(model: Model) -> bool:
    """Otherwise it starts unfished, and nothing need be computed."""
    dynamics = scenario_of(model).settings.dynamics
    if dynamics["kind"] == "equations":
        differs = (state.get("initial") != state.get("unfished") for state in dynamics["states"].values())
        return not dynamics.get("start_unfished") and any(differs)
    return any(dynamics.get(key) is not None for key in ("initial", "initial_depletion", "initial_harvest_rate"))


def quadrature_problems(
    name: str, rule: Rule, management: Management, first_year: int, delay: int, records: np.ndarray
) -> list[str]:
    """Of a rule in a trial, from the `record` of each replicate."""
    for found in disputes(rule, management, first_year, delay, records):
        finer = [2 * count for count in (getattr(rule, "grid", None) or cla.QUICK)[:2]]
        area = f" in {[*management.areas, 'all areas'][found.unit]}" if len(management.areas) > 1 else ""
        return [
            f"The numerical integration of {name} is too coarse for this trial: in replicate {found.replicate + 1} it "
            f"gave a limit of {found.limit:.4g} for {found.year}{area}, and an independent calculation gives "
            f"{found.verified:.4g}. Give the rule more nodes, as in trial_nodes = {finer}."
        ]
    return []


@contextmanager
def blaming(model: Model, rules: Mapping[str, Rule]) -> Iterator[None]:
    """Turn what goes wrong in tracing a user's rule or expression into a message."""
    source = scenario_of(model).recipe.source
    try:
        yield
    except NoMeaningError as error:
        raise InputError(f"{source}, {error.place or 'trial'}: {error}") from None
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        own = [name for name, rule in rules.items() if isinstance(rule, OwnRule) and callable(rule.limit)]
        if not own or isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(
            f"{source}, rules.{' or '.join(own)}: JAX cannot trace this ({type(error).__name__}: "
            f"{str(error).splitlines()[0]}). Return one number; use jax.numpy for NumPy, and jnp.where for 'if'."
        ) from error


def misfired(model: Model, rule: str, value: float, when: str) -> InputError:
    given = "no number (NaN)" if np.isnan(value) else f"{value:g}"
    remedy = "Guard each log, root and division with where()" if np.isnan(value) else "Bound it, as in max(0, ...)"
    source = scenario_of(model).recipe.source
    return InputError(
        f"{source}, rules.{rule}: {when} it gives {given}, and a limit is a number, zero or more. {remedy}."
    )
