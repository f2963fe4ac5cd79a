"""The maximum sustainable yield of any dynamics: the most that a steady harvest rate removes at a stable equilibrium.

The search follows the equilibria under the harvest rate u × depletion. These are the equilibria of steady rates too,
but they change gradually with u even where the stock collapses at some rate. Whales that are lacking count heavily
against the yield Y, so every peak is either smooth or a kink, and both are bracketed by the sign of Y′ = dY/du.

In both cases the peak lies where the yields on the two sides of the narrow bracket are equal. So a parameter θ moves it
by du/dθ = −(∂Y/∂θ below − ∂Y/∂θ above) / (Y′ below − Y′ above), which takes first derivatives only.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxwhale.dynamics.equilibrium import VANISHED, tangent
from jaxwhale.dynamics.equilibrium_checks import peak_and_removal, rest_and_stability
from jaxwhale.dynamics.failures import Checked, Failure, first_failure
from jaxwhale.dynamics.harvest import Harvest
from jaxwhale.numerics.fixed_points import Settled, settle, unsettled
from jaxwhale.numerics.jobs import strongly_typed

_FIRST_U, _LEAST_U, _MOST_U = 2e-3, 1e-9, 1e6
_STRIDE, _LONG_STRIDE = 1.4, 2.2  # the factor from one u to the next; the long one while the yield rises steeply
_BRACKET = 4e-7  # its final relative width
_DROP = 0.7  # a stock that falls below this share in one stride may have passed a peak
_NEWTON_STEPS = 25
_PENALTY = 1e3  # on each whale that is lacking
_FLAT, _KINK = 1e-9, 1e-3  # a slope, and a jump in it, of log Y against log u
_REMOVED = (0.6, 1.6)  # for each whale in the catch; not just 1, since some would have died and some have calved
_YIELD = 1  # its place among the figures of an equilibrium, which are the total, Y, and yields and whales by area


class _Point(NamedTuple):
    u: Array
    settled: Settled
    of_x: Array  # the slopes against u: of the state's vector, and of the figures
    slopes: Array
    rising: Array

    @property
    def figures(self) -> Array:
        return self.settled.outputs[len(self.settled.x) :]


class _Search(NamedTuple):
    points: Array  # packed, which keeps the program small: below, above, and the same of the highest peak so far
    narrowing: Array
    done: Array


def maximum_yield(harvest: Harvest) -> Checked:
    """The yields and the whales by area. The harvest's balance starts at the unfished state."""
    still = harvest.frozen()
    balance = still.balance
    unfished = balance.whales(balance.start).sum()
    below, above = _highest_peak(still, unfished)

    def slopes_in_parameters(point: _Point) -> Array:
        n, settled, first = len(point.settled.x), point.settled, harvest.balance.vector(harvest.balance.start)
        moved = tangent(_outputs(harvest, unfished, jnp.append(settled.x, point.u)))
        # Parts that share one capacity keep their unfished shares.
        of_start = tangent(first) * jnp.where(balance.positive, settled.x / lax.stop_gradient(first), 1.0)
        return moved[n:] + settled.jacobian[n:, :n] @ settled.response(moved[:n], of_start)

    moved = jax.vmap(slopes_in_parameters)(jax.tree.map(lambda *sides: jnp.stack(sides), below, above))
    width, bend = above.u - below.u, below.slopes[_YIELD] - above.slopes[_YIELD]
    at_kink = (above.figures[_YIELD] - below.figures[_YIELD] - above.slopes[_YIELD] * width) / bend
    kinked = bend * below.u > _KINK * below.figures[_YIELD]
    shift = jnp.clip(jnp.where(kinked, at_kink, width * below.slopes[_YIELD] / bend), 0, width)
    peak_moved = (moved[1, _YIELD] - moved[0, _YIELD]) / bend
    figures = below.figures + below.slopes * shift + moved.mean(0) + (below.slopes + above.slopes) / 2 * peak_moved

    state, rate = balance.state(below.settled.x), below.u * below.settled.size / unfished
    flags = balance.is_whales, balance.settles
    at_rest, stable = rest_and_stability(lambda state: still.year(state, rate).state, state, *flags)
    peak, removed = peak_and_removal(still.year, state, rate, *flags)
    unbroken = above.settled.found & (jnp.abs(above.settled.size / below.settled.size - 1) < 1e-3)
    supplied = below.figures[_YIELD] > 0.99 * below.figures[2:].reshape(2, -1)[0].sum()
    all_removed = (_REMOVED[0] < removed) & (removed < _REMOVED[1]) if harvest.removal == "otherwise" else True
    failure = first_failure(
        (still.shares.total.sum() > 0, Failure.NO_CATCH_TAKEN),
        (below.settled.found & unbroken & at_rest, Failure.NO_PEAK),
        (all_removed, Failure.CATCH_NOT_REMOVED),
        (stable & supplied, Failure.UNSTABLE_PEAK),
        (peak, Failure.NO_PEAK),
    )
    return Checked(tuple(figures[2:].reshape(2, -1)), failure)


def _outputs(harvest: Harvest, unfished: Array, inputs: Array) -> Array:
    """Next year's vector and then the figures, from this year's vector and then u."""
    balance = harvest.balance
    state = balance.state(inputs[:-1])
    total = balance.whales(state).sum()
    year = harvest.year(state, inputs[-1] * total / unfished)
    worth = year.yields.sum() - _PENALTY * year.lacking.sum()
    return jnp.concatenate([balance.following(year.state), jnp.stack([total, worth]), year.yields, year.whales])


def _highest_peak(harvest: Harvest, unfished: Array) -> tuple[_Point, _Point]:
    """Up through the harvest rates until no more can be had, narrowing in on each peak on the way."""
    balance = harvest.balance
    start, figures = balance.vector(balance.start), 2 + 2 * len(balance.dynamics.areas)
    n = len(start)

    def point_at(u: Array, near: Array, least: Array) -> _Point:
        found = settle(lambda z: _outputs(harvest, unfished, z), near, u[None], balance.positive, least, _NEWTON_STEPS)
        of_x = found.response(found.jacobian[:n, n], 0.0)
        slopes = found.jacobian[n:, n] + (found.jacobian[n:, :n] * of_x[None, :]).sum(1)
        rising = found.found & (u * slopes[_YIELD] > _FLAT * jnp.abs(found.outputs[n + _YIELD]))
        return _Point(u, found, of_x, slopes, rising)

    zero, yes, no = strongly_typed((0.0, True, False))
    origin, unpacked = ravel_pytree(_Point(zero, unsettled(start, n + figures, 1), 0 * start, jnp.zeros(figures), yes))

    def advance(search: _Search) -> _Search:
        below, above, best = (unpacked(search.points[i]) for i in range(3))
        most = jnp.maximum(best.figures[_YIELD], _LEAST_U * unfished)
        u = jnp.where(search.narrowing, _within(below, above), _beyond(below, most * unfished))
        near = below.settled.x + jnp.where(u < 1.01 * below.u, below.of_x * (u - below.u), 0.0)
        # No stock can yield more whales than it has.
        tried = point_at(u, near, jnp.maximum(most, VANISHED * unfished))
        # A stock with several stable sizes can drop to a lower one, whose yield rises again, within one stride.
        dropped = tried.settled.size < _DROP * below.settled.size
        passed, packed = below.rising & (~tried.rising | dropped), ravel_pytree(tried)[0]
        pair = jnp.where(np.array([[True], [False]]) != passed, packed[None], search.points[:2])
        below, above = unpacked(pair[0]), unpacked(pair[1])
        narrowed = (search.narrowing | passed) & ((above.u - below.u < _BRACKET * above.u) | (above.u < _LEAST_U))
        highest = jnp.where(narrowed & (below.figures[_YIELD] > most), pair, search.points[2:])
        pair, narrowing = jnp.where(narrowed, pair[1:], pair), (search.narrowing | passed) & ~narrowed
        last = unpacked(pair[0])
        yields, whales = last.figures[2:].reshape(2, -1)
        ended = ~last.settled.found | (last.u > _MOST_U) | (yields > whales).any()
        return _Search(jnp.concatenate([pair, highest]), narrowing, ~narrowing & ended)

    first = _Search(jnp.tile(origin, (4, 1)), no, ~(unfished > 0))
    points = lax.while_loop(lambda search: ~search.done, advance, first).points
    return unpacked(points[2]), unpacked(points[3])


def _beyond(point: _Point, to_beat: Array) -> Array:
    """The next u to try. The yield is at most u × total² / unfished, so no smaller u can beat the best."""
    steep = point.u * point.slopes[_YIELD] > 0.7 * jnp.abs(point.figures[_YIELD])
    stride = jnp.where(steep, _LONG_STRIDE, _STRIDE) * point.u
    return jnp.maximum(jnp.clip(to_beat / point.settled.size**2, stride, 3 * point.u), _FIRST_U)


def _within(below: _Point, above: _Point) -> Array:
    """Where the slope is smooth, just past the secant's root, so that both ends close in. Otherwise the middle."""
    width, bend = 1 - below.u / above.u, below.slopes[_YIELD] - above.slopes[_YIELD]
    smooth = above.settled.found & ~above.rising & (bend > 0) & (bend * below.u < 3 * width * below.figures[_YIELD])
    root, past = jnp.clip(below.slopes[_YIELD] / bend, 0, 1), jnp.maximum(width / 2, _BRACKET / (3 * width))
    share = jnp.where(smooth & (below.u > 0), root + jnp.clip(0.5 - root, -past, past), 0.5)
    return below.u + share * (above.u - below.u)
