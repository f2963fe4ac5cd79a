"""The top level of a study, and its small sections."""

from typing import Annotated, Any, Literal

from pydantic import Field

from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import ONE_OR_MORE, Number, Section
from jaxwhale.io.tables import TableOptions
from jaxwhale.limits import MAX_REPLICATES

Step = Literal["fit", "sample", "sir", "project", "bounds", "diagnose", "limit", "trial"]
_Share = Annotated[float, Field(gt=0, lt=1)]


class BoundsSection(Section):
    parameter: str | None = None
    dispersion_at: Number | None = None
    replicates: Annotated[int, Field(ge=20, le=MAX_REPLICATES)] = 1000


class RunSection(Section):
    steps: Annotated[tuple[Step, ...], ONE_OR_MORE] = ("fit", "sample", "project", "diagnose")
    profile: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    posterior_mode: bool = False  # whether the fit uses the priors
    compare: bool = True  # whether the scenario enters the comparison and the model average
    show: Annotated[tuple[str, ...], ONE_OR_MORE] = ()  # the quantities of the overview and the plots
    show_objectives: Annotated[tuple[str, ...], ONE_OR_MORE] = ()  # those of the report's first screen
    level: _Share = 0.95
    percentiles: Annotated[tuple[_Share, ...], ONE_OR_MORE] = ()  # further columns of the posterior's tables
    lead: bool = False  # whether the report opens with this scenario
    status_year: fields.Year | None = None


class StudySection(Section):
    title: str = ""
    source: str = ""
    description: str = ""
    notes: Annotated[tuple[str, ...], ONE_OR_MORE] = ()
    synthetic: bool = False
    unit: str = "whales"
    labels: dict[str, str] = {}  # words for the names of quantities, objectives and rules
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
