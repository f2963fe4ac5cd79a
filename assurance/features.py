"""The features that a study can have, and seeded sets of studies in which every two of them meet.

A new feature joins by a level in FEATURES, its keys in `studies.py`, and REFUSED for each that it cannot meet.
"""

from collections.abc import Callable, Iterator
from itertools import combinations, product

import numpy as np

Choice = dict[str, str]
Level = tuple[str, str]
Pair = tuple[Level, Level]
Features = dict[str, tuple[str, ...]]

FEATURES = {
    "dynamics": ("logistic", "stocks", "two-sex", "ages", "equations", "own"),
    "observation": ("survey", "index", "correlated", "capture-recapture", "tags", "sex-ratio", "measurement", "own"),
    "closed forms": ("none", "q", "q and sigma", "q, free variance"),
    "weight": ("1", "0.5", "2"),
    "multiplier": ("none", "number", "periods"),
    "years": ("all", "range"),
    "backwards": ("no", "yes"),
    "process error": ("no", "yes"),
    "expressions": ("no", "yes"),  # K follows a covariate, and any process error is an AR(1) effect on K
    "limits": ("no", "yes"),
    "fixing": ("nothing", "r", "K"),
}
# Pairs that have no right answer, with words that the refusal must hold.
REFUSED: dict[Pair, str] = {
    **{
        (("dynamics", kind), ("observation", "tags")): "tags need dynamics of kind 'age-structured'"
        for kind in ("logistic", "stocks", "two-sex", "equations", "own")
    },
    **{
        (("dynamics", kind), ("observation", "sex-ratio")): "needs dynamics with two sexes"
        for kind in ("logistic", "stocks", "equations", "own")
    },
    (("closed forms", "q and sigma"), ("process error", "yes")): "a closed-form sigma collapses",
    (("observation", "sex-ratio"), ("process error", "yes")): "a closed-form sigma collapses",
}
PLAIN: Choice = {feature: levels[0] for feature, levels in FEATURES.items()}
_CANDIDATES = 300


def pairs_of(choice: Choice) -> set[Pair]:
    return set(combinations(choice.items(), 2))


def all_pairs(features: Features = FEATURES) -> set[Pair]:
    return {
        ((one, a), (other, b))
        for one, other in combinations(features, 2)
        for a, b in product(features[one], features[other])
    }


def covering(seed: int) -> list[Choice]:
    """Studies that can be built, in which every pair that is not refused occurs."""
    return pairwise_design(seed, FEATURES, set(REFUSED), _worth)


def pairwise_design(
    seed: int, features: Features, excluded: set[Pair], worth: Callable[[Choice, set[Pair]], float]
) -> list[Choice]:
    """Choices in which every pair of levels occurs, but for the excluded. Each is the worthiest of many candidates."""
    rng, wanted, chosen = np.random.default_rng(seed), all_pairs(features) - excluded, []
    while wanted:
        # The pairs of the first two features outnumber the rest, so each study starts from one while any is left.
        first = sorted(pair for pair in wanted if [pair[0][0], pair[1][0]] == list(features)[:2])
        options = first or sorted(wanted)
        start = dict(options[rng.integers(len(options))])
        candidates = [
            {feature: str(rng.choice(levels)) for feature, levels in features.items()} | start
            for _ in range(_CANDIDATES)
        ]
        allowed = [choice for choice in candidates if not pairs_of(choice) & excluded]
        chosen.append(max(allowed, key=lambda choice: worth(choice, wanted)))
        wanted -= pairs_of(chosen[-1])
    return chosen


def _worth(choice: Choice, wanted: set[Pair]) -> float:
    """The new pairs that a study brings. Process error compiles slowly, so it comes no oftener than it must."""
    new, noisy = pairs_of(choice) & wanted, ("process error", "yes")
    if noisy not in choice.items():
        return len(new)
    needed = (("observation", choice["observation"]), noisy) in wanted
    with_ages = choice["dynamics"] == "ages" and choice["observation"] != "tags"
    with_backwards = choice["backwards"] == "yes" and (
        choice["dynamics"] == "ages" or (("backwards", "yes"), noisy) not in wanted
    )
    fresh = (("dynamics", choice["dynamics"]), noisy) in wanted
    return len(new) - 20 * (with_ages or with_backwards or not (needed or fresh))


def refused() -> Iterator[tuple[Choice, str]]:
    """A study for each pair that is refused, with the words to expect."""
    for pair, words in REFUSED.items():
        yield PLAIN | {"dynamics": "ages"} | dict(pair), words


def describe(choice: Choice, features: Features = FEATURES) -> str:
    """The first feature, and the others unless they are at their first level."""
    first = next(iter(features))
    named = [f"{key} {level}" for key, level in choice.items() if level != features[key][0] or key == first]
    return "; ".join(name.removesuffix(" yes") for name in named)
