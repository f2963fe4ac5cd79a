"""Ages and groups of ages, as people, R and other assessment programs write them."""

import re

from jaxwhale.io.tables.notation import plain
from jaxwhale.io.tables.schema import Column
from jaxwhale.limits import MAX_AGE

UNSIGNED = "X.."  # begins an age whose < or > R has turned into points
_PREFIX = r"(?:ages?|a|x)?[ _]?"
_N = r"([0-9]{1,3})"
_OLDER = r"\+|[ _.]?plus|[ _.](?:and|or|&)[ _.](?:over|older|above|more|up)"
_YOUNGER = r"-|[ _.]?minus|[ _.](?:and|or|&)[ _.](?:under|younger|below|less)"
# The pattern, the canonical label, and what to add to the first number. R's make.names writes a point for each sign.
_FORMS = (
    (rf"(?:age\.|{_PREFIX}){_N}(?:[.,]0+)?", "{}", 0),
    (rf"(?:age\.|{_PREFIX}){_N} ?(?:{_OLDER})", "{}+", 0),
    (rf"(?:age[._]?|a|x){_N}\.\.?", "{}+", 0),
    (rf"{_PREFIX}(?:>=|≥) ?{_N}", "{}+", 0),
    (rf"{_PREFIX}(?:>|over) ?{_N}", "{}+", 1),
    (rf"(?:age\.|{_PREFIX}){_N} ?(?:{_YOUNGER})", "<={}", 0),
    (rf"{_PREFIX}(?:<=|≤) ?{_N}", "<={}", 0),
    (rf"{_PREFIX}(?:<|under) ?{_N}", "<={}", -1),
    (rf"(?:ages?\.|{_PREFIX}){_N}(?: ?- ?|[ _.]?to[ _.]?){_N}", "{}-{}", 0),
    (rf"(?:ages?\.|x){_N}[._]{_N}", "{}-{}", 0),
    (rf"(?:x\.|age\.\.)\.{{0,2}}{_N}", UNSIGNED + "{}", 0),
)
_UNIT = re.compile(r"[ _.]?(years?|yrs?)$")


def read_age(text: str) -> str | None:
    """'7' for one age, '15+' for a plus group, '<=2' for all up to 2, '0-4' for a range; None for anything else."""
    text = _UNIT.sub("", " ".join(plain(text[:50]).casefold().split()))
    for pattern, label, shift in _FORMS:
        if match := re.fullmatch(pattern, text):
            ages = [int(match[1]) + shift, *map(int, match.groups()[1:])]
            return label.format(*ages) if 0 <= ages[0] <= ages[-1] <= MAX_AGE else None
    return None


AGE = Column(
    "age",
    "label",
    required=False,
    choices={spelling.format(age): str(age) for spelling in ("{}", "age{}", "age {}") for age in range(MAX_AGE + 1)},
    other_spellings=read_age,
    advice="An age is a whole number of years, or a group such as 15+, 0-4 or <=2.",
)
