"""The `check` command: every problem at once, or what was understood."""

from typing import Any

from jaxwhale.api.model import load_all
from jaxwhale.cli.output import say, write, write_json, write_table
from jaxwhale.errors import InputError
from jaxwhale.io.export import plain
from jaxwhale.io.published import read_published
from jaxwhale.report.steps import planned_steps


def check_study(target: str, scenarios: list[str] | None, fix: dict[str, float], as_json: bool) -> None:
    try:
        models = load_all(target, scenarios, fix)
        for model in models:
            planned_steps(model)
        read_published(models[0]._scenario.settings.published, models[0]._files)
    except InputError as error:
        if as_json:
            write_json({"ok": False, "problems": error.problems, "scenarios": None})
        raise
    if as_json:
        found: dict[str, Any] = {
            model.scenario: {
                "understood": model._scenario.understood,
                "warnings": model._scenario.warnings,
                "parameters": model.summary().to_dict("index"),
            }
            for model in models
        }
        return write_json(plain({"ok": True, "problems": [], "scenarios": found}))
    first, shown = models[0], set[str]()
    for model in models:
        write(
            f"Scenario {model.scenario}: {len(model.free)} free parameters" + ("" if model is first else "; new here:")
        )
        for line in model._scenario.understood:
            if line not in shown:
                write(f"  {line}")
        shown.update(model._scenario.understood)
        if model is first:
            write("")
            write_table(model.summary())
            write("")
    for warning in dict.fromkeys(warning for model in models for warning in model._scenario.warnings):
        say(f"Warning: {warning}")
    for note in first._notes:
        say(f"Note: {note}")
    return write("No problems found.")
