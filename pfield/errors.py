"""The errors and warnings that bad input causes, and helpers for checking it and wording them."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import Any


class PfieldError(ValueError):
    """Input that pfield cannot use. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     pf.fit(model, sensors)
    ... except pf.PfieldError as error:
    ...     print(str(error)[:29])
    there is no column 'reading'.
    """


class ModelError(PfieldError):
    """A model, or a model file, that cannot be used."""


class DataError(PfieldError):
    """A table of sensors or readings that cannot be used."""


class RowError(DataError):
    """An error in one row. Groups of rows that are fitted separately from it can still be used."""


class PfieldWarning(UserWarning):
    """A reason to doubt a result, issued when the result has no list of warnings to hold it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=pf.PfieldWarning):
    ...     posterior = pf.sample(fit, seed=0)
    """


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names as in a sentence: 'a', 'a and b', 'a, b and c'."""
    words = [str(name) for name in names]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def suggestion(wrong: object, valid: Iterable[object]) -> str:
    """A sentence for an error about an unknown name: the nearest valid name, or all of them."""
    by_lower_case = {str(name).lower(): str(name) for name in valid}
    if nearest := get_close_matches(str(wrong).lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"The choices are {listed(by_lower_case.values(), 30)}." if by_lower_case else ""


def check_choice(
    what: str, given: object, valid: Iterable[object], error: type[PfieldError] = PfieldError
) -> None:
    """Refuse a name that is not among the valid ones."""
    valid = list(valid)
    if given not in valid:
        raise error(f"unknown {what} {given!r}. {suggestion(given, valid)}".strip())


def check_count(
    what: str,
    given: object,
    least: int = 1,
    most: int | None = None,
    error: type[PfieldError] = PfieldError,
) -> None:
    """Raise an error unless `given` is a whole number from `least` to `most`."""
    if isinstance(given, bool) or not isinstance(given, Integral) or int(given) < least:
        raise error(f"{what} must be a whole number of at least {least}, not {given!r}.")
    if most is not None and int(given) > most:
        raise error(f"{what} is {given}, and the limit is {most:,}.")


def check_probability(given: object, what: str = "probability") -> None:
    if not isinstance(given, float) or not 0 < given < 1:
        raise PfieldError(f"{what} must lie between 0 and 1, such as 0.95, not {given!r}.")


def as_seed(seed: Any) -> int:
    """An integer seed from an integer, from a Generator, or at random for None."""
    import numpy as np  # imported here to keep the command line's --help fast

    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**32))
    check_count("seed", seed, 0)
    return int(seed)
