"""Open saved results."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxwhale.api import frames
from jaxwhale.api.bounds import Bounds
from jaxwhale.api.check import Check
from jaxwhale.api.compare import Comparison
from jaxwhale.api.coverage import Coverage
from jaxwhale.api.diagnose import Diagnosis
from jaxwhale.api.fit import Fit
from jaxwhale.api.limit import CatchLimit
from jaxwhale.api.model import Model, require_model, scenario_of
from jaxwhale.api.profile import Profile
from jaxwhale.api.project import Projection
from jaxwhale.api.sample import DRAWS_FOR_BANDS, Posterior, points_of
from jaxwhale.api.trial import Trial
from jaxwhale.api.tune import Tuning
from jaxwhale.errors import InputError
from jaxwhale.inference.describe import describe_draws
from jaxwhale.io.archive import damaged, read_archive
from jaxwhale.io.study.identity import differences, identity
from jaxwhale.model.points import Points

_KINDS = {
    kind.__name__: kind
    for kind in (
        Bounds,
        Check,
        Comparison,
        Coverage,
        Diagnosis,
        Fit,
        Posterior,
        Profile,
        Projection,
        CatchLimit,
        Trial,
        Tuning,
    )
}


def load_result(path: str | os.PathLike[str], *, model: Model | None = None) -> Any:
    """Open a result written by `.save()` or by `run`. No code in the file is ever run.

    To compute further with a result whose model holds your own functions or priors, pass that `model`.
    """
    kind, content = read_archive(Path(path))
    try:
        source = content["_source"] = {key: content["_source"].get(key) for key in ("recipe", "identity")}
        result = _KINDS[kind](**content)
        dict(result.provenance["inputs"])
    except (LookupError, TypeError, AttributeError) as error:
        raise damaged(Path(path), error) from None
    if model is not None:
        require_model(model, "load_result")
        if changed := _differences(result, source, model):
            raise InputError(
                f"{path}: this result was made from other data or settings than the model given: they differ in "
                f"{', '.join(changed)}. It is of the scenario '{result.provenance['scenario']}'. Pass the model that "
                "made it; one without functions or priors of your own need not be passed at all."
            )
        source["model"] = model
    return result


def _differences(result: Any, source: dict[str, Any], model: Model) -> list[str]:
    scenario = scenario_of(model)
    if source["identity"] is not None:
        return differences(source["identity"], scenario)
    if source["recipe"] is not None:
        return differences(identity(scenario_of(result.model)), scenario)
    # The first release kept nothing of a model with Python objects, so its numbers must speak for it.
    checks = {
        "data": lambda: set(scenario.inputs.values()) <= set(result.provenance["inputs"].values()),
        "fixed values": lambda: scenario.recipe.fix == result.provenance["fixed"],
        "own functions": lambda: _reproduces(result, model),
    }
    return next(([name] for name, holds in checks.items() if not holds()), [])


def _reproduces(result: Any, model: Model) -> bool:
    """Whether the model gives the abundance that a fit or a posterior holds."""
    scenario = scenario_of(model)
    if isinstance(result, Fit) and not scenario.assessment.effect_count:
        points = Points({name: np.array([value]) for name, value in result.estimates.items()}, np.zeros((1, 0)))
    elif isinstance(result, Posterior):
        points = points_of(result).thinned(DRAWS_FOR_BANDS)
    else:
        return True
    if not set(model.free) <= set(points.values) or points.effects.shape[1] != scenario.assessment.effect_count:
        return False
    thetas = np.array([points.values[name] for name in model.free]).reshape(len(model.free), len(points.effects)).T
    now = frames.abundance_table(scenario, describe_draws(scenario.assessment, thetas, points.effects, 0), 0.5)
    then = result.abundance["median" if isinstance(result, Posterior) else "estimate"]
    return len(now) == len(then) and np.allclose(np.sort(now["median"]), np.sort(then), rtol=1e-6)
