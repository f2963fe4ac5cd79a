import jax
import numpy as np
import plain_minke
import pytest

import jaxwhale as jw
from jaxwhale.io.catalogue import copy_study


@pytest.mark.parametrize("likelihood", ["schweder", "brandao"])
@pytest.mark.parametrize("name", ["3", "4b", "5nw", "5sw"])
def test_each_model_matches_the_plain_loop(name, likelihood):
    model, rng = jw.load("wg-minke-synthetic", scenario=f"{name}-{likelihood}-2"), np.random.default_rng(0)
    for K in (4500 if name == "5sw" else 15_000, 80_000):
        point = {
            key: rng.uniform(-0.1, 0.1) if key.startswith("beta") else rng.uniform(0.1, 0.6) for key in model.free
        } | {"K": K}
        assert model.nll(point) == pytest.approx(plain_minke.nll(name, likelihood, point), abs=1e-7)


def test_the_simulator_matches_a_plain_one():
    fit, count = jw.fit(jw.load("wg-minke-synthetic", fix={"K": 15_000})), 600
    assert fit.aicc == pytest.approx(2 * fit.nll + 2 * 7 + 2 * 7 * 8 / (66 - 8))
    keys, rng = jax.random.split(jax.random.key(0), count), np.random.default_rng(0)
    ours = np.asarray(jax.vmap(lambda key: fit.model.simulate(fit.estimates, key)["sex_ratio"])(keys))
    draws = [plain_minke.simulate(fit.estimates | {"K": 15_000}, fit.estimates, rng) for _ in range(count)]
    plain = np.array(
        [[draw[cell] for cell in zip(fit.fitted["series"], fit.fitted["year"], strict=True)] for draw in draws]
    )
    assert np.abs((ours.mean(0) - plain.mean(0)) / np.sqrt(2 * plain.var(0) / count)).max() < 4.5
    assert np.mean(np.log(ours.var(0) / plain.var(0))) == pytest.approx(0, abs=4 * np.sqrt(4 / count / 66))


@pytest.mark.parametrize(
    ("change", "clue"),
    [
        (lambda cells: [*cells[:3], "1001", cells[4]], r"catches.csv, row \d+: 10\d\d whales were sexed"),
        (lambda cells: [*cells[:3], "0", "0"], "'greenland_sw' has no sexed sample"),
        (lambda cells: [*cells[:4], "0"], "'greenland_sw' has only females"),
    ],
)
def test_bad_samples_are_refused(tmp_path, change, clue):
    copy_study("wg-minke-synthetic", tmp_path)
    rows = [line.split(",") for line in (tmp_path / "catches.csv").read_text(encoding="utf-8").splitlines()]
    (tmp_path / "catches.csv").write_text(
        "\n".join(",".join(change(r) if r[1] == "greenland_sw" else r) for r in rows), encoding="utf-8"
    )
    with pytest.raises(jw.InputError, match=clue):
        jw.load(tmp_path)
