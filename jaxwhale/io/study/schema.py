"""The top level of a study, and its small sections."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Number, Section
from jaxwhale.io.tables import TableOptions
from jaxwhale.limits import MAX_REPLICATES

Step = Literal["fit", "sample", "sir", "project", "bounds", "diagnose", "limit", "trial"]


class BoundsSection(Section):
    parameter: str | None = None
    dispersion_at: Number | None = None
    replicates: Annotated[int, Field(ge=20, le=MAX_REPLICATES)] = 1000


class RunSection(Section):
    steps: tuple[Step, ...] = ("fit", "sample", "project", "diagnose")
    profile: tuple[str, ...] = ()
    posterior_mode: bool = False  # whether the fit uses the priors
    compare: bool = True  # whether the scenario enters the comparison and the model average
    show: tuple[str, ...] = ()  # the quantities of the overview and the plots
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95


class StudySection(Section):
    title: str = ""
    source: str = ""
    description: str = ""
    notes: tuple[str, ...] = ()
    synthetic: bool = False
    unit: str = "whales"
    years: fields.Years
    dynamics: dict[str, Any]
    catches: dict[str, Any] = {}
    observations: dict[str, Any] = {}
    parameters: dict[str, Any] = {}
    backwards: dict[str, Any] = {}
    process_error: Any = None
    formulas: dict[str, Any] = {}
    covariates: dict[str, Any] = {}
    random: dict[str, Any] = {}
    derived: dict[str, Any] = {}
    limits: dict[str, Any] = {}
    projection: Any = {}
    rules: dict[str, Any] = {}
    management: Any = {}
    trial: Any = {}
    bounds: BoundsSection = BoundsSection.model_construct()
    run: RunSection = RunSection.model_construct()
    published: TableOptions | None = None
