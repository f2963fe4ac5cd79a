"""Which scenarios of a run are compared, and by which of their results."""

from jaxwhale.api.compare import Entry
from jaxwhale.api.model import scenario_of
from jaxwhale.report.steps import Outcome


def entries_of(outcomes: list[Outcome]) -> dict[str, Entry]:
    willing = [o for o in outcomes if scenario_of(o.model).settings.run.compare]
    members = [o for o in willing if o.fit or o.sir]
    members = members if len(members) > 1 else [o for o in willing if o.posterior]
    return {o.model.scenario: Entry(o.model, o.fit, o.sir, loo=o.loo) for o in members}
