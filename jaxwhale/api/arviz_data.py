"""A posterior in ArviZ's form."""

from typing import Any

import numpy as np

from jaxwhale.inference import convergence
from jaxwhale.inference.describe import describe_draws
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.points import Points
from jaxwhale.model.random_effects import PROCESS_ERROR


def arviz_data(
    draws: dict[str, np.ndarray],
    prior_draws: dict[str, np.ndarray],
    diverged: np.ndarray,
    points: Points,
    first_year: int,
    scenario: Scenario | None,
    abundance: bool,
) -> Any:
    """A quantity whose name ArviZ needs gets an underscore after it."""
    added: dict[str, np.ndarray] = {}
    coords: dict[str, Any] = {}
    dims = {}
    if scenario is not None:
        model = scenario.assessment
        thetas = np.stack([points.values[name] for name in scenario.free], 1)
        described = describe_draws(model, thetas, points.effects, 0)
        paths = described.yearly | ({"abundance": described.series[model.dynamics.main_component]} if abundance else {})
        coords |= (
            {"year": list(scenario.years), "area": list(model.dynamics.areas)} if abundance or model.yearly else {}
        )
        for name, path in paths.items():
            by_area = name == "abundance" or path.shape[2] > 1
            key, years = ("process_error", "effect_year") if name == PROCESS_ERROR else (name, "year")
            path = path[:, : -1 if name == PROCESS_ERROR else None, slice(None) if by_area else 0]
            added[key], dims[key] = path.reshape(*diverged.shape, *path.shape[1:]), [years, *["area"] * by_area]
    elif points.effects.shape[1]:
        added["process_error"], dims["process_error"] = points.effects.reshape(*diverged.shape, -1), ["effect_year"]
    if "process_error" in added:
        coords["effect_year"] = first_year + 1 + np.arange(added["process_error"].shape[2])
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
