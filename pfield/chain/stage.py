"""The base class of noises, quantizers and channels, which are the stages of a sensor's chain.

A stage is described by named numbers, such as `sigma` or `step`. These are called its settings, and
each has a range of valid values.
"""

import copy
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pfield.errors import ModelError

Tensor: TypeAlias = Any
# The value of a stage's setting, such as sigma. It is a number, one number for each sensor, a
# tensor, or (in a pf.Model) an expression or an SNR.
Setting: TypeAlias = Any


class Range(NamedTuple):
    """The valid values of a setting: the open interval from `lower` to `upper`.

    `wording` completes the error message "sigma must be ...". A parameter that is estimated for the
    setting is bounded below by `least_estimate` as well.
    """

    lower: float
    upper: float
    wording: str
    least_estimate: float = -np.inf

    def holds(self, value: Any) -> Any:
        """Whether each value lies in the range."""
        return (value > self.lower) & (value < self.upper)

    @property
    def interior(self) -> float:
        """An arbitrary value inside the range, for a setting that is yet to be estimated."""
        if np.isfinite(self.upper - self.lower):
            return (self.lower + self.upper) / 2
        return float(np.clip(0, self.lower + 1, self.upper - 1))


# A range excludes its ends. To include 0 or 1, the end is the next float beyond that number.
FINITE = Range(-np.inf, np.inf, "a finite number")
NOT_NEGATIVE = Range(-5e-324, np.inf, "zero or positive")
POSITIVE = Range(0.0, np.inf, "positive")
PROBABILITY = Range(-5e-324, np.nextafter(1, 2), "a probability")


@dataclass(frozen=True)
class SNR:
    """A noise level given as a signal-to-noise ratio, for the source in the model's `Scenario`.

    As the noise's ``sigma``, the signal's power is the field's mean square over the scenario's
    region. As the channel's ``eta``, it is the mean square of the transmitted values.

    Parameters
    ----------
    db : float
        The ratio in decibels.

    Examples
    --------
    >>> quiet = pf.load_model("bell").replace(noise=pf.Gaussian(pf.SNR(20)))
    """

    db: float

    def __post_init__(self) -> None:
        if not is_number(self.db) or not abs(self.db) < 300:
            raise ModelError(f"snr_db must be a number of decibels, not {self.db!r}.")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_deferred(setting: Setting) -> bool:
    """Whether a setting is an expression, an SNR or a tensor, and so has no numeric value yet."""
    if isinstance(setting, list | tuple):
        return any(is_deferred(entry) for entry in setting)
    return isinstance(setting, str | SNR | Variable)


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """A noise, a quantizer, a channel, or another part of a model that is declared like them.

    `role` says which of these it is, and `kind` is its name in a model file, such as "gaussian".
    Its settings, such as `sigma`, are the dataclass fields named in `ranges`.
    """

    role: ClassVar[str]
    kind: ClassVar[str]
    ranges: ClassVar[dict[str, Range]] = {}
    # The number of axes that one sensor's setting has, such as 1 for a table of thresholds. Any
    # further axes run over sensors.
    core_ndim: ClassVar[int] = 0
    # The name of the setting that scales the stage's error, such as "sigma". The optimiser starts
    # that setting at the size of the residuals.
    scale_setting: ClassVar[str | None] = None
    # Whether the stage's error is normal, with `scale_setting` as its standard deviation.
    is_normal: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, setting in self.settings().items():
            if not is_deferred(setting):
                object.__setattr__(self, name, self._numeric(name, setting))
        if not any(map(is_deferred, self.settings().values())):
            self.check()

    def _numeric(self, name: str, setting: Setting) -> Setting:
        """Convert a setting to a float or an array of floats, and check its shape and range."""
        try:
            values = np.array(setting)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu" or not 0 <= values.ndim - self.core_ndim <= 1:
            wanted = {
                0: "a number or an expression",
                1: "a list of numbers",
                2: "a list of rows of numbers",
            }[self.core_ndim]
            raise ModelError(f"{self.role}.{name} must be {wanted}, not {setting!r:.60}.")
        outside = values[~self.ranges[name].holds(values)]
        if outside.size:
            wording = self.ranges[name].wording
            raise ModelError(f"{self.role}.{name} must be {wording}, not {outside[0]:g}.")
        return values.astype(float) if values.ndim else float(values)

    def check(self) -> None:
        """Raise an error if the numeric arguments conflict, as limits in the wrong order do."""

    def check_can_be_saved(self) -> None:
        """Raise an error if this stage cannot be written to a model file."""

    def settings(self) -> dict[str, Setting]:
        """The value of each setting by its name, leaving out those that are None."""
        values = {name: getattr(self, name) for name in self.ranges}
        return {name: value for name, value in values.items() if value is not None}

    def smooth_settings(self) -> list[str]:
        """The names of the settings in which the likelihood can be differentiated.

        Only these can be estimated. Each is one number for each sensor.
        """
        return [] if self.core_ndim else list(self.settings())

    @property
    def scale_key(self) -> str | None:
        """The full name of the scale setting, such as "noise.sigma", or None if there is none."""
        return self.scale_setting and f"{self.role}.{self.scale_setting}"

    def with_settings(self, **settings: Setting) -> Self:
        """A copy with the given settings or other attributes replaced. Nothing is checked."""
        changed = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(changed, name, value)
        return changed

    def takes_snr(self, name: str) -> bool:
        """Whether the argument `name` may be given as a signal-to-noise ratio.

        Only the standard deviation of additive normal noise may.
        """
        return name == self.scale_setting and self.is_normal

    def across_cells(self) -> Self:
        """A copy whose estimable settings have an extra last axis, of length 1.

        They then broadcast against arrays that hold several quantizer cells for each sensor.
        """
        settings = self.settings()
        return self.with_settings(
            **{name: pt.shape_padright(settings[name]) for name in self.smooth_settings()}
        )

    def replaced(self, **arguments: Any) -> Self:
        """A new stage, declared and checked like this one but with some arguments changed."""
        return replace(self, **arguments)

    def arguments(self) -> dict[str, Any]:
        """The arguments that would declare this stage, by their names in a model file."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def form(self) -> tuple:
        """A cache key that describes the stage apart from the values of its settings.

        Stages with equal keys can share one PyTensor graph.
        """
        options = (value for name, value in self.arguments().items() if name not in self.ranges)
        return type(self), *self.settings(), *options

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_short(value)}" for name, value in self.arguments().items())
        return f"{self.kind}({shown})" if shown else self.kind


def _short(value: Any) -> str:
    """A setting as brief text for `repr`. A long list is shown by its start and its end."""
    if isinstance(value, np.ndarray | list | tuple):
        entries = value if len(value) <= 8 else [*value[:3], ..., value[-1]]
        return f"[{', '.join(map(_short, entries))}]"
    if isinstance(value, SNR):
        return f"SNR({value.db:g} dB)"
    if value is ...:
        return "..."
    return f"{value:.6g}" if is_number(value) else repr(value)
