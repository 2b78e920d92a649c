"""Tables of sensors and readings, however they were saved."""

import io
import re
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from pfield.errors import DataError, check_choice
from pfield.extras import require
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
from pfield.files.numbers import decimal_mark, parse_column
from pfield.files.text import decode, read_bytes
from pfield.model.data.columns import UNSTORED_FORMULA, sensor_keys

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
) -> pd.DataFrame:
    """Read a table from CSV, TSV, columns of text, xlsx or Parquet.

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

    Returns
    -------
    DataFrame

    Raises
    ------
    PfieldError
        If the file is unreadable or ambiguous. The message names the line and the remedy.
    """
    form: dict[str, Any] = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "sheet": sheet,
    }
    table = read_lines(path, text_columns=text_columns, **form)
    return table.reset_index(drop=True)


def read_lines(
    path: str | PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    text_columns: Collection[str] = (),
) -> pd.DataFrame:
    """`read_data` with line numbers as the index, so that later messages can cite them."""
    check_choice("decimal mark", decimal or ".", [".", ","])
    content = read_bytes(Path(path), MAX_BYTES)
    names = {name.lower() for name in (*_NAME_COLUMNS, *text_columns)}
    try:
        if content.startswith(b"PAR1"):
            return _parquet(content, names)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError("this is an old or a protected Excel file. Save it as xlsx or CSV.")
        if content.startswith(b"PK\x03\x04"):
            return _workbook_frame(as_grid(workbook_rows(content, sheet)), names, decimal)
        rows, delimiter = text_rows(decode(content, Path(path), encoding), delimiter)
        return _frame(as_grid(rows, spaced=delimiter == " "), names, decimal, delimiter)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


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


def _workbook_frame(grid: Grid, names: set[str], decimal: str | None) -> pd.DataFrame:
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
