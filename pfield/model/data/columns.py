"""Find a table's columns, and read them as numbers or as names."""

import json
from collections.abc import Iterable, Mapping
from functools import lru_cache
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.chain.precision import as_float64
from pfield.errors import DataError, RowError, suggestion

# Cells that mean "no value" in every table, in lower case.
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})
UNSTORED_FORMULA = "is a formula with no stored value. Open the file in a spreadsheet, and save it."
# Rounding to floats is taken to be harmless if distinct values differ by at least this many times
# the spacing of floats (units in the last place).
_MIN_GAP_IN_ULPS = 1000


def describe_row(labels: pd.Index, row: int) -> str:
    """Name a row for a message: by its line in the file, or its label in the DataFrame."""
    kind = {"line": "the row on line", "record": "record"}.get(str(labels.name), "row")
    return f"{kind} {labels[row]}"


def quoted(header: object) -> str:
    """A header as a TOML string, for advice that can be pasted into a model file."""
    return json.dumps(str(header), ensure_ascii=False)


def as_frame(data: Any) -> pd.DataFrame:
    """Check that `data` is a table with rows, and return it as a DataFrame.

    A mapping of arrays is accepted too. A single value in it is repeated for every row.
    """
    if isinstance(data, str | PathLike):
        raise DataError(f"data must be a table, not a path. Use pf.read_data({str(data)!r}).")
    if isinstance(data, Mapping):
        # Convert to plain arrays, so that pandas does not align Series by their index.
        columns = {name: _unmasked(column) for name, column in data.items()}
        lengths = {name: len(column) for name, column in columns.items() if column.ndim}
        if len(set(lengths.values())) != 1 or any(c.ndim > 1 for c in columns.values()):
            shapes = ", ".join(
                f"{name} has {c.shape or 'one value'}" for name, c in columns.items()
            )
            shapes = shapes or "there are no columns"
            raise DataError(f"the columns must be arrays of one length, but {shapes}.")
        data = pd.DataFrame({name: c if c.ndim else c.item() for name, c in columns.items()})
    if not isinstance(data, pd.DataFrame):
        kind = type(data).__name__
        raise DataError(f"data must be a DataFrame or a mapping of arrays, not {kind}.")
    if not len(data.index):
        raise DataError("the table has no rows.")
    return data


def find_column(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The column called `name`, or None if the table has none.

    If no header matches exactly, one that differs only in case or outer spaces is accepted.
    """
    similar = _headers_by_spelling(tuple(frame.columns.tolist())).get(str(name).strip().lower(), [])
    matches = [label for label in similar if label == name] or similar
    if len(matches) > 1:
        raise DataError(f"{len(matches)} columns are called {name!r}. Rename all but one.")
    return frame[matches[0]] if matches else None


@lru_cache(maxsize=64)
def _headers_by_spelling(labels: tuple[Any, ...]) -> dict[str, list[Any]]:
    """Group a table's headers by their lower-case spelling.

    It is cached because one fit looks up about thirty names.
    """
    headers: dict[str, list[Any]] = {}
    for label in labels:
        headers.setdefault(str(label).strip().lower(), []).append(label)
    return headers


def require_column(frame: pd.DataFrame, name: str, remedy: str) -> pd.Series:
    """Like `find_column`, but a missing column is an error, whose message ends with `remedy`."""
    column = find_column(frame, name)
    if column is None:
        raise DataError(f"there is no column {name!r}. {suggestion(name, frame.columns)} {remedy}")
    return column


def _unmasked(column: Any) -> np.ndarray:
    """A column as a plain array, with NaN or None for the masked entries of a masked array."""
    if not np.ma.is_masked(column):
        return np.asarray(column)
    if column.dtype.kind in "fiub":
        return as_float64(column)
    return np.where(column.mask, np.array(None), column.data)


def as_text(column: pd.Series) -> pd.Series:
    """The cells as text without outer spaces, with None for empty cells and words such as NA."""
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    return text.astype(object).mask(text.str.lower().isin(MISSING_WORDS), None)


def as_numbers(column: pd.Series, remedy: str = "Correct it.") -> np.ndarray:
    """The column as floats, with NaN for empty cells and words such as NA.

    Any other text raises an error, whose message ends with `remedy`.
    """
    if column.dtype.kind == "f" and column.dtype.itemsize < 8:
        return as_float64(column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan))
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    text = as_text(column)
    missing = text.isna().to_numpy()
    readable = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    if (bad_rows := np.flatnonzero(~readable & ~missing)).size:
        cell, fault = text.iloc[bad_rows[0]], f"is not a number. {remedy}"
        raise RowError(
            f"{describe_row(column.index, bad_rows[0])}, column {column.name!r}: "
            f"{cell!r:.40} {UNSTORED_FORMULA if cell.startswith('=') else fault}"
        )
    return text.mask(missing, "nan").to_numpy(dtype=object).astype(float)


def is_blurred(numbers: np.ndarray, distinct_before: int) -> bool:
    """Whether rounding to floats has lost differences between values that were distinct.

    `distinct_before` is the number of distinct values before rounding.
    """
    distinct = np.unique(numbers[np.isfinite(numbers)])
    if distinct_before < 2 or len(distinct) < 2:
        return distinct_before > 1
    return bool(
        np.median(np.diff(distinct)) < _MIN_GAP_IN_ULPS * np.spacing(np.abs(distinct)).min()
    )


def as_exact_numbers(column: pd.Series, remedy: str = "Correct it.") -> np.ndarray:
    """Like `as_numbers`, but refuse values so large that floats cannot tell them apart."""
    numbers = as_numbers(column, remedy)
    if not (is_large := np.abs(numbers) > 2**53).any():
        return numbers
    is_large &= np.isfinite(numbers)
    if is_blurred(large := numbers[is_large], column[is_large].nunique()):
        raise DataError(
            f"column {column.name!r} has numbers near {large.min():.3g}, which a float rounds "
            f"to multiples of {np.spacing(np.abs(large)).min():g}. That loses their last digits. "
            "Subtract an origin, such as the first value, while they are still integers."
        )
    return numbers


def sensor_keys(names: Any) -> list[str | None]:
    """Sensor names or group labels as text, with None for a missing one.

    Sensor 7 becomes "7", whether the table holds it as 7, 7.0 or "7".
    """
    return [
        None if pd.isna(n) else str(int(n) if isinstance(n, float) and n.is_integer() else n)
        for n in names
    ]


def name_index(names: Iterable[str]) -> pd.Index:
    """A pandas Index of names.

    It is cached, since building one takes as long as a step of the optimiser.
    """
    return _index_of(tuple(names)).view()


_index_of = lru_cache(maxsize=64)(pd.Index)
