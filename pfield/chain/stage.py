"""What noise, quantizer and channel share: named settings with valid ranges."""

import copy
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pfield.errors import ModelError

Tensor: TypeAlias = Any
# A number, one number for each sensor, a tensor, or (in a pf.Model) an expression or an SNR.
Setting: TypeAlias = Any


class Range(NamedTuple):
    """The open interval of a setting's valid values, and its wording in error messages."""

    lower: float
    upper: float
    wording: str
    least_estimate: float = -np.inf

    def holds(self, value: Any) -> Any:
        return (value > self.lower) & (value < self.upper)

    @property
    def interior(self) -> float:
        """Some valid value, to stand in for one that is yet to be estimated."""
        if np.isfinite(self.upper - self.lower):
            return (self.lower + self.upper) / 2
        return float(np.clip(0, self.lower + 1, self.upper - 1))


FINITE = Range(-np.inf, np.inf, "a finite number")
NOT_NEGATIVE = Range(-5e-324, np.inf, "zero or positive")
POSITIVE = Range(0.0, np.inf, "positive")
PROBABILITY = Range(-5e-324, np.nextafter(1, 2), "a probability")


@dataclass(frozen=True)
class SNR:
    """A noise level given as a signal-to-noise ratio over the model's scenario.

    As ``sigma``, the signal is the field's mean square over the scenario's region. As ``eta``,
    it is the mean square of the transmitted points.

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
    """Whether a setting has no numeric value yet."""
    if isinstance(setting, list | tuple):
        return any(is_deferred(entry) for entry in setting)
    return isinstance(setting, str | SNR | Variable)


@dataclass(frozen=True, eq=False, repr=False)
class Stage:
    """One stage of the chain. Its settings are the dataclass fields named in `ranges`."""

    role: ClassVar[str]
    kind: ClassVar[str]
    ranges: ClassVar[dict[str, Range]] = {}
    # The number of axes that one sensor's setting has, such as 1 for a table of thresholds. Any
    # further axes run over sensors.
    core_ndim: ClassVar[int] = 0
    # The name of the setting that scales the stage's error. The optimiser starts it at the size of
    # the residuals.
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
        try:
            values = np.array(setting)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiu" or not 0 <= values.ndim - self.core_ndim <= 1:
            wanted = [
                "a number or an expression",
                "a list of numbers",
                "a list of rows of numbers",
            ][self.core_ndim]
            raise ModelError(f"{self.role}.{name} must be {wanted}, not {setting!r:.60}.")
        outside = values[~self.ranges[name].holds(values)]
        if outside.size:
            wording = self.ranges[name].wording
            raise ModelError(f"{self.role}.{name} must be {wording}, not {outside[0]:g}.")
        return values.astype(float) if values.ndim else float(values)

    def check(self) -> None:
        """Refuse numeric settings that clash with each other."""

    def check_can_be_saved(self) -> None:
        """Refuse a stage that a model file cannot name."""

    def settings(self) -> dict[str, Setting]:
        given = {name: getattr(self, name) for name in self.ranges}
        return {name: value for name, value in given.items() if value is not None}

    def smooth_settings(self) -> list[str]:
        """The settings that are one number for each sensor, and that can be estimated."""
        return [] if self.core_ndim else list(self.settings())

    @property
    def scale_key(self) -> str | None:
        return self.scale_setting and f"{self.role}.{self.scale_setting}"

    def with_settings(self, **settings: Setting) -> Self:
        """A copy with other settings, which are not checked."""
        changed = copy.copy(self)
        for name, value in settings.items():
            object.__setattr__(changed, name, value)
        return changed

    def takes_snr(self, name: str) -> bool:
        """Whether a setting is the standard deviation of added normal noise."""
        return name == self.scale_setting and self.is_normal

    def across_cells(self) -> Self:
        """A copy with a last axis added to the smooth settings, to broadcast against cells."""
        settings = self.settings()
        return self.with_settings(
            **{name: pt.shape_padright(settings[name]) for name in self.smooth_settings()}
        )

    def replaced(self, **arguments: Any) -> Self:
        """The stage as it would be declared with these arguments changed."""
        return replace(self, **arguments)

    def arguments(self) -> dict[str, Any]:
        """Everything that declares this stage, by its name in a model file."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in given.items() if value is not None}

    def form(self) -> tuple:
        """A key for the stage's structure. Stages with equal keys can share one graph."""
        plain = (value for name, value in self.arguments().items() if name not in self.ranges)
        return type(self), *self.settings(), *plain

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={_short(value)}" for name, value in self.arguments().items())
        return f"{self.kind}({shown})" if shown else self.kind


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray | list | tuple):
        entries = value if len(value) <= 8 else [*value[:3], ..., value[-1]]
        return f"[{', '.join(map(_short, entries))}]"
    if isinstance(value, SNR):
        return f"SNR({value.db:g} dB)"
    return "..." if value is ... else f"{value:.6g}" if is_number(value) else repr(value)
