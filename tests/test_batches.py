"""The modes `loop` and `vector` give the same answers, and `vector` is what an accelerator needs."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import ClassVar

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from test_sampling import assert_quantiles

import jaxwhale as jw
from jaxwhale.advice.projection import projections_of
from jaxwhale.api.bounds import deviance_test
from jaxwhale.api.model import scenario_of
from jaxwhale.inference import density, local_fits, nuts, replicates
from jaxwhale.inference.convergence import ess_and_r_hat
from jaxwhale.inference.metric import Metric
from jaxwhale.model.points import Points
from jaxwhale.numerics import lanes
from jaxwhale.numerics.batch_mode import metering
from jaxwhale.numerics.batches import run_batch, together
from jaxwhale.numerics.compiling import compiler_options
from jaxwhale.numerics.jobs import Search
from jaxwhale.numerics.pytree import pytree
from jaxwhale.numerics.rows import repeat, take

BOUNDED = {"prior": "log-uniform", "bounds": [100, 10_000]}
LANES = 1009  # the size of no other axis
NUMBERS = np.arange(1, 3001)


@pytree
class Collatz(Search):
    """Steps to reach 1, whose number varies wildly: each round halves until the number is odd, then triples."""

    chunk: ClassVar[int] = 100
    evaluations: ClassVar[int] = 0

    factor: int = 3

    def begin(self, item):
        return item, jnp.zeros((), int)

    def going(self, state):
        return state[0] > 1

    def probing(self, state):
        return state[0] % 2 == 0

    def probe(self, state, prepared):
        return state[0] // 2, state[1] + 1

    def decide(self, state, prepared):
        return jnp.where(state[0] > 1, self.factor * state[0] + 1, 1), state[1] + (state[0] > 1)

    def finish(self, state):
        return state[1]


def steps(number):
    count = 0
    while number > 1:
        number, count = 3 * number + 1 if number % 2 else number // 2, count + 1
    return count


STEPS = [steps(int(number)) for number in NUMBERS]


@pytest.fixture(autouse=True)
def forget_widths(monkeypatch):
    monkeypatch.setattr(lanes, "_widest", {})


@pytest.mark.parametrize(("mode", "width"), [("loop", None), ("vector", 1), ("vector", 7), ("vector", 4096)])
def test_every_mode_and_width_gives_each_item_its_own_result(mode, width):
    count = 50 if width == 1 else len(NUMBERS)
    with jw.batching(mode, width=width):
        assert run_batch(Collatz(), NUMBERS[:count]).tolist() == STEPS[:count]


@pytest.mark.parametrize("width", [64, 4096])
def test_lanes_are_refilled_or_packed_and_the_host_seldom_waits(width):
    with jw.batching("loop"), metering() as looped:
        run_batch(Collatz(), NUMBERS)
    with jw.batching("vector", width=width), metering() as meter:
        run_batch(Collatz(), NUMBERS)
    assert meter.cost.useful == looped.cost.depth > 0.5 * meter.cost.launched
    assert meter.cost.depth < 4 * looped.cost.depth / min(width, len(NUMBERS))
    assert meter.cost.waits < len(NUMBERS) / 5


def test_running_out_of_memory_gets_fewer_lanes(monkeypatch):
    real, widths = lanes.call_compiled, []

    def small_device(program, job, *arguments):
        widths.append(len(jax.tree.leaves(arguments[0])[0]))
        if widths[-1] > (room := small_device.room) or (widths[-1] > room / 2 and len(widths) > 12):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return real(program, job, *arguments)

    monkeypatch.setattr(lanes, "call_compiled", small_device)
    with jw.batching("vector", width=256):
        small_device.room = 40
        assert run_batch(Collatz(), NUMBERS[:400]).tolist() == STEPS[:400]
        assert widths[-1] <= 20
        small_device.room = 0
        with pytest.raises(jw.AssessmentError, match="too little memory"):
            run_batch(Collatz(), NUMBERS[:400])


def test_the_width_fits_the_memory_before_anything_is_run(monkeypatch):
    real, widths = lanes.call_compiled, set()

    def watched(program, job, *arguments):
        widths.add(len(jax.tree.leaves(arguments[0])[0]))
        return real(program, job, *arguments)

    monkeypatch.setattr(lanes, "call_compiled", watched)
    monkeypatch.setattr(lanes, "free_memory", lambda: 3000)
    with jw.batching("vector", width=4096):
        assert run_batch(Collatz(), NUMBERS).tolist() == STEPS
    assert 16 <= max(widths) <= 128


def test_functions_in_step_share_their_batches_and_pass_on_errors():
    job = Collatz()

    def twice(number):
        if number == 0:
            raise ZeroDivisionError
        return int(run_batch(job, run_batch(job, np.array([number])))[0])

    with jw.batching("vector", width=256), metering() as meter:
        assert list(together(twice, [(n,) for n in range(1, 201)])) == [steps(count) for count in STEPS[:200]]
        assert meter.cost.waits < 40
        with pytest.raises(ZeroDivisionError):
            list(together(twice, [(5,), (0,), (7,)]))


@pytest.mark.slow
def test_every_verb_agrees_between_the_modes():
    """Apart from NUTS, whose chains magnify rounding."""

    def everything():
        fit = jw.fit(conjugate.model(K=BOUNDED), starts=4)
        posterior = jw.sample(fit.model, method="sir", min_ess=2000, draws=500)
        results = [
            *(fit, posterior),
            *(jw.profile(fit, "K"), jw.profile(fit, "msy"), jw.project(posterior, catch=[0, 30])),
            jw.bounds(fit, "K", replicates=200, at=[700, 900, 1100]),
            jw.coverage(fit, "K", truth=1000, trials=20, replicates=40),
            jw.diagnose(fit, posterior=posterior, peels=1, starts=4, replicates=20),
        ]
        return [result.to_dict() for result in results]

    with jw.batching("vector", width=8):
        wide = everything()
    for ours, looped in zip(wide, everything(), strict=True):
        assert (ours.pop("provenance")["batch"], looped.pop("provenance")["batch"]) == ("vector", "loop")
        for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(looped), strict=True):
            assert one == (pytest.approx(other, rel=1e-5, abs=1e-6) if isinstance(other, float) else other)


@pytest.mark.long
def test_minke_replicates_have_the_same_deviances_and_failures_in_far_fewer_steps():
    fit = jw.fit(jw.load("wg-minke-synthetic"))
    test = deviance_test(fit, "K")
    model, hypothesis = test.model, replicates.Hypothesis(test.held(14_000.0).theta, test.closed_forms, test.best.theta)
    with metering() as looped:
        deviances, outcomes = replicates.replicate_deviances(model, 0, hypothesis, 1, np.arange(1000))
    with jw.batching("vector", width=1024), metering() as meter:
        wide = replicates.replicate_deviances(model, 0, hypothesis, 1, np.arange(1000))
    np.testing.assert_allclose(wide[0], deviances, atol=1e-4)
    assert wide[1].tolist() == outcomes.tolist()
    assert replicates.Outcome.IMPOSSIBLE in outcomes
    assert meter.cost.depth < looped.cost.depth / 200


@pytest.mark.long
@pytest.mark.parametrize("floor", [0, 30])
def test_a_thousand_short_chains_draw_the_posterior_also_at_a_limit(floor, monkeypatch):
    monkeypatch.setattr("jaxwhale.inference.chains._JUMPS_PAY", 2)  # NUTS alone
    mean, sd = conjugate.posterior_of_log_K()
    truth = stats.truncnorm((np.log(max(40 * floor, 1)) - mean) / sd, np.inf, mean, sd)
    with jw.batching("vector", width=256):
        posterior = jw.sample(conjugate.model(limits={"msy": {"above": floor}}), chains=1024, min_ess=5000, warmup=200)
    assert posterior.trusted
    assert posterior.draws["K"].shape[1] < 40
    assert_quantiles(posterior, "K", lambda K: truth.cdf(np.log(K)))
    assert stats.kstest(np.log(posterior.draws["K"][:, 0]), truth.cdf).pvalue > 0.001
    assert len(posterior.plot("chains").axes[0].lines) == 16


@pytest.mark.slow
def test_four_chains_draw_the_posterior_side_by_side():
    with jw.batching("vector", width=4):
        posterior = jw.sample(conjugate.model())
    assert_quantiles(posterior, "K", lambda K: stats.norm(*conjugate.posterior_of_log_K()).cdf(np.log(K)))


def autoregressive(rng, start, rho, length):
    draws = [start]
    for _ in range(length):
        draws.append(rho * draws[-1] + np.sqrt(1 - rho**2) * rng.standard_normal(len(start)))
    return np.array(draws[1:]).T


def test_nested_r_hat_passes_short_chains_that_have_parted_and_fails_those_that_have_not():
    rng = np.random.default_rng(0)
    starts = np.tile(rng.standard_normal(16), 64)
    ess, r_hat = ess_and_r_hat(autoregressive(rng, starts, 0.6, 30)[:, -4:])
    lags = np.abs(np.subtract.outer(np.arange(4), np.arange(4)))
    assert ess == pytest.approx(1024 / (0.6**lags).mean(), rel=0.15)
    assert r_hat < 1.01
    ess, r_hat = ess_and_r_hat(autoregressive(rng, starts, 0.98, 30)[:, -4:])
    assert (ess < 400, r_hat > 1.05) == (True, True)
    wider = np.where(np.arange(1024) % 16 < 4, 2, 1)[:, None] * rng.standard_normal((1024, 4))
    assert ess_and_r_hat(wider)[1] > 1.01


def fits():
    model = scenario_of(jw.load("egi-fin")).assessment
    return local_fits.fits_of(model), local_fits.start_at(model, model.parameters.start)


def chains():
    model = scenario_of(jw.load("humpback-b", scenario="model2")).assessment
    job = nuts.Blocks(model=model, tuning=nuts.Tuning(Metric(np.eye(4), None), 0.1, 0.1, 0.8, 10, 4), adapting=True)
    return job, nuts.Order(np.zeros(4), np.arange(3), 100, 100, np.zeros((400, 4)))


def weights():
    return density.Weights(model=scenario_of(jw.load("wg-fin", scenario="Da")).assessment), np.zeros(4)


def refits(study):
    model = scenario_of(jw.load(study)).assessment
    hypothesis = replicates.Hypothesis(model.parameters.start, {}, model.parameters.start)
    return replicates.refits_of(model, 0), take(replicates.replicates_of(model, hypothesis, 0, np.arange(1), 0), 0)


def projections():
    scenario = scenario_of(jw.load("simple"))
    job = projections_of(scenario.assessment, scenario.plan, np.zeros(len(scenario.plan.horizon.catch_years)))
    return job, (Points({"r": 0.05, "K": 9000.0}, np.zeros(0)), {})


def takes_items_in_turn(text):
    return re.search(rf"stablehlo\.dynamic_slice.*\(tensor<{LANES}x[^>]*>.*-> tensor<1x", text)


def test_a_loop_over_items_would_be_seen():
    program = jax.jit(lambda items: jax.lax.map(Collatz().one, items))
    assert takes_items_in_turn(jax.export.export(program, platforms=["cuda"])(np.arange(LANES)).mlir_module())


@pytest.mark.parametrize(
    "make", [fits, chains, weights, projections, lambda: refits("wg-minke-synthetic"), lambda: refits("egi-fin")]
)
def test_programs_for_cuda_have_no_loop_over_items_and_no_host_callback(make):
    (job, item), width = make(), LANES

    def program(items):
        if not isinstance(job, Search):
            return jax.tree.leaves(lanes.all_at_once.function(job, items))
        states = lanes.begin.function(job, items)
        return jax.tree.leaves(lanes.one_round.function(job, states, np.ones(width, bool), lanes.Stop(0)))

    text = jax.export.export(jax.jit(program), platforms=["cuda"])(repeat(item, width)).mlir_module()
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "callback" in name or "lapack" in name]
    assert not takes_items_in_turn(text)
    assert re.search(rf"stablehlo\.(log|exponential) .*tensor<{width}x", text)


def test_options_for_the_cpus_compiler_go_to_no_other_device():
    assert compiler_options("cpu", 0)["xla_backend_optimization_level"] == 0
    assert compiler_options("gpu", 0) == compiler_options("tpu", 3) == {}


ON_THREE_DEVICES = """
import json, jax, test_batches as t
from jaxwhale.numerics import lanes
real, used = lanes.call_compiled, set()
lanes.call_compiled = lambda *arguments: (used.add(str(jax.config.values["jax_default_device"])), real(*arguments))[1]
steps = t.run_batch(t.Collatz(), t.NUMBERS).tolist()
bounds = t.jw.bounds(t.conjugate.model(K=t.BOUNDED), "K", replicates=200, at=[700, 1100])
print(json.dumps([len(used - {"None"}), steps, bounds.deviances.tolist(), bounds.provenance["batch"]]))
"""


@pytest.mark.slow
def test_several_devices_share_a_batch():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAXWHALE_BATCH": "vector", "JAXWHALE_BATCH_WIDTH": "24"}
    words = [sys.executable, "-c", ON_THREE_DEVICES]
    used, counted, deviances, mode = json.loads(
        subprocess.check_output(words, env=environment, cwd=Path(__file__).parent)
    )
    assert (used, counted, mode) == (3, STEPS, "vector")
    looped = jw.bounds(conjugate.model(K=BOUNDED), "K", replicates=200, at=[700, 1100])
    np.testing.assert_allclose(deviances, looped.deviances, atol=1e-4)


def test_an_unknown_mode_or_width_is_refused(command, environment, monkeypatch):
    done = command("fit", "simple", "--batch", "vectr")
    assert (done.returncode, "Did you mean 'vector'" in done.stderr) == (2, True)
    monkeypatch.setenv("JAXWHALE_BATCH_WIDTH", "wide")
    with pytest.raises(jw.InputError, match="JAXWHALE_BATCH_WIDTH must be a whole number"):
        jw.fit(conjugate.model())
