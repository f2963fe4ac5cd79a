"""Tune a rule of four settings against the IWC's, and judge it on other trials: `python -m benchmarks.tuned_rule`."""

import sys
from typing import Any

import jaxwhale as jw  # before JAX, which must find its settings

# isort: split
import jax
import jax.numpy as jnp

TUNED_ON = [f"F2-T1-{start}{msyr}" for msyr in "14" for start in "DSR"]
HELD_OUT = ["F1-T1-D1", "F1-T1-S1", "F1-T1-R1", "F1-T1-D4", "F2-T3-D1", "F2-T6-R1", "F2-T9-D1", "F2-T16-D1"]


def remembering(history: Any, settings: dict[str, Any]) -> jax.Array:
    """Whales caught are still missing until they are forgotten. That gives a depletion, and the catch rises with it."""
    whales, _ = history.by_time_and_precision()
    ago = jnp.maximum(history.year - history.years, 0)
    depletion = whales / (whales + (history.catches * jnp.exp(-settings["forgetting"] * ago)).sum())
    above = 0.02 * jax.nn.softplus((depletion - settings["level"]) / 0.02)
    return settings["rate"] * whales * above * jnp.exp(settings["gain"] * jnp.clip(history.trend(), -0.05, 0.05))


SETTINGS = {
    "rate": {"value": 0.03, "bounds": [0.001, 0.2]},
    "level": {"value": 0.54, "bounds": [0.1, 0.95]},
    "forgetting": {"value": 0.01, "bounds": [0, 0.1]},
    "gain": {"value": 2, "bounds": [-10, 30]},
}

if __name__ == "__main__":
    rules = {"own": {"kind": "custom", "limit": remembering, "settings": SETTINGS}, "cla": {"kind": "cla"}}
    tuned_on, held_out = ([jw.load("rmp-trials", scenario=name) for name in names] for names in (TUNED_ON, HELD_OUT))
    found = jw.tune(tuned_on, "own", against="cla", held_out=held_out, rules=rules)
    print(found.summary(), found.judgement.round(3).to_string(), found.verdict, sep="\n\n")
    for path in sys.argv[1:]:
        found.save(path)
