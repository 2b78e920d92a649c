"""Values of parameters as users give them: by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.chain.stage import is_number
from pfield.engine.compiler.model_graph import ModelGraph
from pfield.engine.problem.graphs import graph_of
from pfield.errors import PfieldError
from pfield.model.model import Model, resolved


def flatten_values(graph: ModelGraph, values: Any, what: str) -> dict[str, float]:
    """One number a name. An array or mapping under a variable's name gives its entries."""
    values = values.to_dict() if isinstance(values, pd.Series) else values
    if not isinstance(values, Mapping):
        raise PfieldError(f"{what} must map names of parameters to values, not {values!r:.60}.")
    flat: dict[str, Any] = {}
    for name, value in values.items():
        value = value.item() if getattr(value, "shape", None) == () else value
        entries = [entry for entry in graph.names if entry.startswith(f"{name}[")]
        if isinstance(value, pd.Series) and {f"{name}[{k}]" for k in value.index} <= {*entries}:
            value = value.to_dict()
        if isinstance(value, Mapping):
            flat |= {f"{name}[{label}]": entry for label, entry in value.items()}
        elif entries and np.size(value) in (1, len(entries)):
            flat |= dict(zip(entries, np.resize(value, len(entries)).tolist(), strict=True))
        else:
            flat[name] = value
    for name, value in flat.items():
        if not is_number(value) or not np.isfinite(value):
            raise PfieldError(f"{what}: {name} must be a finite number, not {value!r:.60}.")
    return {name: float(value) for name, value in flat.items()}


def with_fixed_values(model: Model | pm.Model, at: Any) -> Any:
    """The model with any fixed parameters that `at` names set to the values there."""
    if not isinstance(model, Model) or at is None:
        return model
    fixed, given = resolved(model).fixed, flatten_values(graph_of(model), at, "at")
    changed = {name: value for name, value in given.items() if fixed.get(name, value) != value}
    return model.replace(parameters=changed) if changed else model


def values_or_truth(model: Model | pm.Model, at: Any) -> Any:
    """`at`, with what it leaves out taken from the model's scenario."""
    given = flatten_values(graph_of(model), {} if at is None else at, "at")
    if isinstance(model, Model) and model.scenario is not None:
        truth = {k: v for k, v in model.scenario.truth.items() if k in model.free}
        return flatten_values(graph_of(model), truth, "scenario.truth") | given
    return given
