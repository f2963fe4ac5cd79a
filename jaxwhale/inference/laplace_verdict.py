"""Whether the error of the Laplace approximation matters.

An error that is the same for all parameters shifts the AIC alone. One that changes with them shifts the estimates: by
its slope, if the parameters are measured in standard errors. Only what exceeds the check's own noise counts.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxwhale.inference.laplace_check import DRAWS, FEW_DRAWS, LaplaceCheck, LaplaceError
from jaxwhale.inference.maximum_likelihood import Estimate
from jaxwhale.model.assessment import Assessment

_MOST_ERROR = 0.5  # in the NLL, which is one unit of AIC
_MOST_ERROR_A_YEAR = 0.002  # a good approximation to counts adds up to so much, and moves no estimate
_MOST_SHIFT = 1 / 3  # in standard errors; a 95% interval then covers 93.7%
_NOISE = 2.5  # in standard errors of the check
_NEARLY_NORMAL = 0.25  # a spread of the log weights whose square, the order of the error, is far below the most shift
_NO_ERROR = 0.02  # in the NLL; it would have to grow over tenfold within one standard error to move an estimate
_REMEDY = "Give the parameters priors and sample the posterior, which needs no approximation."


def jump_problems(model: Assessment) -> list[str]:
    if not model.staging.jump:
        return []
    method = " with method 'sir'" if model.staging.compared else ""
    return [
        f"{model.staging.jump} makes a comparison that depends on a random effect, so the likelihood jumps. A fit "
        "integrates the effects by the Laplace approximation, which cannot see a jump: its estimates and AIC may be "
        f"far out. Give the parameters priors and sample the posterior{method}."
    ]


def judge_laplace(model: Assessment, estimate: Estimate) -> tuple[list[str], list[str]]:
    """Problems and cautions, from draws at the estimate."""
    if (check := _check_at(model, estimate)) is None:
        return [], []
    error, tolerance = check.error(), max(_MOST_ERROR, _MOST_ERROR_A_YEAR * model.year_count)
    if error.degenerate or (abs(error.value) + error.standard_error > tolerance and not _exceeds(error, tolerance)):
        error = check.error(draws=check.many_draws)
    if (problems := _problems(check, error, tolerance, estimate)) or not _exceeds(error, _MOST_ERROR):
        return problems, []
    return [], [
        f"Over {model.year_count:,} years, the small errors of the Laplace approximation add up to about "
        f"{2 * abs(error.value):.1f} in the AIC. The estimates hold, but so small a difference in AIC means nothing."
    ]


def _problems(check: LaplaceCheck, error: LaplaceError, tolerance: float, estimate: Estimate) -> list[str]:
    opening = "The Laplace approximation does not suit this model:"
    if (missed := check.missed()) > tolerance:
        return [
            f"{opening} the random effects have further modes or heavy tails that it leaves out. The NLL is too high "
            f"by roughly {max(missed, error.value):.1f}, so the AIC is wrong and the estimates may be. {_REMEDY}"
        ]
    # With all effects in one block there is nothing to split, and too few draws say only that the NLL is no higher.
    unchecked = error.degenerate and check.shape[0] == 1
    if _exceeds(error, tolerance) and not (unchecked and error.value < 0):
        size = f"by about {abs(error.value):.1f}" if np.isfinite(error.value) else "by far"
        return [
            f"{opening} importance sampling shows that the NLL is too {'high' if error.value > 0 else 'low'} {size}, "
            f"so the AIC is wrong and the estimates may be. {_REMEDY}"
        ]
    if error.degenerate:
        return [
            "The Laplace approximation could not be verified: the random effects are so far from normal that hardly "
            f"any of its importance draws count. {_REMEDY}"
        ]
    negligible = error.spread < _NEARLY_NORMAL and abs(error.value) + _NOISE * error.standard_error < _NO_ERROR
    if not negligible and (shift := _shift(check, error, estimate)):
        return [
            f"{opening} importance sampling shows that its error moves the estimate of {shift[0]} by about "
            f"{shift[1]:.1f} standard errors. {_REMEDY}"
        ]
    return []


def judge_laplace_at_limits(model: Assessment, estimate: Estimate, limits: dict[str, np.ndarray]) -> list[str]:
    """`limits` holds the parameters at each end of a profile, under the words for that end."""
    if not limits or model.staging.jump or (check := _check_at(model, estimate)) is None:
        return []
    error, problems = check.error(), []
    for words, there in zip(limits, check.at_each(list(limits.values())), strict=True):
        # A limit lies two standard errors out, where the NLL rises by 2 for each.
        if there is not None and _exceeds(change := there.error(error.ends).less(error), 2 * _MOST_SHIFT):
            problems.append(
                f"The Laplace approximation does not hold at {words}: importance sampling shows that the rise in the "
                f"NLL there is wrong by about {abs(change.value):.1f}. {_REMEDY}"
            )
    return problems


def _check_at(model: Assessment, estimate: Estimate) -> LaplaceCheck | None:
    normal = estimate.sensitivity.normal
    if normal is None or not np.isfinite(normal.nll):
        return None
    return LaplaceCheck(model, estimate.optimum.theta, normal)


def _exceeds(error: LaplaceError, tolerance: float) -> bool:
    return not abs(error.value) - _NOISE * error.standard_error <= tolerance


def _shift(check: LaplaceCheck, error: LaplaceError, estimate: Estimate) -> tuple[str, float] | None:
    """The parameter that the error moves furthest, and by how many standard errors, if that matters.

    The slopes are differences over one standard error each way, along each axis of the covariance.
    """
    parameters, theta, root = check.model.parameters, estimate.optimum.theta, estimate.uncertainty.root
    if not root.size or not np.isfinite(root).all():
        return None
    reaches = np.array(
        [[s * _room(theta, s * axis, parameters.lower, parameters.upper) for s in (1, -1)] for axis in root.T]
    )
    checks = check.at_each([theta + reach * axis for axis, pair in zip(root.T, reaches, strict=True) for reach in pair])
    widths = (np.abs(reaches) * np.reshape([there is not None for there in checks], (-1, 2))).sum(1)
    directions = root / np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
    for draws in (FEW_DRAWS, DRAWS, check.many_draws):  # a few settle most models
        errors = [(there or check).error(error.ends, draws) for there in checks]
        changes = [above.less(below) for above, below in zip(errors[::2], errors[1::2], strict=True)]
        known = (widths > 0) & np.isfinite([change.value for change in changes])
        weights = directions[:, known] / widths[known]
        shifts = np.abs(weights @ np.array([change.value for change in changes])[known])
        noise = _NOISE * np.linalg.norm(weights @ np.array([change.influences for change in changes])[known], axis=1)
        if (shifts + noise < _MOST_SHIFT / 2).all():
            return None
        if draws >= DRAWS and not 0 < (shifts - _MOST_SHIFT).max() < noise.max():
            break
    worst = int(np.argmax(shifts - noise))
    return (parameters.free[worst], float(shifts[worst])) if (shifts - noise)[worst] > _MOST_SHIFT else None


def _room(theta: np.ndarray, step: np.ndarray, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of a step that goes at most halfway to the bounds."""
    moving = step != 0
    distances = np.where(step > 0, np.asarray(upper) - theta, theta - np.asarray(lower))[moving]
    return float(np.min(distances / np.abs(step[moving]) / 2, initial=1.0))
