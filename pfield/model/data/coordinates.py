"""Choose between a table's x and y and its latitude and longitude, and warn of likely mistakes."""

import logging
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import DataError
from pfield.model.data.columns import as_numbers, as_text, find_column, place, quoted
from pfield.model.data.format import METRES, DataFormat
from pfield.model.data.geography import LATITUDES, LONGITUDES
from pfield.notices import Notice

_METRES_A_DEGREE = 111_195.0
# Two sets of positions agree if no sensor differs by more than this fraction of the network's
# radius.
_AGREEMENT = 0.1
ALTITUDES = ("altitude", "alt", "elevation", "elev")
_HEMISPHERE_HEADER = re.compile(r"(?i)lat|lon|hemi|^n\W?s$|^e\W?w$|^[ne]_[sw]$")


class Choice(NamedTuple):
    """The coordinates to use. If `in_degrees`, use latitude and longitude where they exist."""

    in_degrees: bool = False
    notices: tuple[Notice, ...] = ()


def first_column(
    frame: pd.DataFrame, format: DataFormat, names: tuple[str, ...]
) -> pd.Series | None:
    columns = (find_column(frame, format.own_name(name)) for name in names)
    return next((column for column in columns if column is not None), None)


def choose_coordinates(
    frame: pd.DataFrame, format: DataFormat, events: np.ndarray | None
) -> Choice:
    """Prefer x and y if the table has them, unless they are copies of longitude and latitude."""
    x, y = (find_column(frame, format.own_name(axis)) for axis in "xy")
    if x is None and y is None:
        return Choice(True, _hemisphere_notices(frame, format))
    if x is None or y is None:
        return Choice()
    # If [data] names both x and y, the user has confirmed that they are lengths.
    is_meant = "x" in format.columns and "y" in format.columns
    try:
        plane = as_numbers(x) + 1j * as_numbers(y)
        lat, lon = (first_column(frame, format, names) for names in (LATITUDES, LONGITUDES))
        if lat is None or lon is None:
            looks_wrong = not is_meant and _looks_like_degrees(plane)
            return Choice(notices=(_maybe_degrees(x.name, y.name),) if looks_wrong else ())
        degrees = as_numbers(lon) + 1j * as_numbers(lat)
    except DataError:  # if the column is needed, reading it later raises the error
        return Choice()
    is_known = np.isfinite(plane) & np.isfinite(degrees) & (np.abs(degrees.imag) <= 90)
    if not is_known.any():
        return Choice()
    plane, degrees = plane[is_known], degrees[is_known]
    pair = f"{x.name!r} and {y.name!r}"
    if _are_copies(plane, degrees):
        if {x.name, y.name} == {lat.name, lon.name}:  # [data] names them as the degrees
            return Choice(True)
        return Choice() if is_meant else Choice(True, (_copied_degrees(x.name, y.name),))
    groups = np.zeros(len(plane), int) if events is None else events[is_known]
    if (fault := _disagreement(plane, degrees, groups, frame.index[is_known], format)) is None:
        logging.getLogger("pfield").info(
            "%s are used. Latitude and longitude agree with them.", pair
        )
        return Choice()
    message = (
        f"the columns {pair} are used, but latitude and longitude do not agree with them: {fault}. "
        "Remove the pair that is wrong."
    )
    return Choice(notices=(Notice("coordinates_disagree", message),))


def _are_copies(plane: np.ndarray, degrees: np.ndarray) -> bool:
    """Whether (x, y) equals (lon, lat) or (lat, lon) up to rounding. Points are complex."""
    tolerance = 1e-3 + 1e-3 * np.abs(degrees - degrees[0]).max()
    return any(np.abs(plane - d).max() < tolerance for d in (degrees, 1j * degrees.conj()))


def _looks_like_degrees(plane: np.ndarray) -> bool:
    """Whether x and y could be degrees: in range, and tightly clustered far from (0, 0)."""
    if (plane := plane[np.isfinite(plane)]).size < 3:
        return False
    smaller, larger = sorted([abs(plane[0].real), abs(plane[0].imag)])
    width = np.abs(plane - plane[0]).max()
    return bool(smaller <= 90 and 5 < larger <= 180 and 0 < width < min(5, larger / 15))


def _disagreement(
    plane: np.ndarray, degrees: np.ndarray, groups: np.ndarray, labels: pd.Index, format: DataFormat
) -> str | None:
    """Describe how x and y disagree with latitude and longitude, or return None if they agree.

    Each event is allowed its own shift and rotation. Points are complex numbers, so that scaling
    and rotating is a single multiplication.
    """
    groups = pd.factorize(groups)[0]

    def mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(groups, values.real) + 1j * np.bincount(groups, values.imag)
        return (total / np.bincount(groups))[groups]

    # The stereographic projection about each event's first point, in metres.
    first = degrees[np.unique(groups, return_index=True)[1]][groups]
    lat, lat0, turn = np.radians([degrees.imag, first.imag, degrees.real - first.real])
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(turn)
    cosine = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(turn)
    ground = (np.cos(lat) * np.sin(turn) + 1j * north) * 2 / np.maximum(1 + cosine, 1e-6)
    ground *= np.degrees(_METRES_A_DEGREE)
    ground, plane = ground - mean(ground), plane - mean(plane)
    radius, rounding = np.sqrt(mean(np.abs(ground) ** 2).real), _rounding(degrees)
    # The check is impossible if the degrees are the same for a whole site, or too coarsely rounded.
    if not (is_testable := radius > 3 * rounding).any():
        return None
    factor = mean(plane * ground.conj()) / np.where(is_testable, radius, 1) ** 2
    misses = np.abs(plane - factor * ground) - np.abs(factor) * (_AGREEMENT * radius + rounding)
    if (misses := np.where(is_testable, misses, 0)).max() > 0:
        return f"{place(labels, int(np.argmax(misses)))} differs most, or x and y are swapped"
    # Accept kilometres too, because "m" may only be the default of a model that states no unit.
    metres = 1 / max(float(np.median(np.abs(factor[is_testable]))), 1e-300)
    if all(abs(metres / unit - 1) > _AGREEMENT for unit in (METRES[format.length_unit], 1000)):
        return f"one unit of x and y is {metres:.3g} m, and the model's is 1 {format.length_unit}"
    return None


def _rounding(degrees: np.ndarray) -> float:
    """The step, in metres, of the last decimal to which latitude and longitude are written."""
    is_whole = (np.abs(degrees - degrees.round(digits)).max() < 1e-10 for digits in range(7))
    digits = next((digits for digits, found in enumerate(is_whole) if found), 7)
    return _METRES_A_DEGREE / 10**digits


def _hemisphere_notices(frame: pd.DataFrame, format: DataFormat) -> tuple[Notice, ...]:
    """Warn of unsigned degrees with S or W in a separate column, as some GPS loggers write."""
    for position, header in enumerate(frame.columns.tolist()):
        if _HEMISPHERE_HEADER.search(str(header)) and frame.dtypes.iloc[position].kind == "O":
            cells = set(as_text(frame.iloc[:1000, position]).dropna().str.upper())
            for letters, names in [("NS", LATITUDES), ("EW", LONGITUDES)]:
                column = first_column(frame, format, names)
                is_unsigned = column is not None and not (as_numbers(column) < 0).any()
                if is_unsigned and letters[1] in cells and cells <= set(letters):
                    message = (
                        f"the column {header!r} holds {letters[1]}, but it is not read. Give "
                        "degrees south and west a minus sign, or the map is a mirror image."
                    )
                    return (Notice("unused_column", message),)
    return ()


def altitude_notices(frame: pd.DataFrame, format: DataFormat) -> tuple[Notice, ...]:
    """Warn if the model uses a height z, and the table has only an altitude above the sea."""
    if find_column(frame, format.own_name("z")) is not None:
        return ()
    if (altitude := first_column(frame, format, ALTITUDES)) is None:
        return ()
    message = (
        f"the column {altitude.name!r} is not read, because an altitude above the sea is not the "
        "model's z, a height above the ground. If it is such a height, add this line under the "
        f"model's [data]:\nz = {quoted(altitude.name)}"
    )
    return (Notice("unused_column", message),)


def beyond_degrees(value: float, limit: int) -> str:
    """The likely cause of a latitude or longitude that is too large, and its remedy."""
    whole, minutes = divmod(abs(float(value)), 100)
    if abs(value) > 180 and whole <= limit and minutes < 60:
        degrees = np.copysign(whole + minutes / 60, value)
        return f"If it is NMEA's ddmm.mmmm, convert it to decimal degrees: {degrees:.6f}."
    if abs(value) > 180:
        return "Give decimal degrees, not NMEA's ddmm.mmmm. Columns in metres are called x and y."
    return "Check that latitude and longitude are not swapped."


def _copied_degrees(x: object, y: object) -> Notice:
    message = (
        f"the columns {x!r} and {y!r} repeat the longitude and latitude, so they are not lengths. "
        "Latitude and longitude are used. To take x and y as they stand, add these lines under "
        f"the model's [data]:\nx = {quoted(x)}\ny = {quoted(y)}"
    )
    return Notice("degrees_as_xy", message)


def _maybe_degrees(x: object, y: object) -> Notice:
    message = (
        f"the columns {x!r} and {y!r} are taken as lengths, but they look like degrees. If they "
        f"are, add these lines under the model's [data]:\nlon = {quoted(x)}\nlat = {quoted(y)}"
    )
    return Notice("degrees_as_xy", message)
