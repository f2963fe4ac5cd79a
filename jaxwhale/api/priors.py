"""Whether a model has a posterior."""

from jaxwhale.errors import InputError
from jaxwhale.inference import sampling
from jaxwhale.io.study.scenario import Scenario
from jaxwhale.model.priors import CutPrior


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
