"""Recognise the names of units, so that readings in two of them can be refused."""

import re
import unicodedata
from collections.abc import Iterable

from pfield.errors import DataError, listed

# Units in lower case that may follow an SI prefix, as in mg and kpa, and units that may not.
_TAKE_PREFIX = "g|l|m|s|v|w|t|pa|bar|hz|mol|sv|gy|bq|ci|rem|r"
_TAKE_NO_PREFIX = (
    "pp[mbt]|%|‰|db[a-z]{0,3}|cp[sm]|counts?|cfu|mpn|ntu|psi|ft|in|yd|mi|kt|kn|mph|h|hr|min|sec|d"
    "|deg|degrees?|rad|°[cf]?|deg[cf]|k|gauss|lux|lx"
)
_FACTOR = rf"(?:\d*(?:[pnumcdhk]?(?:{_TAKE_PREFIX})|{_TAKE_NO_PREFIX})[23]?)"
# Up to four units that are divided or multiplied, such as ug/m3, cfu/100ml or ppm-m.
_UNIT = re.compile(rf"{_FACTOR}(?:[/-]{_FACTOR}){{0,3}}")
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]\s*$")
_LONGEST_UNIT = 30


def plain_unit(text: str) -> str:
    """One spelling for each unit: µg m⁻³ and UG/M^3 are both ug/m3."""
    text = unicodedata.normalize("NFKC", text).casefold().strip("()[] ")
    text = text.replace("μ", "u").replace("−", "-").replace("^", "").replace(" per ", "/")
    text = re.sub(r"[ .·*]([a-z]+)-(?:1|([23]))", r"/\1\2", text)
    return re.sub(r"(?<=pp[mbt])v$| ", "", text)


def is_unit(text: str) -> bool:
    return len(text) <= _LONGEST_UNIT and bool(_UNIT.fullmatch(plain_unit(text)))


def unit_in_header(header: object) -> str | None:
    """The unit at the end of a header such as "North (ppm)"."""
    match = _IN_BRACKETS.search(unicodedata.normalize("NFKC", str(header)))
    return match[1] if match and is_unit(match[1]) else None


def distinct_units(texts: Iterable[str | None], *, known_only: bool = True) -> list[str]:
    """The distinct units among `texts`, each in one of the spellings that occur.

    With `known_only`, text that is not a recognised unit is skipped. So is a set of single letters,
    such as M and S, which are more likely labels.
    """
    units = {plain_unit(t): t for t in texts if t and (is_unit(t) or not known_only)}
    are_letters = all(len(unit) == 1 and unit.isalpha() for unit in units)
    return [] if known_only and are_letters else list(units.values())


def refuse_mixed_units(units: list[str], where: str, advice: str = "") -> None:
    """Raise an error if there are several units.

    `where` is the start of the message, such as "column 'u' has".
    """
    if len(units) > 1:
        raise DataError(
            f"{where} the units {listed(map(repr, units), 6)}, and pfield converts none. "
            f"Convert the readings to one unit, or fit each unit separately.{advice}"
        )
