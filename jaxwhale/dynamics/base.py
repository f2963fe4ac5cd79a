"""What every kind of dynamics provides."""

from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxwhale.dynamics.failures import Checked, first_failure
from jaxwhale.numerics.pytree import pytree, static
from jaxwhale.numerics.scope import Scope

SEXES = ("female", "male")
AT_MSY = ("msy", "msyr", "msyr_1plus", "msyl")  # the reference points that rest on the peak of the yield


class Catch(NamedTuple):
    """Arrays are [sex, ground], after any axis of years."""

    total: Any
    parts: dict[str, Any]  # of the total: each series that the dynamics treat in its own way

    @property
    def rest(self) -> Array:
        return jnp.maximum(self.total - sum(self.parts.values()), 0) if self.parts else self.total


class Step(NamedTuple):
    state: Any
    uncaught: Array  # [area]: the part of the catch that the stock could not supply
    flows: dict[str, Array]  # [area] each, such as harvest rates and deaths


@pytree
class Dynamics:
    """`rates` holds whatever does not depend on the state, so that the step stays small.

    They are computed once; or, if the dynamics are `varying`, for every year and for the reference conditions.
    """

    written_by_user: ClassVar[bool] = False

    areas: tuple[str, ...] = static()
    varying: bool = static(default=False)
    extras: frozenset[str] = static(default=frozenset())  # those of `optional` that are asked for

    @property
    def component_names(self) -> tuple[str, ...]:
        """The keys of `abundance`, apart from those that are optional."""
        raise NotImplementedError

    @property
    def optional(self) -> tuple[str, ...]:
        """Numbers of whales that are computed only for a study that names them."""
        return ()

    @property
    def counted_flows(self) -> tuple[str, ...]:
        """The flows that are whales, and not rates."""
        return ()

    @property
    def whale_names(self) -> tuple[str, ...]:
        """Every series of whales that this study has."""
        return tuple(dict.fromkeys((*self.component_names, *sorted(self.extras), *self.counted_flows)))

    @property
    def reported(self) -> list[str]:
        """Those that tables show, with the main one first."""
        shown = (name for name in self.whale_names if not name.startswith("recruited_"))
        return sorted(shown, key=lambda name: name != self.main_component)

    @property
    def rate_names(self) -> tuple[str, ...]:
        """The series that are not whales, and so do not add up over areas."""
        return ()

    @property
    def share_names(self) -> tuple[str, ...]:
        """Those of `whale_names` that are shares or ratios, and so do not add up over areas either."""
        return ()

    def adds_up(self, name: str) -> bool:
        return name not in (*self.rate_names, *self.share_names)

    @property
    def total_apart(self) -> bool:
        """No state is of whales, so only the total can show a crash."""
        return False

    @property
    def aged_names(self) -> tuple[str, ...]:
        """The keys of `by_age`."""
        return ()

    @property
    def named_catches(self) -> tuple[str, ...]:
        """The keys of `Catch.parts`."""
        return ()

    @property
    def age_range(self) -> range | None:
        return None

    @property
    def grounds(self) -> tuple[str, ...]:
        """The places that catches are recorded for."""
        return self.areas

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """Further names for sums of areas."""
        return {}

    @property
    def sexed(self) -> bool:
        """Catches are [female and male, ground] if so, else [1, ground]."""
        return True

    @property
    def catch_shape(self) -> tuple[int, int]:
        return 2 if self.sexed else 1, len(self.grounds)

    @property
    def main_component(self) -> str:
        """The component that a study means when it names none."""
        return "total"

    @property
    def msy_components(self) -> tuple[str, str]:
        """The components that MSYR and MSYL are shares of."""
        return "total", "total"

    @property
    def reference_names(self) -> tuple[str, ...]:
        """The keys of `reference_points`."""
        return ()

    @property
    def has_unfished_size(self) -> bool:
        """Otherwise `unfished` is merely the first state."""
        return True

    @property
    def no_catch(self) -> Catch:
        return Catch(np.zeros(self.catch_shape), dict.fromkeys(self.named_catches, np.zeros(self.catch_shape)))

    def takes(self, series: str | None, sex: int, ground: int) -> bool:
        """Whether this catch comes out of the stock."""
        return True

    def knowing(self, past: Callable[[], Catch]) -> "Dynamics":
        """For dynamics whose reference points depend on how the past removals were split."""
        return self

    def rates(self, values: Scope) -> Any:
        raise NotImplementedError

    def initial(self, rates: Any) -> Any:
        raise NotImplementedError

    def start(self, first: Any, reference: Any) -> Any:
        """The first state, from the rates of the first year and those under reference conditions."""
        return self.initial(first)

    def unfished(self, rates: Any) -> Any:
        """The state that depletion is measured against; NaN if the stock has no such equilibrium."""
        return self.initial(rates)

    def equilibrium(self, rates: Any) -> Checked:
        """The unfished state, with the reason if it has no value."""
        return Checked(self.unfished(rates), first_failure())

    def step(self, rates: Any, state: Any, catch: Catch) -> Step:
        raise NotImplementedError

    def abundance(self, rates: Any, state: Any) -> dict[str, Array]:
        """Numbers by component, [area] each."""
        raise NotImplementedError

    def by_age(self, state: Any) -> dict[str, Array]:
        """Numbers [area, age]."""
        return {}

    def perturb(self, state: Any, factor: Array) -> Any:
        """Apply a year's process error: one factor, or one for each area."""
        return jax.tree.map(lambda numbers: numbers * factor, state)

    def rescaled(self, state: Any, change: Callable[[Array], Array]) -> Any:
        """With `change` applied to the parts that are numbers of whales, and so are never negative."""
        return jax.tree.map(change, state)

    def reference_points(self, rates: Any, unfished: Any) -> Checked:
        """Equilibrium quantities by name, [area] each. A failure concerns those that are `AT_MSY`.

        `msy` adds up over areas. The others of those are shares, and "NAME base" holds the whales that each is of.
        """
        return Checked({}, first_failure())

    def joint_failure(self, points: dict[str, Array], areas: np.ndarray) -> Array:
        """Why these areas, a mask, cannot all give their MSY at once, if they cannot."""
        return first_failure()

    def margins(self, rates: Any) -> dict[str, Array]:
        """Named conditions on the parameters; each holds where it is not negative."""
        return {}

    def carry_marks(self, rates: Any, marks: Array) -> Array:
        """Marked whales [sex, group, area] after a year's movement and natural deaths."""
        raise NotImplementedError


class CatchName(NamedTuple):
    series: str | None
    sex: int | None

    def of(self, catch: Catch) -> Array:
        whales = catch.total if self.series is None else catch.parts[self.series]
        return whales.sum(-2) if self.sex is None else whales[..., self.sex, :]


def catch_names(sexed: bool, series: Iterable[str]) -> dict[str, CatchName]:
    """catch, catch_female, catch_SERIES, catch_SERIES_female and so on."""
    return {
        "_".join(filter(None, ("catch", name, None if sex is None else SEXES[sex]))): CatchName(name, sex)
        for name in (None, *series)
        for sex in (None, *range(2 * sexed))
    }
