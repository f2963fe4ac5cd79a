"""Write what speaks of all scenarios together: the report, its two tables and the record of the run."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxwhale.api.compare import Comparison
from jaxwhale.api.model import inputs_of, scenario_of
from jaxwhale.api.result import common
from jaxwhale.api.ruling import UNOFFICIAL
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.destination import Destination
from jaxwhale.io.export import plain, write_csv
from jaxwhale.io.study.scenario import SYNTHETIC
from jaxwhale.report import files, overview, page, tables
from jaxwhale.report.blocks import Block, table
from jaxwhale.report.comparison import comparison_blocks
from jaxwhale.report.failures import noting_failure
from jaxwhale.report.opening import Opening, opening_of
from jaxwhale.report.steps import Outcome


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


class Findings(NamedTuple):
    outcomes: list[Outcome]
    lead: Outcome
    blocks: dict[str, list[Block]]  # of each scenario's own part
    comparison: Comparison | None
    published: pd.DataFrame
    failures: list[str]  # of the run as a whole, as are the warnings
    warnings: list[str]


def write_report(found: Findings, out: Destination, folders: dict[str, str], seed: int) -> Report:
    """`folders` says where each scenario's results are."""
    outcomes, settings = found.outcomes, scenario_of(found.outcomes[0].model).settings
    problems = {o.model.scenario: _problems(o) for o in sorted(outcomes, key=lambda o: o is not found.lead)}
    trusted, failures = {name: not texts for name, texts in problems.items()}, list(found.failures)
    opening, side_by_side, compared = _drawn(found, trusted, failures)
    summary, status = overview.summary(outcomes, trusted), overview.all_status(outcomes, trusted)
    summary, status = (frame.assign(data="synthetic") if settings.synthetic else frame for frame in (summary, status))
    out.put(files.SCENARIOS, partial(write_csv, table=summary.reset_index()))
    out.put(files.STATUS, partial(write_csv, table=status))

    all_problems = (*page.by_message(problems), *failures)
    cautions = (*found.warnings, *page.by_message({o.model.scenario: _warnings(o) for o in outcomes}))
    notes = page.by_message({o.model.scenario: _notes(o) for o in outcomes})
    trust = page.trust_of(found.lead, outcomes, all_problems, cautions, list(map(str, out.stale)))
    provenance = common(outcomes[0].model, seed, (), ())["provenance"]
    provenance["inputs"] = inputs_of(o.model for o in outcomes)
    unfolded = {outcomes[0].model.scenario, found.lead.model.scenario}
    html = page.render_page(
        title=settings.title or outcomes[0].model.name,
        source=settings.source,
        synthetic=SYNTHETIC * settings.synthetic,
        trust=trust,
        notes=[note for note in notes if note != SYNTHETIC],
        opening=opening,
        side_by_side=side_by_side,
        compared=compared,
        scenarios=[
            {"name": name, "problems": problems[name], "blocks": found.blocks[name], "open": name in unfolded}
            for name in summary.index
        ],
        provenance=provenance,
        inputs=table("Inputs.", pd.DataFrame({"sha256": provenance["inputs"]}).rename_axis("file")),
    )
    report = Report(
        path=out.put(files.PAGE, partial(write_atomically, content=html)) or out.folder / files.PAGE,
        results={o.model.scenario: o.results for o in outcomes},
        comparison=found.comparison,
        problems=all_problems,
        warnings=cautions,
        notes=notes,
        status=status,
        headline=_headline(opening, settings.synthetic, len(trust.doubts)),
        _overview=summary,
    )
    record = _with_stale_files(report, out).to_dict()
    files.finish(out, record | {"path": out.label(report.path), "folders": folders, "provenance": provenance})
    return _with_stale_files(report, out)


def _drawn(found: Findings, trusted: dict[str, bool], failures: list[str]) -> tuple[Opening, list[Block], list[Block]]:
    outcomes, comparison, published = found.outcomes, found.comparison, found.published
    opening, side_by_side, compared = Opening(), list[Block](), list[Block]()
    with noting_failure("Drawing the summary", failures):
        opening = opening_of(found.lead, outcomes, trusted, comparison)
    with noting_failure("Drawing the scenarios side by side", failures):
        side_by_side.extend(overview.overview_blocks(outcomes, published, trusted) if len(outcomes) > 1 else ())
    with noting_failure("Drawing the comparison", failures):
        compared.extend(comparison_blocks(outcomes, comparison, published) if comparison else ())
    return opening, side_by_side, compared


def _problems(outcome: Outcome) -> list[str]:
    of_results = (text for result in outcome.results.values() for text in result.problems)
    return list(dict.fromkeys([*outcome.failures, *tables.disagreement(outcome), *of_results]))


def _warnings(outcome: Outcome) -> list[str]:
    return [*(text for result in outcome.results.values() for text in result.warnings), *outcome.cautions]


def _notes(outcome: Outcome) -> list[str]:
    return [*scenario_of(outcome.model).notes, *[UNOFFICIAL] * bool(outcome.limit or outcome.trial)]


def _headline(opening: Opening, synthetic: bool, doubts: int) -> tuple[str, ...]:
    if opening.trusted and not opening.statements:
        return opening.alerts
    marks = [opening.scenario, *["Synthetic data."] * synthetic, *["Not to be trusted."] * (not opening.trusted)]
    care = f"The report opens with {doubts} {'reason' if doubts == 1 else 'reasons'} for care." * bool(doubts)
    return tuple(filter(None, (" ".join([*marks, care]).strip(), *map(str, opening.statements), *opening.alerts)))


def _with_stale_files(report: Report, out: Destination) -> Report:
    return replace(report, warnings=(*map(str, out.stale), *report.warnings), _stale=files.stale_files(out))
