"""Numbers as people write them: decimal commas, digit groups and typographic signs."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from pfield.errors import DataError
from pfield.model.data.columns import MISSING_WORDS
from pfield.model.data.readings import looks_like_reading

_WIDE = dict(zip("０１２３４５６７８９．，＋", "0123456789.,+", strict=True))
_SIGNS = str.maketrans(
    _WIDE | dict.fromkeys("−–—‒‐‑－", "-") | dict.fromkeys("\u200b\u200e\u200f\ufeff")
)
_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{groups}]\d{{3}})+)"
    return re.compile(rf"[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", "," + _SPACES), ",": _pattern(",", "." + _SPACES)}
_TO_PLAIN = {
    ".": str.maketrans(dict.fromkeys("," + _SPACES)),
    ",": str.maketrans(dict.fromkeys("." + _SPACES) | {",": "."}),
}


# Matches a number inside a limit or an interval, such as the 0,005 in <0,005.
_WITHIN = re.compile(r"\d+(?:[.,]\d+)+")


def looks_numeric(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(_SIGNS)) for pattern in _NUMBER.values())


def decimal_mark(columns: Iterable[Sequence[str]], lines: Sequence[int], delimiter: str) -> str:
    """Infer the decimal mark from the table's numbers. One such as 1,234 fits either mark."""
    proof: dict[str, tuple[int, str]] = {}
    doubt: dict[str, tuple[int, str]] = {}
    for column in columns:
        joined = "".join(column)
        for mark in (mark for mark in ".," if mark in joined and mark not in proof):
            for line, cell in zip(lines, column, strict=True):
                if mark in cell and not looks_numeric(cell) and looks_like_reading(cell):
                    cell = next((n for n in _WITHIN.findall(cell) if mark in n), cell)
                if mark in cell and looks_numeric(cell):
                    marks = [m for m in ".," if _NUMBER[m].fullmatch(cell.translate(_SIGNS))]
                    if len(marks) == 1:
                        proof.setdefault(marks[0], (line, cell))
                        break
                    doubt.setdefault(mark, (line, cell))
    if len(proof) == 1:
        return next(iter(proof))
    # An ambiguous point, as in 1.234, is taken as a decimal point, unless a semicolon delimiter
    # suggests that the file uses decimal commas.
    unclear = doubt.get(",") or (doubt.get(".") if delimiter == ";" else None)
    if not proof and not unclear:
        return "."
    found = " and ".join(f"line {line} has {cell}" for line, cell in proof.values() or [unclear])  # type: ignore[misc]
    raise DataError(f"{found}, so the decimal mark is unclear. Name it: --decimal . or --decimal ,")


def _plain_limit(cell: str, decimal: str) -> str:
    """Rewrite the numbers in a limit or an interval with decimal points. Keep other text."""
    if "," not in cell or not looks_like_reading(cell):
        return cell
    return _WITHIN.sub(lambda number: number[0].translate(_TO_PLAIN[decimal]), cell)


def parse_column(cells: Sequence[str], decimal: str) -> np.ndarray:
    """The column as numbers if every cell is a number or missing, and otherwise as text."""
    joined = "\n".join(cells)
    plain = cells
    if decimal != "." or not re.fullmatch(r"[-+.\deE\n]*", joined, re.ASCII):
        # Only the cells that change are copied, since a column may have millions.
        plain, is_numeric = list(cells), True
        for row, cell in enumerate(cells):
            signed = cell if cell.isascii() else cell.translate(_SIGNS)
            if _NUMBER[decimal].fullmatch(signed):
                plain[row] = signed.translate(_TO_PLAIN[decimal])
            elif cell.lower() not in MISSING_WORDS:
                plain[row], is_numeric = _plain_limit(cell, decimal), False
        if not is_numeric:
            return _as_text(plain)
    try:
        if re.fullmatch(r"[-+\d\n]*", joined, re.ASCII) and all(cells):
            # Integers with a leading zero (007), or too long for a float, are IDs and stay text.
            is_name = re.search(r"^0\d|\d{16}", joined, re.MULTILINE)
            return _as_text(cells) if is_name else np.array(plain, np.int64)
        return np.array(["nan" if cell.lower() in MISSING_WORDS else cell for cell in plain], float)
    except ValueError:
        return _as_text(plain)


def _as_text(cells: Sequence[str]) -> np.ndarray:
    return np.array([cell or None for cell in cells], object)
