"""Choose between a table's x and y and its latitude and longitude, and warn of likely mistakes."""

import logging
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfield.errors import DataError
from pfield.model.data.columns import as_numbers, as_text, describe_row, find_column, quoted
from pfield.model.data.format import METRES, DataFormat
from pfield.model.data.geography import LATITUDES, LONGITUDES
from pfield.notices import Notice

_METRES_PER_DEGREE = 111_195.0
# Two sets of positions agree if no sensor differs by more than this fraction of the network's
# radius.
_POSITION_TOLERANCE = 0.1
# Degrees are taken to have at most this many decimals, the last of which is about a centimetre.
_MAX_DECIMALS = 7
ALTITUDES = ("altitude", "alt", "elevation", "elev")
# Headers of columns that may hold N, S, E or W, such as "lat_dir", "hemisphere" and "N/S".
_HEMISPHERE_HEADER = re.compile(r"(?i)lat|lon|hemi|^n\W?s$|^e\W?w$|^[ne]_[sw]$")


class CoordinateChoice(NamedTuple):
    """Which of a table's columns give the sensors' positions, and any warnings about them.

    If `in_degrees`, latitude and longitude are used, provided that the table has them. Otherwise x
    and y are used.
    """

    in_degrees: bool = False
    notices: tuple[Notice, ...] = ()


def first_column(
    frame: pd.DataFrame, format: DataFormat, names: tuple[str, ...]
) -> pd.Series | None:
    """The column for the first of `names` that the table has, or None if it has none of them."""
    columns = (find_column(frame, format.own_name(name)) for name in names)
    return next((column for column in columns if column is not None), None)


def choose_coordinates(
    frame: pd.DataFrame, format: DataFormat, events: np.ndarray | None
) -> CoordinateChoice:
    """Prefer x and y if the table has them, unless they are copies of longitude and latitude.

    An event is a group of rows that are fitted together. `events` gives each row's event number, or
    is None if the table is a single event.
    """
    x, y = (find_column(frame, format.own_name(axis)) for axis in "xy")
    if x is None and y is None:
        return CoordinateChoice(True, _hemisphere_notices(frame, format))
    if x is None or y is None:
        return CoordinateChoice()
    # If the model file's [data] section names the columns for both x and y, the user has confirmed
    # that they are lengths and not degrees.
    is_confirmed = "x" in format.columns and "y" in format.columns
    try:
        # Positions are held as complex numbers: x + iy, and longitude + i latitude.
        xy = as_numbers(x) + 1j * as_numbers(y)
        lat, lon = (first_column(frame, format, names) for names in (LATITUDES, LONGITUDES))
        if lat is None or lon is None:
            looks_wrong = not is_confirmed and _looks_like_degrees(xy)
            return CoordinateChoice(
                notices=(_maybe_degrees_notice(x.name, y.name),) if looks_wrong else ()
            )
        degrees = as_numbers(lon) + 1j * as_numbers(lat)
    except DataError:  # if the column is needed, reading it later raises the error
        return CoordinateChoice()
    is_known = np.isfinite(xy) & np.isfinite(degrees) & (np.abs(degrees.imag) <= 90)
    if not is_known.any():
        return CoordinateChoice()
    xy, degrees = xy[is_known], degrees[is_known]
    headers = f"{x.name!r} and {y.name!r}"
    if _are_copies(xy, degrees):
        if {x.name, y.name} == {lat.name, lon.name}:  # [data] names them as the degrees
            return CoordinateChoice(True)
        return (
            CoordinateChoice()
            if is_confirmed
            else CoordinateChoice(True, (_copied_degrees_notice(x.name, y.name),))
        )
    groups = np.zeros(len(xy), int) if events is None else events[is_known]
    if (fault := _disagreement(xy, degrees, groups, frame.index[is_known], format)) is None:
        logging.getLogger("pfield").info(
            "%s are used. Latitude and longitude agree with them.", headers
        )
        return CoordinateChoice()
    message = (
        f"the columns {headers} are used, but latitude and longitude do not agree with them: "
        f"{fault}. Remove the pair that is wrong."
    )
    return CoordinateChoice(notices=(Notice("coordinates_disagree", message),))


def _are_copies(xy: np.ndarray, degrees: np.ndarray) -> bool:
    """Whether (x, y) equals (lon, lat) or (lat, lon), up to rounding.

    `xy` holds x + iy for each row, and `degrees` holds lon + i lat.
    """
    tolerance = 1e-3 + 1e-3 * np.abs(degrees - degrees[0]).max()
    return any(np.abs(xy - d).max() < tolerance for d in (degrees, 1j * degrees.conj()))


def _looks_like_degrees(xy: np.ndarray) -> bool:
    """Whether the points x + iy could be degrees of longitude and latitude.

    They could if they are within the range of degrees, and form a cluster that is small compared
    with its distance from (0, 0). A local map usually has its origin near the sensors.
    """
    if (xy := xy[np.isfinite(xy)]).size < 3:
        return False
    smaller, larger = sorted([abs(xy[0].real), abs(xy[0].imag)])
    width = np.abs(xy - xy[0]).max()
    return bool(smaller <= 90 and 5 < larger <= 180 and 0 < width < min(5, larger / 15))


def _disagreement(
    xy: np.ndarray, degrees: np.ndarray, events: np.ndarray, labels: pd.Index, format: DataFormat
) -> str | None:
    """Describe how x and y disagree with latitude and longitude, or return None if they agree.

    The degrees are projected on a plane, and matched to x and y by the best shift, rotation and
    scale for each event. Points are complex numbers (x + iy, and lon + i lat), so that scaling and
    rotating is a single multiplication. `labels` is the table's index.
    """
    events = pd.factorize(events)[0]

    def event_mean(values: np.ndarray) -> np.ndarray:
        total = np.bincount(events, values.real) + 1j * np.bincount(events, values.imag)
        return (total / np.bincount(events))[events]

    # Project the degrees stereographically about each event's first point, in metres.
    origin = degrees[np.unique(events, return_index=True)[1]][events]
    lat, lat0, lon_difference = np.radians([degrees.imag, origin.imag, degrees.real - origin.real])
    north = np.cos(lat0) * np.sin(lat) - np.sin(lat0) * np.cos(lat) * np.cos(lon_difference)
    cosine = np.sin(lat0) * np.sin(lat) + np.cos(lat0) * np.cos(lat) * np.cos(lon_difference)
    projected = (
        (np.cos(lat) * np.sin(lon_difference) + 1j * north) * 2 / np.maximum(1 + cosine, 1e-6)
    )
    projected *= np.degrees(_METRES_PER_DEGREE)
    projected, xy = projected - event_mean(projected), xy - event_mean(xy)
    radius, rounding = np.sqrt(event_mean(np.abs(projected) ** 2).real), _rounding_step(degrees)
    # Skip the events whose sensors are too close together for the degrees to tell apart. That
    # happens if one position is given for a whole site, or the degrees are coarsely rounded.
    if not (is_testable := radius > 3 * rounding).any():
        return None
    # The least-squares solution of xy = scale_and_rotation * projected, for each event.
    scale_and_rotation = event_mean(xy * projected.conj()) / np.where(is_testable, radius, 1) ** 2
    excess_error = np.abs(xy - scale_and_rotation * projected) - np.abs(scale_and_rotation) * (
        _POSITION_TOLERANCE * radius + rounding
    )
    if (excess_error := np.where(is_testable, excess_error, 0)).max() > 0:
        worst = describe_row(labels, int(np.argmax(excess_error)))
        return f"{worst} differs most, or x and y are swapped"
    # Check that one unit of x and y is the model's length unit. Accept kilometres too, because "m"
    # may only be the default of a model that states no unit.
    metres_per_unit = 1 / max(float(np.median(np.abs(scale_and_rotation[is_testable]))), 1e-300)
    if all(
        abs(metres_per_unit / unit - 1) > _POSITION_TOLERANCE
        for unit in (METRES[format.length_unit], 1000)
    ):
        return (
            f"one unit of x and y is {metres_per_unit:.3g} m, "
            f"but the model's unit is 1 {format.length_unit}"
        )
    return None


def _rounding_step(degrees: np.ndarray) -> float:
    """The distance in metres that the last written decimal of latitude and longitude stands for."""
    for decimals in range(_MAX_DECIMALS):
        if np.abs(degrees - degrees.round(decimals)).max() < 1e-10:
            return _METRES_PER_DEGREE / 10**decimals
    return _METRES_PER_DEGREE / 10**_MAX_DECIMALS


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


def advice_on_large_degrees(value: float, limit: int) -> str:
    """A sentence of advice on a latitude or longitude that exceeds `limit` degrees.

    GPS receivers that use the NMEA format write 51° 30.5' as 5130.5.
    """
    whole, minutes = divmod(abs(float(value)), 100)
    if abs(value) > 180 and whole <= limit and minutes < 60:
        degrees = np.copysign(whole + minutes / 60, value)
        return f"If it is NMEA's ddmm.mmmm, convert it to decimal degrees: {degrees:.6f}."
    if abs(value) > 180:
        return "Give decimal degrees, not NMEA's ddmm.mmmm. Columns in metres are called x and y."
    return "Check that latitude and longitude are not swapped."


def _copied_degrees_notice(x: object, y: object) -> Notice:
    message = (
        f"the columns {x!r} and {y!r} repeat the longitude and latitude, so they are not lengths. "
        "Latitude and longitude are used. To take x and y as they stand, add these lines under "
        f"the model's [data]:\nx = {quoted(x)}\ny = {quoted(y)}"
    )
    return Notice("degrees_as_xy", message)


def _maybe_degrees_notice(x: object, y: object) -> Notice:
    message = (
        f"the columns {x!r} and {y!r} are taken as lengths, but they look like degrees. If they "
        f"are, add these lines under the model's [data]:\nlon = {quoted(x)}\nlat = {quoted(y)}"
    )
    return Notice("degrees_as_xy", message)
