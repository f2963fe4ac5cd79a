"""A global fit for models whose trajectory depends on one free parameter.

The other parameters touch only the observations. So each trial value costs one trajectory and a small Newton
problem, and the whole range can be searched, down to the edge where the stock crashes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxwhale.model.assessment import Assessment
from jaxwhale.numerics.newton import NewtonSearch

_GRID, _REFINEMENTS = 15, 12
_EDGE_STEPS = 18
_EDGE_GAP = 1e-3  # the grid is geometric in the distance from a crash, down to this
_INNER_TOLERANCE = 1e-4
_WORTHWHILE = 2e-5
_SLOTS = _GRID + _REFINEMENTS + 2


class Pair(NamedTuple):
    """The fit with the parameter held, and the fit with it free."""

    held_theta: Array
    held_nll: Array  # infinite if the held value is impossible
    free_theta: Array
    free_nll: Array
    converged: Array


class _Edges(NamedTuple):
    """Bisection for the range in which the stock survives. Arrays are [side]: below the held value, then above."""

    inside: Array
    outside: Array
    tests_left: Array  # the first is of the parameter's own bound
    open_below: Array

    @property
    def going(self) -> Array:
        return self.tests_left.sum() > 0

    @property
    def side(self) -> Array:
        """One flag for each side."""
        return jnp.arange(2) == (self.tests_left[0] == 0)

    @property
    def candidate(self) -> Array:
        both = jnp.where(self.tests_left > _EDGE_STEPS, self.outside, (self.inside + self.outside) / 2)
        return jnp.where(self.side, both, 0.0).sum()

    def told(self, possible: Array) -> "_Edges":
        reached = self.side & possible & (self.tests_left > _EDGE_STEPS)
        return _Edges(
            jnp.where(self.side & possible, self.candidate, self.inside),
            jnp.where(self.side & ~possible, self.candidate, self.outside),
            jnp.where(reached, 0, self.tests_left - self.side),
            self.open_below | reached[0],
        )

    def value_at(self, place: Array) -> Array:
        return self.inside[0] + self._gap * jnp.expm1(place)

    def place_of(self, value: Array) -> Array:
        return jnp.log1p((value - self.inside[0]) / self._gap)

    @property
    def _gap(self) -> Array:
        return jnp.where(self.open_below, self.inside[1] - self.inside[0], _EDGE_GAP)


class _Trials(NamedTuple):
    places: Array  # [slot]; NaN until used
    nll: Array
    others: Array  # [slot, other parameter]
    converged: Array
    used: Array
    visited: Array  # [point of the grid]
    next_place: Array
    closing: Array
    done: Array


class Progress(NamedTuple):
    """First the edges are found. Then each trial value takes a Newton search in the other parameters."""

    x: Array  # the start, in the optimiser's coordinates
    catches: Any
    effort: Array  # counts retries
    edges: _Edges
    trials: _Trials
    newton: NewtonSearch

    @property
    def probing(self) -> Array:
        return ~self.edges.going & self.newton.going(_INNER_TOLERANCE, 60 * 5**self.effort)


def applies(model: Assessment, position: int) -> bool:
    parameters = model.parameters
    bounded = parameters.supports[position] in ("interval", "log-interval")
    simple = model.backwards is None and not model.effect_count and not model.limits and not model.language.watches
    return bounded and simple and model.drivers == (parameters.free[position],)


class Line(NamedTuple):
    """Fits with the parameter at `position` held, and over its whole range. The methods are those of a `Search`."""

    model: Assessment
    position: int

    def begin(self, start: Array, effort: Array) -> Progress:
        x, lower, upper = self.model.parameters.to_search(start), *self._bounds
        ends = jnp.stack([lower[self.position], upper[self.position]])
        trials = _Trials(
            places=jnp.full(_SLOTS, jnp.nan),
            nll=jnp.full(_SLOTS, jnp.inf),
            others=jnp.tile(self._without(x)[None], (_SLOTS, 1)),
            converged=jnp.zeros(_SLOTS, bool),
            used=jnp.array(0),
            visited=jnp.zeros(_GRID, bool),
            next_place=jnp.zeros(()),
            closing=jnp.array(False),
            done=jnp.array(False),
        )
        edges = _Edges(jnp.full(2, x[self.position]), ends, jnp.full(2, _EDGE_STEPS + 1), jnp.array(False))
        catches = self.model.removals(self.model.conditions(self.model.parameters.values(start), jnp.zeros(0)))
        return Progress(x, catches, effort, edges, trials, NewtonSearch.at(self._without(x)))

    def trajectory(self, state: Progress) -> Any:
        model = self.model
        values = model.parameters.values(self._theta(self._own(state), self._without(state.x)))
        scope = model.conditions(values, jnp.zeros(0))
        return model.run_catches(scope, model.removals(scope) if _moves_catches(model) else state.catches)

    def probe(self, state: Progress, trajectory: Any) -> Progress:
        def nll(others: Array) -> Array:
            values = self.model.parameters.values(self._theta(self._own(state), others))
            return self.model.score(values, trajectory).components.sum()

        lower, upper = map(self._without, self._bounds)
        return state._replace(newton=state.newton.advance(nll, lower, upper, _INNER_TOLERANCE))

    def decide(self, state: Progress, trajectory: Any) -> Progress:
        margins, survives = trajectory.margins.values(), trajectory.shortfall == 0
        possible = survives & jnp.array([(margin >= 0).all() for margin in margins], bool).all()

        def at_edge() -> tuple[_Edges, _Trials, NewtonSearch]:
            edges = state.edges.told(possible)
            return edges, state.trials._replace(next_place=edges.place_of(state.x[self.position])), state.newton

        def at_trial() -> tuple[_Edges, _Trials, NewtonSearch]:
            hopeless = (state.trials.used == 0) & ~possible
            trials = self._planned(state, _recorded(state.trials, state.newton, survives & ~hopeless))
            return state.edges, trials._replace(done=trials.done | hopeless), NewtonSearch.at(_guess(trials))

        edges, trials, newton = lax.cond(state.edges.going, at_edge, at_trial)
        return state._replace(edges=edges, trials=trials, newton=newton)

    def finish(self, state: Progress) -> Pair:
        """The last trial is the held value again, from the best point's other parameters: a lower valley, maybe."""
        trials, edges = state.trials, state.edges
        ranking = trials.nll + jnp.where(trials.converged, 0.0, _INNER_TOLERANCE)
        held, best = jnp.where(ranking[trials.used - 1] < ranking[0], trials.used - 1, 0), jnp.argmin(ranking)
        own = jnp.clip(edges.value_at(trials.places[best]), edges.inside[0], edges.inside[1])
        return Pair(
            self._theta(state.x[self.position], trials.others[held]),
            trials.nll[held],
            self._theta(own, trials.others[best]),
            jnp.minimum(trials.nll[best], trials.nll[held]),
            trials.converged[held] & trials.converged[best],
        )

    def _planned(self, state: Progress, trials: _Trials) -> _Trials:
        """With the place to try next: on the grid, then in each dip, and last the held value again."""
        edges, slot = state.edges, trials.used - 1
        grid, held = edges.place_of(edges.inside[1]) * _grid_shares(), edges.place_of(state.x[self.position])
        # Outwards from the held value, so that every inner problem starts from a solved neighbour.
        nearest = jnp.arange(_GRID) == jnp.argmin(jnp.where(trials.visited, jnp.inf, jnp.abs(grid - held)))
        vertex, gain = _most_promising(trials.places, trials.nll)
        closing = (slot >= _GRID) & ((gain < _WORTHWHILE) | (slot == _SLOTS - 2))
        following = jnp.where(closing, held, jnp.where(slot < _GRID, jnp.where(nearest, grid, 0.0).sum(), vertex))
        visited = trials.visited | nearest
        return trials._replace(visited=visited, next_place=following, closing=closing, done=trials.closing)

    def _own(self, state: Progress) -> Array:
        trials = state.trials
        held = (trials.used == 0) | trials.closing
        tried = jnp.where(held, state.x[self.position], state.edges.value_at(trials.next_place))
        return jnp.where(state.edges.going, state.edges.candidate, tried)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        parameters = self.model.parameters
        return parameters.to_search(parameters.lower), parameters.to_search(parameters.upper)

    def _without(self, vector: Array) -> Array:
        return jnp.concatenate([vector[: self.position], vector[self.position + 1 :]])

    def _theta(self, own: Array, others: Array) -> Array:
        x = jnp.concatenate([others[: self.position], own[None], others[self.position :]])
        return self.model.parameters.from_search(x)


def _recorded(trials: _Trials, newton: NewtonSearch, possible: Array) -> _Trials:
    found, here = newton.minimum(_INNER_TOLERANCE), jnp.arange(_SLOTS) == trials.used
    nll = jnp.where(possible, jnp.nan_to_num(found.value, nan=jnp.inf, posinf=jnp.inf), jnp.inf)
    return trials._replace(
        places=jnp.where(here, trials.next_place, trials.places),
        nll=jnp.where(here, nll, trials.nll),
        others=jnp.where(here[:, None], found.x[None], trials.others),
        converged=jnp.where(here, found.converged, trials.converged),
        used=trials.used + 1,
    )


def _guess(trials: _Trials) -> Array:
    distances = jnp.where(jnp.isfinite(trials.nll), jnp.abs(trials.places - trials.next_place), jnp.inf)
    return trials.others[jnp.argmin(jnp.where(trials.closing, trials.nll, distances))]


def _moves_catches(model: Assessment) -> bool:
    return any(not isinstance(setting, float) for series in model.catches for setting in series.settings)


def _grid_shares() -> Array:
    """Even steps, and a close neighbour for each end, which shows whether the minimum lies on it."""
    return jnp.concatenate([jnp.linspace(0, 1, _GRID - 2), jnp.array([0.002, 0.998])])


def _most_promising(places: Array, nll: Array) -> tuple[Array, Array]:
    """Among the parabolas through each dip and its neighbours: where to try next, and what that may gain."""
    usable = jnp.isfinite(nll)
    offsets = places[None, :] - places[:, None]

    def neighbour(sign: int) -> tuple[Array, Array]:
        distances = jnp.where(usable[None, :] & (sign * offsets > 1e-9), sign * offsets, jnp.inf)
        distance = distances.min(1)
        return distance, jnp.where(distances == distance[:, None], nll[None, :], jnp.inf).min(1) - nll

    (left, left_rise), (right, right_rise) = neighbour(-1), neighbour(1)
    dip = usable & jnp.isfinite(left + right) & (left_rise >= 0) & (right_rise >= 0)
    curvature = (left_rise / left + right_rise / right) / (left + right) + 1e-12
    shift = (left_rise * right / left - right_rise * left / right) / (left + right) / (2 * curvature)
    # A parabola through distant points can be wrong by a share of their distance; look there before trusting it.
    doubt = jnp.where(right > left, right, -left) * 0.1
    shift = jnp.where(jnp.abs(shift) > jnp.abs(doubt), shift, doubt)
    promise = jnp.where(dip, nll - curvature * shift**2, jnp.inf)
    pick = jnp.argmin(promise)
    return places[pick] + shift[pick], nll.min() - promise[pick]
