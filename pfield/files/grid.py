"""Split delimited text into rows of cells, and find the header and the data among such rows."""

import csv
import io
import logging
import re
from array import array
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from statistics import mean
from typing import Any

from pfield.errors import DataError
from pfield.files.numbers import looks_numeric
from pfield.model.data.columns import MISSING_WORDS
from pfield.model.data.date_grammar import looks_like_time
from pfield.model.data.readings import looks_like_reading

MAX_ROWS = 5_000_000
MAX_COLUMNS = 2_000
# With these limits, reading a table takes less than 4 GB of memory.
MAX_CELLS = 30_000_000
# The delimiters to try, in order of preference. Comma and space come last, since a comma is often a
# decimal mark and a space is often part of a name.
_DELIMITERS = ("\t", ";", "|", ",", " ")
# The delimiter and the header are inferred from this many rows at the top of the file.
_SAMPLE_ROWS = 200
# The rest of the file is read in blocks of about this many cells, to save memory.
_CELLS_AT_ONCE = 200_000
# A word that marks a spreadsheet's last row as a total, in English or German.
_SUMMARY_WORD = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE
)

# A row of the file: its line number, and the text of its cells.
Row = tuple[int, list[str]]


class StoredNumber(str):
    """The text of a workbook's numeric cell, whose decimal mark is always a point."""

    __slots__ = ()


class Columns:
    """The text of a table, added several rows at a time and read one column at a time.

    Each Python string has about 50 bytes of overhead. If `is_packed` is true, that is saved by
    joining each column of the added rows into one string. Cells of a subclass of str, such as
    `StoredNumber`, then come back as plain strings.
    """

    def __init__(self, count: int, *, is_packed: bool = False) -> None:
        self._blocks: list[list[Any]] = [[] for _ in range(count)]
        self._is_packed = is_packed

    def add(self, rows: Sequence[Sequence[str]]) -> None:
        for blocks, cells in zip(self._blocks, zip(*rows, strict=True), strict=False):
            blocks.append("\0".join(cells) if self._is_packed else cells)

    def __iter__(self) -> Iterator[Sequence[str]]:
        for blocks in self._blocks:
            cells = (block.split("\0") for block in blocks) if self._is_packed else blocks
            yield list(chain.from_iterable(cells))


@dataclass(frozen=True)
class Grid:
    """A table of text cells.

    `lines` holds each row's line number. `units` is the row of units under the header, if any.
    """

    header: list[str]
    lines: Sequence[int]
    columns: Iterable[Sequence[str]]
    units: Sequence[str] = ()


def check_size(rows: int, columns: int) -> None:
    """Raise an error if a table with this many rows and columns would be too large to read."""
    if columns > MAX_COLUMNS:
        raise DataError(
            f"there are more than {MAX_COLUMNS:,} columns. Give one row for each sensor."
        )
    if rows > MAX_ROWS:
        raise DataError(f"there are more than {MAX_ROWS:,} rows. Split the file by event.")
    if rows * columns > MAX_CELLS:
        raise DataError(
            f"there are more than {MAX_CELLS:,} cells. Split the file, or remove the columns "
            "that the model does not need."
        )


def least_rows(text: str) -> int:
    """A quick low estimate of the number of data rows, allowing for titles and comments."""
    return text.count("\n") - text.count("\n\n") - text.count("\n#") - _SAMPLE_ROWS


def text_rows(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The non-empty rows of delimited text, and the delimiter, which is inferred if None."""
    check_size(text.count("\n") - _SAMPLE_ROWS, 1)
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's way to name the delimiter
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise DataError(
            f"the delimiter must be one character, 'tab' or 'space', not {delimiter!r}."
        )
    delimiter = delimiter or max(_DELIMITERS, key=lambda d: _delimiter_score(text[:200_000], d))
    return _split(text, delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    """Yield the lines, with their newlines.

    StringIO uses four bytes for each character, so it is given the text in chunks.
    """
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _split(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """Yield the rows of delimited text, without empty rows or Markdown code fences.

    Malformed text raises an error if `strict` is true, and otherwise just ends the rows.
    """
    lines, has_odd_quote = _lines(text), text.count('"') % 2
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for cells in reader:
            cells = [cell.replace("\xa0", " ").strip() for cell in cells]
            # A row may span lines inside quotes, but not if the file has an unpaired quotation
            # mark.
            if strict and reader.line_num > line and has_odd_quote:
                raise csv.Error("a quotation mark is never closed")
            if any(cells) and not cells[0].startswith("```"):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"line {line}: {error}.") from None


def _delimiter_score(text: str, delimiter: str) -> float:
    """A score for how well this delimiter splits the text into a header and equal-width rows.

    The score is about 2 for a header above rows that nearly all have the same width, 1 for a header
    above uneven rows, and 0.25 for several columns with no header. Within each of those classes, a
    delimiter scores higher if more of the cells look like values.
    """
    rows = [cells for _, cells in islice(_split(text, delimiter, strict=False), _SAMPLE_ROWS)]
    body = [cells for cells in rows if not _is_comment(cells)]
    last_rows = body[-20:]
    # Titles may be at the top, so take the usual width from the lower half of the sample.
    widths = Counter(len(cells) for cells in body[len(body) // 2 :])
    width, rows_of_that_width = widths.most_common(1)[0] if widths else (0, 0)
    if width < 2:
        # The file may be a single column of values, in which any commas are decimal marks. Reading
        # it with a semicolon keeps those values whole.
        is_one_column = delimiter == ";" and any(_is_value(cells[0]) for cells in last_rows)
        return 0.5 if is_one_column else 0.0
    value_fraction = mean(sum(map(_is_value, cells)) / len(cells) for cells in last_rows)
    candidates = [_uncommented(cells) for cells in rows[:-1] or rows]
    has_header = any(
        len(cells) >= width - 1 and _name_count(cells) >= max(width / 2, 2) for cells in candidates
    )
    if not has_header:
        return 0.25 + value_fraction / 5
    if delimiter == " ":
        # Splitting on spaces also separates a date from its time, which inflates the fraction of
        # cells that look like data. So lower the score of a space as the delimiter.
        value_fraction -= 0.25
    is_regular = rows_of_that_width >= 0.9 * widths.total()
    return (2 if is_regular else 1) + value_fraction / 2


def _is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment: it starts with #, and no later cell is a number.

    A row such as "#3, 1.5" is data for a sensor named #3.
    """
    return cells[0].startswith("#") and not any(map(looks_numeric, cells[1:]))


def _is_value(cell: str) -> bool:
    """Whether a cell looks like data: a number, a reading such as <0.1, or a time."""
    return looks_numeric(cell) or looks_like_reading(cell) or looks_like_time(cell)


def _name_count(cells: list[str]) -> int:
    """The number of cells that could be column names: those that are neither empty nor data."""
    return sum(1 for cell in cells if cell and not _is_value(cell))


def _uncommented(cells: list[str]) -> list[str]:
    """The cells without a leading #, since NumPy writes its header as a comment."""
    if not cells[0].startswith("#"):
        return cells
    return [cells[0].lstrip("# "), *cells[1:]]


def _is_units(cells: list[str], rows_below: list[list[str]]) -> bool:
    """Whether a row looks like the units under a header, given the rows of data below it.

    It must hold no values itself, and have words in two or more columns that hold values below.
    """
    with_words = [column for column, cell in enumerate(cells) if cell.lower() not in MISSING_WORDS]
    numeric = [
        column for column in with_words if all(_is_value(row[column]) for row in rows_below[:5])
    ]
    return len(numeric) > 1 and not any(map(_is_value, cells))


def _find_header(
    sample: list[Row], is_space_delimited: bool, sensors: Collection[str]
) -> tuple[int, list[str]]:
    """Find the header, and return its index among the rows and its column names.

    A number can be a column name only if it is one of the names in `sensors`.
    """
    # Titles may be at the top, so take the usual width from the lower half of the sample.
    width = Counter(len(cells) for _, cells in sample[len(sample) // 2 :]).most_common(1)[0][0]

    def names(index: int) -> list[str]:
        cells = _uncommented(sample[index][1])
        return [cell for cell in cells if cell] if is_space_delimited else cells

    def name_count(cells: list[str]) -> int:
        """Count the names in a row, including its numbers if they all name different sensors."""
        numbers = [cell for cell in cells if _is_value(cell)]
        named = {cell for cell in cells if cell in sensors}
        are_names = len(named) > 1 and len(set(numbers)) == len(numbers) and named >= set(numbers)
        return _name_count(cells) + (len(numbers) if are_names else 0)

    def preference(index: int) -> tuple[int, bool, int]:
        """A sort key for a row as the header. The row with the most names is preferred.

        Among equals, the first row that is not a comment is preferred, or else the last comment.
        """
        is_comment = sample[index][1][0].startswith("#")
        # The words of a sentence would also look like column names. So a comment, or a row that was
        # split on spaces, can be the header only if it has the table's usual width.
        may_be_sentence = is_space_delimited or is_comment
        if may_be_sentence and len(names(index)) != width:
            count = 0
        else:
            count = min(name_count(names(index)), width)
        return count, not is_comment, index if is_comment else -index

    def is_complete_data(cells: list[str]) -> bool:
        is_full = len(cells) >= width and all(cells[:width])
        return is_full and 2 * name_count(cells) < len(cells) and not cells[0].startswith("#")

    # Look for the header above the first complete row of data.
    first_data = next(
        (index for index, (_, cells) in enumerate(sample) if is_complete_data(cells)), len(sample)
    )
    best = max(range(first_data), key=preference, default=None)
    if best is None or preference(best)[0] == 0:
        raise DataError(
            "there is no header. Add one, or name the columns: --columns x,y,reading, or "
            'read_data(columns=["x", "y", "reading"]).'
        )
    return best, names(best)


def as_grid(
    rows: Iterator[Row],
    columns: Sequence[str] | None,
    sensors: Collection[str],
    *,
    delimiter: str | None = None,
    check_header: Callable[[list[str]], None] | None = None,
) -> Grid:
    """Find the table in the rows of a workbook, or of text that was split on `delimiter`.

    `columns` is the header for a file that has none. `sensors` are the sensors' names, which may be
    column names even if they are numbers. `check_header` may raise an error before the rest of the
    rows are read.
    """
    sample, is_space_delimited = list(islice(rows, _SAMPLE_ROWS)), delimiter == " "
    if not sample:
        raise DataError("the file is empty.")
    if columns is None:
        header_index, header = _find_header(sample, is_space_delimited, sensors)
    else:
        header_index, header = -1, list(columns)
        width = len(sample[len(sample) // 2][1])
        if width < len(header):
            raise DataError(f"{len(header)} columns are named, and the rows have {width}.")
    check_size(1, len(header))
    if check_header is not None:
        check_header(header)

    body = _data_rows(chain(sample[header_index + 1 :], rows), header, is_space_delimited)
    first_rows, units = list(islice(body, _SAMPLE_ROWS + 1)), list[str]()
    if not first_rows:
        raise DataError("there is a header and no rows.")
    if (
        len(first_rows) > 2
        and columns is None
        and _is_units(first_rows[0][1], [cells for _, cells in first_rows[1:]])
    ):
        line, units = first_rows.pop(0)
        logging.getLogger("pfield").warning(
            "Line %d holds no numbers, and is taken for units.", line
        )

    lines, cells = array("q"), Columns(len(header), is_packed=delimiter is not None)
    block = first_rows
    while block:
        lines.extend(line for line, _ in block)
        check_size(len(lines), len(header))
        cells.add([row for _, row in block])
        last, block = block[-1], list(islice(body, _CELLS_AT_ONCE // len(header)))
    # A word such as "total" marks the last row as a summary, unless the first rows use it too.
    earlier_rows = (row for row in first_rows if row is not last)
    if _has_summary_word(last) and not any(map(_has_summary_word, earlier_rows)):
        raise DataError(f"line {last[0]} looks like a total and not a sensor. Delete or rename it.")
    return Grid(header, lines, cells, units)


def _has_summary_word(row: Row) -> bool:
    return any(map(_SUMMARY_WORD.fullmatch, row[1]))


def _data_rows(rows: Iterable[Row], header: list[str], is_space_delimited: bool) -> Iterator[Row]:
    """Yield the data rows, without comments, and padded or trimmed to the header's width.

    In space-delimited text, a row of another width is an error, since spaces cannot mark an empty
    cell.
    """
    for line, cells in rows:
        if cells[0].startswith("#") and (len(cells) != len(header) or _is_comment(cells)):
            continue
        if len(cells) != len(header):
            if is_space_delimited or any(cells[len(header) :]):
                raise DataError(
                    f"line {line} has {len(cells)} cells, and the header has {len(header)}. Check "
                    "it for a gap or a decimal comma, or name the delimiter (--delimiter)."
                )
            cells = (cells + [""] * len(header))[: len(header)]
        if cells != header:  # concatenated files repeat their header
            yield line, cells
