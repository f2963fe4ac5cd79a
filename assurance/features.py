"""The features that a study can have, and seeded sets of studies in which every two of them meet.

A new feature joins by a level in FEATURES, its keys in `studies.py`, and REFUSED for each that it cannot meet.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np

Choice = dict[str, str]
Level = tuple[str, str]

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
REFUSED: dict[tuple[Level, Level], str] = {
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


def pairs_of(choice: Choice) -> set[tuple[Level, Level]]:
    return set(combinations(choice.items(), 2))


def all_pairs() -> set[tuple[Level, Level]]:
    return {
        ((one, a), (other, b))
        for one, other in combinations(FEATURES, 2)
        for a, b in product(FEATURES[one], FEATURES[other])
    }


def covering(seed: int) -> list[Choice]:
    """Studies that can be built, in which every pair that is not refused occurs."""
    rng, wanted, chosen = np.random.default_rng(seed), all_pairs() - set(REFUSED), []
    while wanted:
        # The pairs of dynamics and observation outnumber the rest, so each study starts from one while any is left.
        first = sorted(pair for pair in wanted if (pair[0][0], pair[1][0]) == ("dynamics", "observation"))
        options = first or sorted(wanted)
        start = dict(options[rng.integers(len(options))])
        candidates = [
            {feature: str(rng.choice(levels)) for feature, levels in FEATURES.items()} | start
            for _ in range(_CANDIDATES)
        ]
        allowed = [choice for choice in candidates if not pairs_of(choice) & set(REFUSED)]
        chosen.append(max(allowed, key=lambda choice: _worth(choice, wanted)))
        wanted -= pairs_of(chosen[-1])
    return chosen


def _worth(choice: Choice, wanted: set[tuple[Level, Level]]) -> float:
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


def describe(choice: Choice) -> str:
    named = [f"{key} {level}" for key, level in choice.items() if level != PLAIN[key] or key == "dynamics"]
    return "; ".join(name.removesuffix(" yes") for name in named)
