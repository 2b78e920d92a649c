"""A grid of cells from JSON records, JSON Lines or GeoJSON."""

import json
import re
from typing import Any

from pfield.errors import DataError
from pfield.files.features import feature_rows
from pfield.files.grid import Grid, StoredNumber, check_size

# Parsed JSON takes about 300 bytes of memory for each value.
MAX_VALUES = 6_000_000
_ADVICE = 'Give a list of records such as [{"x": 1, "y": 2, "reading": 3}], or GeoJSON points.'


def is_json(text: str) -> bool:
    """Whether the text starts like a JSON object, or like a list of objects or of lists."""
    return bool(re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', text))


def json_grid(text: str) -> Grid:
    """The cells of a JSON table. Records are numbered from 1, in place of line numbers."""
    if text.count(",") + text.count("}\n{") > MAX_VALUES:
        raise DataError(f"the JSON has more than {MAX_VALUES:,} values. Use CSV or Parquet.")
    try:
        records = [_flat(record) for record in _records(_documents(text))]
    except RecursionError:
        raise DataError("the JSON is nested too deeply.") from None
    header = list(dict.fromkeys(key for record in records for key in record))
    if not header:
        raise DataError(f"the JSON has no records. {_ADVICE}")
    check_size(len(records), len(header))
    columns = [tuple(record.get(key, "") for record in records) for key in header]
    return Grid(header, range(1, len(records) + 1), columns)


def _dict_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object as a dict. A repeated key is an error, since one value would be lost."""
    if len(members := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise DataError(f"an object has the key {max(members, key=keys.count)!r} twice.")
    return members


def _documents(text: str) -> list[Any]:
    """Parse every JSON value in the text: one for plain JSON, and one a line for JSON Lines."""
    # Keep numbers as text, so that a long numeric ID loses no digits.
    decoder = json.JSONDecoder(
        parse_float=StoredNumber,
        parse_int=StoredNumber,
        parse_constant=str,
        object_pairs_hook=_dict_without_repeats,
    )
    documents, end, not_space = [], 0, re.compile(r"\S")
    while start := not_space.search(text, end):
        try:
            document, end = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise DataError(f"line {error.lineno}: this is not valid JSON ({error.msg}).") from None
        documents.append(document)
    return documents


def _records(documents: list[Any]) -> list[dict[str, Any]]:
    """One dict for each row of the table that the JSON holds.

    The JSON may be GeoJSON, a list of records, an object that holds one such list, an object whose
    lists are the columns, or a single record. An object's other values are copied to every row.
    """
    top = documents[0] if len(documents) == 1 else documents
    if isinstance(top, dict):
        if top.get("type") == "FeatureCollection":
            return feature_rows(_objects(top.get("features")), top.get("crs"))
        if top.get("type") == "Feature":
            return feature_rows([top], top.get("crs"))
        lists = {key: value for key, value in top.items() if isinstance(value, list)}
        record_lists = [key for key, value in lists.items() if value and isinstance(value[0], dict)]
        if len(record_lists) > 1:
            raise DataError(f"the JSON has several lists of records: {record_lists}. Keep one.")
        shared = {key: value for key, value in top.items() if key not in lists}
        check_size(max(map(len, lists.values()), default=1), len(top))
        if record_lists:
            return [shared | record for record in _objects(top[record_lists[0]])]
        if len({len(value) for value in lists.values()}) == 1:
            rows = zip(*lists.values(), strict=True)
            return [shared | dict(zip(lists, row, strict=True)) for row in rows]
        top = [top]
    records = _objects(top)
    if any(record.get("type") == "Feature" for record in records):
        return feature_rows(records, records[0].get("crs"))
    return records


def _objects(items: Any) -> list[dict[str, Any]]:
    """Return `items` after checking that it is a list of JSON objects."""
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise DataError(f"the JSON is not a table. {_ADVICE}")
    return items


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """A record's cells as text. The keys of a nested object become columns such as `position.x`."""
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, StoredNumber):
            cells[prefix + key] = value
        elif isinstance(value, bool):
            cells[prefix + key] = "1" if value else "0"
        else:
            cells[prefix + key] = "" if value is None else str(value).strip()
    return cells
