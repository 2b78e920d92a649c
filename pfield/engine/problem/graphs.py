"""The graph of each model, kept for as long as the model lives."""

from typing import Any
from weakref import WeakKeyDictionary

import pymc as pm

from pfield.chain.precision import check_double_precision
from pfield.engine.compiler.model_graph import ModelGraph, parameter_shapes
from pfield.errors import ModelError
from pfield.model.model import Model, resolved
from pfield.model.resolution.build import template

_GRAPHS: WeakKeyDictionary[Any, tuple[object, ModelGraph]] = WeakKeyDictionary()


def graph_of(model: Model | pm.Model) -> ModelGraph:
    """The graph of a model, read once. A PyMC model is read again if it has changed since."""
    if isinstance(model, Model):
        form: object = None
    elif isinstance(model, pm.Model):
        check_double_precision()
        labels = [
            model.coords.get(d)
            for v in model.free_RVs
            for d in model.named_vars_to_dims.get(v.name, ())
        ]
        form = (
            *model.basic_RVs,
            *model.potentials,
            *model.deterministics,
            *parameter_shapes(model).values(),
            repr(labels),
            *map(id, model.coords.values()),
        )
    else:
        remedy = f" Use pf.load_model({model!r})." if isinstance(model, str) else ""
        raise ModelError(f"model must be a pf.Model or a pm.Model, not {model!r:.60}.{remedy}")
    if model not in _GRAPHS or _GRAPHS[model][0] != form:
        if isinstance(model, Model):
            built = template(resolved(model))
            _GRAPHS[model] = form, ModelGraph(*built, stacks_events=True)
        else:
            _GRAPHS[model] = form, ModelGraph(model)
    return _GRAPHS[model][1]
