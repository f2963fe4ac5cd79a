"""Run every scenario of a study, and write the report, the tables and the saved results."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from jaxwhale.api.compare import Comparison, Entry, compare_entries
from jaxwhale.api.model import Model, load_all, scenario_of
from jaxwhale.api.result import common, tables_of
from jaxwhale.errors import InputError, UntrustedWarning
from jaxwhale.io.atomic import write_atomically
from jaxwhale.io.export import plain, strict_json, write_csv
from jaxwhale.io.published import read_published
from jaxwhale.limits import require_seed
from jaxwhale.numerics.workers import progress, spread
from jaxwhale.report import page, sections, tables
from jaxwhale.report.steps import Outcome, planned_steps, run_scenario

SUFFIX = ".jaxwhale"


@dataclass(frozen=True, kw_only=True)
class Report:
    path: Path  # of report.html
    results: dict[str, dict[str, Any]]  # by scenario, then by step
    comparison: Comparison | None
    problems: tuple[str, ...]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _overview: pd.DataFrame

    @property
    def trusted(self) -> bool:
        return not self.problems

    def summary(self) -> pd.DataFrame:
        """One row a scenario."""
        return self._overview.copy()

    def to_dict(self) -> dict[str, Any]:
        messages = {key: getattr(self, key) for key in ("trusted", "problems", "warnings", "notes")}
        return plain({"path": str(self.path), "summary": self._overview.to_dict("index")} | messages)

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

    With a Dask `client`, scenarios run on its workers.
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
    folder = Path("results", first.name) if out is None else Path(out)
    # Written first and last: it proves the folder writable, and marks a run that did not finish.
    write_atomically(folder / "run.json", strict_json({"finished": False}).encode())

    checkpoint = None if client else folder / "checkpoints"
    slowest_first = sorted(
        models, key=lambda model: -len(steps[model.scenario]) - bool(scenario_of(model).settings.run.profile)
    )
    done, blocks, files = {}, {}, []
    with progress("scenarios", len(models), "scenarios") as bar:
        for outcome in spread(
            run_scenario, ((model, seed, checkpoint) for model in slowest_first), client, in_order=False
        ):
            name = outcome.model.scenario
            done[name] = outcome
            for step, result in outcome.results.items():
                files += _save(result, folder / _file_name(name), _file_name(step))
            blocks[name] = sections.scenario_blocks(outcome, published, in_full=name == first.scenario)
            bar.update()
    if checkpoint and checkpoint.is_dir() and not any(checkpoint.iterdir()):
        checkpoint.rmdir()
    report = _write_report([done[model.scenario] for model in models], blocks, published, folder, seed, files)
    if not report.trusted:
        warnings.warn(" ".join(report.problems), UntrustedWarning, stacklevel=2)
    return report


def _file_name(label: str) -> str:
    """Whatever the label, one harmless name inside the folder."""
    name = quote(label, safe="+")
    return "%2E" + name[1:] if name.startswith(".") else name or "%"


def _save(result: Any, folder: Path, stem: str) -> list[Path]:
    marks = {"data": "synthetic"} if result.provenance["synthetic"] else {}
    marks |= {} if result.trusted else {"trusted": "False"}
    written = [
        write_csv(folder / f"{stem}-{name}.csv", table.assign(**marks)) for name, table in tables_of(result).items()
    ]
    return [result.save(folder / f"{stem}{SUFFIX}"), *written]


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
    folder: Path,
    seed: int,
    files: list[Path],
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
    entries = {
        name: Entry(o.model, o.fit, o.sir)
        for name, o in by_name.items()
        if (o.fit or o.sir) and scenario_of(o.model).settings.run.compare
    }
    comparison = compare_entries(entries, seed, settings.run.level) if len(entries) > 1 else None
    files += [] if comparison is None else _save(comparison, folder, "compare")
    overview = tables.overview(outcomes, published, trusted, for_people=False)
    overview = overview.assign(data="synthetic") if settings.synthetic else overview
    report = Report(
        path=folder / "report.html",
        results={name: outcome.results for name, outcome in by_name.items()},
        comparison=comparison,
        problems=_by_message(problems),
        warnings=_by_message(
            {name: [w for r in o.results.values() for w in r.warnings] for name, o in by_name.items()}
        ),
        notes=_by_message({name: list(scenario_of(o.model).notes) for name, o in by_name.items()}),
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
        warnings=report.warnings,
        notes=report.notes,
        verdicts=_by_message({name: [o.diagnosis.verdict] if o.diagnosis else [] for name, o in by_name.items()}),
        summary=list(page.summary_blocks(outcomes, comparison, published, trusted)),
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
    files += [write_csv(folder / "scenarios.csv", overview.reset_index()), write_atomically(report.path, html)]
    listed = sorted(path.relative_to(folder).as_posix() for path in files)
    record = report.to_dict() | {"path": report.path.name, "finished": True, "files": listed, "provenance": provenance}
    write_atomically(folder / "run.json", strict_json(record).encode())
    return report
