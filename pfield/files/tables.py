"""Read and write tables of sensors and readings, in any supported format."""

import io
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import DataError, check_choice
from pfield.extras import require
from pfield.files.foreign import refuse_foreign
from pfield.files.grid import Grid, StoredNumber, as_grid, check_size, least_rows, text_rows
from pfield.files.json_tables import is_json, json_grid
from pfield.files.logs import NAME_HEADERS, check_wide_log, in_windows, name_column, with_positions
from pfield.files.numbers import decimal_mark, parse_column
from pfield.files.text import decode, read_bytes
from pfield.files.workbook import UnstoredFormula, workbook_rows
from pfield.model.data.columns import UNSTORED_FORMULA, as_frame, sensor_keys
from pfield.model.data.dates import ORDERS, as_times, holds_times, with_dates
from pfield.model.data.durations import as_duration

MAX_BYTES = 300_000_000
_NAME_COLUMNS = ("event", "sensor")
_STANDARD_COLUMNS = (*_NAME_COLUMNS, "x", "y", "z", "reading")
# A spreadsheet runs a cell that starts with =, +, -, @, a tab or a return as a formula. `as_csv`
# prevents that with a leading apostrophe, which is removed again on reading. Earlier apostrophes
# are matched too, so that a cell that already had some comes back unchanged.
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

    The format is recognised from the file's content. The options are needed only where the content
    is ambiguous.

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
        Each sensor's name and position, to join to the readings. The table of readings may then be
        wide, with a column for each sensor. Its other columns are copied to every reading of their
        row.
    columns : sequence of str, optional
        The names of the columns, for a file with no header.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 01/02/2026.
    every : str or float, optional
        A duration such as ``"10min"`` or ``"PT10M"``, or a number of seconds. The column ``time``
        is cut into windows of this length. Each window becomes an ``event``: a group of rows that
        are fitted together.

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
    form = ReadOptions(encoding, delimiter, decimal, sheet, sensors, columns, dates, every)
    return read_with_line_numbers(path, form, text_columns).reset_index(drop=True)


class ReadOptions(NamedTuple):
    """The options of `read_data`."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    sensors: Any = None
    columns: Sequence[str] | None = None
    dates: str | None = None
    every: str | float | None = None


def read_with_line_numbers(
    path: str | PathLike[str],
    form: ReadOptions,
    text_columns: Collection[str] = (),
    headers: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Like `read_data`, with line numbers as the index so that later messages can cite them.

    `headers` maps the standard column names to the headers that a model expects. If a `sensor`,
    `reading` or `event` column is created here, it gets that header.
    """
    check_choice("decimal mark", form.decimal or ".", [".", ","])
    check_choice("order of dates", form.dates or ORDERS[0], ORDERS)
    if isinstance(form.columns, str):
        form = form._replace(columns=[name.strip() for name in form.columns.split(",")])
    window = None if form.every is None else as_duration(form.every, "every")
    headers, positions = headers or {}, form.sensors
    text_names = {name.lower() for name in (*_NAME_COLUMNS, *text_columns)}
    if isinstance(positions, str | PathLike):
        positions = _read_positions(positions, form, text_names)
    sensors = list[Any]()
    if positions is not None:
        positions = as_frame(positions).rename(columns={headers.get("sensor"): "sensor"})
        header = name_column(positions)
        text_names.add(str(header).lower())
        sensors = list(dict.fromkeys(filter(None, sensor_keys(positions[header]))))
    try:
        table, units = _table(Path(path), form, text_names, sensors)
        table = table if form.dates is None else _with_parsed_dates(table, form.dates)
        in_file = set(table.columns)
        if positions is not None:
            table = table.rename(columns={headers.get("sensor"): "sensor"})
            table = with_positions(table, positions, units)
        if window is not None:
            table = in_windows(table, window, headers.get("time", "time"))
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    except MemoryError:
        raise DataError(f"{path}: the table does not fit in the memory. Split the file.") from None
    created = ({"sensor", "reading", "event"} - in_file) & headers.keys()
    return table.rename(
        columns={name: headers[name] for name in created if headers[name] not in table}
    )


def _with_parsed_dates(table: pd.DataFrame, order: str) -> pd.DataFrame:
    """Parse the table's dates, with day, month and year in this order, such as "dmy".

    They are parsed here, as the file is read, because a model has no option for that order.
    """
    converted = table.copy(deep=False)
    for index, (_, column) in enumerate(table.items()):
        if holds_times(column):
            converted.isetitem(index, as_times(with_dates(table, column), order))
    return converted


def _read_positions(
    path: str | PathLike[str], form: ReadOptions, text_names: set[str]
) -> pd.DataFrame:
    """Read the file of sensor positions.

    It may have been written by another program than the file of readings. So the decimal mark that
    was given for the readings is used only if reading without it fails.
    """
    read = partial(read_with_line_numbers, path, text_columns={*text_names, *NAME_HEADERS})
    try:
        return read(ReadOptions(encoding=form.encoding))
    except DataError:
        if form.decimal is None:
            raise
        return read(ReadOptions(encoding=form.encoding, decimal=form.decimal))


def _table(
    path: Path, form: ReadOptions, text_names: set[str], sensors: list[str]
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Read a file in any format. The columns in `text_names` (lower case) are kept as text.

    It returns the table, and a mapping from each header to its entry in the row of units, if there
    is one.
    """
    content = read_bytes(path, MAX_BYTES)
    refuse_foreign(content)
    if content.startswith(b"PAR1"):
        return _parquet(content, text_names), {}
    if content.startswith(b"PK\x03\x04"):
        grid = as_grid(workbook_rows(content, form.sheet), form.columns, set(sensors))
        table = _typed_frame(grid, text_names, form.decimal)
    else:
        text = decode(content, path, form.encoding)
        del content
        if is_json(text):
            return _typed_frame(json_grid(text), text_names, form.decimal).rename_axis("record"), {}
        grid, delimiter = _text_grid(text, form, sensors)
        del text
        table = _frame(grid, text_names, form.decimal, delimiter)
    return table, dict(zip(_tidy_header(grid.header), grid.units, strict=False))


def _text_grid(text: str, form: ReadOptions, sensors: list[str]) -> tuple[Grid, str]:
    """The cells of delimited text, and the delimiter.

    A table that is too large is refused as soon as its header is read.
    """
    (rows, delimiter), count = text_rows(text, form.delimiter), least_rows(text)

    def check_header(header: list[str]) -> None:
        check_wide_log(header, count, sensors)
        check_size(count, len(header))

    grid = as_grid(rows, form.columns, set(sensors), delimiter=delimiter, check_header=check_header)
    return grid, delimiter


def _tidy_header(header: list[str]) -> list[str]:
    """Tidy the spaces in column names, and put standard ones such as "X" in lower case.

    A name keeps its case if another column differs from it only by case.
    """
    header = [" ".join(name.replace("\u200b", "").split()) for name in header]
    lowered = [name.lower() for name in header]
    return [
        low if low in _STANDARD_COLUMNS and lowered.count(low) == 1 else name
        for name, low in zip(header, lowered, strict=True)
    ]


def _frame(grid: Grid, text_names: set[str], decimal: str | None, delimiter: str) -> pd.DataFrame:
    """Parse text cells into a DataFrame, one column at a time to save memory.

    The columns in `text_names` stay text.
    """
    header = _tidy_header(grid.header)
    pairs = zip(header, grid.columns, strict=True)
    numeric = (cells for name, cells in pairs if name.lower() not in text_names)
    decimal = decimal or decimal_mark(numeric, grid.lines, delimiter)
    labels, columns = [], []
    for number, (name, cells) in enumerate(zip(header, grid.columns, strict=True), 1):
        if name.lower() in text_names:
            texts = {cell: _without_formula_guard(cell) or None for cell in set(cells)}
            columns.append(pd.Series([texts[cell] for cell in cells]))
        elif name or any(cells):
            columns.append(pd.Series(parse_column(cells, decimal)))
        else:
            continue
        labels.append(name or f"column {number}")
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.index, frame.columns = pd.Index(np.asarray(grid.lines), name="line"), pd.Index(labels)
    return frame


def _typed_frame(grid: Grid, text_names: set[str], decimal: str | None) -> pd.DataFrame:
    """Parse a grid from JSON or a workbook, in which some cells are already numbers.

    The decimal mark is inferred from the text cells only. The numeric cells are then rewritten with
    that mark, so that all cells are parsed alike.
    """
    text_cells = []
    for name, cells in zip(_tidy_header(grid.header), grid.columns, strict=True):
        if name.lower() not in text_names:
            text_cells.append(["" if isinstance(cell, StoredNumber) else cell for cell in cells])
        elif formula := next((c for c in cells if isinstance(c, UnstoredFormula)), None):
            raise DataError(f"column {name!r}: {formula!r:.40} {UNSTORED_FORMULA}")
    mark = decimal or decimal_mark(text_cells, grid.lines, "")
    columns = (
        cells
        if name.lower() in text_names
        else [c.replace(".", mark) if isinstance(c, StoredNumber) else c for c in cells]
        for name, cells in zip(_tidy_header(grid.header), grid.columns, strict=True)
    )
    # `columns` is a generator, so it can be read only once. That is enough, because `_frame` makes
    # a second pass only when it has to infer the decimal mark.
    return _frame(Grid(grid.header, grid.lines, columns), text_names, mark, "")


def _parquet(content: bytes, text_names: set[str]) -> pd.DataFrame:
    """Read a Parquet file. The columns in `text_names` are converted to text."""
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        check_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        frame = table.to_pandas()
        frame = frame.reset_index(drop=not any(frame.index.names))
        stored, frame.columns = frame.columns.tolist(), _tidy_header(list(map(str, frame.columns)))
        for index in (
            index for index, name in enumerate(frame.columns) if name.lower() in text_names
        ):
            # In a column with a null, pandas would turn integers into floats, and long IDs could
            # then collide. So read them from the Arrow table.
            is_stored = table.column_names.count(stored[index]) == 1
            cells = table[stored[index]].to_pylist() if is_stored else frame.iloc[:, index]
            frame.isetitem(index, pd.Series(sensor_keys(cells)))
    except DataError:
        raise
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"this is not a readable Parquet file ({error}).") from None
    return frame


def _without_formula_guard(cell: str) -> str:
    """Remove the apostrophe that `as_csv` puts before text that looks like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def as_csv(frame: pd.DataFrame) -> str:
    """CSV that is safe to open in a spreadsheet, and that `read_data` reads back."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    safe = frame.apply(
        lambda column: column if column.dtype.kind in "fiub" else column.map(guarded)
    )
    return safe.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
