"""Warn when a column that is not read suggests that the readings are censored, or mix units."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pfield.errors import listed
from pfield.model.data.columns import as_numbers, quoted
from pfield.model.data.format import DataFormat
from pfield.model.data.qualifiers import NO, YES, Flag, flag_of
from pfield.model.data.units import distinct_units
from pfield.notices import Notice

# Headers of yes-or-no columns that may mark non-detects, such as "censored" and "detected".
_CENSORING_HEADER = re.compile("censor|^cen$|detect(ed)?$|^b?[nd]d$|^bdl$|^below")
_FLAG_HEADER = re.compile("flag|qual|remark|code|note|comment|status")
# A column with more distinct values than this is assumed not to hold flags or units.
_MAX_DISTINCT_CELLS = 30


def unread_column_notices(
    frame: pd.DataFrame,
    unread: Mapping[int, str],
    format: DataFormat,
    has_reading: np.ndarray,
    has_intervals: bool,
) -> list[Notice]:
    """A warning for each unread column that looks like the readings' qualifiers or units.

    `unread` maps each such column's position to its header, in lower case and without punctuation.
    `has_intervals` says whether some readings are already known to be censored. The user turns
    these warnings off with ``unit = ""`` or ``qualifier = ""`` under [data].
    """
    checks_units = format.columns.get("unit") != ""
    checks_qualifiers = format.columns.get("qualifier") != ""
    dtypes, notices = frame.dtypes.tolist(), []
    for position, key in unread.items():
        is_text = dtypes[position].kind in "OSUT"
        may_censor = bool(_CENSORING_HEADER.search(key)) and not has_intervals
        if not is_text and not may_censor:
            continue
        column = frame.iloc[:, position]
        cells = _distinct_cells(column[has_reading])
        lowered = {cell.lower() for cell in cells}
        if len(units := distinct_units(cells)) > 1 and checks_units:
            evidence = f"holds the units {listed(units, 4)}"
            notices.append(_unread_notice(column.name, evidence, "unit"))
        elif not checks_qualifiers:
            continue
        elif marks := _censoring_marks(key, lowered):
            evidence = f"holds {listed(map(repr, marks), 4)}, as qualifiers of non-detects do"
            notices.append(_unread_notice(column.name, evidence, "qualifier"))
        elif may_censor and len(lowered) > 1 and lowered <= YES | NO:
            is_negated = key.startswith(("no", "un"))
            yes_means_detected = key.endswith(("detect", "detected")) and not is_negated
            option = "detected" if yes_means_detected else "not_detected"
            notices.append(_unread_notice(column.name, "may mark non-detects", option))
    return notices


def substitution_notices(reading: np.ndarray, limit_columns: Iterable[pd.Series]) -> list[Notice]:
    """Warn if more than 5% of the readings, and at least two, equal their limit or half of it.

    Those are the numbers that are commonly written in place of a non-detect.
    """
    for column in limit_columns:
        if column.dtype.kind in "fiu":
            limits = as_numbers(column)
            count = int(((reading == limits) | (reading == limits / 2)).sum())
            if count > max(1, len(reading) / 20):
                return [_substituted_notice(column.name, count)]
    return []


def _distinct_cells(column: pd.Series) -> list[str]:
    """A column's distinct cells, or an empty list if there are more than `_MAX_DISTINCT_CELLS`."""
    # Try the top of the column first, which rules out most columns cheaply.
    for part in (column.iloc[: 10 * _MAX_DISTINCT_CELLS], column):
        try:
            cells = part.dropna().unique()
        except TypeError:  # a DataFrame may hold lists
            return []
        if len(cells) > _MAX_DISTINCT_CELLS:
            return []
    return [text for cell in cells if (text := str(cell).strip())]


def _censoring_marks(key: str, cells: set[str]) -> list[str]:
    """The cells that look like marks of censoring, such as "<" or "ND".

    `key` is the column's header in lower case. Purely alphabetic cells count only if the header
    suggests flags or every cell is a known flag, since otherwise they may be labels.
    """
    flags = {cell: flag_of(cell) for cell in cells}
    if not _FLAG_HEADER.search(key) and Flag.UNKNOWN in flags.values():
        flags = {cell: flag for cell, flag in flags.items() if not cell.isalpha()}
    censoring = (Flag.ABOVE, Flag.NOT_DETECTED, Flag.BELOW)
    return sorted(cell.upper() for cell, flag in flags.items() if flag in censoring)


def _unread_notice(header: object, evidence: str, key: str) -> Notice:
    """Warn of an unread column. `evidence` says why it matters, and `key` is its key in [data]."""
    message = (
        f"the column {header!r} {evidence}, but it is not read, so every reading is taken as it "
        f"stands. To read it, add this line under the model's [data]:\n{key} = {quoted(header)}"
    )
    return Notice("unused_column", message)


def _substituted_notice(header: object, count: int) -> Notice:
    message = (
        f"{count} readings equal their {header!r} or half of it, and are taken as measured. If "
        "they are non-detects, write them as ND, or mark them with < in a column named "
        "'qualifier'."
    )
    return Notice("unused_column", message)
