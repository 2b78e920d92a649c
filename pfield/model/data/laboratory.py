"""Columns that change what a reading means: its qualifier, its limits and its unit.

Laboratories and monitoring networks put the "<", the limit and the unit in columns of their own.
The usual headers are recognised, and ``[data]`` names any other.
"""

import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pfield.errors import listed
from pfield.model.data.columns import as_numbers, as_text, find_column, require_column
from pfield.model.data.format import DataFormat
from pfield.model.data.qualifiers import Flag, Flags, flag_in_column
from pfield.model.data.units import distinct_units, refuse_mixed_units, unit_in_header
from pfield.model.data.unread import substitution_notices, unread_column_notices
from pfield.notices import Notice

DETECTION = "detection_limit"
# For each kind of column, its usual headers as `header_key` spells them, in order of preference.
# Most of the kinds are also keys of [data], which can name another header.
_HEADERS = {
    DETECTION: "detectionlimit lod mdl dl idl methoddetectionlimit limitofdetection detlimit",
    "quantitation_limit": "quantitationlimit quantificationlimit loq pql ql mql lloq "
    "limitofquantitation limitofquantification",
    "reporting_limit": "reportinglimit rl mrl lor rdl reportingdetectionlimit limitofreporting",
    "limit": "limit detectionquantitationlimitmeasuremeasurevalue",
    "qualifier": "qualifier qualifiers qual labqualifier labqualifiers labqual resultqualifier "
    "dataqualifier qualifiercode interpretedqualifiers validatorqualifiers measurequalifiercode "
    "resultdetectioncondition resultdetectionconditiontext resultqualifiernotation resultletter "
    "labflag resultflag censorcode",
    # In a "flag" column, letter codes are not interpreted, because monitoring networks have their
    # own. For example, their R means "ratified" and not "rejected".
    "flag": "flag flags remark remarks remarkcode remarkcd sign prefix operator modifier <",
    "detected": "detectflag",
    "not_detected": "nondetect notdetected",
    "unit": "unit units uom resultunit resultunits readingunit unitofmeasure unitsofmeasure "
    "resultmeasuremeasureunitcode",
    "limit_unit": "limitunit limitunits detectionlimitunit detectionlimitunits "
    "detectionquantitationlimitmeasuremeasureunitcode",
}
HEADERS = {key: tuple(headers.split()) for key, headers in _HEADERS.items()}
USUAL_HEADERS = frozenset(header for headers in HEADERS.values() for header in headers)
_LIMIT_KINDS = (DETECTION, "quantitation_limit", "reporting_limit")


@lru_cache(maxsize=4096)
def header_key(header: str) -> str:
    """A header without its case, its punctuation or a unit in brackets: "LOD (mg/L)" is lod."""
    return re.sub(r"[(\[].*[)\]]|[^a-z0-9<]", "", header.lower())


class LaboratoryColumns:
    """Finds a table's qualifier, limit and unit columns, and collects warnings in `notices`.

    `taken` are the names that the model uses for something else.
    """

    def __init__(self, frame: pd.DataFrame, format: DataFormat, taken: Collection[str]) -> None:
        self._frame, self._format, self._taken = frame, format, taken
        in_use = {
            header_key(str(format.own_name(n))) for n in (*taken, "reading", "sensor", "event")
        }
        keys = (header_key(str(label)) for label in frame.columns.tolist())
        # Both map a column's position to its `header_key`. `_available` has every column that the
        # model does not use for something else, and `_unread` has those that are not read yet.
        self._unread = {position: key for position, key in enumerate(keys) if key not in in_use}
        self._available = dict(self._unread)
        self.notices: list[Notice] = []

    def _columns_with_headers(self, *headers: str) -> Iterator[pd.Series]:
        """The available columns that have one of `headers`, in the order of `headers`."""
        present = set(self._available.values())
        for header in (header for header in headers if header in present):
            for position in (
                position for position, key in self._available.items() if key == header
            ):
                yield self._frame.iloc[:, position]

    def _is_named_by_user(self, key: str) -> bool:
        """Whether the model's [data] names the column for `key`, such as "qualifier"."""
        return key in self._format.columns and key not in self._taken

    def _columns_for(self, key: str) -> list[pd.Series]:
        """The column that [data] names for `key`, or else all those that have a usual header.

        If [data] gives the name "", no column is used.
        """
        if not self._is_named_by_user(key):
            return list(self._columns_with_headers(*HEADERS[key]))
        name, remedy = self._format.columns[key], f"The model's [data] names it as the {key}."
        return [require_column(self._frame, name, remedy)] if name else []

    def _mark_read(self, column: pd.Series) -> None:
        key = header_key(str(column.name))
        self._unread = {position: other for position, other in self._unread.items() if other != key}

    def flags(self, *, named_only: bool) -> Flags | None:
        """Each row's qualifier, combined over all qualifier columns, or None if there are none.

        With `named_only`, only the columns that [data] names are read.
        """
        flags = None
        for key in ("qualifier", "flag", "detected", "not_detected"):
            is_named = self._is_named_by_user(key)
            if (named_only and not is_named) or (
                key == "flag" and self._is_named_by_user("qualifier")
            ):
                continue
            for column in self._columns_for(key):
                codes, cells = pd.factorize(as_text(column).fillna("").str.lower())
                kinds = np.array([flag_in_column(key, cell) for cell in cells])
                if key == "flag" and not (kinds > Flag.UNKNOWN).any():
                    continue
                self._mark_read(column)
                if key != "flag" and (unknown := cells[kinds == Flag.UNKNOWN].tolist()):
                    self.notices.append(_unknown_qualifiers_notice(column.name, unknown))
                column_flags = Flags(kinds[codes], cells.to_numpy(object)[codes])
                if flags is not None:
                    is_higher = column_flags.kinds > flags.kinds
                    column_flags = Flags(
                        np.where(is_higher, column_flags.kinds, flags.kinds),
                        np.where(is_higher, column_flags.texts, flags.texts),
                    )
                flags = column_flags
        return flags

    def flag_headers(self) -> list[Any]:
        """The headers of the columns whose qualifiers are applied to the readings."""
        before = set(self._unread)
        self.flags(named_only=False)
        return [self._frame.columns[position] for position in sorted(before - set(self._unread))]

    def stated_limit(self, header: str) -> np.ndarray:
        """Each row's detection, quantitation or reporting limit, or NaN if the table gives none.

        `header` says which limit is meant, by a usual header of its column, such as "loq".
        """
        kind, limits = limit_kind(header), np.full(len(self._frame), np.nan)
        named_column = (
            find_column(self._frame, self._format.own_name(kind))
            if self._is_named_by_user(kind)
            else None
        )
        for column in (
            [named_column]
            if named_column is not None
            else self._columns_with_headers(header, *HEADERS[kind])
        ):
            limits = np.where(np.isnan(limits), self._limit_numbers(column), limits)
            if not np.isnan(limits).any():
                break
        return limits

    def limit(self, header: str, rows: np.ndarray, model_limit: np.ndarray | float) -> np.ndarray:
        """The limit of each non-detect in the mask `rows`, or NaN where none is found.

        `header` names the kind of limit, such as "loq". If the table lacks that limit, another kind
        is used, or `model_limit`, which is the model's own detection limit.
        """
        kind, limits = limit_kind(header), np.full(len(rows), np.nan)
        for source, values, is_other_kind in self._limit_sources(header, kind, model_limit):
            is_filled = rows & np.isnan(limits) & ~np.isnan(values)
            limits = np.where(is_filled, values, limits)
            if is_other_kind and is_filled.any():
                self.notices.append(_assumed_limit_notice(kind, source))
            if not np.isnan(limits[rows]).any():
                break
        return limits

    def _limit_sources(
        self, header: str, kind: str, model_limit: np.ndarray | float
    ) -> Iterator[tuple[str, Any, bool]]:
        """Yield the places where a limit may be found, in order of preference.

        Each item is (description, limits, whether its use needs a warning). The description is used
        only in that warning.
        """
        defaults = self._format.defaults
        yield "", self.stated_limit(header), False
        for column in self._columns_with_headers(*HEADERS["limit"]):
            yield "", self._limit_numbers(column), False
        if kind == DETECTION:
            # A value below the detection limit is also below the reporting and quantitation limits,
            # so those can be used without a warning.
            yield "", self.stated_limit("reportinglimit"), False
            yield "", defaults.get(kind, np.nan), False
            yield "", model_limit, False
            yield "", self.stated_limit("quantitationlimit"), False
            return
        yield "", defaults.get(kind, np.nan), False
        other = "reporting_limit" if kind == "quantitation_limit" else "quantitation_limit"
        yield f"the {other.replace('_', ' ')}", self.stated_limit(HEADERS[other][0]), True
        # A table with only one limit may call it detection_limit whatever its kind, so that column
        # can stand in for another limit. Columns such as lod and mdl always mean the detection
        # limit, and are not used here.
        if (general := find_column(self._frame, self._format.own_name(DETECTION))) is not None:
            yield f"the column {general.name!r}", self._limit_numbers(general), True
        yield "the model's detection limit", defaults.get(DETECTION, model_limit), True

    def _limit_numbers(self, column: pd.Series) -> np.ndarray:
        """A column of limits as numbers. A unit in its header must match the readings' unit."""
        reading = self._format.own_name("reading")
        units = distinct_units(map(unit_in_header, (reading, column.name)))
        refuse_mixed_units(units, f"the columns {reading!r} and {column.name!r} have")
        if column.dtype.kind not in "fiu":
            text = as_text(column).fillna("").str.lstrip("<≤ ")
            column = text.mask(text.str.lower().isin(self._format._missing_words))
        limits = as_numbers(column)
        return np.where(np.isin(limits, self._format._missing_numbers), np.nan, limits)

    def check_units(self, has_reading: np.ndarray, is_limit: np.ndarray) -> None:
        """Refuse readings in more than one unit, and warn if their unit is not the model's.

        `is_limit` marks the non-detects whose limit was looked up. Their limits must be in the
        readings' unit too.
        """
        for column in self._columns_for("unit"):
            self._mark_read(column)
            cells = as_text(column[has_reading].drop_duplicates()).dropna()
            units = distinct_units(cells, known_only=not self._is_named_by_user("unit"))
            for limit_units in self._columns_with_headers(*HEADERS["limit_unit"]):
                self._mark_read(limit_units)
                all_units = distinct_units(
                    [*units, *as_text(limit_units[is_limit]).dropna().unique()]
                )
                if len(units) < 2:
                    refuse_mixed_units(
                        all_units, f"columns {column.name!r} and {limit_units.name!r} have"
                    )
            advice = ' If the model allows for them, put unit = "" under its [data].'
            refuse_mixed_units(units, f"column {column.name!r} has", advice)
            expected = self._format.units.get("reading")
            if len(distinct_units([expected, *units])) > 1:
                self.notices.append(_other_unit_notice(column.name, units[0], str(expected)))

    def note_unread(self, reading: np.ndarray, has_intervals: bool) -> None:
        """Warn of each unread column that suggests that the readings are not plain numbers."""
        if not self._unread:
            return
        self.notices += unread_column_notices(
            self._frame, self._unread, self._format, ~np.isnan(reading), has_intervals
        )
        if not has_intervals and not self.notices and self._format.columns.get("qualifier") != "":
            headers = (header for kind in _LIMIT_KINDS for header in HEADERS[kind])
            self.notices += substitution_notices(reading, self._columns_with_headers(*headers))


def limit_kind(header: str) -> str:
    """The kind of limit that a column's header names: "loq" gives "quantitation_limit"."""
    return next(kind for kind in _LIMIT_KINDS if header in HEADERS[kind])


def _unknown_qualifiers_notice(header: object, cells: list[str]) -> Notice:
    message = (
        f"the column {header!r} has {listed((repr(cell.upper()) for cell in cells), 6)}, which "
        "pfield does not know. Those readings are taken as they stand. Write < for a reading "
        "that is below its limit, and R for one to leave out."
    )
    return Notice("unknown_qualifier", message)


def _other_unit_notice(header: object, in_table: str, expected: str) -> Notice:
    message = (
        f"the column {header!r} says that the readings are in {in_table}, but the model is written "
        f"for {expected}, and pfield converts nothing. Convert the readings, or adapt the model."
    )
    return Notice("other_unit", message)


def _assumed_limit_notice(kind: str, source: str) -> Notice:
    message = (
        f"some readings are below the {kind.replace('_', ' ')}, which the table does not give, so "
        f"{source} is used instead. If the two differ, add a column {kind}."
    )
    return Notice("assumed_limit", message)
