"""The arguments of a model, as the user gave them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from pfield.chain.channel import Channel
from pfield.chain.correlation import Correlation
from pfield.chain.noise import Noise
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import Tensor, is_number
from pfield.errors import ModelError, check_count
from pfield.fields.lookup import Lookup
from pfield.model.data.format import DataFormat, SensorEffects
from pfield.model.declaration.calibration import Calibration
from pfield.model.declaration.derived import checked_lookups
from pfield.model.declaration.field import Sources
from pfield.model.declaration.parameters import Free, check_prior, is_distribution
from pfield.model.declaration.random import Random
from pfield.model.declaration.scenario import Scenario

MAX_PARAMETERS, MAX_CORRELATIONS = 500, 20
# Names that parameters may not have: table columns, a constant in expressions, and ArviZ's
# dimensions.
RESERVED_NAMES = ("reading", "sensor", "pi", "chain", "draw")


@dataclass(frozen=True, eq=False, repr=False)
class Declaration:
    """The validated arguments of a `Model`. See `Model` for what each one means."""

    field: str | Callable[..., Tensor] | Sources
    parameters: Mapping[str, Any]
    noise: Noise
    quantizer: Quantizer | None = None
    channel: Channel | None = None
    _: KW_ONLY
    position: Sequence[str] | None = None
    data: DataFormat = dataclasses.field(default_factory=DataFormat)
    scenario: Scenario | None = None
    sensor_effects: SensorEffects | None = None
    correlation: Sequence[Correlation] = ()
    calibration: Calibration | None = None
    derived: Mapping[str, str] = dataclasses.field(default_factory=dict)
    truncation: Any = None
    lookups: Mapping[str, Lookup] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping):
            raise ModelError("parameters must map each name to a number, a Free or a prior.")
        check_count("the number of parameters", len(self.parameters), 0, MAX_PARAMETERS, ModelError)
        kinds = {"data": DataFormat, "scenario": Scenario, "sensor_effects": SensorEffects}
        for name, kind in kinds.items():
            value = getattr(self, name)
            if not isinstance(value, kind) and (value is not None or name == "data"):
                raise ModelError(f"{name} must be a pf.{kind.__name__}, not {value!r:.60}.")
        if not isinstance(self.calibration, Calibration | None):
            raise ModelError("calibration is what `calibrate` stores. None removes it.")
        if self.calibration is not None and not self.calibration.applies_to(self.parameters):
            object.__setattr__(self, "calibration", None)
        terms = (
            [self.correlation] if isinstance(self.correlation, Correlation) else self.correlation
        )
        terms = terms or ()
        if not isinstance(terms, list | tuple) or not all(
            isinstance(t, Correlation) for t in terms
        ):
            raise ModelError(f"correlation must be a list of pf.Correlation, not {terms!r:.60}.")
        check_count("the number of correlations", len(terms), 0, MAX_CORRELATIONS, ModelError)
        object.__setattr__(self, "correlation", tuple(terms))
        object.__setattr__(self, "derived", _checked_derived(self.derived or {}, self.parameters))
        object.__setattr__(self, "lookups", checked_lookups(self.lookups))
        object.__setattr__(self, "parameters", dict(self.parameters))


def _checked_derived(derived: Any, parameters: Mapping[str, Any]) -> dict[str, str]:
    """Check a model's `derived` argument, and return a copy of it."""
    if not isinstance(derived, Mapping):
        raise ModelError(f"derived must map names to expressions, not {derived!r:.60}.")
    check_count("the number of derived names", len(derived), 0, MAX_PARAMETERS, ModelError)
    for name, text in derived.items():
        if name in (*RESERVED_NAMES, "field") or not (
            isinstance(name, str) and name.isidentifier()
        ):
            raise ModelError(f"derived.{name}: that name cannot be used. Choose another.")
        if name in parameters:
            raise ModelError(f"{name} is both derived and a parameter. Remove one of the two.")
        if not isinstance(text, str):
            raise ModelError(f"derived.{name} must be an expression in quotes, not {text!r:.60}.")
    return dict(derived)


def checked_parameter(name: str, value: Any) -> Free | Random | float:
    """Check one entry of a model's `parameters`. A bare prior is returned wrapped in a `Free`."""
    if name in RESERVED_NAMES or not (isinstance(name, str) and name.isidentifier()):
        raise ModelError(f"parameters.{name}: that name cannot be used. Choose another.")
    try:
        if is_number(value) and np.isfinite(value):
            return float(value)
        if isinstance(value, Random):
            return value
        if not (isinstance(value, Free) or is_distribution(value)):
            raise ModelError(
                f"{value!r:.60} is neither a number (fixed) nor bounds or a prior (free)."
            )
        free = value if isinstance(value, Free) else Free(prior=value)
        check_prior(free)
    except ModelError as error:
        raise ModelError(f"parameters.{name}: {error}") from None
    return free
