"""The model that users hold: one scenario of a study, ready for every verb."""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxwhale._streams import warn_untrusted
from jaxwhale.api.display import as_html
from jaxwhale.errors import InputError, suggestion
from jaxwhale.inference import simulation
from jaxwhale.inference.local_fits import Start, fits_of
from jaxwhale.inference.marginal import marginal, marginal_nll
from jaxwhale.io.catalogue import STUDY_FILE, locate, read_toml
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.merging import check_format, scenario_names, scenario_settings
from jaxwhale.io.study.recipe import Recipe, captured
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.io.study.sources import Files
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.compiling import as_one_kernel

if TYPE_CHECKING:
    from jaxwhale.api.density import LogDensity

Made = TypeVar("Made")

_nll = jax.jit(marginal_nll)
_series = jax.jit(lambda assessment, theta: marginal(assessment, theta).evaluation.trajectory.series)
_optimise = jax.jit(lambda fits, start: fits.one(start))
_quantities = jax.jit(lambda assessment, theta: assessment.quantities(marginal(assessment, theta).evaluation))


@jax.jit
def _closed_forms(assessment: Assessment, theta: Array) -> dict[str, Array]:
    """Those of the real data: new process errors must not move them."""
    if not assessment.closed_form_names:
        return {}
    evaluation = marginal(assessment, theta).evaluation
    return assessment.closed_forms(evaluation.values, evaluation.trajectory)


class Model:
    """Made by `load` or `build`.

    `nll`, `quantities`, `abundance`, `simulate` and `optimise` are pure JAX functions: differentiate, jit or vmap
    them. They take the free parameters as a mapping by name, or as a vector in the order of `free`.
    """

    def __init__(self, _scenario: Scenario) -> None:
        self._scenario, self._assessment = _scenario, _scenario.assessment

    def __reduce__(self) -> tuple[type, tuple[Scenario]]:
        return Model, (self._scenario,)  # without the compiled code that it may have gathered

    @property
    def name(self) -> str:
        return self._scenario.recipe.name

    @property
    def scenario(self) -> str:
        return self._scenario.recipe.scenario

    @property
    def free(self) -> tuple[str, ...]:
        return self._assessment.parameters.free

    @property
    def years(self) -> range:
        return self._scenario.years

    @property
    def areas(self) -> tuple[str, ...]:
        return self._assessment.dynamics.areas

    def fix(self, **values: float) -> "Model":
        """A copy with these parameters fixed."""
        old = self._scenario
        return Model(assemble(replace(old.recipe, fix=old.recipe.fix | values), old.files.folder, old.inputs))

    def nll(self, values: Mapping[str, Any] | Any) -> Array:
        """The negative log-likelihood; 1e9 or more where the catches crash the stock."""
        return _nll(self._assessment, self._vector(values))

    def nll_and_gradient(self, values: Mapping[str, float] | Any) -> tuple[float, np.ndarray]:
        """Both in NumPy, for an outside optimiser or sampler. Under jit or vmap, differentiate `nll` instead."""
        both = self._nll_and_gradient(np.asarray(self._vector(values)))
        return float(both[0]), both[1:].copy()

    def log_density(self) -> "LogDensity":
        """The log posterior density, in coordinates that suit NumPyro's or BlackJAX's samplers."""
        from jaxwhale.api.density import LogDensity  # a fit need not wait for the samplers' imports

        return LogDensity(self._scenario)

    def quantities(self, values: Mapping[str, Any] | Any) -> dict[str, Array]:
        """The free parameters, and everything that is solved for or derived."""
        return _quantities(self._assessment, self._vector(values))

    def abundance(self, values: Mapping[str, Any] | Any) -> dict[str, Array]:
        """Numbers [year, area] of each component at the start of the year."""
        series = _series(self._assessment, self._vector(values))
        return {name: series[name] for name in self._assessment.dynamics.whale_names}

    def simulate(self, values: Mapping[str, Any] | Any, key: Array) -> dict[str, Array]:
        """New data for each observation, in the order of the rows of `Fit.fitted`. NaN if the stock crashes."""
        for problem in simulation.unsimulated(self._assessment):
            warn_untrusted(problem, stacklevel=2)
        theta = self._vector(values)
        data, crashed = simulation.simulate(
            self._assessment, key, theta, _closed_forms(self._assessment, theta), surviving=False
        )
        return {
            o.name: jnp.where(crashed, jnp.nan, rows)
            for o, rows in zip(self._assessment.observations, data, strict=True)
        }

    def optimise(self, start: Mapping[str, Any] | Any, data: Mapping[str, Array] | None = None) -> dict[str, Any]:
        """One local fit, with `data` in place of the real rows if given. Keys: estimates (by name), nll, converged."""
        assessment, parameters = self._assessment, self._assessment.parameters
        if data is not None:
            known = {o.name: o.observed for o in assessment.observations}
            for name in data:
                if name not in known or jnp.shape(data[name]) != known[name].shape:
                    raise InputError(f"data['{name}'] does not match an observation in name and length.")
            rows = (jnp.asarray(data.get(name, real), float) for name, real in known.items())
            pairs = zip(assessment.observations, rows, strict=True)
            assessment = replace(assessment, observations=tuple(replace(o, observed=seen) for o, seen in pairs))
        found = _optimise(
            fits_of(assessment), Start(assessment.rows, self._vector(start), parameters.lower, parameters.upper)
        )
        return {
            "estimates": dict(zip(self.free, found.theta, strict=True)),
            "nll": found.nll,
            "converged": found.converged,
        }

    def summary(self) -> pd.DataFrame:
        """The parameters."""
        assessment = self._assessment
        rows = {
            name: {
                "role": "free",
                "value": entry.start,
                "lower": entry.lower,
                "upper": entry.upper,
                "prior": entry.stated_prior,
            }
            for name, entry in self._scenario.free.items()
        }
        rows |= {
            name: {"role": "solved", "prior": ""}
            for name in (assessment.backwards.unknowns if assessment.backwards else ())
        }
        rows |= {
            name: {"role": "fixed", "value": float(v), "prior": ""} for name, v in assessment.parameters.fixed.items()
        }
        columns = ["role", "value", "lower", "upper", "prior"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="name"), columns)

    def __repr__(self) -> str:
        return f"<Model {self.name}, scenario {self.scenario}: {', '.join(self.free) or 'nothing'} free>"

    def _repr_html_(self) -> str:
        return as_html(repr(self)[1:-1], [self.summary()], (), self._scenario.warnings, self._scenario.notes)

    @cached_property
    def _nll_and_gradient(self) -> Callable[[np.ndarray], np.ndarray]:
        return as_one_kernel(lambda theta: jnp.hstack(jax.value_and_grad(self.nll)(theta)), 1 + len(self.free))

    def _vector(self, values: Mapping[str, Any] | Any) -> Array:
        if isinstance(values, Mapping):
            if missing := [name for name in self.free if name not in values]:
                raise InputError(f"There is no value for {', '.join(missing)}.")
            for name in set(values) - set(self._scenario.names):
                raise InputError(
                    f"'{name}' is not a free parameter; use fix() for a fixed one. {suggestion(name, self.free)}"
                )
            values = [values[name] for name in self.free]
        traced = not isinstance(values, np.ndarray) and any(isinstance(v, Array) for v in jax.tree.leaves(values))
        vector: Any = jnp.asarray(values, float) if traced else np.asarray(values, float)
        if vector.shape != (len(self.free),):
            raise InputError(
                f"Expected {len(self.free)} values ({', '.join(self.free)}), but found shape {vector.shape}."
            )
        return vector


def scenario_of(model: Model) -> Scenario:
    """The way in for the rest of the package. Users see only the model's public names."""
    return model._scenario  # noqa: SLF001


def load(
    target: str | os.PathLike[str], *, scenario: str | None = None, fix: Mapping[str, float] | None = None
) -> Model:
    """Read a bundled study, a study file, or a folder with study.toml. The default scenario is the first."""
    path = locate(target)
    study, source = read_toml(path), path.name
    check_format(study, source)
    names = scenario_names(study, source)
    scenario = names[0] if scenario is None else scenario
    settings = scenario_settings(study, scenario, source)
    name = path.resolve().parent.name if path.name == STUDY_FILE else path.stem
    source += f" (scenario {scenario})" if len(names) > 1 else ""
    recipe = Recipe(name, scenario, source, settings, dict(fix or {}), {})
    return Model(assemble(recipe, path.resolve().parent, {path.name: hashlib.sha256(path.read_bytes()).hexdigest()}))


def build(*, name: str = "model", **settings: Any) -> Model:
    """Make a model from the keys of a study file. A `table` may be a DataFrame, a `prior` from NumPyro."""
    files = Files(Path.cwd())
    recipe = Recipe(name, "base", "build()", captured(files.frozen(settings)), {}, files.contents)
    return Model(assemble(recipe, files.folder, {}))


def load_all(
    target: str | os.PathLike[str], scenarios: list[str] | None, fix: Mapping[str, float] | None
) -> list[Model]:
    """Several scenarios, all by default."""
    path = locate(target)
    study = read_toml(path)
    check_format(study, path.name)
    names = dict.fromkeys(scenarios or scenario_names(study, path.name))
    return for_each_scenario(lambda scenario: load(path, scenario=scenario, fix=fix), names)


def for_each_scenario(do: Callable[[str], Made], scenarios: Iterable[str]) -> list[Made]:
    """Raises the problems of all together; one that they share, once."""
    made, problems = [], dict[str, str]()
    for scenario in scenarios:
        try:
            made.append(do(scenario))
        except InputError as error:
            for problem in error.problems:
                problems.setdefault(problem.replace(f" (scenario {scenario})", ""), problem)
    if problems:
        raise InputError(*problems.values())
    return made


def inputs_of(models: Iterable[Model]) -> dict[str, str]:
    """The SHA-256 of every file that any of them read."""
    return {name: digest for model in models for name, digest in scenario_of(model).inputs.items()}


def require_model(model: object, verb: str) -> None:
    if not isinstance(model, Model):
        raise InputError(f"{verb}() takes a model, as made by load() or build(), but got {type(model).__name__}.")
