"""The rows that a model takes from a table."""

import logging
from typing import Any

import pandas as pd
import pymc as pm

from pfield.engine.compiler.model_graph import shared_data
from pfield.engine.problem.graphs import graph_of
from pfield.errors import DataError, ModelError
from pfield.model.data.columns import as_frame, find_column
from pfield.model.data.extraction import check_calibrated, read_sensors
from pfield.model.data.format import DataFormat
from pfield.model.data.sensors import Schema, Sensors
from pfield.model.model import Model, resolved
from pfield.notices import unfilled_data


def schema_of(model: Model | pm.Model, frame: pd.DataFrame) -> Schema:
    """For a PyMC model, a table replaces the readings, and any `pm.Data` of a column's name."""
    if isinstance(model, Model):
        return resolved(model).schema
    graph = graph_of(model)
    if len(graph.chains) > 1:
        raise ModelError("a table can serve one chain, and the model has more. Use pm.set_data.")
    observed = graph.observed(model[graph.chains[0].name])
    variables = [v for v in graph.data_variables if v is not observed]
    spelled = {model.name_of(v.name) for v in graph.data_variables}

    def header(name: str | None) -> Any:
        """A named model's prefix and the case may differ, unless the header is another's name."""
        if name is None or name in frame:
            return name
        column = find_column(frame, short := model.name_of(name))
        return None if column is None or column.name in spelled - {short} else column.name

    reading = header(observed.name) or header(graph.chains[0].name) or "reading"
    columns = {v.name: own for v in variables if (own := header(v.name)) is not None}
    rows, used = graph.chains[0].data({})[0].size, shared_data(graph.chains[0].tensors)
    unfilled = [
        model.name_of(v.name)
        for v in variables
        if v.name not in columns and v in used and v.get_value(borrow=True).shape[:1] == (rows,)
    ]
    warnings = (unfilled_data(unfilled),) * bool(unfilled)
    format = DataFormat(columns | {"reading": reading})
    refusal = "which needs a pf.Model. In PyMC, give Quantizer.clip each row's limit."
    return Schema(tuple(columns), format, warnings=warnings, no_intervals=refusal)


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
