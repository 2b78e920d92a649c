"""Tables of sensors and readings, however they were saved."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pfield.errors import DataError, check_choice
from pfield.extras import require
from pfield.files.foreign import refuse_foreign
from pfield.files.grid import (
    MAX_COLUMNS,
    MAX_ROWS,
    Grid,
    StoredNumber,
    UnstoredFormula,
    as_grid,
    text_rows,
    workbook_rows,
)
from pfield.files.json_tables import is_json, json_grid
from pfield.files.logs import NAME_HEADERS, in_windows, name_column, with_positions
from pfield.files.numbers import decimal_mark, parse_column
from pfield.files.text import decode, read_bytes
from pfield.model.data.columns import UNSTORED_FORMULA, as_frame, sensor_keys
from pfield.model.data.dates import ORDERS, as_times, holds_times, with_dates

MAX_BYTES = 500_000_000
_NAME_COLUMNS = ("event", "sensor")
_STANDARD_COLUMNS = (*_NAME_COLUMNS, "x", "y", "z", "reading")
# A spreadsheet runs a cell that starts like this; an apostrophe in front keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def read_data(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    text_columns: Collection[str] = (),
    sensors: str | PathLike[str] | pd.DataFrame | Mapping[str, Any] | None = None,
    columns: Sequence[str] | None = None,
    dates: str | None = None,
    every: str | float | None = None,
) -> pd.DataFrame:
    """Read a table from CSV, TSV, columns of text, JSON, GeoJSON, xlsx or Parquet.

    The form is found from the content. The options settle what the content leaves open.

    Parameters
    ----------
    path : str or path
        The file, or ``"-"`` for standard input.
    encoding : str, optional
        Such as ``"cp1251"``.
    delimiter : str, optional
        One character, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
    sheet : str, optional
        The sheet of a workbook that has several.
    text_columns : collection of str, optional
        Columns to keep as typed, as ``event`` and ``sensor`` always are.
    sensors : str, path or table, optional
        Each sensor's name and position, to join to the readings. These may then be wide, with a
        column for each sensor; their other columns go with every reading of the row.
    columns : sequence of str, optional
        The names of the columns, for a file with no header.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order in dates such as 01/02/2026.
    every : str or float, optional
        A duration such as ``"10min"``, or seconds. Each such span of ``time`` becomes an ``event``.

    Returns
    -------
    DataFrame

    Raises
    ------
    PfieldError
        If the file is unreadable or ambiguous. The message names the line and the remedy.

    Examples
    --------
    >>> pd.DataFrame({"time": [0], "A": [1.5], "B": ["<0.1"]}).to_csv("log.csv", index=False)
    >>> pf.read_data("log.csv", sensors={"sensor": ["A", "B"], "x": [0, 5], "y": [0, 2]})
       time sensor reading  x  y
    0     0      A     1.5  0  0
    1     0      B    <0.1  5  2
    """
    form = TableForm(encoding, delimiter, decimal, sheet, sensors, columns, dates, every)
    return read_lines(path, form, text_columns).reset_index(drop=True)


class TableForm(NamedTuple):
    """The options of `read_data`."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    sensors: Any = None
    columns: Sequence[str] | None = None
    dates: str | None = None
    every: str | float | None = None


def read_lines(
    path: str | PathLike[str],
    form: TableForm,
    text_columns: Collection[str] = (),
    own_names: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """`read_data` with line numbers as the index, so that later messages can cite them.

    Columns that it makes take the `own_names` of a model.
    """
    check_choice("decimal mark", form.decimal or ".", [".", ","])
    check_choice("order of dates", form.dates or ORDERS[0], ORDERS)
    if isinstance(form.columns, str):
        form = form._replace(columns=[name.strip() for name in form.columns.split(",")])
    own, positions = own_names or {}, form.sensors
    names = {name.lower() for name in (*_NAME_COLUMNS, *text_columns)}
    if isinstance(positions, str | PathLike):
        plain = TableForm(encoding=form.encoding, decimal=form.decimal)
        read = partial(read_lines, positions, text_columns={*names, *NAME_HEADERS})
        try:  # the two files need not come from one program
            positions = read(plain._replace(decimal=None))
        except DataError:
            if form.decimal is None:
                raise
            positions = read(plain)
    content, known = read_bytes(Path(path), MAX_BYTES), set[Any]()
    if positions is not None:
        positions = as_frame(positions).rename(columns={own.get("sensor"): "sensor"})
        names.add(str(header := name_column(positions)).lower())
        known.update(sensor_keys(positions[header]))
    try:
        table = _table(content, Path(path), form, names, known)
        for place, (_, column) in enumerate(table.items()) if form.dates else ():
            if holds_times(column):
                table.isetitem(place, as_times(with_dates(table, column), form.dates))
        given = set(table.columns)
        if positions is not None:
            table = with_positions(table.rename(columns={own.get("sensor"): "sensor"}), positions)
        if form.every is not None:
            table = in_windows(table, form.every, own.get("time", "time"))
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    made = {"sensor", "reading", "event"} - given
    return table.rename(columns={n: own[n] for n in made & own.keys() if own[n] not in table})


def _table(
    content: bytes, path: Path, form: TableForm, names: set[str], sensors: Collection[str]
) -> pd.DataFrame:
    refuse_foreign(content)
    if content.startswith(b"PAR1"):
        return _parquet(content, names)
    if content.startswith(b"PK\x03\x04"):
        grid = as_grid(workbook_rows(content, form.sheet), form.columns, sensors)
        return _typed_frame(grid, names, form.decimal)
    if is_json(text := decode(content, path, form.encoding)):
        return _typed_frame(json_grid(text), names, form.decimal).rename_axis("record")
    rows, delimiter = text_rows(text, form.delimiter)
    grid = as_grid(rows, form.columns, sensors, spaced=delimiter == " ")
    return _frame(grid, names, form.decimal, delimiter)


def _tidy_header(header: list[str]) -> list[str]:
    header = [" ".join(name.replace("\u200b", "").split()) for name in header]
    lowered = [name.lower() for name in header]
    return [
        low if low in _STANDARD_COLUMNS and lowered.count(low) == 1 else name
        for name, low in zip(header, lowered, strict=True)
    ]


def _frame(grid: Grid, names: set[str], decimal: str | None, delimiter: str) -> pd.DataFrame:
    pairs = zip(_tidy_header(grid.header), grid.columns, strict=True)
    columns = [
        (name or f"column {n}", cells)
        for n, (name, cells) in enumerate(pairs, 1)
        if name or any(cells)
    ]
    numeric = [cells for name, cells in columns if name.lower() not in names]
    decimal = decimal or decimal_mark(numeric, grid.lines, delimiter)
    values = [
        [_unguarded(cell) or None for cell in cells]
        if name.lower() in names
        else parse_column(cells, decimal)
        for name, cells in columns
    ]
    frame = pd.DataFrame(dict(enumerate(values)), pd.Index(grid.lines, name="line"))
    return frame.set_axis([name for name, _ in columns], axis=1)


def _typed_frame(grid: Grid, names: set[str], decimal: str | None) -> pd.DataFrame:
    """Only text cells have a decimal mark to find. Numeric cells are then written with the same."""
    typed = []
    for name, cells in zip(_tidy_header(grid.header), grid.columns, strict=True):
        if name.lower() not in names:
            typed.append(["" if isinstance(cell, StoredNumber) else cell for cell in cells])
        elif formula := next((c for c in cells if isinstance(c, UnstoredFormula)), None):
            raise DataError(f"column {name!r}: {formula!r:.40} {UNSTORED_FORMULA}")
    decimal = decimal or decimal_mark(typed, grid.lines, "")
    columns = [
        cells
        if name.lower() in names
        else tuple(c.replace(".", decimal) if isinstance(c, StoredNumber) else c for c in cells)
        for name, cells in zip(_tidy_header(grid.header), grid.columns, strict=True)
    ]
    return _frame(Grid(grid.header, grid.lines, columns), names, decimal, "")


def _parquet(content: bytes, names: set[str]) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows > MAX_ROWS or file.metadata.num_columns > MAX_COLUMNS:
            raise DataError(f"the limits are {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns.")
        table = file.read()
        frame, exact = (table.to_pandas(integer_object_nulls=keep) for keep in (False, True))
    except DataError:
        raise
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"this is not a readable Parquet file ({error}).") from None
    frame, exact = (own.reset_index(drop=not any(own.index.names)) for own in (frame, exact))
    frame.columns = _tidy_header([str(name) for name in frame.columns])
    for place in (place for place, name in enumerate(frame.columns) if name.lower() in names):
        # Beside a null, pandas would make floats of whole numbers, and merge the long ones.
        frame.isetitem(place, pd.Series(sensor_keys(exact.iloc[:, place].astype(object))))
    return frame


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def as_csv(frame: pd.DataFrame) -> str:
    """CSV that is safe to open in a spreadsheet, and that `read_data` reads back."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(guarded)
    )
    return safe.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
