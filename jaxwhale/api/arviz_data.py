"""A posterior in ArviZ's form."""

from typing import Any

import numpy as np

from jaxwhale.inference import convergence
from jaxwhale.inference.describe import describe_draws
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.points import Points


def arviz_data(
    draws: dict[str, np.ndarray],
    prior_draws: dict[str, np.ndarray],
    diverged: np.ndarray,
    points: Points,
    first_year: int,
    scenario: Scenario | None,
) -> Any:
    """With a `scenario`, abundance is added. A quantity whose name ArviZ needs gets an underscore after it."""
    added: dict[str, np.ndarray] = {}
    coords: dict[str, Any] = {}
    dims = {}
    if scenario is not None:
        model = scenario.assessment
        thetas = np.stack([points.values[name] for name in scenario.free], 1)
        numbers = describe_draws(model, thetas, points.effects, 0).series[model.dynamics.main_component]
        added["abundance"], dims["abundance"] = numbers.reshape(*diverged.shape, *numbers.shape[1:]), ["year", "area"]
        coords |= {"year": list(scenario.years), "area": list(model.dynamics.areas)}
    if count := points.effects.shape[1]:
        added["process_error"], dims["process_error"] = points.effects.reshape(*diverged.shape, -1), ["effect_year"]
        coords["effect_year"] = first_year + 1 + np.arange(count)
    taken, names = {"chain", "draw", *added, *coords}, {}
    for name in draws:
        names[name] = name
        while names[name] in taken or (names[name] != name and names[name] in draws):
            names[name] += "_"
        taken.add(names[name])
    groups = {
        "posterior": {names[name]: values for name, values in draws.items()} | added,
        "sample_stats": {"diverging": diverged},
        "prior": {names[name]: values[None] for name, values in prior_draws.items()},
    }
    return convergence.to_arviz(groups, coords, dims)
