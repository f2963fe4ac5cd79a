"""Run every scenario of a study, saving each one's results as it ends."""

import logging
import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from jaxwhale._streams import log_message, warn_untrusted
from jaxwhale.api.compare import Comparison, compare_entries
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.plan import listed_scenarios, models_of, planned_steps, stray_labels
from jaxwhale.io.destination import Destination
from jaxwhale.io.published import read_published
from jaxwhale.limits import checked_percentiles, require_seed, taking_whole_floats
from jaxwhale.numerics.progress import progress
from jaxwhale.numerics.workers import as_finished
from jaxwhale.report import files, sections
from jaxwhale.report.blocks import Block
from jaxwhale.report.entries import entries_of
from jaxwhale.report.failures import noting_failure
from jaxwhale.report.opening import lead_of
from jaxwhale.report.steps import Outcome, run_scenario
from jaxwhale.report.writing import Findings, Report, write_report

_log = logging.getLogger(__name__)


@taking_whole_floats
def run(
    target: str | os.PathLike[str] | Model,
    *,
    out: str | os.PathLike[str] | None = None,
    scenarios: Iterable[str] | None = None,
    fix: Mapping[str, float] | None = None,
    seed: int = 0,
    client: Any = None,
) -> Report:
    """Do what each scenario's [run] section lists, and write it all to `out` (by default results/STUDY).

    With a Dask `client`, scenarios run on its workers. A file that cannot be written is kept under another name, and
    a step that fails becomes one of the report's problems.
    """
    require_seed(seed)
    scenarios = listed_scenarios(scenarios)
    models = models_of(target, scenarios, fix)
    first = models[0]
    steps = {model.scenario: planned_steps(model) for model in models}
    published = read_published(scenario_of(first).settings.published, scenario_of(first).files)
    destination = files.begin(files.default_folder(first.name) if out is None else Path(out))
    folders = files.scenario_folders(destination, [model.scenario for model in models])

    checkpoint = None if client else destination.folder / "checkpoints"
    slowest_first = sorted(
        models, key=lambda model: -len(steps[model.scenario]) - bool(scenario_of(model).settings.run.profile)
    )
    done, blocks, lead = {}, {}, lead_of(models, steps)
    with_loo = sum(bool(own & {"sample", "sir"}) for own in steps.values()) > 1
    with progress("scenarios", len(models), "scenarios") as bar:
        tasks = ((model, seed, checkpoint, with_loo, model is lead) for model in slowest_first)
        for (model, *_), fetch in as_finished(run_scenario, tasks, client):
            outcome = Outcome(model)
            with noting_failure("The scenario", outcome.failures):
                outcome = fetch()
            done[model.scenario] = outcome
            _save(outcome, destination, folders[model.scenario])
            blocks[model.scenario] = _draw(outcome, published, in_full=model in (first, lead))
            bar.update()
    if checkpoint:
        with suppress(OSError):
            checkpoint.rmdir()  # if it is empty
    outcomes, failures = [done[model.scenario] for model in models], list[str]()
    comparison, strays = _compare(outcomes, destination, seed, failures), stray_labels(target, scenarios, models)
    findings = Findings(outcomes, done[lead.scenario], blocks, comparison, published, failures, strays)
    report = write_report(findings, destination, folders, seed)
    for stale in destination.stale:
        log_message(_log, str(stale))
    if not report.trusted:
        warn_untrusted(" ".join(report.problems), stacklevel=3)
    return report


def _save(outcome: Outcome, out: Destination, folder: str) -> None:
    stems = files.step_stems(out, folder, outcome.results)
    for step, result in outcome.results.items():
        with noting_failure(f"Saving '{step}'", outcome.failures):
            files.save_result(out, result, stems[step])


def _draw(outcome: Outcome, published: pd.DataFrame, *, in_full: bool) -> list[Block]:
    with noting_failure("Drawing the scenario's part of the report", outcome.failures):
        return sections.scenario_blocks(outcome, published, in_full=in_full)
    return []


def _compare(outcomes: list[Outcome], out: Destination, seed: int, failures: list[str]) -> Comparison | None:
    entries = entries_of(outcomes)
    settings = scenario_of(outcomes[0].model).settings.run
    comparison = None
    if len(entries) > 1:
        with noting_failure("The comparison", failures):
            comparison = compare_entries(entries, seed, settings.level, checked_percentiles(settings.percentiles))
            failures += [f"The comparison: {problem}" for problem in comparison.problems]
            files.save_result(out, comparison, files.COMPARISON)
    return comparison
