"""Maximum likelihood from several starts, with delta-method standard errors."""

from concurrent.futures import ThreadPoolExecutor
from threading import current_thread, main_thread
from typing import NamedTuple
from weakref import WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.inference.describe import Description, Sensitivity, describe_estimate
from jaxwhale.inference.marginal import displaced, marginal
from jaxwhale.model.assessment import CRASH_NLL, LIMIT_TOLERANCE, Assessment, Evaluation
from jaxwhale.numerics.compiling import compiled
from jaxwhale.numerics.optimiser import FLAT, minimise
from jaxwhale.numerics.workers import call_compiled, progress, spread

SAME_NLL = 1e-3
_CANDIDATES_PER_START = 8
_GAPS_FROM_CRASH = np.geomspace(0.001, 0.3, 8)
_NEAR_CRASH = 0.02  # the share of the whales left by a catch, below which the barrier acts
_fitted_before: WeakSet[Assessment] = WeakSet()


class Optimum(NamedTuple):
    theta: np.ndarray
    nll: np.ndarray
    converged: np.ndarray
    feasible: np.ndarray  # no crash, and every constraint holds
    hessian: np.ndarray  # in the optimiser's coordinates
    gradients: np.ndarray


class Uncertainty(NamedTuple):
    standard_errors: dict[str, float]  # NaN on a bound, or where the data do not determine the quantity
    covariance: np.ndarray
    at_bound: np.ndarray  # [free]
    weak: np.ndarray


class Estimate(NamedTuple):
    optimum: Optimum
    description: Description
    sensitivity: Sensitivity
    uncertainty: Uncertainty


def optimise(
    model: Assessment,
    start: Array,
    lower: Array,
    upper: Array,
    search: Array | bool,
    goal: Array | None = None,
    held: str | None = None,
    barrier: Array | None = None,
) -> Optimum:
    """One local fit. Equal bounds pin a parameter; `held`, derived or solved for, is kept at goal = (value, scale).

    `barrier` weighs a penalty on catches that leave almost no whales. With it, a likelihood that rises right up to
    a crash has an optimum just short of the crash.
    """
    parameters, count = model.parameters, len(model.parameters.free)
    moves_effects = held is not None and model.effect_count > 0  # one more coordinate then says how far

    def held_value(evaluation: Evaluation) -> Array:
        name = str(held)
        return model.with_derived(evaluation.values, evaluation.trajectory, {name})[name]

    def objective(x: Array) -> tuple[Array, Array, Array]:
        theta = parameters.from_search(x[:count])
        found = marginal(model, theta)
        if moves_effects:
            found = displaced(model, theta, found, held_value, x[count])
        evaluation = found.evaluation
        equalities = jnp.zeros(0) if goal is None else ((held_value(evaluation) - goal[0]) / goal[1])[None]
        if barrier is None:
            return found.nll, evaluation.margin_vector, equalities
        closeness = jnp.log(_NEAR_CRASH / jnp.clip(evaluation.trajectory.escapement, 1e-12, _NEAR_CRASH))
        return found.nll + barrier * (closeness**2).sum(), evaluation.margin_vector, equalities

    if not parameters.free:
        nll, margins, _ = objective(start)
        feasible = (nll < CRASH_NLL / 2) & (margins >= -LIMIT_TOLERANCE).all()
        return Optimum._make((start, nll, feasible, feasible, jnp.zeros((0, 0)), jnp.array(0)))
    x_lower, x_upper = parameters.to_search(lower), parameters.to_search(upper)
    box = [parameters.to_search(start), x_lower, x_upper]
    if moves_effects:
        box = [jnp.append(vector, entry) for vector, entry in zip(box, (0.0, -jnp.inf, jnp.inf), strict=True)]
    end = minimise(objective, box[0], box[1], box[2], search)
    end = end._replace(x=end.x[:count], hessian=end.hessian[:count, :count])
    theta = jnp.where(end.x <= x_lower, lower, jnp.where(end.x >= x_upper, upper, parameters.from_search(end.x)))
    feasible = (end.value < CRASH_NLL / 2) & (end.violation < LIMIT_TOLERANCE)
    return Optimum._make((theta, end.value, end.converged & feasible, feasible, end.hessian, end.gradients))


compiled_optimise = compiled(optimise, "held", optimisation=1)


def fit_from(
    model: Assessment, start: np.ndarray, pin: tuple[int, float] | None = None, search: bool = True
) -> Optimum:
    """`pin` holds the free parameter at that position at that value."""
    return call_compiled(compiled_optimise, *_arguments(model, start, pin, search))


def _arguments(model: Assessment, start: np.ndarray, pin: tuple[int, float] | None, search: bool) -> tuple:
    lower, upper = np.array(model.parameters.lower), np.array(model.parameters.upper)
    if pin is not None:
        lower[pin[0]] = upper[pin[0]] = pin[1]
    return model, np.asarray(start, float), lower, upper, search


def best_of(optima: list[Optimum]) -> Optimum:
    """The lowest feasible one; among equals, one that converged."""
    usable = [o for o in optima if o.feasible] or optima
    lowest = min(usable, key=lambda o: np.nan_to_num(o.nll, nan=np.inf))
    return min((o for o in usable if o.converged and o.nll < lowest.nll + 1e-5), key=lambda o: o.nll, default=lowest)


def scattered_starts(model: Assessment, count: int, seed: int) -> np.ndarray:
    """A Latin hypercube over the bounds, or around the generic start where a bound is missing."""
    parameters, rng = jax.device_get(model.parameters), np.random.default_rng(seed)
    centre, lower, upper = (
        np.arcsinh(a / parameters.scale) for a in (parameters.start, parameters.lower, parameters.upper)
    )
    lower, upper = np.where(np.isfinite(lower), lower, centre - 3), np.where(np.isfinite(upper), upper, centre + 3)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], len(centre)), axis=0)
    return parameters.scale * np.sinh(lower + (upper - lower) * (strata + rng.random(strata.shape)) / count)


def fit_from_many(model: Assessment, first: np.ndarray, starts: int, seed: int) -> list[Optimum]:
    """Fit from `first` and from the most likely of many scattered points."""
    if starts == 1 or not model.parameters.free:
        return [fit_from(model, first)]
    candidates = scattered_starts(model, _CANDIDATES_PER_START * (starts - 1), seed)
    tried = [fit_from(model, candidate, search=False) for candidate in candidates]
    ranked = np.lexsort(np.array([(o.nll, not o.feasible) for o in tried]).T)
    optima = []
    with progress("fitting", starts, "starts") as bar:
        for optimum in spread(fit_from, ((model, start) for start in (first, *candidates[ranked[: starts - 1]]))):
            optima.append(optimum)
            bar.update()
    return optima + _fit_beside_crash(model, best_of(optima))


def _fit_beside_crash(model: Assessment, best: Optimum) -> list[Optimum]:
    """Where one parameter drives the stock, a narrow optimum can hide just above the value that crashes it."""
    if len(model.drivers) != 1 or not best.feasible:
        return []
    position = model.parameters.free.index(model.drivers[0])
    inside, outside = float(best.theta[position]), float(np.asarray(model.parameters.lower)[position])

    def possible(value: float) -> bool:
        return bool(fit_from(model, best.theta, (position, value), search=False).feasible)

    if not np.isfinite(outside) or possible(outside):
        return []
    for _ in range(24):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if possible(middle) else (inside, middle)
    values = np.minimum(inside + abs(inside) * _GAPS_FROM_CRASH, best.theta[position])
    held = list(spread(fit_from, ((model, best.theta, (position, value)) for value in values)))
    dips = [i for i in range(len(held) - 1) if held[i].nll <= min(other.nll for other in held[max(i - 1, 0) : i + 2])]
    return [fit_from(model, held[i].theta) for i in dips]


def best_estimate(model: Assessment, first: np.ndarray, starts: int, seed: int) -> tuple[Estimate, list[Optimum]]:
    """The best of several fits, and all of them."""
    with ThreadPoolExecutor(1) as beside:
        # Off the main thread the other cores are busy already, and more compilers at once only cost memory.
        if model not in _fitted_before and current_thread() is main_thread():
            _fitted_before.add(model)
            # Tracing holds the interpreter's lock and compiling does not, so the longer job is traced first, alone.
            compiled_optimise.lower(*_arguments(model, first, None, True))
            beside.submit(describe_estimate, model, first)
        optima = fit_from_many(model, first, starts, seed)
    return estimate_at(model, best_of(optima)), optima


def estimate_at(model: Assessment, optimum: Optimum) -> Estimate:
    description, sensitivity = call_compiled(describe_estimate, model, optimum.theta)
    return Estimate(optimum, description, sensitivity, _uncertainty(model, optimum, sensitivity))


def _uncertainty(model: Assessment, optimum: Optimum, sensitivity: Sensitivity) -> Uncertainty:
    """Parameters on a bound are taken as fixed there. Flat directions are set aside and named."""
    parameters, theta = model.parameters, optimum.theta
    at_bound = (theta <= np.asarray(parameters.lower)) | (theta >= np.asarray(parameters.upper))
    weak, covariance = np.zeros(len(theta), bool), np.full((len(theta), len(theta)), np.nan)
    if not (optimum.feasible and np.isfinite(optimum.hessian).all()):
        return Uncertainty(dict.fromkeys(sensitivity.gradients, np.nan), covariance, at_bound, weak)
    inner = np.flatnonzero(~at_bound)
    curvatures, axes = np.linalg.eigh(optimum.hessian[np.ix_(inner, inner)])
    flat = curvatures < FLAT + 1e-10 * curvatures.max(initial=0.0)
    weak[inner] = np.linalg.norm(axes[:, flat], axis=1) > 0.02
    stretch = np.hypot(np.asarray(parameters.scale), theta)[inner]
    root = axes[:, ~flat] / np.sqrt(curvatures[~flat])
    covariance[np.ix_(inner, inner)] = np.outer(stretch, stretch) * (root @ root.T)
    covariance[weak] = covariance[:, weak] = np.nan
    errors = {}
    for name, gradient in sensitivity.gradients.items():
        slope = gradient[inner] * stretch
        variance = ((slope @ root) ** 2).sum() + sensitivity.effect_variances[name]
        undetermined = np.linalg.norm(slope @ axes[:, flat]) > 0.02 * np.linalg.norm(slope)
        held_by_bounds = variance == 0 and gradient.any()
        errors[name] = np.nan if undetermined or held_by_bounds else float(np.sqrt(variance))
    # A closed form has a sampling error of its own, which the free parameters do not carry.
    errors |= dict.fromkeys(model.closed_form_names, np.nan)
    return Uncertainty(errors, covariance, at_bound, weak)


def parameter_count(model: Assessment, theta: np.ndarray) -> int:
    """For the AIC: closed-form variances count; a parameter that stands at its stand-in for infinity does not."""
    at_infinity = np.asarray(model.parameters.open_ended) & (theta >= np.asarray(model.parameters.upper))
    return len(theta) - int(at_infinity.sum()) + sum(o.estimated_variances for o in model.observations)
