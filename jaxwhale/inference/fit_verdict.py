"""What to distrust in a maximum-likelihood fit, and what to know about it."""

import numpy as np

from jaxwhale.errors import Routine
from jaxwhale.inference.laplace_verdict import judge_laplace, jump_problems
from jaxwhale.inference.local_fits import Optimum
from jaxwhale.inference.maximum_likelihood import SAME_NLL, Estimate
from jaxwhale.inference.missing_values import without_value
from jaxwhale.model.assessment import LIMIT_TOLERANCE, Assessment, Status

_BINDING = 1e-5
_TINY_SIGMA = 0.01
_RIVAL = 1.92  # inside a 95% likelihood interval
_NOTABLE_GAIN = 0.1


def is_valid(estimate: Estimate) -> bool:
    return bool(estimate.optimum.feasible) and estimate.description.status == Status.VALID


def named(model: Assessment, flags: np.ndarray) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(model.parameters.free, flags, strict=True) if flag)


def judge_fit(model: Assessment, estimate: Estimate, optima: list[Optimum]) -> tuple[list[str], list[str]]:
    """Problems and cautions."""
    optimum, description, sensitivity, uncertainty = estimate
    weak, at_bound = named(model, uncertainty.weak), named(model, uncertainty.at_bound)
    if not is_valid(estimate):
        broken = [name for name, margin in description.margins.items() if margin < -LIMIT_TOLERANCE]
        cause = {
            Status.CRASHED: "The catches are larger than the stock: it crashes",
            Status.NO_SOLUTION: "The backwards method has no solution",
            Status.BEYOND_LIMIT: f"A limit is broken ({'; '.join(broken)})",
        }.get(Status(int(description.status)), "The likelihood cannot be computed")
        if sensitivity.nll is not None and description.status == Status.VALID:
            cause = "The random effects have no mode"
        where = "at the best point found" if len(optimum.theta) else "at these values"
        return [
            *jump_problems(model),
            f"{cause} {where}. This is no valid fit. Check the bounds, the fixed values and the units of the catch.",
        ], []
    problems, cautions = jump_problems(model), list[str]()
    if not optimum.converged:
        problems.append(
            "The fit did not converge. The likelihood may rise right up to a crash; try more starts or tighter bounds."
        )
    elif weak:
        problems.append(
            f"The Hessian is singular: the data do not determine {', '.join(weak)}. Fix some, or use priors."
        )
    if sensitivity.nll is not None and not abs(sensitivity.nll - optimum.nll) < SAME_NLL:
        again = f"gives an NLL of {sensitivity.nll:.3f}" if np.isfinite(sensitivity.nll) else "finds none"
        problems.append(
            f"The random effects have no one clear mode: a fresh search at the estimate {again}. The Laplace "
            "approximation does not suit this model. Sample the posterior instead."
        )
    elif not model.staging.jump:
        unsuited, cautions = judge_laplace(model, estimate)
        problems += unsuited
    if model.staging.coupling:
        text = f"The {model.effect_count:,} random effects are integrated all at once, which takes time with the cube"
        cautions.append(Routine(f"{text} of their number, because {model.staging.coupling}."))
    if at_bound:
        cautions.append(f"On a bound: {', '.join(at_bound)}. The other standard errors take this as fixed.")
    if uncertainty.rivalled:
        cautions.append(
            f"There is no standard error for {', '.join(uncertainty.rivalled)}: the extreme could well fall in another "
            "year and go much further. Use a profile for its interval."
        )
    if binding := [name for name, margin in description.margins.items() if margin < _BINDING and len(optimum.theta)]:
        cautions.append(f"The estimate rests on a limit ({'; '.join(binding)}). Prefer profiles to standard errors.")
    if failed := sum(not o.converged for o in optima) * (len(optima) > 1):
        cautions.append(Routine(f"{failed} of {len(optima)} starts did not converge."))
    if rivals := [o.nll - optimum.nll for o in optima if o.converged and SAME_NLL < o.nll - optimum.nll < _RIVAL]:
        cautions.append(f"Another optimum lies only {min(rivals):.3g} higher in NLL. Standard errors do not show it.")
    elif len(optima) > 3 and sum(o.nll < optimum.nll + SAME_NLL for o in optima) == 1:
        cautions.append(
            f"Only one of {len(optima)} starts reached this optimum, so a better one may exist. Try more starts."
        )
    if tiny := [n for n, v in description.closed_forms.items() if n.startswith("sigma_") and v < _TINY_SIGMA]:
        cautions.append(f"Almost no scatter is left in {', '.join(tiny)}, so those data rule the fit. Check them.")
    if not model.effect_count:
        cautions += _plain_means(model, estimate)
    return problems, cautions + without_value(model, description.quantities, description.values)


def _plain_means(model: Assessment, estimate: Estimate) -> list[str]:
    """Under a covariance the closed-form q is the papers' plain mean, which is not the best q if series have gaps."""
    cautions = []
    for o, residuals in zip(model.observations, estimate.description.residuals, strict=True):
        if (correlation := getattr(o, "correlation", None)) is not None and o.closed_form_names:
            partners, _, whiten, q_whiten, _ = map(np.asarray, correlation)
            gain = 0.5 * ((q_whiten @ (whiten * residuals[partners]).sum(1)) ** 2).sum()
            if gain > _NOTABLE_GAIN:
                cautions.append(
                    f"The closed-form q of {o.name} are plain means, which leave out the covariance. As parameters "
                    f"they would lower the NLL by {gain:.2f} or more."
                )
    return cautions
