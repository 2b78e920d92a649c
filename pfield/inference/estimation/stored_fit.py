"""Convert a fit to the contents of a JSON file, and back."""

import tomllib
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import json_ready
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.adapter import adapt
from pfield.files.model_file import model_from_document
from pfield.files.records import check_format, provenance
from pfield.inference.estimation.record import FitRecord
from pfield.inference.uncertainty.delta_method import (
    DERIVED_COLUMNS,
    SingularCovariance,
    derived_table,
)
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.small_sample import NoiseSensitivity, SmallSampleCorrection
from pfield.inference.uncertainty.width import Estimates, Width
from pfield.model.data.sensors import EFFECT, UNKNOWN, Origin, Sensors
from pfield.model.declaration.calibration import Calibration
from pfield.model.model import adapted_to_table
from pfield.notices import Notice

_KIND, _VERSION = "pfield.fit", 1
_PROVENANCE = ("model", "model_description", "versions")


def stored_fit(
    summary: Mapping[str, Any],
    width: Width,
    iterates: pd.DataFrame,
    record: FitRecord,
    by_row: Mapping[str, pd.Series],
) -> dict[str, Any]:
    """The contents of a saved fit's file, as plain values for JSON.

    `summary` is from `Fit.to_dict`. `by_row` has the results with a value for each reading.
    """
    options = record.options
    start = None if options.start is None else dict(options.start)
    contents = {
        "format": _KIND,
        "format_version": _VERSION,
        **summary,
        **_width_record(width),
        "at_limit": record.at_limit,
        "iterates": {"columns": list(iterates), "rows": iterates.to_numpy()},
        "options": asdict(options) | {"start": start},
        "rows": _labels_record(by_row["fitted"].index),
        "by_row": {name: values.to_numpy() for name, values in by_row.items()},
        "data": _data_record(record.sensors),
    }
    made_by = record.provenance or provenance(record.model)
    # A field in Python, whose model is not saved, may compute across the rows without a reading.
    if not made_by["model"] and (origin := record.sensors and record.sensors.origin):
        contents["origin"] = {"table": _data_record(origin.table), "rows": origin.rows}
    return json_ready(contents) | made_by


def _width_record(width: Width) -> dict[str, Any]:
    """The entries from which `_width` rebuilds a fit's `Width`.

    The keys are part of the file format: "reference" is the small-sample correction, and "spread"
    the covariance of a fit in which some parameter has no error bar.
    """
    record = {
        "reference": width.correction._asdict(),
        "calibration": width.calibration,
        "sensitivity": width.sensitivity and width.sensitivity._asdict(),
        "allowance": width.allowance,
        "derived_widths": {name: derived[2:] for name, derived in width.derived.items()},
    }
    if width.singular is not None and np.isnan(width.covariance).any():
        record["spread"] = width.singular._asdict()
    return record


def _label(value: Any) -> Any:
    """A row's label as a value for JSON. One that JSON has no type for becomes text."""
    value = json_ready(value)
    if isinstance(value, list):
        return [_label(part) for part in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _labels_record(labels: pd.Index) -> dict[str, Any]:
    return {"names": _label(list(labels.names)), "labels": _label(labels.tolist())}


def _labels(record: Mapping[str, Any]) -> pd.Index:
    """The index that `_labels_record` stored."""
    if len(record["names"]) > 1:
        return pd.MultiIndex.from_tuples(map(tuple, record["labels"]), names=record["names"])
    return pd.Index(record["labels"], name=record["names"][0])


def _data_record(sensors: Sensors | None) -> dict[str, Any] | None:
    if sensors is None:
        return None
    names = None if sensors.names is None else _label(sensors.names.tolist())
    record = {"columns": sensors.values, "reading": sensors.reading, "sensor": names}
    return record | ({"groups": dict(sensors.groups)} if sensors.groups else {})


def _origin(record: Mapping[str, Any] | None) -> Origin | None:
    """Read the table that the fitted rows came from, if the file has it."""
    if record is None:
        return None
    data = record["table"]
    columns = {name: np.array(values, float) for name, values in data["columns"].items()}
    reading = np.array(data["reading"], float)
    table = Sensors(columns, reading, pd.RangeIndex(len(reading)), groups=data.get("groups", {}))
    return Origin(table, np.array(record["rows"], int))


def fit_fields(
    record: Mapping[str, Any], given_model: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Read a saved fit. `given_model`, if not None, replaces the model in the file.

    Returns the arguments of `Fit`, and by name the stored values of its cached tables, such as
    `fitted` and `effects`.
    """
    check_format(record, _KIND, _VERSION)
    names, labels, data = list(record["estimates"]), _labels(record["rows"]), record["data"]

    if data and EFFECT in data["columns"]:  # older files do not mark unknown sensors
        data["columns"].setdefault(UNKNOWN, [0] * len(labels))

    def numbers(values: Mapping[str, Any]) -> dict[str, float]:
        return {name: _number(values[name]) for name in names}

    def column(values: Any) -> np.ndarray:
        array = np.array(values, float)
        if len(array) != len(labels):
            raise ValueError("its columns differ in length")
        return array

    sensors = data and Sensors(
        {name: column(values) for name, values in data["columns"].items()},
        column(data["reading"]),
        labels,
        None if data["sensor"] is None else np.array(data["sensor"], object),
        groups=data.get("groups", {}),
        origin=_origin(record.get("origin")),
    )
    model = record["model"] and model_from_document(tomllib.loads(record["model"]))
    model = adapted_to_table(model if given_model is None else given_model, sensors)
    if given_model is not None and set(declared := adapt(model).graph.names) == set(names):
        names = list(declared)  # the given model may declare its parameters in another order

    fields: dict[str, Any] = {
        "estimates": numbers(record["estimates"]),
        "standard_errors": numbers(record["standard_errors"]),
        "covariance": pd.DataFrame({name: numbers(record["covariance"][name]) for name in names}).T,
        "loglik": _number(record["loglik"]),
        "converged": bool(record["converged"]),
        "iterations": int(record["iterations"]),
        "modes": [Mode(numbers(m["estimates"]), _number(m["loglik"])) for m in record["modes"]],
        "warnings": [Notice.from_dict(warning) for warning in record["warnings"]],
        "iterates": pd.DataFrame(
            np.array(record["iterates"]["rows"], float), columns=record["iterates"]["columns"]
        ).rename_axis("iteration"),
        "search_region": {
            name: (float(a), float(b)) for name, (a, b) in record["search_region"].items()
        },
        "location": {name: _number(value) for name, value in record.get("location", {}).items()},
    }
    made_from = FitRecord(
        model,
        sensors,
        Options(**record["options"]),
        [dict(mode.estimates) for mode in fields["modes"]],
        tuple(map(str, record.get("at_limit", ()))),
        provenance={key: record[key] for key in _PROVENANCE},
    )
    width = _width(record, fields["estimates"], fields["covariance"].to_numpy(), made_from)
    fields |= {"model": made_from.model, "derived": derived_table(width.derived)}
    fields |= {"_made_from": made_from, "_width": width}
    titles = {"fitted": "field", "residuals": "residual", "latent_mean": "latent_mean"}
    tables = {k: pd.Series(column(v), labels, name=titles[k]) for k, v in record["by_row"].items()}
    effects = {
        name: [_number(row[key]) for key in DERIVED_COLUMNS]
        for name, row in record.get("effects", {}).items()
    }
    tables["effects"] = pd.DataFrame(
        np.reshape([*effects.values()], (-1, 2)),
        pd.Index(list(effects), name="name"),
        list(DERIVED_COLUMNS),
    )
    return fields, tables


def _number(value: Any) -> float:
    """A number from JSON, which has null in place of NaN."""
    return np.nan if value is None else float(value)


def _width(
    record: Mapping[str, Any],
    estimates: dict[str, float],
    covariance: np.ndarray,
    made_from: FitRecord,
) -> Width:
    """Rebuild a saved fit's `Width`, the object that computes its confidence intervals.

    Older files lack some entries. The defaults reproduce the intervals that those fits had.
    """
    names, correction = list(estimates), SmallSampleCorrection.none(len(estimates))
    # The given model may list its parameters in another order than the file does.
    order = [list(record["estimates"]).index(name) for name in names]
    if record.get("reference") is not None:
        stored = np.array([record["reference"][key] for key in correction._fields], float)[:, order]
        # Infinite bounds were stored as null, so restore them from the defaults.
        correction = SmallSampleCorrection(*np.where(np.isnan(stored), correction, stored))
    lost = np.eye(len(names))[np.isnan(np.diag(covariance))]
    allowance = np.nan_to_num(np.array(record.get("allowance", [0] * len(names)), float))[order]
    singular = SingularCovariance(np.nan_to_num(covariance - np.diag(allowance**2)), lost)
    if "spread" in record:
        parts = (np.array(record["spread"][key], float) for key in singular._fields)
        matrix, lost = (part.reshape(-1, len(names))[:, order] for part in parts)
        singular = SingularCovariance(matrix[order], lost)
    sensitivity = None
    if record.get("sensitivity"):
        arrays = [np.array(record["sensitivity"][key], float) for key in NoiseSensitivity._fields]
        sensitivity = NoiseSensitivity(
            *(a[..., order, :][..., order] for a in arrays[:2]), *arrays[2:]
        )
    theta, calibration = np.array([*estimates.values()]), _calibration(record.get("calibration"))
    rows = len(record["rows"]["labels"])
    width = Width(
        names, theta, covariance, correction, calibration, allowance, rows, singular, sensitivity
    )
    if width.is_sandwich and "sensitivity" not in record:
        calibration = None  # the sandwich errors of older files are not calibrated
    derived = {}
    for name, entry in record.get("derived", {}).items():
        degrees_and_allowance = record.get("derived_widths", {}).get(name, [width.typical_degrees])
        derived[name] = Estimates(
            *map(_number, [*(entry[key] for key in DERIVED_COLUMNS), *degrees_and_allowance])
        )
    return replace(width, calibration=calibration, derived=derived, record=made_from)


def _calibration(record: Mapping[str, Any] | None) -> Calibration | None:
    """Rebuild a stored calibration. Any infinite values in its `scores` were stored as null."""
    if record is None:
        return None
    scores = [np.inf if score is None else score for score in record["scores"]]
    return Calibration(**{**record, "scores": scores})
