"""The checks of equilibria must fail on wrong answers. These are planted in a logistic, whose right ones are known."""

import jax.numpy as jnp
import pytest

from jaxwhale.dynamics.equilibrium_checks import Year, peak_and_removal, rest_and_stability

K = 5000.0


@pytest.mark.parametrize(("share_of_msyr", "is_peak"), [(1.0, True), (0.7, False), (1.2, False)])
def test_a_harvest_rate_beside_the_peak_is_found_out(share_of_msyr, is_peak):
    def year(whales, rate):
        return Year(whales + 0.08 * whales * (1 - whales / K) - rate * whales, whales, rate * whales, 0 * whales)

    rate = 0.04 * share_of_msyr
    peak, removed = peak_and_removal(year, jnp.array([K * (1 - rate / 0.08)]), jnp.array(rate), True, True)
    assert bool(peak) == is_peak
    assert removed == pytest.approx(1)


@pytest.mark.parametrize(
    ("r", "whales", "expected"), [(0.08, K, (True, True)), (0.08, 0.99 * K, (False, True)), (2.1, K, (True, False))]
)
def test_a_state_that_moves_or_is_unstable_is_found_out(r, whales, expected):
    found = rest_and_stability(lambda now: now + r * now * (1 - now / K), jnp.array([whales]), True, True)
    assert tuple(map(bool, found)) == expected
