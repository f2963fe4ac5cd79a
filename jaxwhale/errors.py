"""The errors that users are meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input. Each of `problems` names a place and a cause."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class AssessmentError(RuntimeError):
    """The input is well formed, but there is no result to give: for instance, every prior draw crashes."""


class UntrustedWarning(UserWarning):
    """A result was computed, but has `problems`."""


class Routine(str):
    """A warning about how a method went, which gives no reason to doubt its answer. The report folds these away."""


def suggestion(name: object, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: its near miss, or else the choices."""
    choices = list(known)
    by_folded = {choice.casefold(): choice for choice in choices}
    if close := get_close_matches(str(name).casefold(), by_folded, n=1):
        return f"Did you mean '{by_folded[close[0]]}'?"
    if not choices:
        return "There are none to choose from."
    return f"Choose from: {', '.join(choices[:30])}{', ...' if len(choices) > 30 else ''}."
