"""Rules in closed loop against a model that stands for the truth."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxwhale.advice import performance
from jaxwhale.advice.closed_loop import ClosedLoop, Design, Replicate
from jaxwhale.advice.descriptions import describe_trial, judged_against, judged_stock
from jaxwhale.advice.management import NO_YEAR
from jaxwhale.advice.projection import crashed_already, ended_effects, range_doubts, slips, without_value
from jaxwhale.advice.trials import Truth, luck_of, play
from jaxwhale.api import frames
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.ruling import (
    UNOFFICIAL,
    blaming,
    catches_told,
    history_cautions,
    history_problems,
    misfired,
    quadrature_problems,
    remarks_of,
    ruling_of,
    survey_problems,
    with_rules,
)
from jaxwhale.api.sample import Posterior, outdated, points_of, sample_quietly
from jaxwhale.errors import AssessmentError, InputError
from jaxwhale.inference.describe import describe_draws_briefly
from jaxwhale.inference.sampling import usual_effort
from jaxwhale.io.checkpoints import Checkpoints
from jaxwhale.limits import MAX_REPLICATES, require_count, require_seed, taking_whole_floats
from jaxwhale.model.points import Points
from jaxwhale.numerics.rows import take

_SINGLE_PATHS, _LEVEL = 3, 0.9
_AGAINST_IF_UNSAID = {
    "unfished": "unfished size",
    "start": "size at the start",
    "no catch": "size without future catches",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Trial(Result):
    """Plots: trade-off, bars, trajectories."""

    replicates: int
    years: tuple[int, int]
    statistics: dict[str, dict[str, float]]  # by rule; the IWC's, and then the chance of each objective
    errors: dict[str, dict[str, float]]  # their Monte Carlo standard errors
    scores: pd.DataFrame  # of every replicate
    trajectories: pd.DataFrame  # medians and 90% intervals, by year
    _paths: pd.DataFrame
    _relative_to: str
    _stock: str = "stock"
    _against: str = ""  # empty in results of earlier releases

    def _headline(self) -> str:
        return f": {self.replicates:,} replicates, {self.years[0]} to {self.years[1]}"

    def _summary(self) -> pd.DataFrame:
        columns: dict[str, dict[str, float]] = {}
        for rule in self.statistics:
            columns |= {rule: self.statistics[rule], f"{rule} error": self.errors[rule]}
        return pd.DataFrame(columns).rename_axis("statistic")

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("statistics", "errors", "replicates", "years")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import rules

        words = self._stock, self._against or _AGAINST_IF_UNSAID[self._relative_to], self._unit
        return {
            "trade-off": lambda: rules.trade_off(self.statistics, self.errors, *words),
            "bars": lambda: rules.bars(self.scores, *words),
            "trajectories": lambda: rules.trajectories(self.trajectories, self._paths, *words),
        }


class World(NamedTuple):
    """A model whose rules can be tried, with what is taken as true and what to know about that."""

    model: Model
    truth: Truth
    loops: dict[str, ClosedLoop]
    problems: list[str]
    cautions: list[str]

    @property
    def design(self) -> Design:
        return next(iter(self.loops.values())).design


@taking_whole_floats
def trial(
    truth: Model | Fit | Posterior,
    *,
    replicates: int | None = None,
    seed: int = 0,
    rules: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> Trial:
    """Let each rule manage the stock over the study's trial years. All rules meet the same random numbers.

    The truth is a posterior's draws, a fit's estimates, or a model: at its values if all are fixed, and else sampled
    first. `rules` takes the place of the study's [rules]. A run that was killed resumes from the folder `checkpoint`.
    """
    require_seed(seed)
    if replicates is not None:
        require_count("replicates", replicates, 1, MAX_REPLICATES)
    folder = None if checkpoint is None else Path(checkpoint)
    return announced(trial_quietly(world_of(truth, rules, seed, "trial"), replicates, seed, folder, client))


def design_of(model: Model) -> Design:
    ruling = ruling_of(model)
    if ruling.design is None:
        raise InputError(*ruling.untriable)
    return ruling.design


def world_of(
    given: Model | Fit | Posterior,
    rules: Mapping[str, Any] | None,
    seed: int,
    verb: str,
    only: Collection[str] | None = None,
) -> World:
    """`only` names the rules that will be run, if not all will. What the others lack is then no problem."""
    if not isinstance(given, Model | Fit | Posterior):
        raise InputError(f"{verb}() takes a model, a fit or a posterior, but got {type(given).__name__}.")
    model = with_rules(given if isinstance(given, Model) else given.model, rules)
    design, ruling, assessment = design_of(model), ruling_of(model), scenario_of(model).assessment
    shared = {"model": replace(assessment, language=ruling.language), "management": ruling.management, "design": design}
    shared["reported"] = catches_told(model, design.horizon.first_year, only)
    loops = {name: ClosedLoop(rule=rule, **shared) for name, rule in ruling.rules.items()}  # type: ignore[arg-type]
    if isinstance(given, Model) and model.free:
        given = sample_quietly(model, "nuts", seed, 0.95, usual_effort("nuts"))
    problems, cautions = ([], []) if isinstance(given, Model) else (list(given.problems), list(given.warnings))
    truth = Truth(points_of(given)) if isinstance(given, Posterior) else _one_point(model, given, cautions)
    problems += [*history_problems(model, only), *survey_problems(model, design.horizon.first_year, only)]
    cautions += history_cautions(model, design.horizon.first_year)
    cautions += outdated(given) if isinstance(given, Posterior) else []
    cautions += [*remarks_of(ruling), *ruling.trial_remarks, *ended_effects(assessment, design.horizon)]
    return World(model, truth, loops, problems, cautions + slips(assessment, design.horizon, truth.points.values))


def _one_point(model: Model, given: Model | Fit, cautions: list[str]) -> Truth:
    assessment = scenario_of(model).assessment
    if assessment.effect_count and (assessment.observations or assessment.backwards):
        if isinstance(given, Fit) or assessment.backwards:
            raise InputError("With random effects, one point does not say where the stock is now. Give a posterior.")
        cautions.append("Each replicate draws the past random effects anew, without regard to the study's data.")
    if isinstance(given, Fit):
        if not np.isfinite(given.nll):
            raise AssessmentError(f"There is no valid fit to take as the truth. {given.problems[0]}")
        cautions.append("The truth is the fit's estimate alone. A posterior would count its uncertainty as risk.")
    values = {name: np.array([value]) for name, value in jax.device_get(assessment.parameters.fixed).items()}
    effects = np.zeros((1, assessment.effect_count))
    if isinstance(given, Fit) or assessment.backwards:
        theta = np.array([[given.estimates[name] for name in model.free]]) if isinstance(given, Fit) else effects[:, :0]
        values = describe_draws_briefly(assessment, theta, effects, 0).values
        values = {name: values[name] for name in values if name not in assessment.closed_form_names}
    return Truth(Points(values, effects), draws_past=bool(assessment.effect_count))


def played_in(
    world: World, replicates: int, seed: int, folder: Path | None = None, client: Any = None
) -> dict[str, Replicate]:
    store = None
    with blaming(world.model, {name: loop.rule for name, loop in world.loops.items()}):
        if folder is not None:
            for loop in world.loops.values():  # a user's function is known by its trace, so make that first
                if callable(getattr(loop.rule, "limit", None)):
                    jax.eval_shape(ClosedLoop.one, loop, take(luck_of(loop, world.truth, seed, range(1)), 0))
            store = Checkpoints(folder, (list(world.loops.values()), world.truth, seed))
        played = play(world.loops, world.truth, replicates, seed, store, client)
    if store is not None:
        store.clear()
    for name, replicate in played.items():
        if count := replicate.no_equilibrium.sum():
            remedy = 'Set trial.relative_to = "start"'
            if world.design.surveying.errors == "iwc":
                remedy += ', and trial.survey.errors = "lognormal"'
            raise InputError(
                f"The trial needs the unfished size, and in {count:,} of {replicates:,} replicates there is none: the "
                f"dynamics have no stable equilibrium, or do not stay at the one that is stated. {remedy}."
            )
        for number in np.flatnonzero(replicate.misfire[:, 0] != NO_YEAR):
            year, value = replicate.misfire[number]
            raise misfired(world.model, name, value, f"for {year:.0f}, in replicate {number + 1},")
        if replicate.crashed_before.all():
            raise AssessmentError("At these values the past catches crash the stock, so there is none to manage.")
    return played


def doubts(world: World, played: Mapping[str, Replicate]) -> tuple[list[str], list[str]]:
    """Problems and cautions."""
    problems, cautions = list[str](), list[str]()
    for name, replicate in played.items():
        for found, more in zip((problems, cautions), range_doubts(replicate.out_of_range), strict=True):
            found += more
        figures = {f"the stock under {name}": np.stack(replicate.scores, 1)}
        figures |= {key: replicate.quantities[key] for key, _ in world.design.horizon.derived}
        problems += without_value(figures, world.design.horizon, "replicates")
        loop = world.loops[name]
        problems += quadrature_problems(
            name, loop.rule, loop.management, loop.model.first_year, loop.design.surveying.delay, replicate.record
        )
        count = len(replicate.crashed)
        if crashed := replicate.crashed.sum():
            cautions.append(
                f"Under {name} the stock crashes in {crashed:,} of {count:,} replicates. They count in every figure."
            )
        problems += crashed_already(replicate.crashed_before, "replicates")
    return problems, cautions


def trial_quietly(
    world: World, replicates: int | None, seed: int, folder: Path | None = None, client: Any = None
) -> Trial:
    design, replicates = world.design, replicates or ruling_of(world.model).replicates
    assessment, played = scenario_of(world.model).assessment, played_in(world, replicates, seed, folder, client)
    found = {name: performance.statistics(replicate, dict(design.objectives)) for name, replicate in played.items()}
    problems, cautions = doubts(world, played)
    if replicates < 100 and not design.surveying.deterministic:
        cautions.append(f"With {replicates} replicates the 5% points, and their errors, are rough. The IWC uses 400.")
    years = np.arange(design.horizon.first_year, design.horizon.last_year + 1)
    bands, paths = [], []
    for head, values in _series(played, years):
        bands.append(head | frames.band(values, _LEVEL))
        paths += [head | {"replicate": i + 1, "value": path} for i, path in enumerate(values[:_SINGLE_PATHS])]
    scores = [
        pd.DataFrame({"rule": name, "replicate": np.arange(replicates) + 1, "crashed": one.crashed}).assign(
            **{column: getattr(one.scores, score) for column, score in performance.OF_A_REPLICATE.items()}
        )
        for name, one in played.items()
    ]
    fields = common(
        world.model,
        seed,
        world.problems + problems,
        world.cautions + cautions,
        [trial_in_words(world.model), UNOFFICIAL],
    )
    return Trial(
        replicates=replicates,
        years=(int(years[0]), int(years[-1])),
        statistics={name: {key: one.value for key, one in own.items()} for name, own in found.items()},
        errors={name: {key: one.error for key, one in own.items()} for name, own in found.items()},
        scores=pd.concat(scores, ignore_index=True),
        trajectories=frames.stacked(bands, []),
        _paths=frames.stacked(paths, []),
        _relative_to=design.relative_to,
        _stock=judged_stock(assessment, design),
        _against=judged_against(assessment, design),
        **fields,
    )


def _series(played: Mapping[str, Replicate], years: np.ndarray) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    for name, replicate in played.items():
        yield {"rule": name, "quantity": "depletion", "year": years}, replicate.depletion
        yield {"rule": name, "quantity": "catch", "year": years[:-1]}, replicate.killed


def trial_in_words(model: Model) -> str:
    return describe_trial(scenario_of(model).assessment, design_of(model))
