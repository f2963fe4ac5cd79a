"""CVs that may be percentages, wherever a study gives one outside the CV column of a survey or an index."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from jaxwhale.io.study.fields import ANY
from jaxwhale.io.study.parameters import Free
from jaxwhale.io.study.sources import Context
from jaxwhale.io.tables.cells import LARGEST_PLAIN_CV
from jaxwhale.io.tables.vocabulary import error_in
from jaxwhale.numerics.arithmetic import OPERATORS
from jaxwhale.numerics.expressions import Expression, Node
from jaxwhale.numerics.values import Setting
from jaxwhale.observations.measurement import SPREADS

_RELATIVE_ERRORS = re.compile(
    r"trial\.survey\.(true_)?cv|process_error\.sigma|observations\..*\.(sigma|additional_variance)"
)
_CONVERSIONS = (100, 0.01, 1e4, 1e-4)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "abs": np.abs,
    "negative": np.negative,
    "power": np.power,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "where": lambda condition, yes, no: np.where(np.isnan(condition), np.nan, np.where(condition, yes, no)),
}


def names_a_cv(name: str) -> bool:
    error = error_in(name)
    return error is not None and error.measure == "cv" and not {"2", "sq", "squared", "log"}.intersection(error.of)


def _converts(tree: Node, name: str) -> bool:
    """Whether the expression itself turns `name` from a percentage into a fraction."""
    products = (node for node in tree.walk() if node.kind == "chain" and set(node.value) <= {"*", "/"})
    return any(
        name in node.names and any(part.kind == "number" and part.value in _CONVERSIONS for part in node.arguments)
        for node in products
    )


def converts_any(trees: Sequence[tuple[str, Node]]) -> bool:
    return any(_converts(tree, name) for key, tree in trees if key in SPREADS for name in tree.names)


def cv_names(trees: Sequence[tuple[str, Node]]) -> set[str]:
    """The names that a measurement's keys use as a CV: the whole of `cv`, and any in a spread that is called a CV."""
    direct = {tree.value for key, tree in trees if key == "cv" and tree.kind == "name"}
    called = {name for key, tree in trees if key in SPREADS for name in tree.names if names_a_cv(name)}
    return {name for name in direct | called if not any(_converts(tree, name) for _, tree in trees)}


def note_cvs(
    settings: Mapping[str, Setting],
    place: str,
    columns: Mapping[str, np.ndarray],
    years: np.ndarray,
    areas: np.ndarray,
    ages: np.ndarray | None,
    context: Context,
) -> None:
    """Keep a measurement's CVs for `refuse_percentages`, which needs the parameters. `areas` are [row, area]."""
    data = {"year": years, **columns} | ({} if ages is None else {"age": ages})
    for name, field in context.vocabulary.covariates.items():
        if ages is not None or "age" not in field.axes:
            youngest = (context.dynamics.age_range or (0,))[0]
            at = {"year": years - field.first_year, "area": areas.argmax(1), "age": data.get("age", 0) - youngest}
            cells = (np.clip(at[axis], 0, size - 1) for axis, size in zip(field.axes, field.values.shape, strict=True))
            data[name] = field.values[tuple(cells)]
    for key in (key for key in settings if key in SPREADS):
        setting = settings[key]
        plain = Node("name" if isinstance(setting, str) else "number", setting)
        tree = context.written_out(setting.tree if isinstance(setting, Expression) else plain)
        parts = [Node("name", name) for name in sorted(cv_names([(key, tree)]))]
        whole = [tree] if key in ("cv", "log_sd") else []
        context.cv_settings += [(f"{place}.{key}", part, data) for part in (*whole, *parts)]


def refuse_percentages(context: Context, fixed: Mapping[str, float], free: Mapping[str, Free]) -> None:
    """Refuse a setting that serves as a CV and is above 3 at the parameters' start and at both of their bounds."""
    points = [{**fixed, **{name: getattr(p, end) for name, p in free.items()}} for end in ("start", "lower", "upper")]
    for place, tree, data in (*context.cv_settings, *_other_settings(context)):
        with np.errstate(all="ignore"):
            least = np.ravel(reduce(np.minimum, (_value(tree, {**point, **data}) for point in points)))
        if (large := least[np.isfinite(least) & (least > LARGEST_PLAIN_CV)]).size:
            value = float(large[0])
            remedy = f"write {value / 100:g}" if tree.kind == "number" else "divide the percentage that it names by 100"
            if not _RELATIVE_ERRORS.fullmatch(place):
                remedy += f'; if {100 * value:g}%, set `cv_unit = "fraction"`'
            cause = f"a CV or log-scale error of {value:g} looks like a percentage. If it means {value:g}%, {remedy}."
            context.doubt(context.reading.message(place, cause))


def _other_settings(context: Context) -> Iterator[tuple[str, Node, dict[str, Any]]]:
    """Of surveys, indices, trials and process error."""
    reading, years = context.reading, np.arange(context.years[0], context.years[1] + 1)
    stated = [(place, Node("number", value)) for place, _, value in reading.numbers]
    stated += [(use.place, Node("name", use.name)) for use in reading.uses if use.domain != ANY]
    stated += [(expression.place, expression.tree) for expression in reading.expressions]
    data = {"year": years} | {
        name: np.where(field.known, field.values, np.nan)[years - field.first_year]
        for name, field in context.vocabulary.covariates.items()
        if field.axes == ("year",)
    }
    for place, tree in stated:
        if _RELATIVE_ERRORS.fullmatch(place):
            error = Node("sqrt", None, (tree,)) if place.endswith("variance") else tree
            yield place, context.written_out(error), data


def _value(tree: Node, known: Mapping[str, Any]) -> Any:
    """In NumPy, so that nothing is compiled. NaN where it takes the stock, or anything else that is not `known`."""
    if tree.kind in ("number", "name"):
        return np.asarray(tree.value if tree.kind == "number" else known.get(tree.value, np.nan), float)
    parts = [_value(argument, known) for argument in tree.arguments]
    if tree.kind == "chain":
        steps = zip(tree.value, parts[1:], strict=True)
        return reduce(lambda total, step: OPERATORS[step[0]](total, step[1]), steps, parts[0])
    if tree.kind == "compare":
        links = (OPERATORS[sign](left, right) for sign, left, right in zip(tree.value, parts, parts[1:], strict=False))
        return reduce(operator.and_, links) + 0 * sum(parts)  # which keeps a NaN
    if tree.kind == "by_area":
        return reduce(np.maximum, parts)
    return _FUNCTIONS[tree.kind](*parts) if tree.kind in _FUNCTIONS else np.float64(np.nan)
