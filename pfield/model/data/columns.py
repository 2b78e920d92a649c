"""Find a table's columns, and read them as numbers or as names."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import DataError, suggestion

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none"})


def place(labels: pd.Index, row: int) -> str:
    return f"{'the row on line' if labels.name == 'line' else 'row'} {labels[row]}"


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, str | PathLike):
        raise DataError(f"data must be a table, not a path. Use pf.read_data({str(data)!r}).")
    if isinstance(data, Mapping):
        # Plain arrays, so that pandas does not align Series by their labels.
        columns = {name: np.asarray(column) for name, column in data.items()}
        lengths = {name: len(column) for name, column in columns.items() if column.ndim}
        if len(set(lengths.values())) != 1 or any(c.ndim > 1 for c in columns.values()):
            shapes = ", ".join(
                f"{name} has {c.shape or 'one value'}" for name, c in columns.items()
            )
            raise DataError(f"the columns must be arrays of one length, but {shapes or 'none is'}.")
        data = pd.DataFrame({name: c if c.ndim else c.item() for name, c in columns.items()})
    if not isinstance(data, pd.DataFrame):
        kind = type(data).__name__
        raise DataError(f"data must be a DataFrame or a mapping of arrays, not {kind}.")
    if not len(data.index):
        raise DataError("the table has no rows.")
    return data


def find_column(frame: pd.DataFrame, name: str) -> pd.Series | None:
    """The column of this name; failing that, the one that differs only in case and spaces."""
    matches = [label for label in frame.columns if label == name] or [
        label for label in frame.columns if str(label).strip().lower() == str(name).strip().lower()
    ]
    if len(matches) > 1:
        raise DataError(f"{len(matches)} columns are called {name!r}. Rename all but one.")
    return frame[matches[0]] if matches else None


def require_column(frame: pd.DataFrame, name: str, remedy: str) -> pd.Series:
    column = find_column(frame, name)
    if column is None:
        raise DataError(f"there is no column {name!r}. {suggestion(name, frame.columns)} {remedy}")
    return column


def as_numbers(column: pd.Series) -> np.ndarray:
    """Floats, with NaN for what is marked as missing. Other text is refused."""
    if column.dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    text = column.astype(object).where(column.notna(), "").astype(str).str.strip()
    missing = text.str.lower().isin(MISSING_WORDS).to_numpy()
    readable = pd.to_numeric(text.mask(missing), errors="coerce").notna().to_numpy()
    if (wrong := np.flatnonzero(~readable & ~missing)).size:
        raise DataError(
            f"{place(column.index, wrong[0])}, column {column.name!r}: "
            f"{text.iloc[wrong[0]]!r:.40} is not a number. Correct it or leave the cell empty."
        )
    return text.mask(missing, "nan").to_numpy(dtype=object).astype(float)


def sensor_keys(names: Any) -> list[str | None]:
    """Names as text. Sensor 7 is the same whether a table holds it as 7, 7.0 or "7"."""
    return [
        None if pd.isna(n) else str(int(n) if isinstance(n, float) and n.is_integer() else n)
        for n in names
    ]
