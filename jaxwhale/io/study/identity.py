"""Whether two models are the same in all that decides a fit or a posterior."""

import hashlib
import json
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxwhale.inference.maximum_likelihood import scattered_starts
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.numerics.frozen import Frozen

_SECTIONS: tuple[str, ...] = (
    "years",
    "dynamics",
    "catches",
    "observations",
    "backwards",
    "process_error",
    "limits",
    "derived",
)
_SECTIONS += ("formulas", "covariates", "random")
_FUNCTION = "a function"
_TRIAL_POINTS = 4


def outline(scenario: Scenario) -> dict[str, Any]:
    """By section, as plain data that later releases can compare with theirs. Tables stand by their content."""

    def plain(value: Any, key: str = "") -> Any:
        if isinstance(value, Mapping):
            return {str(name): plain(entry, name) for name, entry in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(entry) for entry in value]
        if key == "table" and str(value) in scenario.inputs:
            return scenario.inputs[str(value)]
        if isinstance(value, Real):
            return float(value)
        return _FUNCTION if isinstance(value, Frozen) else value if value is None else str(value)

    sections = {key: plain(scenario.recipe.settings.get(key) or {}) for key in _SECTIONS}
    free = [
        [name, entry.lower, entry.upper, entry.stated_prior or "uniform", _numbers(entry.prior)]
        for name, entry in scenario.free.items()
    ]
    fixed = {name: float(value) for name, value in jax.device_get(scenario.assessment.parameters.fixed).items()}
    return sections | {"parameters": {"free": plain(free), "fixed": fixed}}


def digest(scenario: Scenario) -> str:
    """With a user's functions it changes with the version of JAX."""
    if "digest" not in scenario.remembered:  # it would cost a warm fit a tenth of its time
        scenario.remembered["digest"] = _digest(scenario)
    return scenario.remembered["digest"]


def _digest(scenario: Scenario) -> str:
    decisive = {key: section for key, section in outline(scenario).items() if key != "derived"}
    return hashlib.sha256(json.dumps([decisive, _functions(scenario)], sort_keys=True).encode()).hexdigest()


def _functions(scenario: Scenario) -> list[str]:
    settings = jax.tree.leaves([scenario.recipe.settings.get(key) for key in ("dynamics", "observations")])
    return [repr(leaf) for leaf in settings if isinstance(leaf, Frozen)]


def same_model_as_written(one: Scenario, other: Scenario) -> bool:
    """In likelihood, priors and limits. The digest holds the limits, but not the quantities that they are set on."""

    def limited(scenario: Scenario) -> list[Any]:
        derived = dict(scenario.assessment.derived)
        return [derived.get(limit.quantity) for limit in scenario.assessment.limits]

    return digest(one) == digest(other) and limited(one) == limited(other) and one.has_priors == other.has_priors


def same_likelihood_as_written(one: Scenario, other: Scenario) -> bool:
    """Whatever their priors, bounds and limits."""

    def likelihood(scenario: Scenario) -> list[Any]:
        sections = {key: section for key, section in outline(scenario).items() if key not in ("derived", "limits")}
        return [sections | {"parameters": sections["parameters"]["fixed"]}, set(scenario.free), _functions(scenario)]

    return likelihood(one) == likelihood(other)


def of_another_model(provenance: Mapping[str, Any], expected: str | None, versions: Mapping[str, str]) -> bool:
    """Whether a result's digest is known to differ from one that was made with these versions."""
    comparable = all(provenance["versions"].get(key) == versions.get(key) for key in ("jax", "jaxwhale"))
    return comparable and expected is not None and provenance.get("model", expected) != expected


def identity(scenario: Scenario) -> dict[str, Any]:
    """The outline; and for a user's own functions, which it cannot hold, what they give at a few points."""
    sections = outline(scenario)
    if _FUNCTION not in json.dumps([sections["dynamics"], sections["observations"]]):
        return sections
    points = scattered_starts(scenario.assessment, _TRIAL_POINTS, 0)
    return sections | {"functions": {"points": points, "values": _behaviour(scenario, points)}}


def differences(saved: Mapping[str, Any], scenario: Scenario) -> list[str]:
    """The sections in which a scenario departs from a saved identity. It may have further derived quantities."""
    sections = outline(scenario)
    sections["derived"] = {name: sections["derived"].get(name) for name in saved["derived"]}
    changed = [key for key in sections if key in saved and sections[key] != saved[key]]
    if changed or "functions" not in saved:
        return changed
    now, then = _behaviour(scenario, saved["functions"]["points"]), saved["functions"]["values"]
    # Earlier releases gave a value to an unfished state that now fails its check.
    same = now.shape == then.shape and (np.isnan(now) | np.isclose(now, then, rtol=1e-7)).all()
    return [] if same else ["own functions"]


def _numbers(prior: Any) -> list[float]:
    return [float(number) for leaf in jax.tree.leaves(prior) for number in np.ravel(leaf)]


def _behaviour(scenario: Scenario, points: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ravel(part) for theta in points for part in _evaluate(scenario.assessment, theta)])


@jax.jit
def _evaluate(model: Any, theta: jax.Array) -> list[jax.Array]:
    evaluation = model.evaluate(theta, jax.numpy.zeros(model.effect_count))
    unfished = model.dynamics.unfished(evaluation.trajectory.rates)
    return jax.tree.leaves((evaluation.components, evaluation.trajectory.series, unfished))
