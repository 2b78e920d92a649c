"""A fit as JSON, and back."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import json_ready
from pfield.engine.optimize.multistart import Options
from pfield.files.records import check_format
from pfield.inference.uncertainty.delta_method import DERIVED_COLUMNS, Spread, derived_table
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.reference import Reference
from pfield.model.data.sensors import EFFECT, UNKNOWN, Sensors
from pfield.model.declaration.calibration import Calibration
from pfield.notices import Notice

_KIND, _VERSION = "pfield.fit", 1
_PROVENANCE = ("model", "model_description", "versions")


def fit_record(
    summary: Mapping[str, Any],
    iterates: pd.DataFrame,
    options: Options,
    by_row: Mapping[str, pd.Series],
    sensors: Sensors | None,
) -> dict[str, Any]:
    start = None if options.start is None else dict(options.start)
    return json_ready(
        {
            "format": _KIND,
            "format_version": _VERSION,
            **summary,
            "iterates": {"columns": list(iterates), "rows": iterates.to_numpy()},
            "options": asdict(options) | {"start": start},
            "rows": _labels_record(by_row["fitted"].index),
            "by_row": {name: values.to_numpy() for name, values in by_row.items()},
            "data": _data_record(sensors),
        }
    )


def _label(value: Any) -> Any:
    value = json_ready(value)
    if isinstance(value, list):
        return [_label(part) for part in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _labels_record(labels: pd.Index) -> dict[str, Any]:
    return {"names": _label(list(labels.names)), "labels": _label(labels.tolist())}


def _labels(record: Mapping[str, Any]) -> pd.Index:
    if len(record["names"]) > 1:
        return pd.MultiIndex.from_tuples(map(tuple, record["labels"]), names=record["names"])
    return pd.Index(record["labels"], name=record["names"][0])


def _data_record(sensors: Sensors | None) -> dict[str, Any] | None:
    if sensors is None:
        return None
    names = None if sensors.names is None else _label(sensors.names.tolist())
    record = {"columns": sensors.values, "reading": sensors.reading, "sensor": names}
    return record | ({"groups": dict(sensors.groups)} if sensors.groups else {})


def fit_fields(record: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, pd.Series]]:
    """The arguments of `Fit` but for the model, and its values for each sensor."""
    check_format(record, _KIND, _VERSION)
    names, labels, data = list(record["estimates"]), _labels(record["rows"]), record["data"]

    if data and EFFECT in data["columns"]:  # a fit that lacks it gave no sensor extra variance
        data["columns"].setdefault(UNKNOWN, [0] * len(labels))

    def numbers(values: Mapping[str, Any]) -> dict[str, float]:
        return {name: _number(values[name]) for name in names}

    def column(values: Any) -> np.ndarray:
        array = np.array(values, float)
        if len(array) != len(labels):
            raise ValueError("its columns differ in length")
        return array

    fields = {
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
        "_options": Options(**record["options"]),
        "_sensors": data
        and Sensors(
            {name: column(values) for name, values in data["columns"].items()},
            column(data["reading"]),
            labels,
            None if data["sensor"] is None else np.array(data["sensor"], object),
            groups=data.get("groups", {}),
        ),
        "_reference": _reference(record.get("reference"), len(names)),
        "derived": derived_table(
            {
                n: [_number(own[key]) for key in DERIVED_COLUMNS]
                for n, own in record.get("derived", {}).items()
            }
        ),
        "_spread": _spread(record, names),
        "_calibration": _calibration(record.get("calibration")),
        "_provenance": {key: record[key] for key in _PROVENANCE},
    }
    titles = {"fitted": "field", "residuals": "residual", "latent_mean": "latent_mean"}
    return fields, {
        key: pd.Series(column(v), labels, name=titles[key]) for key, v in record["by_row"].items()
    }


def _number(value: Any) -> float:
    return np.nan if value is None else float(value)


def _reference(record: Mapping[str, Any] | None, size: int) -> Reference:
    """JSON has null for what is not finite. A fit that lacks the record was not corrected."""
    normal = Reference.normal(size)
    if record is None:
        return normal
    stored = np.array([record[name] for name in Reference._fields], float)
    return Reference(*np.where(np.isnan(stored), normal, stored))


def _spread(record: Mapping[str, Any], names: list[str]) -> Spread:
    if "spread" in record:
        parts = (np.array(record["spread"][key], float) for key in Spread._fields)
        return Spread(*(part.reshape(-1, len(names)) for part in parts))
    covariance = np.array([[record["covariance"][a][b] for a in names] for b in names], float)
    return Spread(np.nan_to_num(covariance), np.eye(len(names))[np.isnan(np.diag(covariance))])


def _calibration(record: Mapping[str, Any] | None) -> Calibration | None:
    if record is None:
        return None
    scores = [np.inf if score is None else score for score in record["scores"]]
    return Calibration(**{**record, "scores": scores})
