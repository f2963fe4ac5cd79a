"""Tell the user early that sampling will be slow. Only messages depend on the clock, never a draw."""

import logging
from dataclasses import dataclass

from jaxwhale._streams import log_message
from jaxwhale.model.assessment import Assessment

PATIENCE = 180.0  # seconds
_LONG_PATHS = 100  # gradients in a transition
_log = logging.getLogger(__name__)


@dataclass
class Forecast:
    model: Assessment
    left: float  # transitions, over all chains
    seconds: float = 0.0  # for one of them, in the latest block
    steps: float = 0.0
    compiled: bool = False
    _told: float = 0.0

    def note(self, transitions: int, steps: int, seconds: float) -> None:
        """A first block says nothing, since most of its time goes on compiling."""
        self.left -= transitions
        if self.compiled:
            self.seconds, self.steps = seconds / transitions, steps / transitions
            self.expect(self.left)
        self.compiled = True

    def expect(self, transitions: float, slowest: str = "") -> None:
        self.left = transitions
        if (wait := transitions * self.seconds) > max(PATIENCE, 3 * self._told):
            self._told = wait
            log_message(_log, f"NUTS will take {duration(wait)} more at this rate. {self.remedies(slowest)}")

    def remedies(self, slowest: str) -> str:
        model, changes = self.model, []
        cause = f"The slowest to mix is {slowest}. " * bool(slowest) + f"A transition takes {self.steps:,.0f} gradients"
        if slowest or self.steps > _LONG_PATHS:
            changes.append("fix a parameter that the data cannot tell from another, or narrow its prior")
            changes += ["put the prior on a recent abundance, with [backwards]"] * (
                not model.backwards and not model.randoms
            )
        if model.nested:
            changes.append("use method 'sir'")
        if model.effect_count:
            changes.append("give the random effects only the years that matter")
        return f"{cause}. To be faster, {'; or '.join([*changes, 'ask for fewer draws and a lower min_ess'])}."


def duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"about {seconds / size:,.0f} {unit}"
    return "under 2 minutes"
