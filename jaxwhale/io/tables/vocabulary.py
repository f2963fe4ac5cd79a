"""What the words of a header say about the numbers under it."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxwhale.io.tables.spelling import fold_label, is_total

_PHRASES = (
    (r"\b(st(andar)?d?\W*(err(or)?|dev(iation)?)s?|s\.[ed]\b\.?|sd|sem|^std$)(?![a-z])", " se "),
    (r"\b(coef(ficient)?\W*(of )?var(iation)?|c\.v\b\.?)", " cv "),
    (r"\b(logs[ed]|lns[ed]|s[ed]log|s[ed]ln)\b", " log se "),
    (r"\bc\.[il]\b\.?", " ci "),
    (r"\bper ?cent\b|\bpct\b", "%"),
)
_WORD = re.compile(r"[^\W\d]+|\d+(?:[.,]\d+)?|%")
_SIDES = {
    "lower": {"lower", "low", "lo", "lwr", "lcl", "lci", "lcb", "lb", "ll", "cil", "cll", "cilow", "lowerci"},
    "upper": {"upper", "high", "hi", "up", "upr", "upp", "ucl", "uci", "ucb", "ub", "ul", "ciu", "clu", "cihigh"}
    | {"upperci"},
}
_INTERVAL = {"ci", "cl", "cri", "hpd", "conf", "confidence", "credible", "interval", "limit", "limits", "bound", "%"}
_QUANTILE = {"q", "p", "x", "quantile", "percentile", "th"}
_TAILS = {"0.5": 0.5, "2.5": 2.5, "025": 2.5, "0.025": 2.5, "5": 5, "05": 5, "0.05": 5, "10": 10}
_TAILS |= {"99.5": 99.5, "97.5": 97.5, "975": 97.5, "0.975": 97.5, "95": 95, "0.95": 95, "90": 90}
_OTHER_ERRORS = {"var", "variance", "rse", "error", "err", "sigma", "precision", "uncertainty", "ci", "hpd"}
_EXTREMES = {"min", "max", "minimum", "maximum", "nmin", "nmax"}
VALUE_WORDS = frozenset({"estimate", "est", "abundance", "n", "nhat", "hat", "value", "cpue", "index", "catch"})

_UNIT = r"( (in|at|of|per|no|number|total|mean|sea|km|nm|nmi|n mi|m|h|hrs?|hours|days|sq|2|%))*"
_DESCRIPTION = re.compile(
    r"((no|n|num|number|total|mean|avg|survey|search|sea|catcher|boat) (of )?)*"
    r"(effort|sightings?|detections?|groups|schools|pods|(group|school|pod|cluster|sample) size|samples?|transects?"
    r"|track ?(line)?( length)?|distance|length|km|nmi?|area (size|km|nmi?|sq)|size km"
    r"|l|nobs|obs|published|level|hours|days|trips|hauls|sets|hooks|boats|vessels"
    r"|catchers|observers|esw|g 0|coverage|month|day|date|week|lat(itude)?|lon(g|gitude)?|depth|sst|temp(erature)?"
    r"|beaufort|weight|quota|tac|limit|price|oil|df|aic|id|row|no|page|ref(erence)?|notes?|comments?|source|use|flag"
    rf"|unnamed \d+|level \d+){_UNIT}|(.* )?effort( .*)?"
)
_SCALE = re.compile(r"thousand|million|hundreds|(?<![0-9])(x ?)?1?[,' ]?000s?\b|10\^|\b(log|ln|log10)\b|%|\(k\)")
_SUMMARY = {"all", "combined", "overall", "both", "tot", "total", "totals", "subtotal", "sum", "cumulative"}


class Error(NamedTuple):
    """A header that names the uncertainty of another column."""

    measure: str
    """'cv', 'se', 'log_se', 'lower', 'upper', or 'other' for one that is not read."""
    of: tuple[str, ...]
    """The remaining words, which say whose it is."""


def words(header: str) -> list[str]:
    text = fold_label(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", header[:200]))
    for phrase, word in _PHRASES:
        text = re.sub(phrase, word, text)
    return _WORD.findall(text)


def error_in(header: str) -> Error | None:
    found = [word for word in words(header) if word not in ("of", "the")]

    def without(one: str, others: set[str]) -> tuple[str, ...]:
        rest = list(found)
        rest.remove(one)  # just once: SE may be an area too
        return tuple(word for word in rest if word not in others)

    if "cv" in found:
        return Error("cv", without("cv", {"%"}))
    if "se" in found:
        if {"%", "relative", "rel"}.intersection(found):
            return Error("other", ())
        logged = {"log", "ln"}.intersection(found)
        return Error("log_se" if logged else "se", without("se", {"log", "ln", "scale", "on"}))
    levels = {word for word in found if word.replace(",", ".") in _TAILS or word in ("80", "99")}
    marked = bool(levels or _INTERVAL.intersection(found))
    for side, spellings in _SIDES.items():
        short = {side[0], "min" if side == "lower" else "max"} if marked else set()
        if word := next((word for word in found if word in spellings | short), None):
            return Error(side, without(word, _INTERVAL | levels))
    # A bare 5 or 95 numbers a series as often as it names a percentile.
    if len(levels) == 1 and (tail := _TAILS.get((level := levels.pop()).replace(",", "."))):
        rest = without(level, _INTERVAL | _QUANTILE)
        if not (tail > 50 and tail % 1 == 0 and _INTERVAL.intersection(found) - {"%"}) and (
            tail % 1 or "%" in found or (not rest and {"q", "p", "quantile", "percentile"}.intersection(found))
        ):
            return Error("lower" if tail < 50 else "upper", rest)
    return Error("other", ()) if _OTHER_ERRORS.intersection(found) else None


def level_in(lower: str, upper: str) -> float | None:
    """The level that two headers state, as 'L95' and 'U95' or as '2.5%' and '97.5%'."""
    low, high = (
        [_TAILS.get(word.replace(",", "."), float(word.replace(",", "."))) for word in words(h) if word[0].isdecimal()]
        for h in (lower, upper)
    )
    if len(low) == len(high) == 1 and low[0] < 50 and low[0] + high[0] == 100:
        return (high[0] - low[0]) / 100
    stated = set(low + high)
    return low[0] / 100 if low and len(stated) == 1 and 50 <= low[0] < 100 else None


def names_an_error(header: str) -> bool:
    """'Lower Bay' is a place, but 'lower', 'N lower' and 'Bay lower 95%' are limits."""
    error = error_in(header)
    if error is None or error.measure not in _SIDES:
        return error is not None or _is_extreme(header)
    plain_words = {"lower", "low", "lo", "upper", "up", "high", "hi", "ll", "ul", "lb", "ub"}
    return VALUE_WORDS.issuperset(error.of) or not plain_words.issuperset(set(words(header)) - set(error.of))


def is_lone_initials(header: str, headers: Iterable[str]) -> bool:
    """Without an upper limit beside it, 'LL' is the longline fleet."""
    error = error_in(header)
    if error is None or error.measure not in _SIDES or any(len(word) > 2 for word in words(header)):
        return False
    return not any((other := error_in(text)) and {other.measure, error.measure} == set(_SIDES) for text in headers)


def _is_extreme(header: str) -> bool:
    rest = set(words(header)) - VALUE_WORDS
    return bool(rest) and rest <= _EXTREMES


def names_a_spread(header: str) -> bool:
    """A standard deviation may be that of the samples, and not of the estimate."""
    return re.search(r"\bs\.?d\b|dev", fold_label(header)) is not None


def names_a_bound(header: str) -> bool:
    """Whether the header may be one end of a range, such as 'coast_low'."""
    return bool(_EXTREMES.union({"lower", "low", "upper", "high", "best"}).intersection(words(header)))


def describes(header: str) -> bool:
    """Whether the numbers are about how the data were gathered, such as effort, and are not the data."""
    return _DESCRIPTION.fullmatch(" ".join(words(header))) is not None


def names_a_scale(header: str) -> bool:
    """Whether the numbers are in thousands, logarithms or percent."""
    return _SCALE.search(fold_label(header)) is not None


def names_a_total(text: str) -> bool:
    return is_total(text) or bool(_SUMMARY.intersection(words(text)))
