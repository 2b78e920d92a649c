"""Convert a model to the contents of a model file."""

import inspect
from dataclasses import asdict
from typing import Any

import numpy as np
import pymc as pm
import tomli_w

from pfield.chain.stage import SNR, Stage, Tensor
from pfield.errors import ModelError
from pfield.evaluate import evaluate
from pfield.fields.lookup import lookup_as_table
from pfield.model.data.format import DataFormat
from pfield.model.declaration.parameters import Free, NamedPrior, prior_arguments
from pfield.model.declaration.random import Random
from pfield.model.resolution.resolved import ResolvedModel

# The version of the file format.
FORMAT = 1
# For these distributions, PyTensor stores the reciprocal of an argument that PyMC takes. Each pair
# is the stored name and the name of that argument.
_RECIPROCALS = {"Gamma": ("scale", "beta"), "Exponential": ("mu", "lam")}


def as_toml(resolved: ResolvedModel) -> str:
    """The text of the model file."""
    document = as_document(resolved)
    # Write the correlations separately. tomli_w would put short ones in an inline array, to which a
    # user could not append another [[correlation]].
    terms = [f"[[correlation]]\n{tomli_w.dumps(term)}" for term in document.pop("correlation", [])]
    return "\n".join([tomli_w.dumps(document), *terms])


def as_document(resolved: ResolvedModel) -> dict[str, Any]:
    """The model file as nested dictionaries. Most keys that have their default are left out."""
    field = resolved.field
    if field.kind is None and field.expression is None:
        raise ModelError(
            "a field written in Python cannot go in a file. Write it as an expression."
        )
    document: dict[str, Any] = {
        "format": FORMAT,
        "field": {"kind": field.kind} if field.kind else {"expression": field.expression},
        "parameters": {
            n: p if isinstance(p, float) else _parameter(n, p) for n, p in resolved.declared.items()
        },
    }
    if resolved.derived.expressions:
        document["derived"] = {name: e.text for name, e in resolved.derived.expressions.items()}
    if lookups := resolved.derived.lookups:
        document["lookups"] = {name: lookup_as_table(table) for name, table in lookups.items()}
    if field.count != 1:
        document["field"]["sources"] = field.count
    if field.sources.each is not None:
        document["field"]["each"] = list(field.each)
    if any(name != f"{axis}c" for axis, name in resolved.position.items()):
        document["field"]["position"] = list(resolved.position.values())
    for stage in resolved.declared_chain:
        if stage.role == "truncation":
            document[stage.role] = {name: _plain(v) for name, v in stage.arguments().items()}
        elif stage.ranges or stage.role == "noise":
            document[stage.role] = _stage(stage)
    if resolved.declared_correlation:
        document["correlation"] = list(map(_stage, resolved.declared_correlation))
    defaults = asdict(DataFormat())
    data = {
        key: _plain(value)
        for key, value in asdict(resolved.format).items()
        if value != defaults[key] and not key.startswith("_")
    }
    if data := data.pop("columns", {}) | data:
        document["data"] = data
    if resolved.effects is not None:
        document["sensors"] = {
            k: v for k, v in asdict(resolved.effects).items() if v or k in ("values", "spread")
        }
    if resolved.calibration is not None:
        document["calibration"] = resolved.calibration.as_table()
    if (scenario := resolved.scenario) is not None:
        document["scenario"] = {"truth": dict(scenario.truth), "region": _plain(scenario.region)}
    return document


def _plain(value: Any) -> Any:
    """Convert a value to the lists, numbers and dictionaries that TOML can hold."""
    if isinstance(value, SNR):
        return {"snr_db": _plain(value.db)}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _stage(stage: Stage) -> dict[str, Any]:
    """The table of a noise, a quantizer, a channel or a correlation."""
    stage.check_can_be_saved()
    return {"kind": stage.kind} | {name: _plain(value) for name, value in stage.arguments().items()}


def _parameter(name: str, free: Free | Random) -> dict[str, Any]:
    """The entry under [parameters] of a free parameter or a random effect."""
    if isinstance(free, Random):
        return {k: v for k, v in free.arguments().items() if v or k == "spread"}
    table = {
        key: getattr(free, key)
        for key in ("lower", "upper", "start", "margin", "default", "per")
        if getattr(free, key) is not None
    }
    table |= {key: True for key in ("periodic", "per_event") if getattr(free, key)}
    if free.prior is not None:
        prior = free.prior if isinstance(free.prior, NamedPrior) else _named(free.prior)
        # In a model file, the keys `lower` and `upper` serve both as the bounds and as the
        # arguments of a prior such as Uniform. So refuse a prior whose arguments differ from the
        # bounds.
        if prior is None or any(
            table.get(key, value) != value for key, value in prior.arguments.items()
        ):
            raise ModelError(
                f"the prior of {name} cannot go in a file, which takes one of PyMC's plain "
                "distributions with numbers as its arguments."
            )
        table |= {"prior": prior.name, **prior.arguments}
    return {key: _plain(value) for key, value in table.items()}


def _named(prior: Tensor) -> NamedPrior | None:
    """The name and arguments that rebuild exactly this distribution, if there are any."""
    op, module = prior.owner.op, pm.distributions.continuous
    name = next(
        (n for n in module.__all__ if getattr(getattr(module, n), "rv_type", 0) is type(op)), None
    )
    if name is None or name == "Interpolated":
        return None
    values = [float(value) for value in evaluate(op.dist_params(prior.owner))]
    given = dict(
        zip(
            list(inspect.signature(getattr(module, name).logp).parameters)[1:], values, strict=False
        )
    )
    if name in _RECIPROCALS:
        stored, argument = _RECIPROCALS[name]
        given[argument] = 1 / given.pop(stored)
    try:
        named = NamedPrior(name, {key: given[key] for key in prior_arguments(name) if key in given})
        rebuilt = named.distribution().owner
    except ModelError:
        return None
    return (
        named
        if np.allclose(evaluate(rebuilt.op.dist_params(rebuilt)), values, rtol=1e-14, atol=0)
        else None
    )
