"""`DataFormat`, how a model reads a table, and `SensorEffects`, each sensor's calibration."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

import numpy as np

from pfield.chain.stage import is_number
from pfield.errors import ModelError, check_choice
from pfield.model.data.date_grammar import looks_like_time

# The length of each `length_unit`, in metres.
METRES = {"m": 1.0, "km": 1000.0}
# The most basis points (`SensorEffects.knots`) that may describe how a sensor's offset or gain
# varies with the source's position.
MAX_KNOTS = 100
AXES = ("x", "y", "z")
_LIMITS = ("detection_limit", "quantitation_limit", "reporting_limit")
# These options were added after the first release, so an older file may use one of these keys to
# rename a column. A key whose value is a string is still read that way.
_LATER_OPTIONS = (
    "optional",
    "classes",
    "ranges",
    "compass",
    "missing_if_isolated",
    "warn_unused",
    "units",
)
# The keys that [data] accepts besides the names of the model's own columns.
_DATA_KEYS = (
    "reading",
    "sensor",
    "event",
    "lat",
    "lon",
    "time",
    "reading_lower",
    "reading_upper",
    *_LIMITS,
    "qualifier",
    "detected",
    "not_detected",
    "unit",
    "t",
    "epoch",
    "field",
    *(f"{axis}{end}" for axis in AXES for end in "12"),
    "missing",
    "defaults",
    "length_unit",
    *_LATER_OPTIONS,
)


def numbers_by_name(given: object, key: str) -> dict[str, float]:
    """Check that `given` maps names to finite numbers. `key` names it in the error message."""
    if not isinstance(given, Mapping) or not all(
        is_number(v) and np.isfinite(v) for v in given.values()
    ):
        raise ModelError(f"{key} must map names to numbers, not {given!r:.60}.")
    return {str(name): float(value) for name, value in given.items()}


@dataclass(frozen=True)
class DataFormat:
    """How a model reads a table: the ``[data]`` of a model file.

    Parameters
    ----------
    columns : mapping of str to str
        The table's own column names, such as ``{"reading": "RSSI"}``. The keys ``qualifier``,
        ``detected``, ``not_detected``, ``unit``, ``detection_limit``, ``quantitation_limit`` and
        ``reporting_limit`` name the columns that say what a reading means.
    missing : sequence of float or str
        Numbers and words that stand for "no value". A row is left out if its reading is one of
        them, or if another column has one that cannot be a real value there.
    defaults : mapping of str to float
        Values for columns that a table need not have, such as ``{"seconds": 1}``.
    length_unit : {"m", "km"}
        The unit of x and y, where they are made from latitude and longitude.
    optional : sequence of str
        Fixed parameters. If the table has a column of such a name, it is used in place of the
        fixed value.
    epoch : str, optional
        Dates are converted to seconds since this instant. By default the start of 1970, in UTC.
    classes : bool
        Whether readings are earthquake intensity classes from I to XII. Roman numerals are then
        read, 3.5 means "3 or 4", any other decimal is rounded to the nearest class, and 0 means I.
    ranges : mapping of str to (float, float)
        The least and the greatest possible value of a column. A row with a value outside them is
        left out, with a warning.
    compass : sequence of str
        Columns in degrees that may hold compass words such as NNW. ``wind_direction`` always may.
    missing_if_isolated : sequence of float
        Codes that could also be real readings. They count as missing only if they lie beyond all
        other readings by a fifth of those readings' range.
    warn_unused : sequence of str
        Columns that a user might expect the model to read. A table that has one gets a warning.
    units : mapping of str to str
        The units of ``reading``, ``x`` or any parameter, for the labels of pictures. If a table
        gives another unit for its readings, the fit has a warning. Nothing is converted.

    Examples
    --------
    >>> pf.DataFormat({"reading": "RSSI"}, missing=[127, "timeout"]).own_name("reading")
    'RSSI'
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[float | str] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)
    length_unit: str = "m"
    optional: Sequence[str] = ()
    epoch: str | None = None
    classes: bool = False
    # True in the internal copy of a model that is made for a table with non-detects or other
    # interval readings.
    _has_intervals: bool = field(default=False, repr=False)
    # True in the internal copy of a model that is made for a table in latitude and longitude, where
    # true north is not the map's y axis at every sensor.
    _has_north: bool = field(default=False, repr=False)
    ranges: Mapping[str, Sequence[float]] = field(default_factory=dict)
    compass: Sequence[str] = ()
    missing_if_isolated: Sequence[float] = ()
    warn_unused: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        missing = np.atleast_1d(np.array(self.missing, dtype=object))
        if not all(is_number(v) or isinstance(v, str) for v in missing):
            raise ModelError(f"data.missing must list numbers or words, not {self.missing!r:.60}.")
        check_choice("data.length_unit", self.length_unit, METRES, ModelError)
        for key, what, is_valid in [
            ("optional", "parameters", _is_text),
            ("compass", "columns", _is_text),
            ("warn_unused", "columns", _is_text),
            ("missing_if_isolated", "numbers", is_number),
        ]:
            entries = getattr(self, key)
            if not isinstance(entries, list | tuple) or not all(map(is_valid, entries)):
                raise ModelError(f"data.{key} must list {what}, not {entries!r:.60}.")
            object.__setattr__(self, key, tuple(entries))
        if not isinstance(self.units, Mapping) or not all(map(_is_text, self.units.values())):
            raise ModelError(f"data.units must map names to text, not {self.units!r:.60}.")
        object.__setattr__(self, "units", dict(self.units))
        object.__setattr__(self, "ranges", _checked_ranges(self.ranges))
        if not isinstance(self.classes, bool):
            raise ModelError(f"data.classes must be true or false, not {self.classes!r:.60}.")
        if self.epoch is not None:
            object.__setattr__(self, "epoch", str(self.epoch))  # TOML may give a date object
            if not looks_like_time(self.epoch):
                raise ModelError(f"data.epoch must be a date, not {self.epoch!r:.60}.")
        codes = tuple(v if isinstance(v, str) else float(v) for v in missing)
        object.__setattr__(self, "missing", codes)
        object.__setattr__(self, "defaults", numbers_by_name(self.defaults, "data.defaults"))
        object.__setattr__(self, "columns", dict(self.columns))

    def own_name(self, name: str) -> str:
        """The table's header for the column that the model calls `name`."""
        return self.columns.get(name, name)

    @property
    def _missing_words(self) -> list[str]:
        """The missing-value codes that are text, in lower case."""
        return [code.lower() for code in self.missing if isinstance(code, str)]

    @property
    def _missing_numbers(self) -> list[float]:
        """The missing-value codes that are numbers, including those written as text, like "-99"."""
        numbers = []
        for code in self.missing:
            with suppress(ValueError):
                numbers.append(float(code))
        return numbers

    def _with_model_names(self, table: Any) -> Any:
        """The table with its own headers replaced by the model's names for those columns."""
        return table.rename(columns={header: name for name, header in self.columns.items()})


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _checked_ranges(ranges: object) -> dict[str, tuple[float, float]]:
    """Check `DataFormat.ranges`, and return it with each range as two floats."""

    def is_range(ends: Any) -> bool:
        is_pair = isinstance(ends, list | tuple) and len(ends) == 2 and all(map(is_number, ends))
        return is_pair and ends[0] < ends[1]

    if not isinstance(ranges, Mapping) or not all(map(is_range, ranges.values())):
        raise ModelError(
            "data.ranges must give each column its least and greatest value, as in "
            f"{{ wind_speed = [0, 120] }}, not {ranges!r:.60}."
        )
    return {str(name): (float(low), float(high)) for name, (low, high) in ranges.items()}


def format_from_table(table: Mapping[str, Any]) -> DataFormat:
    """Read the ``[data]`` table of a model file. Any key that is not an option renames a column."""
    columns = dict(table)
    keys = ["missing", "defaults", "length_unit"]
    keys += [key for key in _LATER_OPTIONS if not isinstance(table.get(key), str)]
    if looks_like_time(str(table.get("epoch"))):
        keys.append("epoch")
    options = {key: columns.pop(key) for key in keys if key in columns}
    return DataFormat(columns, **options)


def check_data_format(format: DataFormat, known: Sequence[str], declared: Iterable[str]) -> None:
    """Refuse a key of [data] that names nothing in the model.

    `known` has every name that the model uses, and `declared` has those that are parameters.
    """
    columns = (name for name in known if name not in declared or name in format.optional)
    keys = dict.fromkeys([*columns, *AXES, *_DATA_KEYS])
    for name, header in format.columns.items():
        check_choice("key in data:", name, keys, ModelError)
        if not isinstance(header, str):
            raise ModelError(f"data.{name} must be the name of a column, not {header!r}.")
    for name in format.defaults:
        valid = dict.fromkeys([*known, *_LIMITS])
        check_choice("column in data.defaults:", name, valid, ModelError)
    for name in format.optional:
        check_choice("parameter in data.optional:", name, dict.fromkeys(known), ModelError)
    # `ranges` and `compass` may name a column that is no longer used, after a model's field is
    # replaced. So refuse only names that look like typos of known ones.
    valid = dict.fromkeys([*known, "reading"])
    for key, names in [("ranges", format.ranges), ("compass", format.compass)]:
        for name in (name for name in names if get_close_matches(name, valid, cutoff=0.85)):
            check_choice(f"column in data.{key}:", name, valid, ModelError)


@dataclass(frozen=True)
class SensorEffects:
    """Each sensor's offset or gain relative to the typical sensor, as found by `calibrate`.

    Parameters
    ----------
    kind : {"offset", "gain"}
        An offset is added to the field, and a gain multiplies it.
    values : mapping of str to float
        Each sensor's offset or gain, by its name in the ``sensor`` column. Any other sensor gets
        0, or 1 for a gain.
    spread : float
        The standard deviation between sensors, of the offset or of the gain's logarithm. The
        readings of a sensor that is not in `values` share a random error of this size.
    is_open : bool
        Whether the set of sensors changes from one data set to the next, so that a table may have
        none of the sensors in `values`. Otherwise such a table is refused.
    knots, length, maps
        How a sensor's offset, or its gain's logarithm, varies with the source's position. `knots`
        are points (x, y), and `maps` gives each sensor one weight for each knot. The variation is
        the sum over the knots of weight / (1 + (d / length)²), where d is the distance from the
        source to the knot.

    Examples
    --------
    >>> pf.SensorEffects("offset", {"A": 1.5, "B": -1.5}, spread=1.5)
    offset for each of 2 sensors, spread 1.5; 0 for any other
    """

    kind: str
    values: Mapping[str, float]
    spread: float = 0.0
    is_open: bool = False
    knots: Sequence[Sequence[float]] = ()
    length: float = 0.0
    maps: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_choice("sensors.kind", self.kind, ["offset", "gain"], ModelError)
        object.__setattr__(self, "values", numbers_by_name(self.values, "sensors.values"))
        if self.kind == "gain" and min(self.values.values(), default=1) <= 0:
            raise ModelError("sensors.values must be positive, because they are gains.")
        if not is_number(self.spread) or not self.spread >= 0:
            raise ModelError(f"sensors.spread must be zero or positive, not {self.spread!r:.60}.")

        if not isinstance(self.is_open, bool):
            raise ModelError(f"sensors.is_open must be true or false, not {self.is_open!r:.60}.")
        if self.maps or len(self.knots) or self.length:
            self._check_maps()

    def _check_maps(self) -> None:
        """Check the shapes of `knots` and `maps`, and store them as lists of floats."""
        try:
            knots, weights = np.array(self.knots, float), np.array([*self.maps.values()], float)
            is_valid = knots.shape[1:] == (2,) and weights.shape[1:] == knots.shape[:1]
            is_valid &= bool(np.isfinite([knots.sum(), weights.sum()]).all() and self.length > 0)
        except (TypeError, ValueError, AttributeError):
            is_valid = False
        if not is_valid or len(knots) > MAX_KNOTS:
            raise ModelError(
                f"sensors.knots must list up to {MAX_KNOTS} pairs of x and y, sensors.maps a "
                "number for each knot and sensor, and sensors.length must be positive."
            )
        object.__setattr__(self, "knots", knots.tolist())
        object.__setattr__(
            self, "maps", dict(zip(map(str, self.maps), weights.tolist(), strict=True))
        )

    @property
    def pooled(self) -> float:
        """The value for a sensor that was not calibrated: an offset of 0, or a gain of 1."""
        return 1.0 if self.kind == "gain" else 0.0

    def __repr__(self) -> str:
        maps = f"; maps over {len(self.knots)} knots" if self.maps else ""
        return (
            f"{self.kind} for each of {len(self.values)} sensors, spread {self.spread:.3g}; "
            f"{self.pooled:g} for any other{maps}"
        )
