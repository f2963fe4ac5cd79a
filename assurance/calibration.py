"""Simulation-based calibration of the samplers, and the coverage of profiles and bounds, over generated studies.

Parameters are drawn from the realised prior and data from them. The truth then has a uniform rank among the draws
of a right posterior (Talts et al. 2018), and a right interval holds it as often as its level says.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

from assurance.features import FEATURES, PLAIN
from assurance.studies import FIRST, TARGET_YEAR, Study
from jaxwhale.api.model import scenario_of
from jaxwhale.errors import AssessmentError
from jaxwhale.inference import importance, sampling
from jaxwhale.inference.coverage import coverage_trial
from jaxwhale.inference.density import split_draws
from jaxwhale.inference.describe import describe_draws_briefly
from jaxwhale.inference.fit_verdict import judge_fit
from jaxwhale.inference.maximum_likelihood import best_estimate
from jaxwhale.inference.profile import Profiler, judge_profile
from jaxwhale.inference.replicates import Hypothesis
from jaxwhale.inference.simulation import unsimulated
from jaxwhale.model.assessment import Assessment

_EFFORT = sampling.Effort(1200, 400, 20_000, 4, 200, 0.85, "auto")
_MANY_CHAINS = _EFFORT._replace(chains=64, warmup=100)  # in every other trial
_REPLICATES, _FEWEST_REPLICATES = 59, 20
_SLOW_SHARE = 8  # with process error, one trial in this many has profiles and a bound
_CLOSED_FORMS = {"q": 0.01, "sigma": 0.15}
_DERIVED = "surplus"  # dome-shaped in K


@jax.jit
def _simulate(model: Assessment, key: Any, values: dict[str, Any], effects: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Data, whether their stock crashed, and the true value of each tested quantity.

    Ranks are uniform only for a function of the parameters and the data. A sex ratio's data set the sexes of the
    catch, so the truth is the stock that the true parameters give under the simulated samples.
    """
    data, crashed = model.simulate(key, values, effects)
    stock = model.with_data(data).run(values, effects)
    target = {"N_target": stock.series["total"][TARGET_YEAR - FIRST].sum()}
    return data, crashed, model.with_derived(values, stock, {_DERIVED}) | target


def calibrate(study: Study, trials: int) -> pd.DataFrame:
    """One row a trial: the truth's rank in each posterior, and whether each interval holds it. NaN if not trusted."""
    model = scenario_of(study.model()).assessment
    if unsimulated(model):
        model = scenario_of(Study(study.choice | {"weight": "1"}, study.seed).model()).assessment
    slow = bool(model.effect_count)  # a fit takes a hundred times as long
    tested = next(name for name in ("K", "N_target", "r") if name in model.parameters.free)
    prior = importance.pilot(model, study.seed)
    thetas, effects = split_draws(model, prior.points[prior.valid][:trials])
    truths = describe_draws_briefly(model, thetas, effects, 0)
    closed_forms = {name: _CLOSED_FORMS[name.partition("_")[0]] for name in model.closed_form_names}
    closed_forms |= {"sigma_shore": 1.0} if study.has("observation", "sex-ratio") else {}
    rows = []
    for number in range(trials):
        values = {name: draws[number] for name, draws in truths.values.items()} | closed_forms
        seed = 10_000 * study.seed + number
        data, crashed, true_values = _simulate(model, jax.random.key(seed), values, effects[number])
        truth = {name: float(true_values[name]) for name in (tested, _DERIVED)}
        if not crashed:
            simulated = model.with_data(data)
            many = number % 2 == 1
            row = _ranks(simulated, truth, _MANY_CHAINS if many else _EFFORT, seed) | {"many": many}
            if not slow or number % _SLOW_SHARE == 1:
                hypothesis = Hypothesis(thetas[number], closed_forms, thetas[number])
                row["bound"] = _bound(model, tested, hypothesis, _FEWEST_REPLICATES if slow else _REPLICATES, seed)
                row |= _profiles(simulated, truth) | {"fitted": 1.0}
            rows.append(row)
    return pd.DataFrame(rows)


def _ranks(model: Assessment, truth: dict[str, float], chains: sampling.Effort, seed: int) -> dict[str, float]:
    pilot, ranks = importance.pilot(model, seed), {}
    methods: dict[str, tuple[Callable[..., sampling.Drawn], Any]] = {
        "nuts": (sampling.by_nuts, chains),
        "sir": (sampling.by_sir, _EFFORT._replace(min_ess=1000, max_draws=300_000)),
    }
    for method, (sampler, effort) in methods.items():
        try:
            drawn = sampler(model, pilot, effort, seed, None)
        except AssessmentError:
            drawn = None
        for kind, (name, value) in zip(("parameter", "derived"), truth.items(), strict=True):
            trusted = drawn is not None and not drawn.problems
            ranks[f"{method} {kind}"] = (drawn.description.quantities[name] < value).mean() if trusted else np.nan
    return ranks


def _profiles(model: Assessment, truth: dict[str, float]) -> dict[str, float]:
    estimate, optima = best_estimate(model, np.asarray(model.parameters.start), 2 if model.effect_count else 6, 0)
    covers = {}
    for kind, (name, value) in zip(("parameter", "derived"), truth.items(), strict=True):
        covers[f"profile {kind}"] = np.nan
        if not judge_fit(model, estimate, optima)[0]:
            profiler = Profiler(model, estimate, name)
            low, high = sides = profiler.sides(0.95)
            if not judge_profile(profiler, sides, 0.95)[0]:
                covers[f"profile {kind}"] = float(not (value < low.limit or value > high.limit))
    return covers


def _bound(model: Assessment, name: str, truth: Hypothesis, replicates: int, seed: int) -> float:
    trial = coverage_trial(model, model.parameters.free.index(name), truth, None, 0.05, replicates, seed, 0)
    return float(trial.bootstrap_covers) if trial.usable else np.nan


def _share(held: pd.Series, nominal: float) -> str:
    """In bold if it is too low to be chance (p < 0.01)."""
    if not len(held := held.dropna()):
        return ""
    low = stats.binom.cdf(held.sum(), len(held), nominal) < 0.01
    return f"**{held.mean():.2f}**" if low else f"{held.mean():.2f}"


def _row(label: str, trials: pd.DataFrame) -> str:
    cells = [label, str(len(trials))]
    for method in ("nuts", "sir"):
        ranks = [trials[f"{method} {kind}"].dropna() for kind in ("parameter", "derived")]
        uniform = min(1.0, 2 * min(stats.kstest(column, "uniform").pvalue for column in ranks))
        shares = " / ".join(_share(column.between(0.05, 0.95), 0.9) for column in ranks)
        cells += [shares, f"**{uniform:.1g}**" if uniform < 0.01 else f"{uniform:.2f}"]
    cells.append(" / ".join(_share(trials[f"profile {kind}"], 0.95) for kind in ("parameter", "derived")))
    profiled = trials["profile derived"][trials["fitted"] == 1]
    untrusted = [column.isna().mean() for column in (trials["nuts parameter"], trials["sir parameter"], profiled)]
    cells += [_share(trials["bound"], 0.95), " / ".join(f"{share:.0%}" for share in untrusted)]
    return f"| {' | '.join(cells)} |"


def table(made: list[tuple[Study, pd.DataFrame]]) -> str:
    """In Markdown: all trials, then those of the studies that have each feature."""
    heads = ["Studies", "Trials", "NUTS 90%", "Ranks, p", "SIR 90%", "Ranks, p", "Profile 95%", "5% bound", "Untrusted"]
    everything = pd.concat(rows for _, rows in made)
    lines = [f"| {' | '.join(heads)} |", "|---" * len(heads) + "|", _row("all", everything)]
    lines.append(_row("all, with 64 chains", everything[everything["many"]]))
    for feature, levels in FEATURES.items():
        for level in levels:
            chosen = [rows for study, rows in made if study.has(feature, level)]
            if chosen and (level != PLAIN[feature] or feature in ("dynamics", "observation")):
                lines.append(_row(f"{feature}: {level}".removesuffix(": yes"), pd.concat(chosen)))
    return "\n".join(lines)
