"""One scenario of a study, read and checked. Inside the package, this stands for the model."""

from dataclasses import dataclass, field

from jaxwhale.advice.projection import Plan
from jaxwhale.io.study.parameters import Free
from jaxwhale.io.study.recipe import Recipe
from jaxwhale.io.study.schema import StudySection
from jaxwhale.io.study.sources import Files
from jaxwhale.io.study.trial import Ruling
from jaxwhale.model.assessment import Assessment

SYNTHETIC = "Synthetic data: no figure here is a statement about real whales."


@dataclass(frozen=True)
class Scenario:
    recipe: Recipe
    files: Files
    inputs: dict[str, str]  # the SHA-256 of each file
    settings: StudySection
    assessment: Assessment
    plan: Plan
    ruling: Ruling | None  # None without rules
    free: dict[str, Free]
    names: tuple[str, ...]  # of everything that is estimated, in the order to show it
    warnings: tuple[str, ...]
    understood: tuple[str, ...]
    remembered: dict[str, str] = field(default_factory=dict, init=False, compare=False, repr=False)

    @property
    def years(self) -> range:
        return range(self.assessment.first_year, self.assessment.last_year + 1)

    @property
    def notes(self) -> tuple[str, ...]:
        return (SYNTHETIC,) * self.settings.synthetic + self.settings.notes + self._reference_conditions

    @property
    def _reference_conditions(self) -> tuple[str, ...]:
        model = self.assessment
        quantities = (*model.derived, *self.plan.horizon.derived)
        if not model.dynamics.varying or not any(part.needs_equilibrium for _, q in quantities for part in q.parts):
            return ()
        stated = [name for name, covariate in model.covariates.items() if covariate.typical is not None]
        return (
            f"The dynamics vary, so depletion and MSY refer to the conditions of {model.language.reference_year}"
            + ", without random effects" * bool(model.randoms)
            + f", and with the reference values of {', '.join(stated)}" * bool(stated)
            + ". dynamics.reference_year chooses the year.",
        )

    @property
    def has_priors(self) -> bool:
        return bool(self.free) and all(entry.stated_prior for entry in self.free.values())
