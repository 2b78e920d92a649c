"""The rows that a model takes from a table."""

import logging
from dataclasses import replace
from typing import Any

import pymc as pm

from pfield.engine.problem.adapter import adapt
from pfield.errors import DataError
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.extraction import read_sensors
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model


def table_of(
    model: Model | pm.Model, data: Any, *, readings: bool | None = True, origin: Any = None
) -> Sensors | None:
    """The rows that a model needs from `data`; None where a PyMC model is to use its own.

    Latitude and longitude are measured from `origin`, and by default from the sensors' middle.
    """
    adapter = adapt(model)
    if data is None and not adapter.holds_data:
        raise DataError("a pf.Model needs a table of sensors: give a DataFrame as second argument.")
    if data is None and not adapter.graph.is_observed and readings:
        raise DataError("the PyMC model has no readings. Give its pf.SensorChain observed=...")
    if data is None:
        return None
    frame = as_frame(data)
    schema = replace(adapter.schema(frame), origin=origin)
    events = find_column(frame, schema.own_name("event"))
    if readings is not False and events is not None and (count := events.nunique()) > 1:
        logging.getLogger("pfield").warning(
            "The table has %d events, which are taken as one. To fit each, use "
            "fit_many or --by event.",
            count,
        )
    return read_sensors(schema, frame, readings=readings)


def table_to_fit(model: Model | pm.Model, data: Any) -> Sensors | None:
    if (sensors := table_of(model, data)) is not None:
        adapt(model).check_can_estimate(sensors)
    return sensors
