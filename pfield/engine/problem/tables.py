"""The rows that a model takes from a table."""

import logging
from dataclasses import replace
from typing import Any

import pymc as pm

from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.positions import Positions
from pfield.errors import DataError
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.extraction import read_sensors
from pfield.model.data.geography import ORIGIN
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model


def table_of(
    model: Model | pm.Model,
    data: Any,
    *,
    readings: bool | None = True,
    like: Positions | None = None,
) -> Sensors | None:
    """The rows that a model needs from `data`, or None if a PyMC model is to use its own data.

    `readings` is True to require the readings, False to skip them, and None to read them if
    present. Latitude and longitude are measured from the origin of `like`, or else from the middle
    of the sensors.
    """
    adapter = adapt(model)
    if data is None and not adapter.holds_data:
        raise DataError("a pf.Model needs a table of sensors: give a DataFrame as second argument.")
    if data is None and not adapter.graph.is_observed and readings:
        raise DataError("the PyMC model has no readings. Give its pf.SensorChain observed=...")
    if data is None:
        return None
    frame = as_frame(data)
    schema = replace(adapter.schema(frame), origin=like and like.frame and like.frame.origin)
    events = find_column(frame, schema.own_name("event"))
    # Several events in one table are probably a mistake, unless the model itself groups the rows by
    # event, as for a parameter with a value in each.
    is_joint_model = "event" in schema.groups
    if (
        readings is not False
        and not is_joint_model
        and events is not None
        and (count := events.nunique()) > 1
    ):
        logging.getLogger("pfield").warning(
            "The table has %d events, which are taken as one. To fit each, use "
            "fit_many or --by event.",
            count,
        )
    sensors = read_sensors(schema, frame, readings=readings)
    if like is not None and like.frame is None and ORIGIN[0] in sensors.values:
        raise DataError("the fit's sensors were given in x and y, so these must be too.")
    return sensors


def table_to_fit(model: Model | pm.Model, data: Any) -> Sensors | None:
    """As `table_of`, but refuse a table that the model's calibration does not apply to."""
    if (sensors := table_of(model, data)) is not None:
        adapt(model).check_can_estimate(sensors)
    return sensors
