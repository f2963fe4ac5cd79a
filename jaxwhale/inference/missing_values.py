"""Say which quantities have no value, and why."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.model.assessment import Assessment
from jaxwhale.model.quantities import failures
from jaxwhale.model.reference import causes
from jaxwhale.numerics.batches import run_batch
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree

_DRAWS_ASKED = 8  # of those in which a quantity has no value
_UNDEFINED = "an expression is undefined there, such as the logarithm of a negative number."


@pytree
class _Failures(Job):
    sparse: ClassVar[bool] = True
    optimisation: ClassVar[int] = 0

    model: Assessment

    def one(self, item: dict[str, Array]) -> dict[str, Array]:
        return failures(dict(self.model.derived), self.model.run(item, jnp.zeros(self.model.effect_count)))


def without_value(
    model: Assessment, quantities: Mapping[str, np.ndarray], values: Mapping[str, np.ndarray]
) -> list[str]:
    """`values` are those of every parameter, at one point or in the same draws as `quantities`."""
    missing = {name: np.isnan(np.ravel(draws)) for name, draws in quantities.items() if np.isnan(draws).any()}
    derived, codes = dict(model.derived), dict[str, np.ndarray]()
    asked = [name for name in missing if name in derived and any(p.needs_equilibrium for p in derived[name].parts)]
    if asked:
        rows = np.unique(np.concatenate([np.flatnonzero(missing[name])[:_DRAWS_ASKED] for name in asked]))
        at = {name: np.ravel(draws)[rows] for name, draws in values.items()}
        # A batch is as long as its arrays, so even a model without parameters needs one.
        codes = run_batch(_Failures(model=model), at | {"": np.zeros(len(rows))})
    by_cause = dict[str, list[str]]()
    for name, undefined in missing.items():
        found = causes(codes.get(name, np.zeros(0))) or [_UNDEFINED]
        share = f" ({undefined.mean():.1%} of draws)" if undefined.mean() >= 0.0005 else " (a few draws)"
        by_cause.setdefault(" In other draws, ".join(found), []).append(name if undefined.all() else name + share)
    return [f"There is no value for {', '.join(names)}: {cause}" for cause, names in by_cause.items()]
