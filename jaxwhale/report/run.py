"""Run every scenario of a study, and write the report, the tables and the saved results."""

import logging
import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxwhale.api.compare import Comparison, Entry, compare_entries
from jaxwhale.api.model import Model, load_all, scenario_of
from jaxwhale.api.result import common
from jaxwhale.api.ruling import UNOFFICIAL
from jaxwhale.errors import InputError, UntrustedWarning
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.destination import Destination
from jaxwhale.io.export import plain, write_csv
from jaxwhale.io.published import read_published
from jaxwhale.limits import require_seed
from jaxwhale.numerics.workers import as_finished, progress
from jaxwhale.report import files, page, sections, tables
from jaxwhale.report.failures import noting_failure
from jaxwhale.report.steps import Outcome, planned_steps, run_scenario

_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Report:
    path: Path  # of report.html
    results: dict[str, dict[str, Any]]  # by scenario, then by step
    comparison: Comparison | None
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _overview: pd.DataFrame
    _stale: dict[str, str | None] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return not self.problems

    def summary(self) -> pd.DataFrame:
        """One row a scenario."""
        return self._overview.copy()

    def to_dict(self) -> dict[str, Any]:
        messages = {key: getattr(self, key) for key in ("trusted", "problems", "warnings", "notes")}
        return plain(
            {"path": str(self.path), "summary": self._overview.to_dict("index"), "stale": self._stale} | messages
        )

    def __repr__(self) -> str:
        return f"<Report at {self.path}{'' if self.trusted else ', not to be trusted'}>"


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
    if isinstance(target, Model):
        if scenarios is not None:
            raise InputError("A model is one scenario already. Pass the study's path to choose scenarios.")
        models = [target.fix(**fix) if fix else target]
    else:
        models = load_all(target, None if scenarios is None else list(scenarios), fix)
    first = models[0]
    steps = {model.scenario: planned_steps(model) for model in models}
    published = read_published(scenario_of(first).settings.published, scenario_of(first).files)
    destination = files.begin(Path("results", first.name) if out is None else Path(out))

    checkpoint = None if client else destination.folder / "checkpoints"
    slowest_first = sorted(
        models, key=lambda model: -len(steps[model.scenario]) - bool(scenario_of(model).settings.run.profile)
    )
    done, blocks = {}, {}
    with progress("scenarios", len(models), "scenarios") as bar:
        tasks = ((model, seed, checkpoint) for model in slowest_first)
        for (model, *_), future in as_finished(run_scenario, tasks, client):
            outcome = Outcome(model)
            with noting_failure("The scenario", outcome.failures):
                outcome = future.result()
            done[model.scenario] = outcome
            blocks[model.scenario] = _save_and_draw(outcome, destination, published, in_full=model is first)
            bar.update()
    if checkpoint:
        with suppress(OSError):
            checkpoint.rmdir()  # if it is empty
    report = _write_report([done[model.scenario] for model in models], blocks, published, destination, seed)
    for stale in destination.stale:
        _log.warning("%s", stale)
    if not report.trusted:
        warnings.warn(" ".join(report.problems), UntrustedWarning, stacklevel=2)
    return report


def _save_and_draw(
    outcome: Outcome, out: Destination, published: pd.DataFrame, *, in_full: bool
) -> list[sections.Block]:
    for step, result in outcome.results.items():
        with noting_failure(f"Saving '{step}'", outcome.failures):
            files.save_result(out, result, outcome.model.scenario, step)
    with noting_failure("Drawing the scenario's part of the report", outcome.failures):
        return sections.scenario_blocks(outcome, published, in_full=in_full)
    return []


def _compare(outcomes: list[Outcome], out: Destination, seed: int, failures: list[str]) -> Comparison | None:
    entries = {
        o.model.scenario: Entry(o.model, o.fit, o.sir)
        for o in outcomes
        if (o.fit or o.sir) and scenario_of(o.model).settings.run.compare
    }
    comparison = None
    if len(entries) > 1:
        with noting_failure("The comparison", failures):
            comparison = compare_entries(entries, seed, scenario_of(outcomes[0].model).settings.run.level)
            failures += [f"The comparison: {problem}" for problem in comparison.problems]
            files.save_result(out, comparison, "compare")
    return comparison


def _by_message(messages: dict[str, list[str]]) -> tuple[str, ...]:
    """Each message once, led by its scenarios unless it holds for all."""
    scenarios: dict[str, list[str]] = {}
    for name, texts in messages.items():
        for text in dict.fromkeys(texts):
            scenarios.setdefault(text, []).append(name)
    return tuple(
        text if len(names) == len(messages) else f"{', '.join(names)}: {text}" for text, names in scenarios.items()
    )


def _write_report(
    outcomes: list[Outcome],
    blocks: dict[str, list[sections.Block]],
    published: pd.DataFrame,
    out: Destination,
    seed: int,
) -> Report:
    first, by_name = outcomes[0].model, {outcome.model.scenario: outcome for outcome in outcomes}
    settings = scenario_of(first).settings
    problems = {
        name: list(
            dict.fromkeys([*o.failures, *tables.disagreement(o), *(p for r in o.results.values() for p in r.problems)])
        )
        for name, o in by_name.items()
    }
    trusted = {name: not texts for name, texts in problems.items()}
    failures: list[str] = []
    comparison = _compare(outcomes, out, seed, failures)
    summary: list[sections.Block] = []
    with noting_failure("Drawing the summary", failures):
        summary.extend(page.summary_blocks(outcomes, comparison, published, trusted))
    overview = tables.overview(outcomes, published, trusted, for_people=False)
    overview = overview.assign(data="synthetic") if settings.synthetic else overview
    out.put("scenarios.csv", partial(write_csv, table=overview.reset_index()))
    report = Report(
        path=out.folder / "report.html",
        results={name: outcome.results for name, outcome in by_name.items()},
        comparison=comparison,
        problems=(*_by_message(problems), *failures),
        warnings=_by_message(
            {name: [w for r in o.results.values() for w in r.warnings] for name, o in by_name.items()}
        ),
        notes=_by_message(
            {
                name: [*scenario_of(o.model).notes, *[UNOFFICIAL] * bool(o.limit or o.trial)]
                for name, o in by_name.items()
            }
        ),
        _overview=overview,
    )
    provenance = common(first, seed, (), ())["provenance"]
    provenance["inputs"] = {
        name: digest for outcome in outcomes for name, digest in scenario_of(outcome.model).inputs.items()
    }
    hashes = pd.DataFrame({"sha256": provenance["inputs"]}).rename_axis("file")
    html = page.render_page(
        title=settings.title or first.name,
        source=settings.source,
        synthetic=settings.synthetic,
        problems=report.problems,
        warnings=_with_stale_files(report, out).warnings,
        notes=report.notes,
        verdicts=_by_message({name: [o.diagnosis.verdict] if o.diagnosis else [] for name, o in by_name.items()}),
        summary=summary,
        scenarios=[
            {
                "name": name,
                "problems": problems[name],
                "blocks": blocks[name],
                "open": o.model is first or o.posterior is not None,
            }
            for name, o in by_name.items()
        ],
        provenance=provenance,
        inputs=sections.table("Inputs.", hashes),
    )
    path = out.put(report.path.name, partial(write_atomically, content=html)) or report.path
    report = replace(report, path=path)
    files.finish(out, _with_stale_files(report, out).to_dict() | {"path": out.label(path), "provenance": provenance})
    return _with_stale_files(report, out)


def _with_stale_files(report: Report, out: Destination) -> Report:
    return replace(report, warnings=(*map(str, out.stale), *report.warnings), _stale=files.stale_files(out))
