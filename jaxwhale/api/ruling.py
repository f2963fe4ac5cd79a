"""What the verbs that use a study's rules share."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from jaxwhale.advice.limits import past_catches
from jaxwhale.advice.rules import OwnRule, Rule
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.errors import InputError
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.recipe import captured
from jaxwhale.io.study.sources import year_ranges
from jaxwhale.io.study.trial import Ruling
from jaxwhale.numerics.scope import NoMeaningError
from jaxwhale.numerics.workers import call_compiled

UNOFFICIAL = (
    "These are jaxwhale's own calculations of the rules. None is an official figure of the IWC or of any agency."
)


def with_rules(model: Model, rules: Mapping[str, Any] | None) -> Model:
    """The same model, with these rules in place of its study's."""
    if rules is None:
        return model
    old = scenario_of(model)
    recipe = replace(old.recipe, settings=old.recipe.settings | {"rules": captured(rules)})
    return Model(assemble(recipe, old.files.folder, old.inputs))


def ruling_of(model: Model) -> Ruling:
    scenario = scenario_of(model)
    if scenario.ruling is None:
        raise InputError(
            f'{scenario.recipe.source}: there are no rules. Add one, such as [rules.rmp] with kind = "cla".'
        )
    return scenario.ruling


def remarks_of(ruling: Ruling) -> list[str]:
    return [remark for remarks in ruling.remarks.values() for remark in remarks]


def catches_told(model: Model, before: int) -> np.ndarray:
    """[unit, all and female, year], from the model's first year to the one `before`."""
    scenario, count = scenario_of(model), max(before - model.years[0], 0)
    catches = call_compiled(past_catches, scenario.assessment, ruling_of(model).management)[..., :count]
    if unknown := (model.years[0] + np.flatnonzero(np.isnan(catches).any((0, 1)))).tolist():
        raise InputError(
            f"{scenario.recipe.source}, management: the catches of {year_ranges(unknown)} depend on something that is "
            "estimated or random, and a rule needs numbers. Give a parameter the value to use in `assume`."
        )
    return np.pad(catches, ((0, 0), (0, 0), (0, count - catches.shape[2])))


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
        if not own or isinstance(error, InputError):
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
