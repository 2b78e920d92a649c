"""Columns that change what a reading means: its qualifier, its limits and its unit.

Laboratories and monitoring networks put the "<", the limit and the unit in columns of their own.
The usual headers are recognised, and ``[data]`` names any other.
"""

import re
from collections.abc import Collection, Iterator
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import listed
from pfield.model.data.columns import as_numbers, as_text, find_column, quoted, require_column
from pfield.model.data.format import DataFormat
from pfield.model.data.units import distinct_units, refuse_mixed_units, unit_in_header
from pfield.notices import Notice

DETECTION = "detection_limit"
# For each key of [data], the usual headers as `header_key` spells them, in order of preference.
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
    # Monitoring networks use their own letter codes in these columns, such as R for "ratified", so
    # letters are not interpreted here.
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
_LIMIT_NAMES = "lod|mdl|dl|idl|loq|lloq|pql|mql|ql|rl|mrl|lor|rdl"
NOT_DETECTED = (
    r"(?:n\.?d\.?|b\.?d\.?l\.?|non[- ]?detect|not detected|blq|bql|brl"
    r"|(?:present )?below (?:detection|quanti\w+|reporting)(?: limit)?"
    rf"|(?:<|below )\s*(?:{_LIMIT_NAMES}))"
)
_YES, _NO = {"y", "yes", "t", "true", "1", "1.0"}, {"n", "no", "f", "false", "0", "0.0"}
_CENSORING_HEADER = re.compile("censor|^cen$|detect(ed)?$|^b?[nd]d$|^bdl$|^below")
_FLAG_HEADER = re.compile("flag|qual|remark|code|note|comment|status")
# A column with more distinct values than this is assumed not to hold flags or units.
_MOST_FLAGS = 30


class Flag(IntEnum):
    """What a qualifier says about its reading. If columns disagree, the highest value wins."""

    PLAIN = 0
    UNKNOWN = 1
    ABOVE = 2
    NOT_DETECTED = 3
    BELOW = 4
    REJECTED = 5


class Flags(NamedTuple):
    """For each row its `Flag`, and the qualifier's text in lower case."""

    kinds: np.ndarray
    texts: np.ndarray


@lru_cache(maxsize=4096)
def header_key(header: str) -> str:
    """A header without its case, its punctuation or a unit in brackets: "LOD (mg/L)" is lod."""
    return re.sub(r"[(\[].*[)\]]|[^a-z0-9<]", "", header.lower())


def limit_named(cell: str) -> str:
    """The header of the limit that a lower-case non-detect refers to, such as loq for "<loq"."""
    if found := re.search(rf"(?:<|below )\s*({_LIMIT_NAMES})\b", cell):
        return found[1]
    if re.search("blq|bql|quanti", cell):
        return "quantitationlimit"
    return "reportinglimit" if re.search("brl|reporting", cell) else "detectionlimit"


def flag_of(cell: str, *, letters: bool = True) -> Flag:
    """Interpret a lower-case qualifier. Codes such as U, J and R count only if `letters`."""
    if cell in ("<", "<=", "≤", "＜", "lt", "less than"):
        return Flag.BELOW
    if re.fullmatch(r">=?|≥|＞|gt|greater than|(present )?above quanti\w+ limit", cell):
        return Flag.ABOVE
    if re.fullmatch(NOT_DETECTED, cell):
        return Flag.NOT_DETECTED
    if len(codes := [code for code in re.split(r"[ ,;/]+", cell) if code]) > 1:
        return (
            max(flag_of(code, letters=letters) for code in codes)
            if len(cell) < 12
            else Flag.UNKNOWN
        )
    if not letters:
        return Flag.PLAIN
    if cell in ("r", "ur", "rejected"):
        return Flag.REJECTED
    # U is "not detected". The others say that the number is estimated, diluted or the like.
    if re.fullmatch(r"[bdjn]?u[bdjn]{0,2}[-+*]?", cell):
        return Flag.NOT_DETECTED
    return Flag.PLAIN if re.fullmatch(r"[bdehjn]{0,3}[-+*]?|=|nc", cell) else Flag.UNKNOWN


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
        # Maps the position of each column that has not been read yet to its `header_key`.
        self._unread = {place: key for place, key in enumerate(keys) if key not in in_use}
        self._spare = dict(self._unread)
        self.notices: list[Notice] = []

    def _usual(self, *headers: str) -> Iterator[pd.Series]:
        present = set(self._spare.values())
        for header in (header for header in headers if header in present):
            for place in (place for place, key in self._spare.items() if key == header):
                yield self._frame.iloc[:, place]

    def _is_named(self, key: str) -> bool:
        return key in self._format.columns and key not in self._taken

    def _columns(self, key: str) -> list[pd.Series]:
        """The column that [data] names for this key, or else those with the usual headers.

        Naming the column "" in [data] turns the search off.
        """
        if not self._is_named(key):
            return list(self._usual(*HEADERS[key]))
        name, remedy = self._format.columns[key], f"The model's [data] names it as the {key}."
        return [require_column(self._frame, name, remedy)] if name else []

    def _mark_read(self, column: pd.Series) -> None:
        key = header_key(str(column.name))
        self._unread = {place: other for place, other in self._unread.items() if other != key}

    def flags(self, *, named_only: bool) -> Flags | None:
        """Each row's qualifier, or None if no column gives one."""
        flags = None
        for key in ("qualifier", "flag", "detected", "not_detected"):
            is_named = self._is_named(key)
            if (named_only and not is_named) or (key == "flag" and self._is_named("qualifier")):
                continue
            for column in self._columns(key):
                codes, cells = pd.factorize(as_text(column).fillna("").str.lower())
                kinds = np.array([_meaning(key, cell) for cell in cells])
                if key == "flag" and not (kinds > Flag.UNKNOWN).any():
                    continue
                self._mark_read(column)
                if key != "flag" and (unknown := cells[kinds == Flag.UNKNOWN].tolist()):
                    self.notices.append(_unknown_qualifiers(column.name, unknown))
                found = Flags(kinds[codes], cells.to_numpy(object)[codes])
                if flags is not None:
                    is_higher = found.kinds > flags.kinds
                    found = Flags(
                        *(np.where(is_higher, *p) for p in zip(found, flags, strict=True))
                    )
                flags = found
        return flags

    def flag_headers(self) -> list[Any]:
        """The headers of the columns whose qualifiers are applied to the readings."""
        before = set(self._unread)
        self.flags(named_only=False)
        return [self._frame.columns[place] for place in sorted(before - set(self._unread))]

    def stated_limit(self, header: str) -> np.ndarray:
        """Each row's limit as the table states it, for the kind of limit that `header` names."""
        kind, limits = limit_kind(header), np.full(len(self._frame), np.nan)
        named = (
            find_column(self._frame, self._format.own_name(kind)) if self._is_named(kind) else None
        )
        for column in [named] if named is not None else self._usual(header, *HEADERS[kind]):
            limits = np.where(np.isnan(limits), self._limit_numbers(column), limits)
            if not np.isnan(limits).any():
                break
        return limits

    def limit(self, header: str, rows: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
        """The limit for non-detects in `rows` that refer to `header`, or NaN if none is found.

        `fallback` is the model's detection limit.
        """
        kind, limits = limit_kind(header), np.full(len(rows), np.nan)
        for source, values, is_other_kind in self._limit_sources(header, kind, fallback):
            is_filled = rows & np.isnan(limits) & ~np.isnan(values)
            limits = np.where(is_filled, values, limits)
            if is_other_kind and is_filled.any():
                self.notices.append(_assumed_limit(kind, source))
            if not np.isnan(limits[rows]).any():
                break
        return limits

    def _limit_sources(
        self, header: str, kind: str, fallback: np.ndarray | float
    ) -> Iterator[tuple[str, Any, bool]]:
        """In order of preference: a source's name, its limits, and whether to warn of its use."""
        defaults = self._format.defaults
        yield "", self.stated_limit(header), False
        for column in self._usual(*HEADERS["limit"]):
            yield "", self._limit_numbers(column), False
        if kind == DETECTION:
            # A value below the detection limit is also below the reporting and quantitation limits,
            # so those can stand in without a warning.
            yield "", self.stated_limit("reportinglimit"), False
            yield "", defaults.get(kind, np.nan), False
            yield "", fallback, False
            yield "", self.stated_limit("quantitationlimit"), False
            return
        yield "", defaults.get(kind, np.nan), False
        other = "reporting_limit" if kind == "quantitation_limit" else "quantitation_limit"
        yield f"the {other.replace('_', ' ')}", self.stated_limit(HEADERS[other][0]), True
        # A column called detection_limit may be a table's only limit, of any kind, so it can stand
        # in here. Columns such as lod and mdl cannot.
        if (general := find_column(self._frame, self._format.own_name(DETECTION))) is not None:
            yield f"the column {general.name!r}", self._limit_numbers(general), True
        yield "the model's detection limit", defaults.get(DETECTION, fallback), True

    def _limit_numbers(self, column: pd.Series) -> np.ndarray:
        reading = self._format.own_name("reading")
        units = distinct_units(map(unit_in_header, (reading, column.name)))
        refuse_mixed_units(units, f"the columns {reading!r} and {column.name!r} have")
        if column.dtype.kind not in "fiu":
            text = as_text(column).fillna("").str.lstrip("<≤ ")
            column = text.mask(text.str.lower().isin(self._format._missing_words))
        limits = as_numbers(column)
        return np.where(np.isin(limits, self._format._missing_numbers), np.nan, limits)

    def check_units(self, has_reading: np.ndarray, is_limit: np.ndarray) -> None:
        """Refuse readings in more than one unit, and note a unit other than the model's."""
        for column in self._columns("unit"):
            self._mark_read(column)
            cells = as_text(column[has_reading].drop_duplicates()).dropna()
            units = distinct_units(cells, known_only=not self._is_named("unit"))
            for of_limits in self._usual(*HEADERS["limit_unit"]):
                self._mark_read(of_limits)
                both = distinct_units([*units, *as_text(of_limits[is_limit]).dropna().unique()])
                if len(units) < 2:
                    refuse_mixed_units(both, f"columns {column.name!r} and {of_limits.name!r} have")
            advice = ' If the model allows for them, put unit = "" under its [data].'
            refuse_mixed_units(units, f"column {column.name!r} has", advice)
            expected = self._format.units.get("reading")
            if len(distinct_units([expected, *units])) > 1:
                self.notices.append(_other_unit(column.name, units[0], str(expected)))

    def note_unread(self, reading: np.ndarray, has_intervals: bool) -> None:
        """Warn of each unread column that looks like a qualifier or a unit of the readings."""
        if not self._unread:
            return
        types, silenced = self._frame.dtypes.tolist(), self._format.columns.get
        for place, key in self._unread.items():
            may_censor = bool(_CENSORING_HEADER.search(key)) and not has_intervals
            if types[place].kind not in "OSUT" and not may_censor:
                continue
            column = self._frame.iloc[:, place]
            cells = _few_cells(column[~np.isnan(reading)])
            lowered = {cell.lower() for cell in cells}
            if len(units := distinct_units(cells)) > 1 and silenced("unit") != "":
                looks = f"holds the units {listed(units, 4)}"
                self.notices.append(_unused(column.name, looks, "unit"))
            elif silenced("qualifier") == "":
                continue
            elif marks := _censoring_marks(key, lowered):
                looks = f"holds {listed(map(repr, marks), 4)}, as qualifiers of non-detects do"
                self.notices.append(_unused(column.name, looks, "qualifier"))
            elif may_censor and len(lowered) > 1 and lowered <= _YES | _NO:
                is_positive = key.endswith(("detect", "detected")) and not key.startswith(
                    ("no", "un")
                )
                option = "detected" if is_positive else "not_detected"
                self.notices.append(_unused(column.name, "may mark non-detects", option))
        if not has_intervals and not self.notices and silenced("qualifier") != "":
            self._note_substitutes(reading)

    def _note_substitutes(self, reading: np.ndarray) -> None:
        """Warn if many readings equal their limit or half of it, as substituted non-detects do."""
        for column in self._usual(*(header for kind in _LIMIT_KINDS for header in HEADERS[kind])):
            if column.dtype.kind in "fiu":
                limits = as_numbers(column)
                count = int(((reading == limits) | (reading == limits / 2)).sum())
                if count > max(1, len(reading) / 20):
                    self.notices.append(_substituted(column.name, count))
                    return


def _meaning(key: str, cell: str) -> Flag:
    if key in ("qualifier", "flag"):
        return flag_of(cell, letters=key == "qualifier")
    if cell in (_NO if key == "detected" else _YES):
        return Flag.NOT_DETECTED
    return Flag.PLAIN if not cell or cell in _YES | _NO else flag_of(cell)


def limit_kind(header: str) -> str:
    """The key of [data] for the limit that a header such as loq names."""
    return next(kind for kind in _LIMIT_KINDS if header in HEADERS[kind])


def _few_cells(column: pd.Series) -> list[str]:
    """A column's distinct cells, or an empty list if there are more than `_MOST_FLAGS`."""
    for part in (column.iloc[: 10 * _MOST_FLAGS], column):
        try:
            cells = part.dropna().unique()
        except TypeError:  # a DataFrame may hold lists
            return []
        if len(cells) > _MOST_FLAGS:
            return []
    return [text for cell in cells if (text := str(cell).strip())]


def _censoring_marks(key: str, cells: set[str]) -> list[str]:
    """The cells that look like marks of censoring, such as "<" or "ND".

    Purely alphabetic cells count only if the header suggests flags or every cell is a known flag,
    since otherwise they may be labels.
    """
    flags = {cell: flag_of(cell) for cell in cells}
    if not _FLAG_HEADER.search(key) and Flag.UNKNOWN in flags.values():
        flags = {cell: flag for cell, flag in flags.items() if not cell.isalpha()}
    censoring = (Flag.ABOVE, Flag.NOT_DETECTED, Flag.BELOW)
    return sorted(cell.upper() for cell, flag in flags.items() if flag in censoring)


def _unused(header: object, looks: str, key: str) -> Notice:
    message = (
        f"the column {header!r} {looks}, but it is not read, so every reading is taken as it "
        f"stands. To read it, add this line under the model's [data]:\n{key} = {quoted(header)}"
    )
    return Notice("unused_column", message)


def _substituted(header: object, count: int) -> Notice:
    message = (
        f"{count} readings equal their {header!r} or half of it, and are taken as measured. If "
        "they are non-detects, write them as ND, or mark them with < in a column qualifier."
    )
    return Notice("unused_column", message)


def _unknown_qualifiers(header: object, cells: list[str]) -> Notice:
    message = (
        f"the column {header!r} has {listed((repr(cell.upper()) for cell in cells), 6)}, which "
        "pfield does not know. Those readings are taken as they stand. Write < for a reading "
        "that is below its limit, and R for one to leave out."
    )
    return Notice("unknown_qualifier", message)


def _other_unit(header: object, given: str, expected: str) -> Notice:
    message = (
        f"the column {header!r} says that the readings are in {given}, but the model is written "
        f"for {expected}, and pfield converts nothing. Convert the readings, or adapt the model."
    )
    return Notice("other_unit", message)


def _assumed_limit(kind: str, source: str) -> Notice:
    message = (
        f"some readings are below the {kind.replace('_', ' ')}, which the table does not give, so "
        f"{source} stands in for it. If the two differ, add a column {kind}."
    )
    return Notice("assumed_limit", message)
