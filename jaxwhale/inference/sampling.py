"""Run each sampler to its target, and judge what it gave."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxwhale.errors import Routine
from jaxwhale.inference import importance
from jaxwhale.inference.chains import Chains
from jaxwhale.inference.conditional import has_funnel
from jaxwhale.inference.convergence import MANY_CHAINS, ess_and_r_hat, slowest_of
from jaxwhale.inference.density import split_draws
from jaxwhale.inference.describe import Description, describe_draws_briefly
from jaxwhale.inference.forecast import duration
from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.model.random_effects import effect_labels

USUAL_SIZES = {"nuts": (4000, 1000, 100_000), "sir": (5000, 5000, 3_000_000)}  # draws, min_ess, max_draws
_DEEP_DEPLETION = 0.05
_MAX_R_HAT = 1.01
_LEAST_ESS = 400
_HOPELESS = 0.5  # the share of that which all the allowed draws must promise
_SCREENED = 12  # random effects
_MAX_DIVERGENT_SHARE = 0.005
_FEW_DIVERGENCES, _MOST_HALVINGS = 0.002, 3
_MAX_WEIGHT = 0.01
_SHORTEST_CHAIN = 4


class Effort(NamedTuple):
    draws: int
    min_ess: int
    max_draws: int
    chains: int
    warmup: int
    target_accept: float
    proposal: importance.Choice


class Drawn(NamedTuple):
    thetas: np.ndarray  # [draw, free], chain after chain
    effects: np.ndarray
    description: Description
    diverged: np.ndarray  # [chain, draw]
    mixing: dict[str, tuple[float, float]]  # ESS and R-hat
    statistics: dict[str, Any]
    problems: list[str]
    cautions: list[str]
    transitions: dict[str, np.ndarray]  # of NUTS, [chain, draw]


def usual_effort(method: str) -> Effort:
    return Effort(*USUAL_SIZES[method], chains=4, warmup=500, target_accept=0.85, proposal="auto")


def without_posterior(model: Assessment) -> list[str]:
    """Series whose closed-form sigma leaves a density that cannot be normalised."""
    return [
        f"observations.{o.name}: with a weight of {float(o.weight):g}, series '{label}' counts as too few values to "
        "give a closed-form sigma a posterior. Make sigma a parameter, with a prior."
        for o in jax.device_get(model.observations)
        for label, degrees in zip(o.labels, o.degrees_of_freedom(), strict=True)
        if o.estimated_variances and degrees <= 0
    ]


def exact_fits(model: Assessment) -> list[str]:
    """Where the stock can pass through every value of a series, a flat prior lets its sigma sink without limit."""
    short = [
        f"sigma_{label}"
        for o in jax.device_get(model.observations)
        for label, rows in zip(o.labels, np.bincount(o.series), strict=True)
        if o.estimated_variances and rows - (f"q_{label}" in o.closed_form_names) <= len(model.drivers)
    ]
    text = "rests on so few values that the model may fit them exactly. Make it a parameter, with a prior."
    return [f"The closed-form {', '.join(short)} {text}"] if short else []


def ridge_advice(model: Assessment, drawn: Drawn, paths: Description) -> list[str]:
    """The usual cause of a failure to sample, which more draws do not cure."""
    if not drawn.problems or model.backwards is not None:
        return []
    numbers = np.median(paths.series["total"].sum(2), axis=0)
    lowest = numbers.min() / numbers[0]
    if lowest > _DEEP_DEPLETION:
        return []
    return [
        f"The stock fell to {lowest:.1%} of its first size, so K and the growth rate lie on a thin ridge. "
        "If NUTS does not cope, put the prior on a recent abundance instead, and let [backwards] solve for K."
    ]


def by_nuts(model: Assessment, pilot: importance.Draws, effort: Effort, seed: int, client: Any) -> Drawn:
    chains = Chains.start(model, pilot, effort.chains, effort.target_accept, seed)
    chains.warm_up(effort.warmup, effort.draws)
    length, longest = max(-(-effort.draws // effort.chains), _SHORTEST_CHAIN), effort.max_draws // effort.chains
    halvings, hopeless = 0, False
    while True:
        allowed = _FEW_DIVERGENCES if halvings < _MOST_HALVINGS else np.inf
        if not chains.extend(length, allowed):
            if chains.whitened_in_vain:
                chains.begin_plainly(effort.warmup, effort.draws)
                continue
            chains.tread_more_finely()
            chains.forecast.expect(2 * length * effort.chains)
            halvings += 1
            continue
        points, nll, transitions = chains.draws(length)
        diverged = transitions.pop("diverging")
        thetas, effects = split_draws(model, points)
        description = describe_draws_briefly(model, thetas, effects, seed)
        mixing = {name: ess_and_r_hat(draws.reshape(diverged.shape)) for name, draws in description.quantities.items()}
        judged = _judged(model, mixing, effects.T.reshape(-1, *diverged.shape))
        slowest, widest = min(judged, key=lambda name: judged[name][0]), max(judged, key=lambda name: judged[name][1])
        ess, r_hat = judged[slowest][0], judged[widest][1]
        if (ess >= effort.min_ess and r_hat <= _MAX_R_HAT) or length >= longest:
            break
        if hopeless := ess * longest / length < _LEAST_ESS * _HOPELESS:
            break
        chains.forecast.expect((min(length * effort.min_ess / max(ess, 1), longest) - length) * effort.chains, slowest)
        length = min(int(np.ceil(length * np.clip(1.2 * effort.min_ess / max(ess, 1), 1.4, 3))), longest)
    statistics = chains.statistics() | {"step_halvings": halvings}
    problems, cautions = _judge_ess(ess, effort, f" ({slowest})")
    if hopeless:
        needed = diverged.size * max(effort.min_ess, _LEAST_ESS) / max(ess, 1)
        problems = [
            f"The effective sample size is only {ess:,.0f} after {diverged.size:,} draws, so NUTS stopped: to converge "
            f"it would need {needed:,.0f} draws or more, which is beyond max_draws and would take "
            f"{duration(needed * chains.forecast.seconds)}. {chains.forecast.remedies(slowest)}"
        ]
    if (astray := (np.abs(description.components.sum(1) - nll) > 0.01).mean()) > 0:
        problems.append(
            f"The stock is unstable for so long that rounding changes its path in {astray:.1%} of the draws. "
            "Their parameters hold, but not their abundances. Shorten the series, or use a fit."
        )
    if model.staging.compared:
        problems.append(
            f"{model.staging.jump} makes the likelihood jump as a random effect changes. NUTS seldom crosses a jump, "
            "and its diagnostics cannot show what it missed. Use method 'sir'."
        )
    if r_hat > _MAX_R_HAT:
        problems.append(
            f"The chains did not converge: R-hat is {r_hat:.3f} for {widest}. Raise warmup and max_draws, or try SIR."
        )
    if divergences := statistics["divergences"]:
        many = divergences > _MAX_DIVERGENT_SHARE * statistics["transitions"]
        text = f"{divergences} of {statistics['transitions']:,} transitions diverged."
        (problems if many else cautions).append(f"{text} Raise target_accept, or compare with SIR." if many else text)
    if hits := statistics["wall_hits"]:
        text = f"{hits} of {statistics['transitions']:,} paths hit a wall (a crash or a limit)."
        cautions.append(Routine(f"{text} They are not divergences."))
    if effort.chains < MANY_CHAINS and jax.default_backend() != "cpu":
        cautions.append(
            Routine(f"{effort.chains} chains leave this device nearly idle. Hundreds are faster: set chains.")
        )
    if client is not None:
        cautions.append(Routine("NUTS ran on this machine: only SIR is spread over a cluster."))
    statistics |= _prior_counts(pilot.counts(), "prior_")
    cautions += _prior_cautions(pilot)
    return Drawn(thetas, effects, description, diverged, mixing, statistics, problems, cautions, transitions)


def _judged(
    model: Assessment, mixing: dict[str, tuple[float, float]], effects: np.ndarray
) -> dict[str, tuple[float, float]]:
    """A free parameter that never moved has not mixed; a derived quantity may simply be constant."""
    free = dict.fromkeys(model.parameters.free, (0.0, np.inf))
    varying = {name: figures for name, figures in mixing.items() if np.isfinite(figures[0])}
    labels = effect_labels(model.randoms)
    suspects = {
        f"random effect {i + 1}, {labels[i]}": ess_and_r_hat(effects[i]) for i in slowest_of(effects, _SCREENED)
    }
    return free | varying | suspects


def by_sir(model: Assessment, pilot: importance.Draws, effort: Effort, seed: int, client: Any) -> Drawn:
    tally = importance.importance_sample(
        model, pilot, effort.proposal, effort.draws, effort.min_ess, effort.max_draws, seed, client
    )
    thetas, effects = split_draws(model, tally.points)
    description = describe_draws_briefly(model, thetas, effects, seed)
    repeats = np.unique(tally.origins, return_counts=True)[1]
    statistics = {
        "proposal": tally.proposal,
        **_prior_counts(tally.counts, ""),
        "ess": tally.ess,
        "largest_weight": tally.largest_weight,
        "unique_draws": len(repeats),
        "most_repeats": int(repeats.max()),
        # A closed form has a flat prior of arbitrary height, so only models that share it can be compared.
        **({"relative_log_evidence": float(tally.log_evidence)} if model.closed_form_names else {}),
        "log_evidence": np.nan if model.closed_form_names else float(tally.log_evidence),
        "log_evidence_error": tally.log_evidence_error,
        "best_log_likelihood": np.nan if model.effect_count else float(tally.best_log_likelihood),
        **_prior_counts(pilot.counts(), "prior_"),
    }
    problems, cautions = _judge_ess(tally.ess, effort, f" after {tally.draws:,} draws")
    if tally.largest_weight > _MAX_WEIGHT:
        problems.append(
            f"One draw holds {tally.largest_weight:.1%} of the weight: the proposal misses the posterior. Use NUTS."
        )
    suited = tally.proposal == "adapted" and importance.draws_conditionally(model)
    if has_funnel(model) and not suited and tally.ess < importance.USEFUL_PRIOR / 3 * tally.draws:
        problems.append(
            "With process error and a free variance, so few of these draws count that SIR misses the variance's tail "
            "without showing it. Use NUTS."
        )
    # Resampling adds its own noise to that of the weights.
    mixing = dict.fromkeys(description.quantities, (1 / (1 / tally.ess + 1 / effort.draws), np.nan))
    no_divergence = np.zeros((1, effort.draws), bool)
    cautions += _prior_cautions(pilot)
    return Drawn(thetas, effects, description, no_divergence, mixing, statistics, problems, cautions, {})


def _judge_ess(ess: float, effort: Effort, detail: str) -> tuple[list[str], list[str]]:
    if ess < _LEAST_ESS:
        return [
            f"The effective sample size is only {ess:,.0f}{detail}: the sampler has not converged. Raise max_draws."
        ], []
    if ess < effort.min_ess:
        return [], [f"The effective sample size is {ess:,.0f}{detail}, short of {effort.min_ess:,}."]
    return [], []


def _prior_counts(counts: np.ndarray, prefix: str) -> dict[str, int]:
    failures = {f"{prefix}{status.name.lower()}": int(counts[status]) for status in Status if status != Status.VALID}
    return {f"{prefix}draws": int(counts.sum())} | failures


def _prior_cautions(pilot: importance.Draws) -> list[str]:
    counts = pilot.counts()
    causes = {
        Status.CRASHED: "crash the stock",
        Status.NO_SOLUTION: "have no solution for the backwards method",
        Status.BEYOND_LIMIT: "break a limit",
        Status.NOT_FINITE: "give no finite likelihood",
    }
    parts = [f"{counts[status]:,} {cause}" for status, cause in causes.items() if counts[status]]
    text = f"Of {counts.sum():,} prior draws, {', '.join(parts)}. Such draws have no weight."
    return [Routine(text)] if parts else []
