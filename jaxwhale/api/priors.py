"""Whether a model has a posterior, and whether its priors decide it."""

import numpy as np

from jaxwhale.errors import InputError
from jaxwhale.inference import sampling
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.priors import FLAT, CutPrior

_CROWDED = 0.11  # of the draws, in the quarter nearest a bound of the way to the median; an even density has an eighth


def check_priors(scenario: Scenario) -> list[str]:
    """Refuses a model that has no posterior; gives warnings for one that has."""
    free = scenario.free
    if not free:
        raise InputError("Every parameter is fixed, so there is nothing to sample.")
    if improper := [name for name, entry in free.items() if entry.prior is None]:
        source = scenario.recipe.source
        raise InputError(f"{source}, parameters: to sample, give {', '.join(improper)} a prior or finite bounds.")
    assessment = scenario.assessment
    if problems := sampling.without_posterior(assessment):
        raise InputError(*(f"{scenario.recipe.source}, {problem}" for problem in problems))
    unstated = [name for name, entry in free.items() if not entry.stated_prior]
    cautions = [f"No prior is stated for {', '.join(unstated)}: uniform between the bounds is used."] * bool(unstated)
    if vague := [name for name, entry in free.items() if CutPrior(entry.prior, entry.lower, entry.upper).overflows]:
        cautions.append(
            f"The prior of {', '.join(vague)} has weight beyond the numbers that can be computed with (1e-300 to "
            "1e300). If the data allow such values, the posterior depends on them: give it bounds."
        )
    return cautions + sampling.exact_fits(assessment)


def pressing(scenario: Scenario, draws: dict[str, np.ndarray]) -> list[str]:
    """Where the data crowd a parameter against a bound of its flat prior, that bound decides the answer.

    0 and 1 are left out, since they are mostly the ends of what is possible.
    """
    cautions = []
    for name, entry in scenario.free.items():
        if entry.stated_prior not in ("", *FLAT):
            continue
        scale = np.log if entry.stated_prior == "log-uniform" else np.asarray
        places = (scale(draws[name]) - scale(entry.lower)) / (scale(entry.upper) - scale(entry.lower))
        for side, bound, gaps in (("lower", entry.lower, places), ("upper", entry.upper, 1 - places)):
            crowded = (gaps < np.median(gaps) / 4).mean() > _CROWDED and np.quantile(gaps, 0.95) < 0.5
            if crowded and bound not in (0, 1):
                cautions.append(
                    f"The posterior of {name} presses against its {side} bound, {bound:,.6g}. The data would go "
                    "further, so the bound decides the result."
                )
    return cautions
