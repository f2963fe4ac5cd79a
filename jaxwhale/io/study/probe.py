"""Trace a user's own functions once, without computing, to learn what they offer and which names they read."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxwhale.dynamics.custom import Custom
from jaxwhale.dynamics.trajectory import run
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.fields import ANY, Use
from jaxwhale.io.study.vocabulary import Vocabulary
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.expressions import Node
from jaxwhale.numerics.scope import NoMeaningError, Scope
from jaxwhale.observations.base import Observation


class _Watched(dict):
    """Parameter values that note each name that is asked for. For the study's other names there are stand-ins."""

    def __init__(self, values: dict[str, Any], vocabulary: Vocabulary, place: str) -> None:
        super().__init__(values)
        self.vocabulary, self.place = vocabulary, place
        self.further: dict[str, tuple[str, ...]] = {}

    def __getitem__(self, name: str) -> Any:
        vocabulary, reading = self.vocabulary, self.vocabulary.reading
        if name in self:
            reading.uses.append(Use(name, self.place, ANY))
            return super().__getitem__(name)
        if name not in (known := (*self, *vocabulary.declared, "year")):
            raise reading.error(self.place, f"there is no parameter '{name}'. {suggestion(name, known)}")
        reading.expression(name, Node("name", name), ANY, self.place)
        by_area = len(vocabulary.areas) > 1 and "area" in vocabulary.of([name]).axes
        self.further[name] = ("area",) * by_area
        return np.ones((len(vocabulary.areas),) * by_area)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (dict.get would pass the watch by)


def _trace(function: Callable[[_Watched], object], vocabulary: Vocabulary, place: str) -> None:
    reading = vocabulary.reading
    try:
        jax.eval_shape(
            lambda values: function(_Watched(values, vocabulary, place)), dict.fromkeys(reading.parameters, 1.0)
        )
    except InputError as error:
        named = all(problem.startswith(reading.source) for problem in error.problems)
        raise error if named else reading.error(place, str(error)) from None
    except NoMeaningError as error:
        raise reading.error(error.place or place, str(error)) from None
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = (
            f"JAX cannot trace this ({type(error).__name__}: {str(error).splitlines()[0]}). Use jax.numpy and "
            "jnp.where in place of NumPy and 'if', and keep the state's shape the same every year."
        )
        raise reading.error(place, cause) from error


def probe_functions(dynamics: Custom, vocabulary: Vocabulary) -> Custom:
    """With the names of its components, and those beside parameters that it reads."""
    found: dict[str, Any] = {}

    def look(values: _Watched) -> None:
        trajectory, _ = run(dynamics, Scope(values), jax.tree.map(lambda none: none[None], dynamics.no_catch))
        names = tuple(dynamics.abundance(trajectory.rates, dynamics.stated_unfished(trajectory.rates)))
        found.update(names=names, reads=tuple(values.further.items()))

    _trace(look, vocabulary, "dynamics")
    return replace(dynamics, **found)


def probe_observation(observation: Observation, model: Assessment, vocabulary: Vocabulary) -> None:
    def look(values: _Watched) -> None:
        on_device = jax.tree.map(jnp.asarray, observation)
        trajectory = jax.tree.map(jnp.asarray, model).run(dict(values.items()), jnp.zeros(model.effect_count))
        noise: Any = on_device.noise(trajectory, values)
        noise.nll(on_device.observed)
        # Every use is traced now, which fixes what the function does. One that fails will say so when it is needed.
        for use in (lambda: noise.residual(on_device.observed), lambda: noise.sample(jax.random.key(0))):
            with suppress(NotImplementedError, AttributeError):
                use()
        for name in noise.distribution.names - values.keys():
            vocabulary.reading.expression(name, Node("name", name), ANY, values.place)

    _trace(look, vocabulary, f"observations.{observation.name}")
