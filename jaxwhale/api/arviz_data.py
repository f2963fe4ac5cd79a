"""A posterior in ArviZ's form."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxwhale.diagnostics.predictive import predict
from jaxwhale.inference.arviz_bridge import Group, is_old_arviz
from jaxwhale.inference.describe import describe_draws
from jaxwhale.inference.pointwise import first_rows, has_closed_forms, log_likelihoods
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.assessment import Assessment
from jaxwhale.model.points import Points
from jaxwhale.model.random_effects import PROCESS_ERROR
from jaxwhale.observations.base import Observation

_ALL_DATA = "data"


def of_draws(
    draws: dict[str, np.ndarray],
    prior_draws: dict[str, np.ndarray],
    points: Points,
    first_year: int,
    scenario: Scenario | None,
    abundance: bool,
) -> dict[str, Group]:
    shape = next(iter(draws.values())).shape
    added: dict[str, np.ndarray] = {}
    coords: dict[str, Any] = {}
    dims = {}
    if scenario is not None and (abundance or scenario.assessment.effect_count):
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
            added[key], dims[key] = path.reshape(*shape, *path.shape[1:]), [years, *["area"] * by_area]
    elif points.effects.shape[1]:
        added["process_error"], dims["process_error"] = points.effects.reshape(*shape, -1), ["effect_year"]
    if "process_error" in added:
        coords["effect_year"] = first_year + 1 + np.arange(added["process_error"].shape[2])
    names = _free_names(draws, {*added, *coords})
    return {
        "posterior": Group({names[name]: values for name, values in draws.items()} | added, dims, coords),
        "prior": Group({names[name]: values[None] for name, values in prior_draws.items()}),
    }


def of_observations(
    model: Assessment, sources: dict[str, Points], chains: int, seed: int, by_observation: bool
) -> dict[str, Group]:
    """`sources` are the draws of the posterior and of the prior."""
    if not model.observations:
        return {}
    beside = {f"{o.name}_{suffix}" for o in model.observations for suffix in ("row", "sample", "year", "series")}
    names = list(_free_names([o.name for o in model.observations], beside).values())
    every_row = [np.arange(len(o.years)) for o in model.observations]

    def by_name(arrays: Iterable[np.ndarray], rows: list[np.ndarray]) -> Group:
        group = Group({})
        for name, o, values, own in zip(names, model.observations, arrays, rows, strict=True):
            dimension = f"{name}_{'row' if len(own) == len(o.years) else 'sample'}"
            group.variables[name], group.dims[name] = values, [dimension]
            group.marks |= {f"{name}_{key}": (dimension, column) for key, column in _where(o, own).items()}
        return group

    groups = {"observed_data": by_name((np.asarray(o.observed) for o in model.observations), every_row)}
    for source, points in sources.items():
        count = chains if source == "posterior" else 1
        simulated = (data.reshape(count, -1, data.shape[1]) for data in predict(model, points, seed).data)
        groups[f"{source}_predictive"] = by_name(simulated, every_row)
    if not has_closed_forms(model, sources["posterior"]):
        return groups
    parts = [part.reshape(chains, -1, part.shape[1]) for part in log_likelihoods(model, sources["posterior"])]
    rows = list(map(first_rows, model.observations))
    if by_observation or len(parts) == 1:
        return groups | {"log_likelihood": by_name(parts, rows)}
    places = [
        {"observation": np.full(len(own), o.name)} | _where(o, own)
        for o, own in zip(model.observations, rows, strict=True)
    ]
    marks = {key: ("point", np.concatenate([place[key] for place in places])) for key in places[0]}
    joined = Group({_ALL_DATA: np.concatenate(parts, 2)}, {_ALL_DATA: ["point"]}, marks=marks)
    return groups | {"log_likelihood": joined}


def _where(observation: Observation, rows: np.ndarray) -> dict[str, np.ndarray]:
    series = np.array(observation.labels)[np.asarray(observation.series)]
    return {"series": series[rows], "year": np.asarray(observation.years)[rows]}


def _free_names(wanted: Iterable[str], reserved: set[str]) -> dict[str, str]:
    """A name that ArviZ needs gets an underscore after it. From version 1 on, a slash would be a path."""
    listed, taken, names = list(wanted), {"chain", "draw", *reserved}, {}
    for name in listed:
        names[name] = name if is_old_arviz() else name.replace("/", "_")
        while names[name] in taken or (names[name] != name and names[name] in listed):
            names[name] += "_"
        taken.add(names[name])
    return names
