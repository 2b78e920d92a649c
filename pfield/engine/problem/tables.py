"""The rows that a model takes from a table."""

import logging
from typing import Any

import pandas as pd
import pymc as pm

from pfield.engine.problem.graphs import graph_of
from pfield.errors import DataError, ModelError
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.format import DataFormat
from pfield.model.data.sensors import Schema, Sensors, check_calibrated, read_sensors
from pfield.model.model import Model, resolved


def schema_of(model: Model | pm.Model, frame: pd.DataFrame) -> Schema:
    """For a PyMC model, a table replaces the readings, and any `pm.Data` of a column's name."""
    if isinstance(model, Model):
        return resolved(model).schema
    graph = graph_of(model)
    if len(graph.chains) > 1:
        raise ModelError("a table can serve one chain, and the model has more. Use pm.set_data.")
    observed = graph.observed(model[graph.chains[0].name])
    names = [name for name in (observed.name, graph.chains[0].name) if name in frame]
    columns = [v.name for v in graph.data_variables if v.name in frame and v is not observed]
    return Schema(tuple(columns), DataFormat({"reading": [*names, "reading"][0]}))


def table_of(model: Model | pm.Model, data: Any, *, readings: bool | None = True) -> Sensors | None:
    """The rows that a model needs from `data`; None where a PyMC model is to use its own."""
    graph_of(model)
    if data is None and isinstance(model, Model):
        raise DataError("a pf.Model needs a table of sensors: give a DataFrame as second argument.")
    if data is None and readings and not graph_of(model).is_observed:
        raise DataError("the PyMC model has no readings. Give its pf.SensorChain observed=...")
    if data is None:
        return None
    frame = as_frame(data)
    schema = schema_of(model, frame)
    events = find_column(frame, schema.own_name("event"))
    if readings is not False and events is not None and (count := events.nunique()) > 1:
        logging.getLogger("pfield").warning(
            "The table has %d events, which are taken as one. To fit each, use "
            "fit_many or --by event.",
            count,
        )
    return read_sensors(schema, frame, readings=readings)


def table_to_fit(model: Model | pm.Model, data: Any) -> Sensors | None:
    sensors = table_of(model, data)
    if isinstance(model, Model) and sensors is not None:
        check_calibrated(resolved(model).schema, sensors)
    return sensors
