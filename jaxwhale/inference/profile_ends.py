"""Each end of a profile is evaluated anew, by the plain model and not by the search that found it."""

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from jaxwhale.inference.laplace_verdict import judge_laplace_at_limits
from jaxwhale.inference.maximum_likelihood import estimates_at
from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.model.quantities import Quantity
from jaxwhale.model.stages import stages_of
from jaxwhale.numerics.batches import run_each
from jaxwhale.numerics.jobs import Job
from jaxwhale.numerics.pytree import pytree, static

if TYPE_CHECKING:
    from jaxwhale.inference.profile import Point, Profiler, Side

_SAME_RISE = 0.02  # in the NLL; it moves a 95% limit by a hundredth of a standard error
_SAME_VALUE = 0.01  # in standard errors
_REMEDY = "Sample the posterior for an interval."


def judge_ends(profiler: "Profiler", by_word: dict[str, "Side"]) -> list[str]:
    """The problems of the lower and the upper end."""
    name = profiler.name
    ends = {f"the {word} limit of {name}": side for word, side in by_word.items() if side.points}
    problems = [f"At {words}, {flaw}. {_REMEDY}" for words, side in ends.items() if (flaw := _flaw(profiler, side))]
    limits = {words: side.points[-1].optimum.theta for words, side in ends.items() if side.reason != "open"}
    problems += judge_laplace_at_limits(profiler.model, profiler.estimate, limits)
    if profiler.moves_effects and _hides_a_choice(profiler.quantity):
        problems.append(
            f"{name} is computed from a minimum or a maximum. Its profile follows the case that is most extreme at the "
            "estimate, and the random effects may make another so. Profile a quantity of kind 'minimum' or 'maximum' "
            "itself, with the rest of the expression in its value; or sample the posterior."
        )
    return problems


def _flaw(profiler: "Profiler", side: "Side") -> str:
    """A fit that stops short overstates the deviance. It can show a value to be accepted, but never rejected."""
    end, outside = side.points[-1], side.outside
    rejecting = [point for point in (end, outside) if point is not None and side.reason == "crossing"]
    if not all(point.optimum.converged for point in rejecting) or (outside is not None and outside.stalled):
        return "the fit did not converge, so the interval may be too narrow"
    nll, value = _evaluated(profiler, end)
    excess = nll - end.optimum.nll
    if not (abs(excess) if rejecting else excess) < _SAME_RISE:
        return f"the search gave an NLL of {end.optimum.nll:.3f}, but a fresh evaluation gives {nll:.3f}"
    if not abs(value - end.value) < _SAME_VALUE * profiler.scale:
        return f"the search was to hold the value {end.value:.6g}, but a fresh evaluation gives {value:.6g}"
    return ""


def _evaluated(profiler: "Profiler", point: "Point") -> tuple[float, float]:
    """The profile's NLL and the quantity."""
    optimum, description, sensitivity, _ = estimates_at(profiler.model, [point.optimum])[0]
    nll = description.components.sum() - description.log_prior if sensitivity.nll is None else sensitivity.nll
    if description.status != Status.VALID:
        return np.inf, np.nan
    if optimum.moved is None or sensitivity.normal is None:
        return float(nll), float(description.quantities[profiler.name])
    job = _Joints(model=profiler.holding, name=profiler.name, unstable=sensitivity.normal.unstable)
    free, held = run_each(job, ((optimum.theta, *place) for place in (optimum.moved.free, optimum.moved.held)))
    return float(nll + held[0] - free[0]), float(held[1])


@pytree
class _Joints(Job):
    """The joint NLL of the data and the effects, and a quantity."""

    chunk: ClassVar[int] = 2
    optimisation: ClassVar[int] = 0

    model: Assessment
    name: str = static()
    unstable: bool = static()

    def one(self, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        model, (theta, u, log_qs) = self.model, item
        stages = stages_of(model, theta)
        effects, held = stages.effects(u), stages.held(log_qs)
        evaluation = stages.evaluate(u, held) if self.unstable else model.evaluate(theta, effects, held)
        known = model.with_derived(evaluation.values, evaluation.trajectory, {self.name})
        return evaluation.nll + (effects**2).sum() / 2, known[self.name]


def _hides_a_choice(quantity: Quantity | None) -> bool:
    """Whether it takes the least or the greatest of several uncertain things, other than by its own kind."""
    parts = quantity.parts if quantity is not None else []
    nodes = (node for part in parts if part.value is not None for node in part.value.tree.walk())
    choices = (node.arguments for node in nodes if node.kind in ("min", "max"))
    return any(part.is_extreme for part in parts[1:]) or any(sum(bool(a.names) for a in each) > 1 for each in choices)
