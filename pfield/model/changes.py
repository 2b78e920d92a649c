"""Change one value of a model by its dotted key in a model file."""

from dataclasses import replace
from typing import Any

from pfield.chain.stage import SNR
from pfield.errors import ModelError, check_choice
from pfield.model.declaration.parameters import Free
from pfield.model.declaration.random import Random
from pfield.model.model import Model, resolved

# The settings of a free parameter that can be changed.
_FREE_KEYS = ["lower", "upper", "start", "margin", "default"]


def changed(model: Model, key: str, value: Any) -> Model:
    """A copy of the model with one value replaced.

    `key` is spelled as in a model file: "noise.sigma", "noise.sigma.snr_db", "parameters.peak",
    "parameters.peak.upper", "parameters.offset.spread" or "correlation.0.length".
    """
    table, _, after_table = key.partition(".")
    name, *rest = after_table.split(".")
    tables = ["parameters", "noise", "quantizer", "channel", "correlation", "truncation"]
    check_choice(f"table in {key!r}:", table, tables, ModelError)
    if table == "correlation":
        terms = {str(number): term for number, term in enumerate(model.correlation)}
        check_choice(f"number in {key!r}:", name, terms, ModelError)
        check_choice(
            f"key in correlation.{name}:", ".".join(rest), terms[name].arguments(), ModelError
        )
        terms[name] = replace(terms[name], **{rest[0]: value})
        return model.replace(correlation=list(terms.values()))
    if table == "parameters":
        parameters: dict[str, Any] = {**resolved(model).declared, **model.free}
        check_choice("parameter", name, parameters, ModelError)
        if rest:
            if not isinstance(parameters[name], Free | Random):
                raise ModelError(f"{key} cannot be set, because {name} is a fixed number.")
            keys = _FREE_KEYS if isinstance(parameters[name], Free) else list(Random.ranges)
            check_choice(f"key of parameters.{name}:", ".".join(rest), keys, ModelError)
            value = replace(parameters[name], **{rest[0]: value})
        return model.replace(parameters={name: value})
    if table == "truncation":
        check_choice("key in truncation:", after_table, ["lower", "upper"], ModelError)
        lower, upper = model.truncation or (None, None)
        return model.replace(truncation=(value, upper) if name == "lower" else (lower, value))
    stage = getattr(resolved(model).declared_chain, table)
    if not stage.ranges:
        raise ModelError(f"{key} cannot be set, because the model has no {table}.")
    check_choice(f"key in {table}:", name, stage.arguments(), ModelError)
    if rest:
        check_choice(f"key of {table}.{name}:", ".".join(rest), ["snr_db"], ModelError)
    return model.replace(**{table: stage.replaced(**{name: SNR(value) if rest else value})})
