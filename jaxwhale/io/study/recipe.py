"""The description that a model is made from, and that a saved result carries."""

from dataclasses import dataclass
from typing import Any

from jaxwhale.io.study.merging import FORMAT


@dataclass(frozen=True)
class Recipe:
    """All that is needed to make a model again."""

    name: str
    scenario: str
    source: str
    settings: dict[str, Any]
    fix: dict[str, float]
    files: dict[str, bytes]
    format: int = FORMAT
