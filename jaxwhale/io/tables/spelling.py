"""Which spellings count as the same."""

import re
import unicodedata

_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\xad"
_DROP_INVISIBLE = str.maketrans("", "", _INVISIBLE)
_MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "<na>", "null", "none", "nd", "n.d.", ".", "..", "...", "…", "?"}
_MISSING |= {"na_integer_", "na_real_", "na_character_"}
# R stores the NA of an integer as the least integer of 32 bits (or, in bit64, of 64), and other programs show that.
_INTEGER_NA = re.compile(
    r"[-−](2[,. ]?147[,. ]?483[,. ]?648([.,]0*)?|2[.,]14748\d*[eE]\+?0?9|9223372036854775808|9[.,]22337\d*[eE]\+?18)"
)
_TOTAL = re.compile(
    r"(grand |sub[ -]?)?totals?([ :(*].*|\.)?|.* totals?|sums?:?|summe?a?|samtals|i alt|totalt|totale|gesamt|合計"
)


def trim(text: str) -> str:
    return text.strip() if text.isascii() else text.translate(_DROP_INVISIBLE).strip()


def fold_label(text: str) -> str:
    words = unicodedata.normalize("NFKC", trim(text)).casefold().replace("_", " ").split()
    return " ".join(words).replace(" +", "+").replace("+ ", "+")


def fold_header(text: str) -> str:
    # R writes points for spaces, and NumPy puts '#' before the header. 'q2.5' is not 'q25'.
    return re.sub(r"[ \-]|(?<!\d)\.|\.(?!\d)", "", fold_label(text)).lstrip("#")


def as_r_name(text: str) -> str:
    """The header that R's make.names makes of a label."""
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else f"X{text}")


def is_integer_na(text: str) -> bool:
    return _INTEGER_NA.fullmatch(text) is not None


def is_missing(text: str) -> bool:
    # NaT is the missing date of pandas. NAT may be the North Atlantic.
    return text.lower() in _MISSING or text == "NaT" or not text.strip("-‐‑‒–—―−") or is_integer_na(text)


def is_total(text: str) -> bool:
    return _TOTAL.fullmatch(fold_label(text)) is not None
