"""The quick part of `python -m assurance combinations awkward`."""

import pytest

import jaxwhale as jw
from assurance import awkward, equivalences, features
from assurance.awkward_checks import AWKWARD_CHECKS, examine_awkward
from assurance.equivalences import CHECKS, QUICK, examine
from assurance.studies import Study

STUDIES = {
    "marks": {"dynamics": "ages", "observation": "tags", "multiplier": "number", "years": "range", "weight": "2"},
    "own": {"dynamics": "own", "observation": "own", "closed forms": "q", "backwards": "yes", "fixing": "K"},
    "sexes": {"dynamics": "two-sex", "observation": "sex-ratio", "years": "range", "multiplier": "periods"},
    "stated": {
        "dynamics": "equations",
        "observation": "measurement",
        "expressions": "yes",
        "weight": "2",
        "backwards": "yes",
    },
    "noisy": {"observation": "correlated", "process error": "yes", "weight": "0.5", "limits": "yes"},
}
AWKWARD = {
    "sanctuary": {
        "areas": "sanctuary",
        "sexes": "male-biased catch",
        "whaling": "two centuries ago",
        "survey q": "1.5",
    },
    "threshold": {
        "growth": "Allee effect",
        "areas": "each with its own catch",
        "start": "depleted",
        "state": "share of K",
        "quota": "crashing",
        "other deaths": "yes",
    },
}
THROUGH_EVERY_VERB = {"closed forms": "q and sigma", "weight": "0.5", "years": "range", "fixing": "r"}


def doubtful(choice, checks):
    findings = examine(Study(features.PLAIN | choice, 1), checks)
    assert len(findings) >= len(checks)
    return [finding for finding in findings if finding.outcome != "holds"]


@pytest.mark.parametrize("seed", [0, 1])
def test_the_studies_cover_every_pair_that_is_not_refused(seed):
    covered = set().union(*map(features.pairs_of, features.covering(seed)))
    assert covered == features.all_pairs() - set(features.REFUSED)


@pytest.mark.parametrize(("choice", "words"), list(features.refused()))
def test_the_other_pairs_are_refused_by_name(choice, words):
    with pytest.raises(jw.InputError, match=words):
        Study(choice, 0).model()


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_equivalent_forms_give_the_same_answers(name):
    assert doubtful(STUDIES[name], QUICK) == []


@pytest.mark.slow
def test_every_verb_on_one_study():
    assert doubtful(THROUGH_EVERY_VERB, CHECKS) == []


def test_a_planted_fault_is_found(monkeypatch):
    monkeypatch.setattr(equivalences, "MULTIPLIER", 1.0)  # as if projections dropped it
    assert {finding.outcome for finding in doubtful({"multiplier": "number"}, ("projecting",))} == {"FAILS"}


def test_the_awkward_stocks_cover_every_pair_of_traits():
    covered = set().union(*map(features.pairs_of, awkward.awkward_choices(0)))
    assert covered == features.all_pairs(awkward.TRAITS) - awkward.EXCLUDED


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_an_awkward_stock_agrees_with_brute_force(name):
    plain = {trait: levels[0] for trait, levels in awkward.TRAITS.items()}
    findings = examine_awkward(awkward.AwkwardStock(plain | AWKWARD[name], 1))
    assert len(findings) >= len(AWKWARD_CHECKS)
    assert [finding for finding in findings if finding.outcome != "holds"] == []
