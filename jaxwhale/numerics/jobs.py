"""Work on one item of a batch: a start, a chain, a replicate or a draw. A job never knows how its batch is run."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.numerics.pytree import select


class Job:
    """A pytree. Its fields are what all items share."""

    chunk: ClassVar[int] = 250  # items in one call on a CPU thread
    sparse: ClassVar[bool] = False  # for slow items: a few are shared among the cores, in calls that skip their padding
    optimisation: ClassVar[int] = 1  # LLVM's level on a CPU: 0 for code that runs too seldom to repay more
    evaluations: ClassVar[int] = 1  # of the likelihood, for an item

    def one(self, item: Any) -> Any:
        raise NotImplementedError

    def abreast(self, item: Any) -> int | None:
        """How many items suit the vector units of one CPU core, if more than one."""
        return None

    def counted(self, item: Any, wanted: Array) -> tuple[Any, Array]:
        """The result, and the evaluations that it took. An item that is not `wanted` is padding."""
        return self.one(item), wanted * self.evaluations


class Search(Job):
    """A job whose length differs between items. Each round is prepared, probed some number of times, and decided.

    Alone, these are two nested loops. Under vmap every lane would wait for the slowest in each inner loop, so `step`
    flattens them: a lane does whatever comes next for it, and every step is one evaluation of the likelihood.
    """

    def begin(self, item: Any) -> Any:
        """The state, which holds all that is needed of the item."""
        raise NotImplementedError

    def going(self, state: Any) -> Array:
        raise NotImplementedError

    def prepare(self, state: Any) -> Any:
        """What the probes of a round share. Probing must not change it."""
        return None

    def probing(self, state: Any) -> Array:
        raise NotImplementedError

    def probe(self, state: Any, prepared: Any) -> Any:
        raise NotImplementedError

    def decide(self, state: Any, prepared: Any) -> Any:
        raise NotImplementedError

    def finish(self, state: Any) -> Any:
        raise NotImplementedError

    def one(self, item: Any) -> Any:
        return self.counted(item, jnp.array(True))[0]

    def counted(self, item: Any, wanted: Array) -> tuple[Any, Array]:
        def one_round(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            prepared = self.prepare(carry[0])
            state, probes = lax.while_loop(
                lambda inner: self.probing(inner[0]),
                lambda inner: (self.probe(inner[0], prepared), inner[1] + 1),
                (carry[0], 0),
            )
            return self.decide(state, prepared), carry[1] + jnp.maximum(probes, 1)

        first = strongly_typed((self.begin(item), wanted * self.evaluations))
        state, count = lax.while_loop(lambda carry: wanted & self.going(carry[0]), one_round, first)
        return self.finish(state), count

    def step(self, state: Any, going: Array) -> Any:
        prepared = self.prepare(state)
        state = select(going & self.probing(state), self.probe(state, prepared), state)
        return select(going & ~self.probing(state), self.decide(state, prepared), state)


def strongly_typed(state: Any) -> Any:
    """A loop whose body changes a weak type is traced twice."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
