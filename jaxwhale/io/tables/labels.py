"""Labels as typed to canonical labels."""

from collections.abc import Iterable

from jaxwhale.io.tables.schema import Column
from jaxwhale.io.tables.spelling import as_r_name, fold_label


class Labels:
    """The labels of one column. Free labels take the first spelling seen."""

    def __init__(self, column: Column) -> None:
        self.column = column
        choices = column.choices or {}
        self.canonical = list(dict.fromkeys(choices.values()))
        self._exact = {label: label for label in self.canonical} | dict(choices)
        meanings: dict[str, set[str]] = {}
        for spelling, label in self._exact.items():
            meanings.setdefault(fold_label(spelling), set()).add(label)
        # Choices that differ only by case have to be typed exactly.
        self._folded = {folded: labels.pop() for folded, labels in meanings.items() if len(labels) == 1}
        mangled: dict[str, set[str]] = {}
        for spelling, label in self._exact.items() if column.other_spellings is None else ():
            mangled.setdefault(fold_label(as_r_name(spelling)), set()).add(label)
        self._from_r = {name: labels.pop() for name, labels in mangled.items() if len(labels) == 1}

    def spellings(self) -> Iterable[str]:
        return self._exact

    def find(self, text: str) -> str | None:
        if self.column.choices is None:
            return self._folded.setdefault(fold_label(text), " ".join(text.split()))
        if (label := self._one(text)) is not None or not self.column.sums:
            return label
        parts = [self._one(part.strip()) for part in text.split("+")]
        ordered = [label for label in self.canonical if label in parts]
        return "+".join(ordered) if len(ordered) == len(parts) else None

    def as_listed(self, text: str) -> str | None:
        """The label, if `text` is one of the choices but for case and spaces."""
        return self._exact.get(text, self._folded.get(fold_label(text)))

    def _one(self, text: str) -> str | None:
        if (label := self.as_listed(text)) is not None:
            return label
        read = self.column.other_spellings
        return read(text) if read else self._from_r.get(fold_label(text))
