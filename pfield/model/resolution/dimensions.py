"""The named dimensions of a PyMC model and of its draws: the rows, and each column of labels."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.model.data.sensors import Sensors, labels_of, row_groups
from pfield.model.resolution.resolved import ResolvedModel

# The dimension that runs over the rows of the table.
ROWS = "sensor"
# The names of the dimensions and variables that any model or its draws may have.
_RESERVED = (ROWS, "chain", "draw", "bit", "field", "shared_error", "reading")


class LabelDimension(NamedTuple):
    """A PyMC dimension for a parameter with one value for each group, and the groups' labels."""

    name: str
    labels: tuple[str, ...]


def label_dimensions(
    resolved: ResolvedModel, sensors: Sensors, shared: bool
) -> dict[str, LabelDimension]:
    """The dimension of each parameter and random effect that has a value for each label.

    The labels are the distinct values of a column, such as "site". Parameters and effects that use
    the same column should share a dimension, so that arithmetic between their draws pairs equal
    labels. But existing user code expects a free parameter's dimension to be called
    ``<parameter>_<column>``, so a free parameter keeps that name unless `shared` is true.
    """
    taken = {*_RESERVED, *resolved.free, *resolved.reported, *resolved.random.per, *sensors.values}
    dimensions = {}
    # The dimensions so far, by column and labels. The labels are part of the key because a fitted
    # model's parameters keep labels that this table may lack.
    by_column: dict[tuple[str, tuple[str, ...]], LabelDimension] = {}
    for name, column in (resolved.per | resolved.random.per).items():
        is_free = name in resolved.per
        labels = sorted_labels(resolved.labels[column] if is_free else labels_of(sensors, column))
        if is_free and not shared:
            dimensions[name] = LabelDimension(parameter_dimension(name, column), labels)
        elif (column, labels) in by_column:
            dimensions[name] = by_column[column, labels]
        else:
            dimensions[name] = _column_dimension(column, labels, sensors, taken)
        by_column.setdefault((column, labels), dimensions[name])
        taken.add(dimensions[name].name)
    return dimensions


def parameter_dimension(parameter: str, column: str) -> str:
    """The name of a dimension that belongs to one parameter alone."""
    return f"{parameter}_{column}"


def _column_dimension(
    column: str, labels: tuple[str, ...], sensors: Sensors, taken: Collection[str]
) -> LabelDimension:
    """The dimension that is named after a column, or ``<column>_label`` if that name is taken."""
    if column == "sensor" and sensors.names is not None and _tells_rows_apart(sensors.names):
        by_row = tuple(sensors.groups[column][group] for group in row_groups(sensors, column))
        if sorted_labels(by_row) == labels:
            # Each sensor has one row, so the dimension of the rows already has these labels.
            return LabelDimension(ROWS, by_row)
    name = column
    while name in taken:
        name += "_label"
    return LabelDimension(name, labels)


def sorted_labels(labels: Iterable[str]) -> tuple[str, ...]:
    """Labels in an order that does not depend on the table's rows, with s2 before s10."""

    def with_padded_numbers(label: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label), label

    return tuple(sorted(labels, key=with_padded_numbers))


def _tells_rows_apart(labels: np.ndarray | pd.Index) -> bool:
    index = pd.Index(labels)
    return index.is_unique and index.nlevels == 1


def row_labels(sensors: Sensors) -> pd.Index:
    """The sensors' names if they are unique, and otherwise the table's index or the row numbers."""
    for labels in (sensors.names, sensors.labels):
        if labels is not None and _tells_rows_apart(labels):
            return pd.Index(labels).rename(ROWS)
    return pd.RangeIndex(len(sensors), name=ROWS)
