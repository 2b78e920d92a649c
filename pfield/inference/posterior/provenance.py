"""The model and the readings that a posterior was drawn for."""

import json
import tomllib
from typing import Any
from uuid import uuid4

import pandas as pd

from pfield.compat import group, has_group
from pfield.engine.problem.problem import Problem, problem_on
from pfield.errors import PfieldError, listed
from pfield.files.model_file import model_from_document
from pfield.model.data.sensors import Sensors
from pfield.model.model import Model, resolved

# A model that contains Python code cannot be stored with its draws. So the models and data of the
# latest posteriors are kept in memory, under an identifier that the draws carry.
_REMEMBERED: dict[str, Problem] = {}
_MOST_REMEMBERED = 16


def remember(posterior: Any, problem: Problem) -> None:
    """Keep the model and data of a new posterior, so that `problem_behind` can find them."""
    attrs, sensors = posterior.posterior.attrs, problem.sensors
    attrs["run"] = uuid4().hex
    _REMEMBERED[attrs["run"]] = problem
    for run in list(_REMEMBERED)[:-_MOST_REMEMBERED]:
        _REMEMBERED.pop(run, None)
    if sensors is not None and sensors.groups:
        attrs["groups"] = json.dumps(dict(sensors.groups))


def problem_behind(posterior: Any, model: Any = None) -> Problem:
    """Recover the model and the data that a posterior was drawn for.

    They come from memory if the posterior was drawn recently in this process, and otherwise from
    what is stored with the draws. A given `model` replaces the stored one.
    """
    if not has_group(posterior, "posterior"):
        raise PfieldError(
            f"this needs a Fit or what `sample` returns, not {type(posterior).__name__}."
        )
    attrs = group(posterior, "posterior").attrs
    if model is None and (problem := _REMEMBERED.get(attrs.get("run", ""))) is not None:
        return problem
    if model is None and not posterior.attrs.get("model"):
        raise PfieldError("the posterior does not hold its model. Give it: model=...")
    model = model_from_document(tomllib.loads(posterior.attrs["model"])) if model is None else model
    if not isinstance(model, Model):
        return Problem(model)
    if not has_group(posterior, "constant_data") or not has_group(posterior, "observed_data"):
        raise PfieldError("the posterior lacks its readings: constant_data and observed_data.")
    values = {str(name): v.to_numpy() for name, v in group(posterior, "constant_data").items()}
    if absent := [name for name in resolved(model).columns if name not in values]:
        raise PfieldError(
            f"the posterior has no column {listed(absent)}, so it was drawn for another model."
        )
    reading = group(posterior, "observed_data")["reading"]
    groups = json.loads(attrs.get("groups", "{}"))
    sensors = Sensors(values, None, pd.RangeIndex(len(reading)), groups=groups)
    return problem_on(model, sensors.with_received(reading.to_numpy()))
