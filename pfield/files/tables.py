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
from pfield.files.grid import MAX_COLUMNS, MAX_ROWS, Grid, as_grid, text_rows, workbook_rows
from pfield.files.numbers import decimal_mark, parse_column
from pfield.files.text import decode, read_bytes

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
            return _frame(as_grid(workbook_rows(content, sheet)), names, decimal or ".", "")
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


def _parquet(content: bytes, names: set[str]) -> pd.DataFrame:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        if file.metadata.num_rows > MAX_ROWS or file.metadata.num_columns > MAX_COLUMNS:
            raise DataError(f"the limits are {MAX_ROWS:,} rows and {MAX_COLUMNS:,} columns.")
        frame = file.read().to_pandas()
    except DataError:
        raise
    except (ValueError, OSError, NotImplementedError) as error:
        raise DataError(f"this is not a readable Parquet file ({error}).") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    frame.columns = _tidy_header([str(name) for name in frame.columns])
    for name in {name for name in frame.columns if name.lower() in names}:
        frame[name] = frame[name].astype(str).where(frame[name].notna())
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
