"""The files in fixtures/format-1* stand for what users have stored. Never make them again; add a new folder."""

import io
import json
import zipfile
from pathlib import Path

import conjugate
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxwhale as jw
from jaxwhale.io.archive import read_archive, write_archive

FIXTURES = Path(__file__).parent / "fixtures/format-1"
STORED = {
    f"{path.parent.name}/{kind}": expected
    for path in sorted(FIXTURES.parent.glob("format-1*/expected.json"))
    for kind, expected in json.loads(path.read_text(encoding="utf-8")).items()
}
EXPECTED = {kind: STORED[f"format-1/{kind}"] for kind in ("fit", "projection")}


@pytest.mark.parametrize("name", STORED)
def test_every_kind_of_format_1_loads_whole_and_saves_again(name, tmp_path):
    result = jw.load_result(FIXTURES.parent / f"{name}.jaxwhale")
    assert type(result).__name__.lower() == name.partition("/")[2]
    assert {key: result.to_dict()[key] for key in STORED[name]} == STORED[name]
    assert "Synthetic" in result._repr_html_()
    for plot in result._plots():
        assert result.plot(plot)._repr_png_().startswith(b"\x89PNG")
    pd.testing.assert_frame_equal(jw.load_result(result.save(tmp_path / "again")).summary(), result.summary())


def test_a_study_of_format_1_gives_the_same_likelihood():
    assert jw.load(FIXTURES / "study").nll(EXPECTED["fit"]["estimates"]) == pytest.approx(
        EXPECTED["fit"]["nll"], abs=1e-9
    )


def test_a_loaded_result_carries_its_model():
    projection = jw.project(jw.load_result(FIXTURES / "posterior.jaxwhale"))
    assert projection.to_dict()["probabilities"] == EXPECTED["projection"]["probabilities"]


def test_stored_posteriors_give_arviz_and_percentiles_what_they_can():
    old, new = (
        jw.load_result(FIXTURES.parent / f"{name}/posterior.jaxwhale") for name in ("format-1", "format-1-report")
    )
    assert old.summary(percentiles=[]).loc["K", "mean"] == old.draws["K"].mean()
    assert old.to_arviz().log_likelihood["surveys"].shape[:2] == old.draws["K"].shape
    assert "energy" in new.to_arviz(abundance=False).sample_stats


def test_a_first_release_result_keeps_its_index_without_standard_errors(tmp_path):
    table = pd.DataFrame({"year": [2, 4, 6], "value": [900.0, 1300, 1100], "se": [200, 300, 250]})
    model = conjugate.model(observations={"cpue": {"kind": "index", "table": table, "q": 1}})
    kind, content = read_archive(jw.fit(model, starts=1).save(tmp_path / "new"))
    assert "sigma_cpue" not in jw.load_result(tmp_path / "new").model.quantities([1000.0])
    del content["_source"]["recipe"]["indices_by_cv_alone"]
    assert "sigma_cpue" in jw.load_result(write_archive(tmp_path / "old", kind, content)).model.quantities([1000.0])


def rewritten(folder, change):
    with zipfile.ZipFile(FIXTURES / "fit.jaxwhale") as old, zipfile.ZipFile(folder / "changed", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return folder / "changed"


def test_a_newer_format_is_refused(tmp_path):
    path = rewritten(tmp_path, lambda name, content: content.replace(b'{"format": 1', b'{"format": 2'))
    with pytest.raises(jw.InputError, match=r"format 2.*Upgrade"):
        jw.load_result(path)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:90] + bytes(20) + b[110:], lambda b: b"year,catch"]
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    (tmp_path / "broken").write_bytes(damage((FIXTURES / "fit.jaxwhale").read_bytes()))
    with pytest.raises(jw.InputError, match=r"broken.*damaged"):
        jw.load_result(tmp_path / "broken")


def test_loading_never_unpickles(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    pickled = io.BytesIO()
    np.save(pickled, np.array([Trap()]), allow_pickle=True)
    with pytest.raises(jw.InputError, match="damaged"):
        jw.load_result(
            rewritten(tmp_path, lambda name, content: pickled.getvalue() if name.endswith(".npy") else content)
        )
    assert not (tmp_path / "ran").exists()


_LEAVES = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text() | st.binary()
_KEYS = st.text() | st.sampled_from(["array", "map", 0.05])


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    st.recursive(
        _LEAVES, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(_KEYS, inner), max_leaves=12
    )
)
def test_the_archive_round_trips(tmp_path_factory, value):
    path = write_archive(tmp_path_factory.mktemp("archive") / "file", "Kind", {"value": value})
    assert read_archive(path) == ("Kind", {"value": value})
