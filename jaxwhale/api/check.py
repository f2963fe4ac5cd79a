"""Every problem of a study at once, or what was understood."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxwhale.api import frames
from jaxwhale.api.model import Model, for_each_scenario, inputs_of, scenario_of
from jaxwhale.api.plan import Target, listed_scenarios, models_of, planned_steps, stray_labels
from jaxwhale.api.result import Result, announced, common, provenance_of
from jaxwhale.errors import InputError
from jaxwhale.inference.describe import statuses
from jaxwhale.inference.maximum_likelihood import scattered_starts
from jaxwhale.io.export import readable
from jaxwhale.io.published import read_published
from jaxwhale.limits import require_seed, taking_whole_floats
from jaxwhale.model.assessment import Status

_TRIAL_POINTS = 200
_DATA_COLUMNS = ["table", "series", "year", "value"]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Check(Result):
    """Its `problems` are the study's errors. The summary is the first scenario's parameters. Plots: data."""

    scenarios: dict[str, dict[str, Any]]  # what each has `understood`, its `warnings` and `parameters`; none if not ok
    data: pd.DataFrame  # the first scenario's catches and observations, as they were read

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def verdict(self) -> str:
        if not self.ok:
            return f"{len(self.problems)} {'error' if len(self.problems) == 1 else 'errors'}."
        return "No errors, but read the warnings." if self.warnings else "No problems found."

    @property
    def model(self) -> Model:
        if not self.ok:
            raise InputError(*self.problems)
        return super().model

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._details()] if self.ok else [self._title, *self.problems])

    def _headline(self) -> str:
        return f": {self.verdict}"

    def _summary(self) -> pd.DataFrame:
        parameters = next(iter(self.scenarios.values()))["parameters"] if self.ok else {}
        columns = ["role", "value", "lower", "upper", "prior"]
        return pd.DataFrame(list(parameters.values()), pd.Index(list(parameters), name="name"), columns)

    def _details(self) -> list[Any]:
        return list(_understood(self.scenarios))

    def _json(self) -> dict[str, Any]:
        return {"ok": self.ok, "scenarios": self.scenarios if self.ok else None}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import data

        return {"data": lambda: data.as_read(self.data)} if len(self.data) else {}


@taking_whole_floats
def check(
    target: Target, *, scenarios: Iterable[str] | None = None, fix: Mapping[str, float] | None = None, seed: int = 0
) -> Check:
    """Read a model, or every scenario of a study, as `run` would. Its errors come back as `problems`, all at once.

    Without any, the result says what was understood, and warns if no point within the bounds can bear the catches.
    """
    scenarios = listed_scenarios(scenarios)
    try:
        require_seed(seed)
        models = models_of(target, scenarios, fix)
        _require_runnable(models)
    except InputError as error:
        return announced(_failed(target, fix or {}, error.problems))
    found = {
        model.scenario: {
            "understood": scenario_of(model).understood,
            "warnings": [*scenario_of(model).warnings, *_if_impossible(model, seed)],
            "parameters": model.summary().to_dict("index"),
        }
        for model in models
    }
    cautions = [text for scenario in found.values() for text in scenario["warnings"]]
    fields = common(models[0], seed, (), [*cautions, *stray_labels(target, scenarios, models)])
    fields["provenance"] |= {"scenario": ", ".join(found), "inputs": inputs_of(models)}
    return Check(scenarios=found, data=_data(models[0]), **fields)


def _require_runnable(models: list[Model]) -> None:
    by_name, first, problems = {model.scenario: model for model in models}, scenario_of(models[0]), []
    for attempt in (
        lambda: for_each_scenario(lambda name: planned_steps(by_name[name]), by_name),
        lambda: read_published(first.settings.published, first.files),
    ):
        try:
            attempt()
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)


def _failed(target: Target, fix: Mapping[str, float], problems: list[str]) -> Check:
    study, scenario = (target.name, target.scenario) if isinstance(target, Model) else (str(target), "as given")
    return Check(
        scenarios={},
        data=pd.DataFrame(columns=_DATA_COLUMNS),
        problems=tuple(problems),
        warnings=(),
        notes=(),
        provenance=provenance_of(study, scenario, fix, False, None) | {"inputs": {}},
        _shown=(),
        _unit="",
    )


def _if_impossible(model: Model, seed: int) -> list[str]:
    assessment = scenario_of(model).assessment
    points = np.vstack([assessment.parameters.start, scattered_starts(assessment, _TRIAL_POINTS, seed)])
    if (np.asarray(statuses(assessment, points)) == Status.VALID).any():
        return []
    where = f"any of {len(points)} trial points within the bounds" if model.free else "these values"
    return [
        f"Scenario {model.scenario} is not possible at {where}: the catches crash the stock, or a limit is broken. "
        "Check the bounds of K and the unit of the catch."
    ]


def _data(model: Model) -> pd.DataFrame:
    assessment, years = jax.device_get(scenario_of(model).assessment), np.array(model.years)
    parts = [
        {"table": f"catches.{series.name}", "series": ground, "year": years, "value": whales}
        for series in assessment.catches
        if series.amount is None
        for ground, whales in zip(assessment.dynamics.grounds, series.nominal.sum(1).T, strict=True)
        if whales.any()
    ]
    parts += [
        {
            "table": f"observations.{o.name}",
            "series": np.array(o.labels)[o.series],
            "year": o.years,
            "value": o.observed,
        }
        for o in assessment.observations
    ]
    return frames.stacked(parts, _DATA_COLUMNS)


def _understood(scenarios: dict[str, dict[str, Any]]) -> Iterator[str]:
    """The first scenario in full; of the others, what is new."""
    shown = set[str]()
    for number, (name, found) in enumerate(scenarios.items()):
        free = sum(row["role"] == "free" for row in found["parameters"].values())
        yield f"Scenario {name}: {free} free parameters" + "; new here:" * bool(number)
        parameters = [_in_words(parameter, row) for parameter, row in found["parameters"].items()]
        yield from (f"  {line}" for line in (*found["understood"], *parameters * bool(number)) if line not in shown)
        shown.update(found["understood"], parameters)


def _in_words(name: str, row: dict[str, Any]) -> str:
    if row["role"] == "free":
        prior = f", prior {row['prior']}" if row["prior"] else ""
        return f"{name} is free from {row['lower']:,.6g} to {row['upper']:,.6g}{prior}"
    return f"{name} = {readable(row['value'])}" if row["role"] == "fixed" else f"{name} is solved for"
