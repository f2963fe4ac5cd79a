"""The `check` command: every problem at once, or what was understood."""

from typing import Any

import numpy as np

from jaxwhale.api.model import Model, load_all, scenario_of
from jaxwhale.cli.output import say, write, write_json, write_table
from jaxwhale.errors import InputError
from jaxwhale.inference.describe import statuses
from jaxwhale.inference.maximum_likelihood import scattered_starts
from jaxwhale.io.export import plain, readable
from jaxwhale.io.published import read_published
from jaxwhale.limits import require_seed
from jaxwhale.model.assessment import Status
from jaxwhale.report.steps import planned_steps

_TRIAL_POINTS = 200


def check_study(target: str, scenarios: list[str] | None, fix: dict[str, float], seed: int, as_json: bool) -> None:
    try:
        require_seed(seed)
        models = load_all(target, scenarios, fix)
        for model in models:
            planned_steps(model)
        read_published(scenario_of(models[0]).settings.published, scenario_of(models[0]).files)
    except InputError as error:
        if as_json:
            write_json({"ok": False, "problems": error.problems, "scenarios": None})
        raise
    warnings = {model.scenario: [*scenario_of(model).warnings, *_if_impossible(model, seed)] for model in models}
    if as_json:
        found: dict[str, Any] = {
            model.scenario: {
                "understood": scenario_of(model).understood,
                "warnings": warnings[model.scenario],
                "parameters": model.summary().to_dict("index"),
            }
            for model in models
        }
        return write_json(plain({"ok": True, "problems": [], "scenarios": found}))
    _write_understood(models)
    distinct = dict.fromkeys(warning for texts in warnings.values() for warning in texts)
    for warning in distinct:
        say(f"Warning: {warning}")
    for note in scenario_of(models[0]).notes:
        say(f"Note: {note}")
    return write("No errors, but read the warnings." if distinct else "No problems found.")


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


def _write_understood(models: list[Model]) -> None:
    """The first scenario in full; of the others, what is new."""
    first, shown = models[0], set[str]()
    for model in models:
        write(
            f"Scenario {model.scenario}: {len(model.free)} free parameters" + ("" if model is first else "; new here:")
        )
        parameters = [_in_words(str(name), row) for name, row in model.summary().iterrows()]
        for line in (*scenario_of(model).understood, *(() if model is first else parameters)):
            if line not in shown:
                write(f"  {line}")
        shown.update(scenario_of(model).understood, parameters)
        if model is first:
            write("")
            write_table(model.summary())
            write("")


def _in_words(name: str, row: Any) -> str:
    if row["role"] == "free":
        prior = f", prior {row['prior']}" if row["prior"] else ""
        return f"{name} is free from {row['lower']:,.6g} to {row['upper']:,.6g}{prior}"
    return f"{name} = {readable(row['value'])}" if row["role"] == "fixed" else f"{name} is solved for"
