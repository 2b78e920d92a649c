"""Interpret the qualifiers that laboratories write beside a reading, such as <, ND, U and J."""

import re
from enum import IntEnum
from typing import NamedTuple

import numpy as np

# Abbreviations for the limits of detection, quantitation and reporting.
_LIMIT_NAMES = "lod|mdl|dl|idl|loq|lloq|pql|mql|ql|rl|mrl|lor|rdl"
# A pattern for the ways of writing a non-detect in lower case, such as nd, bdl and <loq.
NOT_DETECTED = (
    r"(?:n\.?d\.?|b\.?d\.?l\.?|non[- ]?detect|not detected|blq|bql|brl"
    r"|(?:present )?below (?:detection|quanti\w+|reporting)(?: limit)?"
    rf"|(?:<|below )\s*(?:{_LIMIT_NAMES}))"
)
YES, NO = {"y", "yes", "t", "true", "1", "1.0"}, {"n", "no", "f", "false", "0", "0.0"}


class Flag(IntEnum):
    """What a qualifier says about its reading. If columns disagree, the highest value wins."""

    PLAIN = 0  # the reading is used as it is
    UNKNOWN = 1  # the qualifier is not recognised, and the reading is used as it is
    ABOVE = 2  # the true value is above the reading
    NOT_DETECTED = 3  # the true value is below a limit, which may be in another column
    BELOW = 4  # the true value is below the reading
    REJECTED = 5  # the reading is left out


class Flags(NamedTuple):
    """For each row its `Flag`, and the qualifier's text in lower case."""

    kinds: np.ndarray
    texts: np.ndarray


def limit_named(cell: str) -> str:
    """Which limit a lower-case non-detect refers to, as the usual header of that limit's column.

    For example, "<loq" gives "loq", and "nd" gives "detectionlimit".
    """
    if match := re.search(rf"(?:<|below )\s*({_LIMIT_NAMES})\b", cell):
        return match[1]
    if re.search("blq|bql|quanti", cell):
        return "quantitationlimit"
    return "reportinglimit" if re.search("brl|reporting", cell) else "detectionlimit"


def flag_of(cell: str, *, letters: bool = True) -> Flag:
    """Interpret a lower-case qualifier.

    Letter codes such as U, J and R are ignored unless `letters` is true.
    """
    if cell in ("<", "<=", "≤", "＜", "lt", "less than"):
        return Flag.BELOW
    if re.fullmatch(r">=?|≥|＞|gt|greater than|(present )?above quanti\w+ limit", cell):
        return Flag.ABOVE
    if re.fullmatch(NOT_DETECTED, cell):
        return Flag.NOT_DETECTED
    if len(codes := [code for code in re.split(r"[ ,;/]+", cell) if code]) > 1:
        if len(cell) >= 12:  # too long for a list of codes such as "U, J"
            return Flag.UNKNOWN
        return max(flag_of(code, letters=letters) for code in codes)
    if not letters:
        return Flag.PLAIN
    if cell in ("r", "ur", "rejected"):
        return Flag.REJECTED
    # U means "not detected". The other letters say that the number is estimated, that the sample
    # was diluted, or the like, and do not change how it is used.
    if re.fullmatch(r"[bdjn]?u[bdjn]{0,2}[-+*]?", cell):
        return Flag.NOT_DETECTED
    return Flag.PLAIN if re.fullmatch(r"[bdehjn]{0,3}[-+*]?|=|nc", cell) else Flag.UNKNOWN


def flag_in_column(key: str, cell: str) -> Flag:
    """Interpret a lower-case cell of a "qualifier", "flag", "detected" or "not_detected" column.

    `key` says which of the four the column is. The last two hold yes or no.
    """
    if key in ("qualifier", "flag"):
        return flag_of(cell, letters=key == "qualifier")
    if cell in (NO if key == "detected" else YES):
        return Flag.NOT_DETECTED
    return Flag.PLAIN if not cell or cell in YES | NO else flag_of(cell)
