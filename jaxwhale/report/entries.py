"""Which scenarios of a run are compared, and by which of their results."""

from jaxwhale.api.comparison_entries import Entry
from jaxwhale.api.model import scenario_of
from jaxwhale.report.steps import Outcome


def entries_of(outcomes: list[Outcome]) -> dict[str, Entry]:
    willing = [o for o in outcomes if scenario_of(o.model).settings.run.compare]
    # A lone posterior from NUTS has nothing to be compared with, unless its scenario was fitted too.
    several = sum(o.posterior is not None for o in willing) > 1
    members = [o for o in willing if o.fit or o.sir or (several and o.posterior)]
    return {o.model.scenario: Entry(o.model, o.fit, o.sir or o.nuts, loo=o.loo) for o in members}
