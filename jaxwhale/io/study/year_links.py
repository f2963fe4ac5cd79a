"""Errors of a series that go together between years."""

from typing import Any

import numpy as np

from jaxwhale.errors import InputError, suggestion
from jaxwhale.io.study import fields
from jaxwhale.io.study.fields import Section, label_key
from jaxwhale.io.study.sources import Context
from jaxwhale.io.tables import TableOptions, read_matrix
from jaxwhale.observations.noise import YearLinks


class YearLinkKeys(Section):
    year_covariance: TableOptions | None = None
    year_correlation: fields.Correlation | None = None

    def year_links(self, rows: dict[str, Any], context: Context) -> YearLinks | None:
        if self.year_covariance is None and self.year_correlation is None:
            return None
        years, series, place = rows["years"], rows["series"], f"observations.{rows['name']}"
        if self.year_covariance is not None and self.year_correlation is not None:
            raise context.reading.error(place, "give year_covariance or year_correlation, not both.")
        if any((np.diff(years[series == number]) <= 0).any() for number in set(series.tolist())):
            raise context.reading.error(
                place, "errors that are linked between years need one value a year in a series."
            )
        apart: Any = np.where(series[:, None] == series[None, :], np.abs(years[:, None] - years[None, :]), -1)
        if self.year_covariance is None:
            return YearLinks(covariance=None, correlation=self.year_correlation, apart=apart)
        if len(rows["labels"]) > 1:
            raise context.reading.error(place, "a year_covariance is for one series. Give each a section of its own.")
        covariance: Any = read_covariance(self.year_covariance, tuple(map(str, years)), "year", context)
        return YearLinks(covariance=covariance, correlation=None, apart=apart)


def read_covariance(options: TableOptions, labels: tuple[str, ...], kind: str, context: Context) -> np.ndarray:
    name = str(options.table)
    names, matrix = read_matrix(context.files.get(name), name, options, strict=context.strict)
    keys = list(map(label_key, names))
    for label in labels:
        if label_key(label) not in keys:
            raise InputError(f"{name}: there is no row for the {kind} '{label}'. {suggestion(label, names)}")
    picks = [keys.index(label_key(label)) for label in labels]
    covariance = matrix[np.ix_(picks, picks)]
    for i, j in np.argwhere(~np.isclose(covariance, covariance.T, rtol=1e-6, atol=0)):
        cause = f"({labels[i]}, {labels[j]}) is {covariance[i, j]:g}, but its mirror image is {covariance[j, i]:g}"
        raise InputError(f"{name}: {cause}. A covariance matrix is symmetric.")
    if np.linalg.eigvalsh(covariance)[0] <= 0:
        raise InputError(
            f"{name}: the matrix is not positive definite, so it cannot be a covariance. Check its values."
        )
    context.understood.append(f"{name}: covariance of {', '.join(labels)}")
    return covariance
