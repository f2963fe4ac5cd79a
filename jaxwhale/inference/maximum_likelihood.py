"""Maximum likelihood from several starts, with delta-method standard errors."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from weakref import WeakSet

import jax
import numpy as np

from jaxwhale.inference.describe import Description
from jaxwhale.inference.extremes import has_rival_year, rests_on
from jaxwhale.inference.local_fits import Optimum, best_of, fit_each, fit_from, fits_of, start_at
from jaxwhale.inference.sensitivity import Sensitivity, describe_estimates
from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.batches import portions, run_each, trace_ahead
from jaxwhale.numerics.optimiser import FLAT
from jaxwhale.numerics.progress import progress
from jaxwhale.numerics.relay import as_worker, in_worker, relaying

SAME_NLL = 1e-3
_CANDIDATES_PER_START = 8
_NOTABLE_SHARE = 0.02
_GAPS_FROM_CRASH = np.geomspace(0.001, 0.3, 8)
_fitted_before: WeakSet[Assessment] = WeakSet()


class Uncertainty(NamedTuple):
    """Arrays are [free], or [free, direction]."""

    at_bound: np.ndarray
    root: np.ndarray  # of the covariance, without the directions that the data do not determine
    flat: np.ndarray  # those directions, in the optimiser's coordinates
    stretch: np.ndarray  # of those coordinates; 0 on a bound
    standard_errors: dict[str, float]  # NaN on a bound, or where the data do not determine the quantity
    rivalled: tuple[str, ...] = ()  # have none, because their extreme could go much further in another year

    @property
    def weak(self) -> np.ndarray:
        return np.linalg.norm(self.flat, axis=1) > _NOTABLE_SHARE

    @property
    def covariance(self) -> np.ndarray:
        known = ~self.at_bound & ~self.weak
        return np.where(np.outer(known, known), self.root @ self.root.T, np.nan)

    def errors(self, gradients: np.ndarray, more_variance: np.ndarray | float) -> np.ndarray:
        """By the delta method, for gradients [..., free]."""
        variance = ((gradients @ self.root) ** 2).sum(-1) + more_variance
        unknown = (variance == 0) & gradients.any(-1)  # bounds hold it
        if self.flat.size:
            slopes = gradients * self.stretch
            unknown |= np.linalg.norm(slopes @ self.flat, axis=-1) > _NOTABLE_SHARE * np.linalg.norm(slopes, axis=-1)
        return np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0)))


class Estimate(NamedTuple):
    optimum: Optimum
    description: Description
    sensitivity: Sensitivity
    uncertainty: Uncertainty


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
    tried = fit_each(model, candidates, search=False)
    ranked = np.lexsort(np.array([(o.nll, not o.feasible) for o in tried]).T)
    optima, chosen = [], np.vstack([first, candidates[ranked[: starts - 1]]])
    with progress("fitting", starts, "starts") as bar:
        for part in portions(chosen):
            optima += fit_each(model, part)
            bar.update(len(part))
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
    held = run_each(fits_of(model), (start_at(model, best.theta, (position, value)) for value in values))
    dips = [i for i in range(len(held) - 1) if held[i].nll <= min(other.nll for other in held[max(i - 1, 0) : i + 2])]
    return fit_each(model, (held[i].theta for i in dips))


def best_estimate(model: Assessment, first: np.ndarray, starts: int, seed: int) -> tuple[Estimate, list[Optimum]]:
    """The best of several fits, and all of them."""
    with relaying() as relay, ThreadPoolExecutor(1) as beside:
        # In a worker the other cores are busy already, and more compilers at once only cost memory.
        if model not in _fitted_before and not in_worker():
            _fitted_before.add(model)
            # Tracing holds the interpreter's lock and compiling does not, so the longer job is traced first, alone.
            trace_ahead(fits_of(model), start_at(model, first))
            beside.submit(as_worker(relay, describe_estimates), model, [first])
        optima = fit_from_many(model, first, starts, seed)
    return estimate_at(model, best_of(optima)), optima


def estimate_at(model: Assessment, optimum: Optimum) -> Estimate:
    return estimates_at(model, [optimum])[0]


def estimates_at(model: Assessment, optima: list[Optimum]) -> list[Estimate]:
    described = zip(optima, describe_estimates(model, [optimum.theta for optimum in optima]), strict=True)
    return [Estimate(optimum, *found, _uncertainty(model, optimum, *found)) for optimum, found in described]


def _uncertainty(
    model: Assessment, optimum: Optimum, description: Description, sensitivity: Sensitivity
) -> Uncertainty:
    """Parameters on a bound are taken as fixed there. Flat directions are set aside and named."""
    parameters, theta = model.parameters, optimum.theta
    at_bound = (theta <= np.asarray(parameters.lower)) | (theta >= np.asarray(parameters.upper))
    inner, none = np.flatnonzero(~at_bound), np.zeros((len(theta), 0))
    stretch = np.hypot(np.asarray(parameters.scale), theta) * ~at_bound
    if not (optimum.feasible and np.isfinite(optimum.hessian).all()):
        unknown = np.full((len(theta), 1), np.nan)
        return Uncertainty(at_bound, unknown, none, stretch, dict.fromkeys(sensitivity.gradients, np.nan))
    curvatures, within = np.linalg.eigh(optimum.hessian[np.ix_(inner, inner)])
    flat, axes = curvatures < FLAT + 1e-10 * curvatures.max(initial=0.0), np.eye(len(theta))[:, inner] @ within
    found = Uncertainty(
        at_bound, stretch[:, None] * axes[:, ~flat] / np.sqrt(curvatures[~flat]), axes[:, flat], stretch, {}
    )
    names = list(sensitivity.gradients)
    gradients = np.reshape([sensitivity.gradients[name] for name in names], (len(names), len(theta)))
    errors = found.errors(gradients, np.array([sensitivity.effect_variances[name] for name in names]))
    # A closed form has a sampling error of its own, which the free parameters do not carry.
    by_name = dict(zip(names, errors.tolist(), strict=True)) | dict.fromkeys(model.closed_form_names, np.nan)
    extremes = {n for n in sensitivity.extremes if _rivalled(model, n, description, sensitivity, found, by_name[n])}
    rivalled = tuple(name for name, quantity in model.derived if name in extremes or rests_on(quantity, extremes))
    return found._replace(standard_errors=by_name | dict.fromkeys(rivalled, np.nan), rivalled=rivalled)


def _rivalled(
    model: Assessment, name: str, description: Description, sensitivity: Sensitivity, found: Uncertainty, error: float
) -> bool:
    quantity, path = dict(model.derived)[name], sensitivity.extremes[name][:, 0]
    gradients, covariances = sensitivity.path_gradients.extremes[name][:, 0], sensitivity.path_covariances
    variances = 0.0 if covariances is None else covariances.extremes[name][:, 0, 0]
    if quantity.kind == "minimum_depletion" and path.min() > 0:
        scale = description.quantities[name] / path.min()
        of_scale = (sensitivity.gradients[name] - scale * gradients[path.argmin()]) / path.min()
        path, gradients, variances = scale * path, scale * gradients + np.outer(path, of_scale), scale**2 * variances
    return has_rival_year(quantity, path, found.errors(gradients, variances), error)


def parameter_count(model: Assessment, theta: np.ndarray) -> int:
    """For the AIC: closed-form variances count; a parameter that stands at its stand-in for infinity does not."""
    at_infinity = np.asarray(model.parameters.open_ended) & (theta >= np.asarray(model.parameters.upper))
    return len(theta) - int(at_infinity.sum()) + sum(o.estimated_variances for o in model.observations)
