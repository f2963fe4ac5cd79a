"""What the report shows of each scenario, as blocks for the template."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxwhale.api.limit import limit_in_words, phase_out_in_words
from jaxwhale.api.model import scenario_of
from jaxwhale.api.result import Result, display_of, plots_of
from jaxwhale.api.trial import trial_in_words
from jaxwhale.plots import likelihood
from jaxwhale.plots.style import drawing, percent, stamp
from jaxwhale.report import tables
from jaxwhale.report.blocks import Block, figure, table
from jaxwhale.report.statements import by_area_in_words, source_of, status_cells
from jaxwhale.report.steps import Outcome
from jaxwhale.report.wording import Words

_QUANTILES = "Residuals against the normal distribution. Counts have quantile residuals, so all should follow the line."
_YEARLY = "What else changes with the year: random effects, in standard deviations, and formulas."


def scenario_blocks(outcome: Outcome, published: pd.DataFrame, *, in_full: bool) -> list[Block]:
    """Unless `in_full`, figures that would repeat those of the first scenario are left out."""

    def theirs(step: str) -> pd.DataFrame:
        return tables.published_for(published, outcome.model.scenario, step)

    blocks = [Block("text", text) for text in (scenario_of(outcome.model).settings.description,) if text]
    main: Result | None = outcome.fit or outcome.posterior
    if (status := outcome.status) is not None and status["area"].nunique() > 1 and outcome.main is not None:
        caption = f"{by_area_in_words(status)} {source_of(outcome)}"
        by_area = table(caption, status_cells(status, "area"), outcome.main.trusted)
        blocks += [Block("heading", "By area"), by_area]
    if main is not None and (in_full or outcome.posterior):
        blocks += [Block("heading", "Catches"), figure("Catches, as the model takes them.", main.plot("catches"))]
    blocks += _fit(outcome, theirs("fit"), theirs("profile"), in_full)
    blocks += _posterior(outcome, theirs("sample"), theirs("sir"))
    blocks += _projection(outcome, theirs("project"))
    blocks += _limit(outcome)
    blocks += _trial(outcome, in_full or outcome.posterior is not None)
    blocks += _bounds(outcome)
    blocks += _diagnosis(outcome)
    return blocks


def _fit(outcome: Outcome, published: pd.DataFrame, intervals: pd.DataFrame, in_full: bool) -> Iterator[Block]:
    if (fit := outcome.fit) is None:
        return
    yield Block("heading", "Posterior mode" if fit.posterior_mode else "Maximum likelihood")
    if not np.isfinite(fit.nll):
        yield Block("verdict", fit.problems[0])
        return
    yield table("Estimates, with delta-method standard errors.", tables.estimates(fit, published), fit.trusted)
    caption = "Negative log-likelihood by observation, without its constants. This AIC is not for comparing models."
    if fit.posterior_mode:
        caption = "Negative log-likelihood by observation, and the negative log density of the priors."
    yield table(caption, tables.likelihood(fit, published), fit.trusted)
    if outcome.posterior is None and len(fit.fitted):
        yield figure("Fits to the data.", fit.plot("fits"))
        if in_full or outcome.bounds:
            yield figure(_QUANTILES, fit.plot("qq"))
    if outcome.posterior is None and in_full:
        yield figure("Abundance at the estimate.", fit.plot("abundance"))
    if outcome.posterior is None and len(fit.yearly):
        yield figure(_YEARLY, fit.plot("yearly"))
    if made := outcome.profiles:
        trusted = all(profile.trusted for profile in made)
        yield Block("heading", "Profiles")
        profiled = "the likelihood times the priors" if fit.posterior_mode else "the likelihood"
        caption = f"{percent(made[0].level)} intervals from profiles of {profiled}."
        yield table(caption, tables.profiles(made, intervals), trusted)
        with drawing():
            titles = scenario_of(fit.model).settings.labels
            curves = likelihood.profiles({profile.name: profile.curve for profile in made}, made[0].level, titles)
            stamp(curves, synthetic=fit.provenance["synthetic"], trusted=trusted)
        yield figure(f"Profiles of {profiled}, split by observation.", curves)


def _posterior(outcome: Outcome, published: pd.DataFrame, published_statistics: pd.DataFrame) -> Iterator[Block]:
    if (posterior := outcome.posterior) is None:
        return
    yield Block("heading", "Posterior")
    caption = f"Medians, {percent(posterior.level)} credible intervals and means, by {posterior.method.upper()}."
    yield table(caption, tables.posterior_summary(posterior, published), posterior.trusted)
    yield figure(
        "The posterior against the realised prior: the draws that neither crash nor break a limit.",
        posterior.plot("priors"),
    )
    yield figure("Abundance.", posterior.plot("abundance"))
    if len(posterior.yearly):
        yield figure(_YEARLY, posterior.plot("yearly"))
    if len(posterior.fitted):
        yield figure("Fits to the data.", posterior.plot("fits"))
    if outcome.nuts and outcome.sir:
        yield table(
            "NUTS against SIR.",
            tables.agreement(outcome.nuts, outcome.sir),
            outcome.nuts.trusted and outcome.sir.trusted,
            digits=3,
        )
    if outcome.nuts:
        yield table(
            "NUTS (counts of zero are left out).", tables.statistics(outcome.nuts, published_statistics[:0]), digits=2
        )
    if outcome.sir:
        yield table("SIR (counts of zero are left out).", tables.statistics(outcome.sir, published_statistics))


def _projection(outcome: Outcome, published: pd.DataFrame) -> Iterator[Block]:
    if (projection := outcome.projection) is None:
        return
    yield Block("heading", "Projections")
    if projection.probabilities:
        brackets = " Published figures are in brackets." * bool(len(published))
        caption = f"Decision table: the chance of each statement {tables.catches_in_words(projection)}.{brackets}"
        chances, words = display_of(projection).table, Words(outcome.model)
        yield tables.decisions(caption, chances, words, projection.trusted, published)
    if len(projection.schedules):
        by_year = projection.schedules.pivot(index="year", columns="catch", values="landed")
        yield table("The catches that have a name, by year.", by_year)
    yield figure("Abundance under future catches.", projection.plot("abundance"))
    caption = f"Medians, {percent(projection.level)} credible intervals and means under each catch."
    yield table(caption, tables.projected(projection, published), projection.trusted)


def _limit(outcome: Outcome) -> Iterator[Block]:
    if (limit := outcome.limit) is None:
        return
    yield Block("heading", "Catch limits")
    caption = " ".join((f"Each rule's limit: {limit_in_words(limit)}.", *phase_out_in_words(limit)))
    yield table(caption, tables.limits(limit), limit.trusted)
    yield table("How each limit came about.", limit.steps, limit.trusted)
    yield table("The surveys that the rules were told.", limit.surveys)
    if "percentiles" in plots_of(limit):
        yield figure("The limit of the Catch Limit Algorithm at other percentiles.", limit.plot("percentiles"))


def _trial(outcome: Outcome, in_full: bool) -> Iterator[Block]:
    if (trial := outcome.trial) is None:
        return
    yield Block("heading", "Trial of the rules")
    yield Block("text", trial_in_words(outcome.model))
    caption = f"Statistics of {trial.replicates:,} replicates to {trial.years[1]}, with their Monte Carlo errors."
    yield table(caption, tables.performance(trial), trial.trusted)
    if in_full:
        yield figure("Catch against risk.", trial.plot("trade-off"))
        yield figure("The spread of each rule's outcomes.", trial.plot("bars"))
    yield figure("The stock and its catch under each rule.", trial.plot("trajectories"))


def _bounds(outcome: Outcome) -> Iterator[Block]:
    if (bounds := outcome.bounds) is None:
        return
    yield Block("heading", "Lower bounds")
    yield table(
        f"Bounds from {bounds.replicates:,} replicates a grid point, with 95% Monte Carlo intervals.",
        tables.bounds(bounds),
        bounds.trusted,
    )
    yield figure("The observed deviance against quantiles of the simulated one.", bounds.plot("deviance"))
    yield figure("Simulated deviances near the 5% bound.", bounds.plot("histogram"))
    yield table(
        "The grid, with the replicates that failed, were retried or were impossible.",
        bounds.grid,
        bounds.trusted,
        digits=3,
    )


def _diagnosis(outcome: Outcome) -> Iterator[Block]:
    if (diagnosis := outcome.diagnosis) is None:
        return
    yield Block("heading", "Diagnostics")
    yield table("Findings.", display_of(diagnosis).table)
    for caption, frame, kind in (
        ("Residuals: their root mean square (1 is ideal) and runs, with p-values.", diagnosis.residuals, "residuals"),
        ("Retrospective peels.", diagnosis.retrospective, "retrospective"),
        ("Hindcasts: a MASE below 1 beats repeating the last value.", diagnosis.hindcast, ""),
        ("Predictive checks.", diagnosis.predictive, "predictive"),
        ("Self-test: fits to data simulated from the estimate.", diagnosis.self_test, "self-test"),
    ):
        if len(frame):
            yield table(caption, frame, digits=3)
        if kind in plots_of(diagnosis):
            yield figure(caption.split(":")[0].rstrip(".") + ".", diagnosis.plot(kind))
    yield Block("verdict", diagnosis.verdict)
