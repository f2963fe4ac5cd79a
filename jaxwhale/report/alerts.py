"""What the run's own trials say against its rules. It stands beside their limits, on the first screen."""

from collections.abc import Iterator

from jaxwhale.api.model import scenario_of
from jaxwhale.api.plan import planned_steps
from jaxwhale.report import digits
from jaxwhale.report.steps import Outcome

_MOST_NAMED = 3  # scenarios


def crashes(outcomes: list[Outcome]) -> dict[str, dict[str, float]]:
    """By rule, the share of replicates that crash in each scenario where any do, with the worst first."""
    found = [
        (statistics["crashed"], rule, outcome.model.scenario)
        for outcome in outcomes
        if outcome.trial is not None
        for rule, statistics in outcome.trial.statistics.items()
        if statistics["crashed"] > 0
    ]
    by_rule: dict[str, dict[str, float]] = {}
    for share, rule, scenario in sorted(found, key=lambda row: -row[0]):
        by_rule.setdefault(rule, {})[scenario] = share
    return by_rule


def trial_alerts(outcomes: list[Outcome], advising: Outcome | None) -> Iterator[str]:
    """`advising` is the scenario whose limits are shown. A name may stand for another rule in another scenario."""
    rules = {outcome.model.scenario: scenario_of(outcome.model).settings.rules for outcome in outcomes}
    shown = rules[advising.model.scenario] if advising else {}

    def whose(names: list[str]) -> str:
        if len(outcomes) == 1:
            return ""
        return f" of {'scenario' if len(names) == 1 else 'scenarios'} {', '.join(names)}"

    for rule, shares in crashes(outcomes).items():
        parts = [
            f"{digits.chance(share)} of the replicates of the trial{whose([name])}"
            + (" (where its settings differ)" if rule in shown and rules[name][rule] != shown[rule] else "")
            for name, share in list(shares.items())[:_MOST_NAMED]
        ]
        more = f"; and in {len(shares) - _MOST_NAMED} more of the trials" if len(shares) > _MOST_NAMED else ""
        yield f"Under the rule {rule}, the stock crashes in {'; in '.join(parts)}{more}."
    if doubtful := [o.model.scenario for o in outcomes if o.trial is not None and not o.trial.trusted]:
        yield f"The trial{whose(doubtful)} is not to be trusted, so it does not show that any rule is safe."
    untried = (o for o in outcomes if o.failures and o.trial is None)
    if failed := [o.model.scenario for o in untried if "trial" in planned_steps(o.model)]:
        yield f"The trial{whose(failed)} failed, so it is not known whether the rules crash the stock there."
