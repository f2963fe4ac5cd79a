"""What all results have in common."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxwhale._streams import warn_untrusted
from jaxwhale._version import __version__
from jaxwhale.api.display import Display, as_html, labelled
from jaxwhale.api.model import Model, scenario_of
from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.archive import write_archive
from jaxwhale.io.export import plain, readable
from jaxwhale.io.study.assemble import assemble
from jaxwhale.io.study.identity import digest, identity
from jaxwhale.io.study.recipe import Recipe
from jaxwhale.numerics import batch_mode

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Concrete = TypeVar("Concrete", bound="Result")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    problems: tuple[str, ...]  # reasons not to trust the numbers
    warnings: tuple[str, ...]  # things to know that leave them valid
    notes: tuple[str, ...]  # the study's own
    provenance: dict[str, Any]
    _shown: tuple[str, ...]
    _unit: str
    _source: dict[str, Any] = field(default_factory=dict)  # a Model, or else the recipe for one
    _labels: dict[str, str] = field(default_factory=dict)

    @property
    def trusted(self) -> bool:
        return not self.problems

    @property
    def model(self) -> Model:
        """The model behind the result. A saved result carries its study and data with it."""
        if "model" not in self._source:
            if self._source.get("recipe") is None:
                raise InputError(
                    "This result's model holds Python objects, which are not saved. Pass model= to load_result()."
                )
            self._source["model"] = Model(
                assemble(Recipe.saved(self._source["recipe"]), None, self.provenance["inputs"])
            )
        return self._source["model"]

    def summary(self) -> pd.DataFrame:
        """The main table. If the result is not to be trusted, a column says so."""
        return self._marked(self._summary())

    def plot(self, kind: str | None = None) -> "Figure":
        """A Matplotlib figure. An unknown `kind` gets the list of those there are; the first is the default."""
        from jaxwhale.plots.style import drawing, stamp

        plots = self._plots()
        kind = next(iter(plots), "") if kind is None else kind
        if kind not in plots:
            raise InputError(f"This {type(self).__name__} has no plot '{kind}'. {suggestion(kind, plots)}")
        with drawing():
            return stamp(plots[kind](), synthetic=self.provenance["synthetic"], trusted=self.trusted)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write one file that `load_result` opens. An existing file is replaced only once the new one is whole."""
        content = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        recipe = vars(scenario_of(self.model).recipe) if "model" in self._source else self._source.get("recipe")
        made_from = identity(scenario_of(self.model)) if "model" in self._source else self._source.get("identity")
        content["_source"] = {"recipe": recipe if _is_data(recipe) else None, "identity": made_from}
        return write_archive(Path(path), type(self).__name__, content)

    def to_dict(self) -> dict[str, Any]:
        """What the command line prints with --json."""
        messages = {"trusted": self.trusted, "problems": self.problems, "warnings": self.warnings, "notes": self.notes}
        return plain(self._json() | messages | {"provenance": self.provenance})

    def __repr__(self) -> str:
        lines = [
            self._title,
            *labelled(self.problems, self.warnings, self.notes),
            self._summary().map(readable).to_string(),
        ]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return as_html(self._title, [self._summary(), *self._details()], self.problems, self.warnings, self.notes)

    @property
    def _title(self) -> str:
        return f"{type(self).__name__} of {self.provenance['study']}, {self.provenance['scenario']}{self._headline()}"

    def _marked(self, table: pd.DataFrame) -> pd.DataFrame:
        table = table.assign(data="synthetic") if self.provenance["synthetic"] else table
        return table if self.trusted else table.assign(trusted=False)

    def _display(self) -> Display:
        return Display(self._title, self._summary(), self._details(), self._shown)

    def _headline(self) -> str:
        return ""

    def _details(self) -> list[pd.DataFrame | str]:
        """What the command line and a notebook show under the summary."""
        return []

    def _summary(self) -> pd.DataFrame:
        raise NotImplementedError

    def _json(self) -> dict[str, Any]:
        raise NotImplementedError

    def _plots(self) -> dict[str, Callable[[], "Figure"]]:
        raise NotImplementedError

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {entry.name: getattr(self, entry.name) for entry in fields(self) if not entry.name.startswith("_")}
        flat = {name: table for name, table in tables.items() if isinstance(table, pd.DataFrame) and len(table)}
        return {"summary": self.summary().reset_index()} | flat


def display_of(result: Result) -> Display:
    return result._display()  # noqa: SLF001


def curves_of(result: Any) -> pd.DataFrame:
    """What the plot of fits draws, for a fit or a posterior."""
    return result._curves  # noqa: SLF001


def plots_of(result: Result) -> tuple[str, ...]:
    """Asking imports Matplotlib."""
    return tuple(result._plots())  # noqa: SLF001


def tables_of(result: Result) -> dict[str, pd.DataFrame]:
    """Every table, flat, for export."""
    return result._tables()  # noqa: SLF001


def common(
    model: Model, seed: int | None, problems: Iterable[str], cautions: Iterable[str], notes: Iterable[str] = ()
) -> dict[str, Any]:
    """The fields of `Result`."""
    scenario = scenario_of(model)
    chosen = tuple(name for name in scenario.settings.run.show if name in scenario.names)
    closed_forms = scenario_of(model).assessment.closed_form_names
    return {
        "problems": tuple(dict.fromkeys(problems)),
        "warnings": tuple(dict.fromkeys((*scenario.warnings, *cautions))),
        "notes": (*scenario.notes, *notes),
        "provenance": provenance_of(model.name, model.scenario, scenario.recipe.fix, scenario.settings.synthetic, seed)
        | {"model": digest(scenario), "inputs": dict(scenario.inputs)},
        "_shown": chosen or tuple(name for name in scenario.names if name not in closed_forms)[:12],
        "_unit": scenario.settings.unit,
        "_source": {"model": model},
        "_labels": dict(scenario.settings.labels),
    }


def provenance_of(
    study: str, scenario: str, fixed: Mapping[str, float], synthetic: bool, seed: int | None
) -> dict[str, Any]:
    """The part of a provenance that needs no model."""
    return {
        "study": study,
        "scenario": scenario,
        "fixed": dict(fixed),
        "synthetic": synthetic,
        "seed": seed,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "device": jax.default_backend(),
        "batch": batch_mode.current().mode,
        "versions": dict(_versions()),
    }


def announced(result: Concrete, stacklevel: int = 4) -> Concrete:
    """A script that never looks at `problems` still hears of them, at the line that called the verb."""
    if result.problems:
        warn_untrusted(f"{display_of(result).title}: {' '.join(result.problems)}", stacklevel)
    return result


@cache
def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "optax", "arviz")}
    return {"jaxwhale": __version__, "python": platform.python_version()} | libraries


def _is_data(value: Any) -> bool:
    if isinstance(value, Mapping):
        return all(map(_is_data, value.values()))
    if isinstance(value, list | tuple):
        return all(map(_is_data, value))
    return value is None or isinstance(value, str | int | float | bytes | np.generic | np.ndarray)
