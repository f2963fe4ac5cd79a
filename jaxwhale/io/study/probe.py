"""Trace an assessment once, without computing, to learn what it offers and which parameters it reads."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp

from jaxwhale.dynamics.base import Dynamics, Trajectory, run
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study.fields import ANY, Reading, Use
from jaxwhale.observations.base import Observation


class _Watched(dict):
    """Parameter values that note each name that is asked for."""

    def __init__(self, values: dict[str, Any], reading: Reading, place: str) -> None:
        super().__init__(values)
        self.reading, self.place = reading, place

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise self.reading.error(self.place, f"there is no parameter '{name}'. {suggestion(name, self)}")
        self.reading.uses.append(Use(name, self.place, ANY))
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401 (dict.get would pass the watch by)


def _trace(function: Callable[[dict[str, Any]], object], names: Iterable[str], reading: Reading, place: str) -> None:
    def traced(values: dict[str, Any]) -> None:
        function(_Watched(values, reading, place))

    try:
        jax.eval_shape(traced, dict.fromkeys(names, 1.0))
    except InputError as error:
        named = all(problem.startswith(reading.source) for problem in error.problems)
        raise error if named else reading.error(place, str(error)) from None
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        cause = (
            f"JAX cannot trace this ({type(error).__name__}: {str(error).splitlines()[0]}). Use jax.numpy and "
            "jnp.where in place of NumPy and 'if', and keep the state's shape the same every year."
        )
        raise reading.error(place, cause) from error


def _idle_run(dynamics: Dynamics, values: dict[str, Any], years: tuple[int, int]) -> Trajectory:
    shape = (years[1] - years[0] + 1, *dynamics.catch_shape)
    return run(dynamics, values, years[0], jnp.zeros(shape))[0]


def probe_dynamics(dynamics: Dynamics, names: Iterable[str], reading: Reading) -> tuple[list[str], list[str]]:
    """The yearly series, and those among them that are components of abundance."""
    series: list[str] = []
    components: list[str] = []

    def look(values: dict[str, Any]) -> None:
        trajectory = _idle_run(dynamics, values, (0, 0))
        series.extend(trajectory.series)
        components.extend(dynamics.abundance(trajectory.rates, dynamics.unfished(trajectory.rates)))

    _trace(look, names, reading, "dynamics")
    return series, components


def probe_observation(
    observation: Observation, dynamics: Dynamics, names: Iterable[str], years: tuple[int, int], reading: Reading
) -> None:
    def look(values: dict[str, Any]) -> None:
        on_device = jax.tree.map(jnp.asarray, observation)
        noise = on_device.noise(_idle_run(dynamics, dict(values.items()), years), values)
        noise.nll(on_device.observed)
        # Every use is traced now, which fixes what the function does. One that fails will say so when it is needed.
        for use in (lambda: noise.residual(on_device.observed), lambda: noise.sample(jax.random.key(0))):
            with suppress(NotImplementedError, AttributeError):
                use()

    _trace(look, names, reading, f"observations.{observation.name}")
