"""Find the settings of a rule: one that meets a target, or several that give the most catch for a risk."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxwhale.advice import performance, tuning
from jaxwhale.advice.closed_loop import Replicate
from jaxwhale.advice.descriptions import judged_stock
from jaxwhale.advice.performance import Statistic
from jaxwhale.advice.trials import luck_of
from jaxwhale.api.fit import Fit
from jaxwhale.api.model import Model
from jaxwhale.api.result import Result, announced, common
from jaxwhale.api.ruling import UNOFFICIAL, blaming, ruling_of
from jaxwhale.api.sample import Posterior
from jaxwhale.api.trial import World, doubts, played_in, world_of
from jaxwhale.api.tuning_verdict import CLEARLY, compared, verdict_on
from jaxwhale.errors import AssessmentError, InputError, suggestion
from jaxwhale.limits import MAX_REPLICATES, MAX_SEED, require_count, require_seed, taking_whole_floats

Source = Model | Fit | Posterior
_OF_THE_STOCK = tuple(name for name in performance.NAMES if name.startswith(("final_", "lowest_")))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Tuning(Result):
    """Plots: search; and comparison, after tuning against another rule."""

    rule: str
    settings: dict[str, float]
    errors: dict[str, float]  # Monte Carlo standard errors; only for a setting that meets a target
    verdict: str
    judgement: pd.DataFrame  # on random numbers that the search never met
    search: pd.DataFrame

    def _headline(self) -> str:
        return f": the settings of {self.rule}"

    def _summary(self) -> pd.DataFrame:
        return pd.DataFrame({"value": self.settings} | ({"error": self.errors} if self.errors else {})).rename_axis(
            "setting"
        )

    def _details(self) -> list[pd.DataFrame | str]:
        return [self.judgement, self.verdict]

    def _json(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("rule", "settings", "errors", "verdict", "judgement", "search")}

    def _plots(self) -> dict[str, Callable[[], Any]]:
        from jaxwhale.plots import rules

        if self.errors:
            return {"search": lambda: rules.root_search(self.search, self.settings, float(self.judgement["target"][0]))}
        return {"comparison": lambda: rules.comparison(self.judgement), "search": lambda: rules.ascent(self.search)}


@taking_whole_floats
def tune(
    truth: Source | Iterable[Source],
    rule: str,
    *,
    target: Mapping[str, float] | None = None,
    against: str | None = None,
    setting: str | Iterable[str] | None = None,
    held_out: Iterable[Source] = (),
    replicates: int | None = None,
    steps: int = 60,
    seed: int = 0,
    rules: Mapping[str, Any] | None = None,
) -> Tuning:
    """Tune one `setting` until a statistic meets its `target`, as in {"final_median": 0.72}.

    Or tune all settings that have bounds, over one or more trials, for the most catch at no more risk than the rule
    named in `against`: no lower 5% points of the stock, and no more crashes. That takes `steps` along the gradient
    through the closed loop. Either result is judged on fresh random numbers, and also on the trials in `held_out`.
    """
    require_seed(seed)
    require_count("steps", steps, 1, 100_000)
    if (target is None) == (against is None):
        raise InputError("tune: give either a target, such as final_median = 0.72, or a rule to tune against.")
    names = [rule] if against is None else [rule, against]
    tuned, others = (
        [world_of(one, rules, seed, "tune", names) for one in _listed(given)] for given in (truth, held_out)
    )
    if not tuned:
        raise InputError("tune: there is no trial to tune on.")
    replicates = ruling_of(tuned[0].model).replicates if replicates is None else replicates
    require_count("replicates", replicates, 20, MAX_REPLICATES)
    tuned, others = ([_only(world, names) for world in worlds] for worlds in (tuned, others))
    ranges = _ranges(tuned, rule, setting, every=target is None)
    if target is not None:
        found = _to_target(tuned, others, ranges, target, replicates, seed)
    else:
        found = _for_catch(tuned, others, ranges, replicates, steps, seed)
    problems = [*(text for world in tuned + others for text in world.problems), *found.pop("problems")]
    cautions = [*(text for world in tuned + others for text in world.cautions), *found.pop("cautions")]
    fields = common(tuned[0].model, seed, problems, cautions, [UNOFFICIAL])
    if any(world.design.other_deaths.total.any() for world in tuned + others):
        found["verdict"] += " Catches here include the other deaths."
    return announced(Tuning(rule=rule, **found, **fields))


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _only(world: World, names: list[str]) -> World:
    for name in names:
        if name not in world.loops:
            raise InputError(
                f"The scenario {world.model.scenario} has no rule '{name}'. {suggestion(name, world.loops)}"
            )
    if len(set(names)) < len(names):
        raise InputError("tune: a rule cannot be tuned against itself. Add a copy under another name.")
    return world._replace(loops={name: world.loops[name] for name in names})


def _ranges(worlds: list[World], name: str, setting: Any, every: bool) -> dict[str, tuple[float, float]]:
    offered = {key: (low, high) for key, low, high in worlds[0].loops[name].rule.ranges}
    if not offered:
        raise InputError(
            f"rules.{name} has nothing to tune. Give a setting bounds, as in {{ value = 1, bounds = [0, 2] }}."
        )
    chosen = list(offered)[: None if every else 1] if setting is None else _listed(setting)
    for key in chosen:
        if key not in offered:
            raise InputError(
                f"rules.{name} has no setting '{key}' with bounds to tune within. {suggestion(key, offered)}"
            )
    if not chosen or (len(chosen) > 1 and not every):
        raise InputError("tune: a target decides one setting. Name just one.")
    return {key: offered[key] for key in chosen}


def _set(world: World, settings: Mapping[str, float]) -> World:
    """With these settings for its first rule."""
    name, loop = next(iter(world.loops.items()))
    if missing := [key for key in settings if key not in loop.rule.settings]:
        raise InputError(f"In the scenario {world.model.scenario}, rules.{name} has no setting '{missing[0]}'.")
    return world._replace(loops=world.loops | {name: replace(loop, rule=loop.rule.set_to(settings))})


def _fresh(seed: int) -> int:
    return int(np.random.default_rng(seed).integers(2**32, MAX_SEED))


def _to_target(
    tuned: list[World],
    others: list[World],
    ranges: dict[str, tuple[float, float]],
    target: Any,
    replicates: int,
    seed: int,
) -> dict[str, Any]:
    from scipy.optimize import brentq

    if len(tuned) > 1:
        raise InputError("tune: a target is met in one trial. Give the others as held out.")
    if not isinstance(target, Mapping) or len(target) != 1 or not isinstance(next(iter(target.values())), Real):
        raise InputError('tune: the target is one statistic with its value, as in {"final_median": 0.72}.')
    ((key, (low, high)),), ((statistic, goal),) = ranges.items(), target.items()
    problems, cautions = list[str](), list[str]()
    for world in tuned + others:
        if statistic not in (known := (*performance.NAMES, *dict(world.design.objectives))):
            raise InputError(f"tune: there is no statistic '{statistic}'. {suggestion(statistic, known)}")

    crashed: dict[float, float] = {}

    def reached(world: World, value: float, seed: int) -> tuple[Statistic, dict[str, Replicate]]:
        played = played_in(_set(world, {key: value}), replicates, seed)
        found = performance.statistics(played[next(iter(played))], dict(world.design.objectives))
        if np.isnan(found[statistic].value):
            causes = doubts(_set(world, {key: value}), played)[0]
            raise AssessmentError(" ".join([f"At {key} = {value:g}, {statistic} has no value.", *causes]))
        crashed[value] = found["crashed"].value
        return found[statistic], played

    tried: dict[float, Statistic] = {}

    @cache
    def miss(value: float) -> float:
        tried[value] = reached(tuned[0], value, seed)[0]
        return tried[value].value - goal

    if not miss(low) * miss(high) <= 0 or miss(low) == miss(high):
        raise AssessmentError(
            f"From {key} = {low:g} to {high:g}, {statistic} goes from {tried[low].value:.4g} to "
            f"{tried[high].value:.4g}, so no value is sure to give {goal:g}.{_crashing_ends(key, crashed)}"
        )
    # A target that is met all the way to a bound, as a chance of 1 may be, is wanted where it ceases to be.
    tie = 0.0 if miss(low) * miss(high) else -(miss(low) + miss(high))
    value = float(brentq(lambda value: miss(value) or tie, low, high, xtol=5e-4 * (high - low)))
    if tie:
        value = min((x for x in tried if not miss(x)), key=lambda x: abs(x - value))
    below, above = max(value - 0.04 * (high - low), low), min(value + 0.04 * (high - low), high)
    slope, off = (miss(above) - miss(below)) / (above - below), miss(value)
    if abs(off) > CLEARLY * tried[value].error + 0.05 * abs(slope) * (above - below):
        problems.append(f"{statistic} jumps past the target: the nearest {key} gives {goal + off:.4g}.")
    again, losses = [], []
    for world in tuned + others:
        figure, played = reached(world, value, _fresh(seed))
        again.append(figure)
        if share := crashed[value]:
            losses.append(f"In {world.model.scenario} it crashes the stock in {share:.1%} of replicates.")
        for found, more in zip((problems, cautions), doubts(_set(world, {key: value}), played), strict=True):
            found += more
    if statistic in _OF_THE_STOCK and min(goal + off, again[0].value) < tuning.SLACK:
        problems.append(
            f"Near {key} = {value:.4g} the stock is lost so often that {statistic} is 0, however much worse it gets, "
            "so this target does not limit the risk. Set a higher one, or a target for `crashed`."
        )
    elif not slope and not tie:
        problems.append(f"{statistic} is the same from {key} = {below:.4g} to {above:.4g}, so it decides no one value.")
    fresh = f"{again[0].value:.4g} ± {again[0].error:.2g}"
    rows = [
        (world.model.scenario, world is tuned[0], statistic, goal, *one)
        for world, one in zip(tuned + others, again, strict=True)
    ]
    return {
        "settings": {key: value},
        "errors": {key: tried[value].error / abs(slope) if slope else np.inf},
        "verdict": " ".join([f"On fresh random numbers, {key} = {value:.4g} gives {statistic} = {fresh}.", *losses]),
        "judgement": pd.DataFrame(rows, columns=["trial", "tuned_on", "statistic", "target", "value", "error"]),
        "search": pd.DataFrame([(x, *tried[x]) for x in sorted(tried)], columns=[key, statistic, "error"]),
        "problems": problems,
        "cautions": cautions,
    }


def _crashing_ends(key: str, crashed: Mapping[float, float]) -> str:
    """A catch rises with its setting only until the stock crashes, so the target may still lie between the ends."""
    value = max(crashed, key=crashed.__getitem__)
    if not crashed[value]:
        return ""
    return f" At {key} = {value:g} the stock crashes in {crashed[value]:.0%} of replicates; narrower bounds may help."


def _with_values(world: World, played: dict[str, Replicate]) -> dict[str, Replicate]:
    """A comparison with NaN is false, which would read as no greater risk."""
    if any(np.isnan(replicate.scores).any() for replicate in played.values()):
        raise AssessmentError(" ".join([f"{world.model.scenario}:", *doubts(world, played)[0]]))
    return played


def _for_catch(
    tuned: list[World],
    others: list[World],
    ranges: dict[str, tuple[float, float]],
    replicates: int,
    steps: int,
    seed: int,
) -> dict[str, Any]:
    (name, loop), (against, _), cases = *tuned[0].loops.items(), []
    start = {key: loop.rule.settings[key] for key in ranges}
    for world in (_set(world, start) for world in tuned):
        reference = _with_values(world, played_in(world, replicates, seed))[against]
        luck = luck_of(world.loops[name], world.truth, seed, range(replicates))
        losses = tuple(float(getattr(reference, loss).mean()) for loss in tuning.LOSSES)
        cases.append(tuning.Case(world.loops[name], luck, np.stack(reference.scores[:3], 1), losses))
    if not any(case.reference[:, 0].any() for case in cases):
        raise AssessmentError(f"The rule {against} allows no catch in these trials, so there is nothing to improve on.")
    with blaming(tuned[0].model, {name: loop.rule}):
        attempts = tuning.most_catch(
            cases, tuple(ranges), np.array([*start.values()]), np.array([*ranges.values()]), steps
        )
    best = tuning.best_of(attempts)
    settings, rows = dict(zip(ranges, best.settings.tolist(), strict=True)), []
    problems, cautions = list[str](), list[str]()
    for number, world in enumerate(_set(world, settings) for world in tuned + others):
        played = _with_values(world, played_in(world, replicates, _fresh(seed)))
        for found, more in zip((problems, cautions), doubts(world, played), strict=True):
            found += [f"{world.model.scenario}: {text}" for text in more]
        rows += [(world.model.scenario, number < len(tuned), *row) for row in compared(played[name], played[against])]
    if not best.safe:
        problems.append(
            f"No settings were found at which {name} runs no more risk than {against} in all the trials. "
            "More steps or wider bounds may find some."
        )
    judgement = pd.DataFrame(
        rows, columns=["trial", "tuned_on", "statistic", "tuned", "reference", "difference", "error"]
    )
    search = [
        {"step": i, "catch": a.catch, "margin": a.margin} | dict(zip(ranges, a.settings, strict=True))
        for i, a in enumerate(attempts)
    ]
    stocks = {world.model.scenario: judged_stock(world.loops[name].model, world.design) for world in tuned + others}
    verdict = " ".join(verdict_on(judgement, name, against, stocks))
    return {
        "settings": settings,
        "errors": {},
        "verdict": verdict,
        "judgement": judgement,
        "search": pd.DataFrame(search),
        "problems": problems,
        "cautions": cautions,
    }
