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
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.plan import models_of, planned_steps, stray_labels
from jaxwhale.api.result import common
from jaxwhale.api.ruling import UNOFFICIAL
from jaxwhale.errors import UntrustedWarning
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.destination import Destination
from jaxwhale.io.export import plain, write_csv
from jaxwhale.io.published import read_published
from jaxwhale.io.study.scenario import SYNTHETIC
from jaxwhale.limits import checked_percentiles, require_seed, taking_whole_floats
from jaxwhale.numerics.workers import as_finished, progress
from jaxwhale.report import files, overview, page, sections, tables
from jaxwhale.report.blocks import Block, table
from jaxwhale.report.comparison import comparison_blocks
from jaxwhale.report.failures import noting_failure
from jaxwhale.report.opening import Opening, lead_of, opening_of
from jaxwhale.report.steps import Outcome, run_scenario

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
    status: pd.DataFrame = field(default_factory=pd.DataFrame)  # abundance, depletion and trend, by scenario and area
    headline: tuple[str, ...] = ()  # those of the leading scenario, in words
    _stale: dict[str, str | None] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return not self.problems

    def summary(self) -> pd.DataFrame:
        """One row a scenario."""
        return self._overview.copy()

    def to_dict(self) -> dict[str, Any]:
        messages = {key: getattr(self, key) for key in ("trusted", "problems", "warnings", "notes")}
        status = {"status": self.status.astype(object).where(self.status.notna(), None), "headline": self.headline}
        return plain(
            {"path": str(self.path), "summary": self._overview.to_dict("index"), "stale": self._stale}
            | status
            | messages
        )

    def __repr__(self) -> str:
        return f"<Report at {self.path}{'' if self.trusted else ', not to be trusted'}>"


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
    scenarios = scenarios if scenarios is None or isinstance(scenarios, str) else list(scenarios)
    models = models_of(target, scenarios, fix)
    first = models[0]
    steps = {model.scenario: planned_steps(model) for model in models}
    published = read_published(scenario_of(first).settings.published, scenario_of(first).files)
    destination = files.begin(Path("results", first.name) if out is None else Path(out))

    checkpoint = None if client else destination.folder / "checkpoints"
    slowest_first = sorted(
        models, key=lambda model: -len(steps[model.scenario]) - bool(scenario_of(model).settings.run.profile)
    )
    done, blocks, lead = {}, {}, lead_of(models, steps)
    with_loo = sum(bool(own & {"sample", "sir"}) for own in steps.values()) > 1
    with progress("scenarios", len(models), "scenarios") as bar:
        tasks = ((model, seed, checkpoint, with_loo, model is lead) for model in slowest_first)
        for (model, *_), future in as_finished(run_scenario, tasks, client):
            outcome = Outcome(model)
            with noting_failure("The scenario", outcome.failures):
                outcome = future.result()
            done[model.scenario] = outcome
            blocks[model.scenario] = _save_and_draw(outcome, destination, published, in_full=model in (first, lead))
            bar.update()
    if checkpoint:
        with suppress(OSError):
            checkpoint.rmdir()  # if it is empty
    outcomes, strays = [done[model.scenario] for model in models], stray_labels(target, scenarios, models)
    report = _write_report(outcomes, done[lead.scenario], blocks, published, destination, seed, strays)
    for stale in destination.stale:
        _log.warning("%s", stale)
    if not report.trusted:
        warnings.warn(" ".join(report.problems), UntrustedWarning, stacklevel=3)
    return report


def _save_and_draw(outcome: Outcome, out: Destination, published: pd.DataFrame, *, in_full: bool) -> list[Block]:
    for step, result in outcome.results.items():
        with noting_failure(f"Saving '{step}'", outcome.failures):
            files.save_result(out, result, outcome.model.scenario, step)
    with noting_failure("Drawing the scenario's part of the report", outcome.failures):
        return sections.scenario_blocks(outcome, published, in_full=in_full)
    return []


def _compare(outcomes: list[Outcome], out: Destination, seed: int, failures: list[str]) -> Comparison | None:
    willing = [o for o in outcomes if scenario_of(o.model).settings.run.compare]
    members = [o for o in willing if o.fit or o.sir]
    members = members if len(members) > 1 else [o for o in willing if o.posterior]  # then by leave-one-out alone
    entries = {o.model.scenario: Entry(o.model, o.fit, o.sir, loo=o.loo) for o in members}
    settings = scenario_of(outcomes[0].model).settings.run
    comparison = None
    if len(entries) > 1:
        with noting_failure("The comparison", failures):
            comparison = compare_entries(entries, seed, settings.level, checked_percentiles(settings.percentiles))
            failures += [f"The comparison: {problem}" for problem in comparison.problems]
            files.save_result(out, comparison, "compare")
    return comparison


def _write_report(
    outcomes: list[Outcome],
    lead: Outcome,
    blocks: dict[str, list[Block]],
    published: pd.DataFrame,
    out: Destination,
    seed: int,
    strays: list[str],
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
    opening, side_by_side, compared = Opening(), list[Block](), list[Block]()
    with noting_failure("Drawing the summary", failures):
        opening = opening_of(lead, outcomes, trusted, comparison)
    with noting_failure("Drawing the scenarios side by side", failures):
        side_by_side.extend(overview.overview_blocks(outcomes, published, trusted) if len(outcomes) > 1 else ())
    with noting_failure("Drawing the comparison", failures):
        compared.extend(comparison_blocks(outcomes, comparison, published) if comparison else ())
    summary, status = overview.summary(outcomes, trusted), overview.all_status(outcomes, trusted)
    summary, status = (frame.assign(data="synthetic") if settings.synthetic else frame for frame in (summary, status))
    out.put("scenarios.csv", partial(write_csv, table=summary.reset_index()))
    out.put("status.csv", partial(write_csv, table=status))
    by_scenario = {
        name: [*(w for r in o.results.values() for w in r.warnings), *o.cautions] for name, o in by_name.items()
    }
    lead_first = {name: problems[name] for name in sorted(problems, key=lambda name: name != lead.model.scenario)}
    report = Report(
        path=out.folder / "report.html",
        results={name: outcome.results for name, outcome in by_name.items()},
        comparison=comparison,
        problems=(*page.by_message(lead_first), *failures),
        warnings=(*strays, *page.by_message(by_scenario)),
        notes=page.by_message(
            {
                name: [*scenario_of(o.model).notes, *[UNOFFICIAL] * bool(o.limit or o.trial)]
                for name, o in by_name.items()
            }
        ),
        _overview=summary,
        status=status,
    )
    provenance = common(first, seed, (), ())["provenance"]
    provenance["inputs"] = {
        name: digest for outcome in outcomes for name, digest in scenario_of(outcome.model).inputs.items()
    }
    hashes = pd.DataFrame({"sha256": provenance["inputs"]}).rename_axis("file")
    trust = page.trust_of(lead, outcomes, report.problems, report.warnings, list(map(str, out.stale)))
    report = replace(report, headline=_headline(opening, settings.synthetic, len(trust.doubts)))
    html = page.render_page(
        title=settings.title or first.name,
        source=settings.source,
        synthetic=SYNTHETIC * settings.synthetic,
        trust=trust,
        notes=[note for note in report.notes if note != SYNTHETIC],
        opening=opening,
        side_by_side=side_by_side,
        compared=compared,
        scenarios=[
            {
                "name": name,
                "problems": problems[name],
                "blocks": blocks[name],
                "open": o.model is first or o is lead,
            }
            for name, o in by_name.items()
        ],
        provenance=provenance,
        inputs=table("Inputs.", hashes),
    )
    path = out.put(report.path.name, partial(write_atomically, content=html)) or report.path
    report = replace(report, path=path)
    files.finish(out, _with_stale_files(report, out).to_dict() | {"path": out.label(path), "provenance": provenance})
    return _with_stale_files(report, out)


def _headline(opening: Opening, synthetic: bool, doubts: int) -> tuple[str, ...]:
    marks = [opening.scenario, *["Synthetic data."] * synthetic, *["Not to be trusted."] * (not opening.trusted)]
    care = f"The report opens with {doubts} {'reason' if doubts == 1 else 'reasons'} for care." * bool(doubts)
    lines = (" ".join([*marks, care]).strip(), *map(str, opening.statements))
    return tuple(filter(None, lines))


def _with_stale_files(report: Report, out: Destination) -> Report:
    return replace(report, warnings=(*map(str, out.stale), *report.warnings), _stale=files.stale_files(out))
