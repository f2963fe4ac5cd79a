"""Sampling-importance-resampling in constant memory, and the evidence that comes with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, logsumexp

from jaxwhale.errors import AssessmentError
from jaxwhale.inference import conditional
from jaxwhale.inference.density import FewWeights, Weights, dimension, draw_prior
from jaxwhale.model.assessment import Assessment, Status
from jaxwhale.numerics.batches import run_batch, together
from jaxwhale.numerics.progress import progress

_CONDITIONAL_PATIENCE = 30  # draws for an effective one, where each takes a search
_PILOT_CHUNKS, _MOST_PILOT_CHUNKS = 2, 50
_PRIOR_SHARE = 0.1  # of an adapted proposal: it bounds the weights by ten times the likelihood
_DEGREES = 6
_ADAPTATION_ROUNDS = 30
USEFUL_PRIOR = 0.03  # the least effective share of prior draws at which `auto` keeps them
_PILOT, _ADAPT, _MAIN, _RESAMPLE = range(4)  # random streams

Choice = Literal["auto", "prior", "adapted"]


class StudentT(NamedTuple):
    """Over the first coordinates of z. If that leaves out the effects, they are drawn given the parameters."""

    centre: np.ndarray
    factor: np.ndarray
    degrees: float = _DEGREES

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) / np.sqrt(
            rng.chisquare(self.degrees, (count, 1)) / self.degrees
        )
        return self.centre + np.einsum("ij,nj->ni", self.factor, normal)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        size = len(self.centre)
        inverse = solve_triangular(self.factor, np.eye(size), lower=True)
        distance = (np.einsum("ij,nj->ni", inverse, points - self.centre) ** 2).sum(1)
        constant = (
            gammaln((self.degrees + size) / 2) - gammaln(self.degrees / 2) - size / 2 * np.log(self.degrees * np.pi)
        )
        return (
            constant
            - np.log(np.diag(self.factor)).sum()
            - (self.degrees + size) / 2 * np.log1p(distance / self.degrees)
        )


class Draws(NamedTuple):
    points: np.ndarray
    log_weights: np.ndarray
    log_likelihood: np.ndarray
    status: np.ndarray  # -1 where the prior has no density

    @property
    def valid(self) -> np.ndarray:
        return self.status == Status.VALID

    @property
    def efficiency(self) -> float:
        return effective_size(self.log_weights) / len(self.points)

    def likely(self, count: int, seed: int) -> np.ndarray:
        """Distinct points of high likelihood, if there are enough: dispersed, but possible."""
        ranked = np.argsort(-self.log_weights)[: min(self.valid.sum(), 10 * count)]
        return self.points[np.random.default_rng(seed).choice(ranked, count, replace=len(ranked) < count)]

    def counts(self) -> np.ndarray:
        """By status."""
        return np.bincount(self.status[self.status >= 0], minlength=len(Status))


@dataclass
class Tally:
    """Running totals, and a reservoir that is at all times a weighted resample of every draw so far."""

    points: np.ndarray
    origins: np.ndarray  # the number of the draw in each slot
    counts: np.ndarray
    proposal: str
    draws: int = 0
    log_sum: float = -np.inf
    log_sum_of_squares: float = -np.inf
    log_largest: float = -np.inf
    best_log_likelihood: float = -np.inf

    @property
    def ess(self) -> float:
        return float(np.exp(2 * self.log_sum - self.log_sum_of_squares)) if np.isfinite(self.log_sum) else 0.0

    @property
    def log_evidence(self) -> float:
        return self.log_sum - np.log(self.draws)

    @property
    def log_evidence_error(self) -> float:
        return float(np.sqrt(max(1 / self.ess - 1 / self.draws, 0)))

    @property
    def largest_weight(self) -> float:
        return float(np.exp(self.log_largest - self.log_sum))

    def add(self, chunk: Draws, rng: np.random.Generator) -> None:
        if chunk.valid.any():
            largest = chunk.log_weights.max()
            weights = np.exp(chunk.log_weights - largest)
            log_sum = largest + np.log(weights.sum())
            self.log_sum = np.logaddexp(self.log_sum, log_sum)
            self.log_sum_of_squares = np.logaddexp(self.log_sum_of_squares, 2 * largest + np.log((weights**2).sum()))
            self.log_largest = max(self.log_largest, largest)
            self.best_log_likelihood = max(self.best_log_likelihood, chunk.log_likelihood.max())
            slots = np.flatnonzero(rng.random(len(self.points)) < np.exp(log_sum - self.log_sum))
            picks = rng.choice(len(weights), len(slots), p=weights / weights.sum())
            self.points[slots], self.origins[slots] = chunk.points[picks], self.draws + picks
        self.draws += len(chunk.points)
        self.counts += chunk.counts()


def draw_chunk(model: Assessment, proposal: StudentT | None, stream: tuple[int, ...]) -> Draws:
    """From the prior, or from its mixture with `proposal`. The stream alone decides the draws."""
    rng = np.random.default_rng(stream)
    covered = dimension(model) if proposal is None else len(proposal.centre)
    weights = _weights(model, proposal)
    size = weights.chunk
    points, log_ratio = draw_prior(model, rng, size), np.zeros(size)  # of the prior over what the draws are from
    if proposal is not None:
        own = proposal.sample(rng, size)
        points[:, :covered] = np.where(rng.random((size, 1)) < _PRIOR_SHARE, points[:, :covered], own)
    if covered < dimension(model):
        points, log_ratio = _with_effects(model, points, rng)
    log_likelihood, integration, log_prior, status = run_batch(weights, points)
    if proposal is not None:
        log_prior = log_prior - _log_normal(points[:, covered:])
        status = np.where(np.isfinite(log_prior), status, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            log_other = np.where(status >= 0, proposal.log_density(points[:, :covered]) - log_prior, 0.0)
        log_ratio -= np.logaddexp(np.log(_PRIOR_SHARE), np.log(1 - _PRIOR_SHARE) + log_other)
    log_likelihood = np.where(status == Status.VALID, log_likelihood, -np.inf)
    log_weights = np.where(status == Status.VALID, log_likelihood - integration + log_ratio, -np.inf)
    return Draws(points, log_weights, log_likelihood, status)


def _weights(model: Assessment, proposal: StudentT | None) -> Weights:
    whole = proposal is None or len(proposal.centre) == dimension(model)
    return (Weights if whole else FewWeights)(model=model)


def _with_effects(model: Assessment, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`points` with effects that suit their parameters, and the log of the effects' prior over that proposal."""
    count = model.effect_count
    standard = StudentT(np.zeros(count), np.eye(count), 2 * count + _DEGREES)
    drawn = standard.sample(rng, len(points))
    points, log_determinant = run_batch(conditional.Placing(model=model), np.hstack([points[:, :-count], drawn]))
    return points, _log_normal(points[:, -count:]) - standard.log_density(drawn) - log_determinant


def _log_normal(rows: np.ndarray) -> np.ndarray:
    return -0.5 * (rows**2 + np.log(2 * np.pi)).sum(1)


def _chunks(
    model: Assessment, proposal: StudentT | None, stream: tuple[int, ...], numbers: range, client: Any = None
) -> Iterator[Draws]:
    tasks = ((model, proposal, (*stream, number)) for number in numbers)
    return together(draw_chunk, tasks, client, _weights(model, proposal).chunk)


def _joined(chunks: list[Draws]) -> Draws:
    return Draws(*(np.concatenate(parts) for parts in zip(*chunks, strict=True)))


def pilot(model: Assessment, seed: int) -> Draws:
    """Prior draws, enough of them valid to start from. They also show the realised prior."""
    chunks: list[Draws] = []
    while len(chunks) < _MOST_PILOT_CHUNKS and sum(chunk.valid.sum() for chunk in chunks) < 200:
        chunks += _chunks(model, None, (seed, _PILOT), range(len(chunks), len(chunks) + _PILOT_CHUNKS))
    draws = _joined(chunks)
    if not draws.valid.any():
        counts = draws.counts()
        raise AssessmentError(
            f"None of {len(draws.points):,} draws from the prior is possible: the catches crash the stock in "
            f"{counts[Status.CRASHED]:,}, the backwards method has no solution in {counts[Status.NO_SOLUTION]:,}, "
            f"{counts[Status.BEYOND_LIMIT]:,} break a limit and {counts[Status.NOT_FINITE]:,} are not finite. "
            "There is no posterior. Check the priors (that of K first), the limits and the units of the catch."
        )
    return draws


def effective_size(log_weights: np.ndarray) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def tempered_fit(draws: Draws, wanted: float) -> tuple[StudentT, bool]:
    """Match moments, with the weights flattened until `wanted` draws count. Also says if none was needed."""
    points, log_weights = draws.points[draws.valid], draws.log_weights[draws.valid]
    power = 1.0
    while effective_size(power * log_weights) < min(wanted, len(points) / 2):
        power *= 0.8
    weights = np.exp(power * log_weights - logsumexp(power * log_weights))
    centre = weights @ points
    covariance = ((points - centre).T * weights) @ (points - centre)
    if len(points) <= 2 * len(centre):
        covariance += 0.01 * np.eye(len(centre))
    return StudentT(centre, np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))), power == 1


def draws_conditionally(model: Assessment) -> bool:
    return conditional.has_funnel(model) and model.effect_count <= conditional.MOST_EFFECTS


def adapt(model: Assessment, draws: Draws, seed: int, client: Any) -> StudentT:
    """Move a proposal from the prior to the posterior by repeated importance sampling. NUTS has no part in it."""
    covered = len(model.parameters.free) if draws_conditionally(model) else dimension(model)
    wanted, settled_rounds = max(150 if covered == dimension(model) else 50, 15 * covered), 0
    with progress("adapting the proposal", _ADAPTATION_ROUNDS, "rounds") as bar:
        for number in range(_ADAPTATION_ROUNDS):
            proposal, settled = tempered_fit(draws._replace(points=draws.points[:, :covered]), wanted)
            settled_rounds += settled
            if settled_rounds == 2:
                break
            following = _joined(list(_chunks(model, proposal, (seed, _ADAPT, number), range(_PILOT_CHUNKS), client)))
            draws = following if following.valid.any() else draws
            bar.update()
    return proposal


def importance_sample(
    model: Assessment, prior: Draws, choice: Choice, size: int, min_ess: float, max_draws: int, seed: int, client: Any
) -> Tally:
    """Draw until the weights have `min_ess` effective draws, or `max_draws` are spent."""
    if choice == "auto":
        choice = "prior" if prior.efficiency > USEFUL_PRIOR * (5 if model.nested else 1) else "adapted"
    proposal = adapt(model, prior, seed, client) if choice == "adapted" else None
    if proposal is not None and draws_conditionally(model):
        max_draws = min(max_draws, _CONDITIONAL_PATIENCE * int(max(min_ess, 1000)))
    tally = Tally(np.zeros((size, dimension(model))), np.zeros(size, int), np.zeros(len(Status), int), choice)
    rng = np.random.default_rng((seed, _RESAMPLE))
    with progress("importance sampling", int(min(min_ess, max_draws)), "effective draws") as bar:
        for chunk in _chunks(model, proposal, (seed, _MAIN), range(max_draws), client):
            tally.add(chunk, rng)
            bar.update(max(min(int(tally.ess), bar.total or 0) - bar.n, 0))
            if tally.ess >= min_ess or tally.draws >= max_draws:
                break
    if tally.ess == 0:
        raise AssessmentError(f"None of {tally.draws:,} draws was possible. Raise max_draws, or check the priors.")
    return tally
