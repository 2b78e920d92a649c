"""A grid of cells from JSON records, JSON Lines or GeoJSON."""

import json
import re
from typing import Any

from pfield.errors import DataError
from pfield.files.features import feature_rows
from pfield.files.grid import Grid, StoredNumber, check_size

# Parsed JSON takes about 300 bytes of memory for each value.
MAX_VALUES = 6_000_000
_FORMS = 'Give a list of records such as [{"x": 1, "y": 2, "reading": 3}], or GeoJSON points.'


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(\[\s*[\[{\]]|\{\s*["}])', text))


def json_grid(text: str) -> Grid:
    """The cells of a JSON table. The grid's lines are the numbers of the records."""
    if text.count(",") + text.count("}\n{") > MAX_VALUES:
        raise DataError(f"the JSON has more than {MAX_VALUES:,} values. Use CSV or Parquet.")
    try:
        records = [_flat(record) for record in _records(_documents(text))]
    except RecursionError:
        raise DataError("the JSON is nested too deeply.") from None
    header = list(dict.fromkeys(key for record in records for key in record))
    if not header:
        raise DataError(f"the JSON has no records. {_FORMS}")
    check_size(len(records), len(header))
    columns = [tuple(record.get(key, "") for record in records) for key in header]
    return Grid(header, range(1, len(records) + 1), columns)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        keys = [key for key, _ in pairs]
        raise DataError(f"an object has the key {max(found, key=keys.count)!r} twice.")
    return found


def _documents(text: str) -> list[Any]:
    # Keep numbers as text, so that a long numeric ID loses no digits.
    decoder = json.JSONDecoder(
        parse_float=StoredNumber,
        parse_int=StoredNumber,
        parse_constant=str,
        object_pairs_hook=_unique,
    )
    documents, end, content = [], 0, re.compile(r"\S")
    while start := content.search(text, end):
        try:
            document, end = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise DataError(f"line {error.lineno}: this is not valid JSON ({error.msg}).") from None
        documents.append(document)
    return documents


def _records(documents: list[Any]) -> list[dict[str, Any]]:
    top = documents[0] if len(documents) == 1 else documents
    if isinstance(top, dict):
        if top.get("type") == "FeatureCollection":
            return feature_rows(_objects(top.get("features")), top.get("crs"))
        if top.get("type") == "Feature":
            return feature_rows([top], top.get("crs"))
        lists = {key: value for key, value in top.items() if isinstance(value, list)}
        nested = [key for key, value in lists.items() if value and isinstance(value[0], dict)]
        if len(nested) > 1:
            raise DataError(f"the JSON has several lists of records: {nested}. Keep one.")
        shared = {key: value for key, value in top.items() if key not in lists}
        check_size(max(map(len, lists.values()), default=1), len(top))
        if nested:
            return [shared | record for record in _objects(top[nested[0]])]
        if len({len(value) for value in lists.values()}) == 1:
            rows = zip(*lists.values(), strict=True)
            return [shared | dict(zip(lists, row, strict=True)) for row in rows]
        top = [top]
    records = _objects(top)
    if any(record.get("type") == "Feature" for record in records):
        return feature_rows(records, records[0].get("crs"))
    return records


def _objects(items: Any) -> list[dict[str, Any]]:
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise DataError(f"the JSON is not a table. {_FORMS}")
    return items


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """A nested object's keys become columns such as `position.x`."""
    cells: dict[str, str] = {}
    for key, value in record.items():
        if isinstance(value, dict):
            cells |= _flat(value, f"{prefix}{key}.")
        elif isinstance(value, StoredNumber):
            cells[prefix + key] = value
        else:
            plain = int(value) if isinstance(value, bool) else "" if value is None else value
            cells[prefix + key] = str(plain).strip()
    return cells
