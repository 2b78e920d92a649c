"""Read a sheet of an xlsx workbook as rows of text cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from pfield.errors import DataError
from pfield.extras import require
from pfield.files.grid import Row, StoredNumber

# A workbook is a zip archive. This limit on its unpacked size keeps the memory used below 4 GB.
MAX_UNPACKED_BYTES = 500_000_000


class UnstoredFormula(str):
    """The text of a formula cell for which the workbook stores no computed value."""


def workbook_rows(content: bytes, sheet: str | None) -> Iterator[Row]:
    """Yield the non-empty rows of an xlsx workbook's sheet, with every cell as text.

    `sheet` may be None if only one sheet has data.
    """
    openpyxl = require("openpyxl", "tables", "Reading xlsx")
    try:
        unpacked = sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise DataError(
                f"it unpacks to more than {MAX_UNPACKED_BYTES // 10**6} MB. Use Parquet."
            )
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record the size of a sheet wrongly
        sheets_with_data = [
            p.title for p in book.worksheets if any(any(v is not None for v in r) for r in p.values)
        ]
        if (sheet is None and len(sheets_with_data) > 1) or (
            sheet is not None and sheet not in sheets_with_data
        ):
            raise DataError(f"the sheets with data are {sheets_with_data}. Choose one (--sheet).")
        formulas: list[tuple] = []
        for line, cells in enumerate(
            book[sheet or sheets_with_data[0]].iter_rows() if sheets_with_data else [], 1
        ):
            texts = [_cell_text(cell) for cell in cells]
            # A cell with no stored value is either empty but formatted, or an uncomputed formula.
            for cell in (c for c in cells if c.value is None and c.data_type == "n"):
                if hasattr(cell, "column"):
                    formulas = formulas or _formulas(
                        openpyxl, content, sheet or sheets_with_data[0]
                    )
                    if (formula := formulas[line - 1][cell.column - 1]) is not None:
                        texts[cell.column - 1] = UnstoredFormula(getattr(formula, "text", formula))
            if any(texts):
                yield line, texts
    except DataError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise DataError(f"this is not a readable xlsx workbook ({error}).") from None


def _formulas(openpyxl: Any, content: bytes, sheet: str) -> list[tuple]:
    """The rows of a sheet, with each formula in place of its computed value."""
    page = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[sheet]
    page.reset_dimensions()
    return list(page.values)


def _cell_text(cell: object) -> str:
    """A workbook cell as text. An integer keeps the leading zeros of a format such as 000."""
    value, shown_as = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, int) and re.fullmatch("00+", shown_as):
        return f"{value:0{len(shown_as)}d}"
    if isinstance(value, float):
        return StoredNumber(value)
    return "" if value is None else str(value).strip()
