"""The posterior density, for samplers from other libraries."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.api.priors import check_priors
from jaxwhale.errors import InputError
from jaxwhale.inference import density, importance
from jaxwhale.inference.describe import describe_draws_briefly
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.limits import MAX_CHAINS, require_count, require_seed, taking_whole_floats
from jaxwhale.model.assessment import Status
from jaxwhale.model.random_effects import effect_labels

_log_posterior = jax.jit(density.log_posterior)


class LogDensity:
    """Made by `Model.log_density`. Call it with a position: a pure JAX function, to differentiate, jit or vmap.

    A position is a vector without bounds, and not the parameters themselves: `quantities` gives those. The density is
    the likelihood times the prior, with the Jacobian and all constants. It is −∞ at a crash and beyond a limit.
    """

    def __init__(self, _scenario: Scenario) -> None:
        check_priors(_scenario)
        self._scenario, self._assessment = _scenario, _scenario.assessment

    @property
    def names(self) -> tuple[str, ...]:
        """What each coordinate stands for: the free parameters, and then the innovations of the random effects."""
        return (*self._assessment.parameters.free, *effect_labels(self._assessment.randoms))

    def __call__(self, position: Any) -> Array:
        self._require_positions(position, batched=False)
        return _log_posterior(self._assessment, jnp.asarray(position, float))

    @taking_whole_floats
    def starts(self, *, chains: int = 4, seed: int = 0) -> np.ndarray:
        """Positions [chain, coordinate] that are possible: scattered prior draws of high likelihood."""
        require_count("chains", chains, 1, MAX_CHAINS)
        require_seed(seed)
        return importance.pilot(self._assessment, seed).likely(chains, seed)

    @taking_whole_floats
    def quantities(self, positions: Any, *, seed: int = 0) -> dict[str, np.ndarray]:
        """What `Posterior.draws` holds, for positions [..., coordinate]. Closed forms are drawn given the rest."""
        self._require_positions(positions, batched=True)
        require_seed(seed)
        points = np.asarray(positions, float)
        thetas, effects = density.split_draws(self._assessment, points.reshape(-1, len(self.names)))
        described = describe_draws_briefly(self._assessment, thetas, effects, seed)
        if impossible := int((described.status != Status.VALID).sum()):
            raise InputError(
                f"{impossible:,} of these {len(thetas):,} positions have no density: the stock crashes, or a limit is "
                "broken. A chain that starts at such a point stays there. Begin at starts()."
            )
        return {name: described.quantities[name].reshape(points.shape[:-1]) for name in self._scenario.names}

    def __repr__(self) -> str:
        return f"<LogDensity of {self._scenario.recipe.name}, in {len(self.names)} coordinates>"

    def _require_positions(self, given: Any, *, batched: bool) -> None:
        shape = None if isinstance(given, Mapping) else jnp.shape(jnp.asarray(given))
        if shape is None or (shape[-1:] if batched else shape) != (len(self.names),):
            raise InputError(
                f"A position is a vector of {len(self.names)} unbounded coordinates, as starts() gives; but found "
                f"{'values by name' if shape is None else f'shape {shape}'}. Model.nll takes the parameters themselves."
            )
