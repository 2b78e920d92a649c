"""Numbers as people write them: decimal commas, digit groups and typographic signs."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from pfield.errors import DataError
from pfield.model.data.columns import MISSING_WORDS
from pfield.model.data.readings import looks_like_reading

_FULL_WIDTH = dict(zip("０１２３４５６７８９．，＋", "0123456789.,+", strict=True))
# Turns full-width digits and every kind of dash into ASCII, and deletes invisible characters.
_TO_ASCII = str.maketrans(
    _FULL_WIDTH | dict.fromkeys("−–—‒‐‑－", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
# The spaces and apostrophes that may separate groups of digits, as in 1 000 or 1'000.
_GROUP_MARKS = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    """A pattern for a number with this decimal mark, and any of `groups` between thousands."""
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


# For each decimal mark: the pattern of a number, and the translation to what `float` reads.
_NUMBER = {".": _pattern(".", "," + _GROUP_MARKS), ",": _pattern(",", "." + _GROUP_MARKS)}
_TO_PLAIN = {
    ".": str.maketrans(dict.fromkeys("," + _GROUP_MARKS)),
    ",": str.maketrans(dict.fromkeys("." + _GROUP_MARKS) | {",": "."}),
}


# Matches a number inside a limit or an interval, such as the 0,005 in <0,005.
_NUMBER_IN_TEXT = re.compile(r"\d+(?:[.,]\d+)+")


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number, with either a decimal point or a decimal comma."""
    return any(pattern.fullmatch(cell.translate(_TO_ASCII)) for pattern in _NUMBER.values())


def decimal_mark(columns: Iterable[Sequence[str]], lines: Sequence[int], delimiter: str) -> str:
    """Infer whether the table's decimal mark is "." or ",", or raise an error if it is unclear.

    A number such as 1,5 proves which mark is used, but one such as 1,234 fits either.
    """
    # For each mark, the line and text of the first number that proves it, and of the first number
    # that contains it but could be read either way.
    proof: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    for column in columns:
        joined = "".join(column)
        for mark in ".,":
            if mark not in joined or mark in proof:
                continue
            for line, cell in zip(lines, column, strict=True):
                if mark in cell and not looks_numeric(cell) and looks_like_reading(cell):
                    # Judge a limit or an interval, such as <0,005, by the number inside it.
                    cell = next((n for n in _NUMBER_IN_TEXT.findall(cell) if mark in n), cell)
                if mark in cell and looks_numeric(cell):
                    possible = [m for m in ".," if _NUMBER[m].fullmatch(cell.translate(_TO_ASCII))]
                    if len(possible) == 1:
                        proof.setdefault(possible[0], (line, cell))
                        break
                    ambiguous.setdefault(mark, (line, cell))
    if len(proof) == 1:
        return next(iter(proof))
    # An ambiguous point, as in 1.234, is taken as a decimal point, unless a semicolon delimiter
    # suggests that the file uses decimal commas.
    if proof:
        examples = list(proof.values())
    elif "," in ambiguous:
        examples = [ambiguous[","]]
    elif "." in ambiguous and delimiter == ";":
        examples = [ambiguous["."]]
    else:
        return "."
    cited = " and ".join(f"line {line} has {cell}" for line, cell in examples)
    raise DataError(f"{cited}, so the decimal mark is unclear. Name it: --decimal . or --decimal ,")


def _plain_limit(cell: str, decimal: str) -> str:
    """Give a decimal point to each number in a reading such as "<0,5". Keep any other text."""
    if "," not in cell or not looks_like_reading(cell):
        return cell
    return _NUMBER_IN_TEXT.sub(lambda number: number[0].translate(_TO_PLAIN[decimal]), cell)


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray:
    """The column as numbers if every cell is a number or missing, and otherwise as text."""
    joined = "\n".join(cells)
    plain = cells
    if decimal != "." or not re.fullmatch(r"[-+.\deE\n]*", joined, re.ASCII):
        # Only the cells that change are copied, since a column may have millions.
        plain, is_numeric = list(cells), True
        for row, cell in enumerate(cells):
            ascii_cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
            if _NUMBER[decimal].fullmatch(ascii_cell):
                plain[row] = ascii_cell.translate(_TO_PLAIN[decimal])
            elif cell.lower() not in MISSING_WORDS:
                plain[row], is_numeric = _plain_limit(cell, decimal), False
        if not is_numeric:
            return _as_text(plain)
    try:
        if re.fullmatch(r"[-+\d\n]*", joined, re.ASCII) and all(cells):
            # Integers with a leading zero (007), or too long for a float, are IDs and stay text.
            is_identifier = re.search(r"^0\d|\d{16}", joined, re.MULTILINE)
            return _as_text(cells) if is_identifier else np.array(plain, np.int64)
        return np.array(["nan" if cell.lower() in MISSING_WORDS else cell for cell in plain], float)
    except ValueError:
        return _as_text(plain)


def _as_text(cells: Sequence[str]) -> np.ndarray:
    return np.array([cell or None for cell in cells], object)
