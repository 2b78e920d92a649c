"""Corrections to a model's uncertainty, measured on events with known sources."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import chdtri

from pfield.chain.stage import is_number
from pfield.errors import ModelError, check_count

# A calibration event is a data set whose source is known. With _MANY_EVENTS of them or more, the
# 95% cut-off is no longer simply the largest of their likelihood-ratio statistics. The calibration
# may then also shrink confidence regions, by multiplying their chi-squared cut-off by a factor as
# small as _MIN_TEMPERATURE.
_MANY_EVENTS, _MIN_TEMPERATURE = 40, 0.25
# The allowed range of `Calibration.power`. The correction to a confidence region's chi-squared
# cut-off is proportional to the noise level raised to that power. At -2, a region's size no longer
# depends on the noise level. The upper limit restricts how far a trend is extrapolated.
POWERS = -2, 1
# The largest `Calibration.allowance`, and the most characters in `Calibration.basis`.
_MAX_ALLOWANCE, _LONGEST_BASIS = 10, 200


@dataclass(frozen=True)
class Calibration:
    """How much to widen a model's error bars: the ``[calibration]`` of a model file.

    An event is a set of readings that is fitted by itself. Each entry of `scores` is the
    likelihood-ratio statistic of one held-out event with a known source: twice the log-likelihood
    at the estimate, minus twice that at the truth. If the model were correct, it would be
    chi-squared with `dimensions` degrees of freedom. If the noise level is estimated, the ratio's F
    statistic is converted to that chi-squared scale. A score is infinite if the truth lay outside
    the bounds.

    `follows` may name a noise parameter. The scores are then taken to be proportional to that
    parameter raised to `power`, and are stored as they would be if it had the value `typical`.

    An error in the field's formula does not average out, so the amount by which a score exceeds
    that of a correct model grows in proportion to the number of readings. If `readings` is set, the
    scores are for events with that many readings, and are rescaled to each new event's number.

    `allowance` is an error in the position that more readings do not reduce. It is normal, and its
    standard deviation in x and in y is this fraction of the root mean square distance from the
    source to the sensors.

    `basis` describes the events in words, for the sentence printed below a fit. If a model fixes
    the parameter that `unless_fixed` names, it drops the calibration, since its user then knows the
    size of the errors.
    """

    scores: Sequence[float] = ()
    dimensions: int = 2
    follows: str | None = None
    power: float = 0.0
    typical: float = 1.0
    readings: int | None = None
    allowance: float = 0.0
    basis: str | None = None
    unless_fixed: str | None = None

    def __post_init__(self) -> None:
        scores: Any = self.scores if isinstance(self.scores, list | tuple) else [None]
        if not (is_number(self.allowance) and 0 <= self.allowance <= _MAX_ALLOWANCE):
            raise ModelError(f"calibration.allowance must be a number from 0 to {_MAX_ALLOWANCE}.")
        if not scores and not self.allowance:
            raise ModelError("calibration needs scores, or an allowance above zero.")
        are_valid = all(is_number(score) and score >= 0 for score in scores)
        if scores and not (are_valid and np.isfinite(scores).any()):
            raise ModelError("calibration.scores must list numbers that are zero or positive.")
        if self.readings is not None:
            check_count("calibration.readings", self.readings, 1, 10**9, ModelError)
        if not isinstance(self.basis, str | None) or len(self.basis or "") > _LONGEST_BASIS:
            raise ModelError(
                f"calibration.basis must be text of up to {_LONGEST_BASIS} characters."
            )
        check_count("calibration.dimensions", self.dimensions, 1, 500, ModelError)
        for key in ("follows", "unless_fixed"):
            if not isinstance(name := getattr(self, key), str | None):
                raise ModelError(f"calibration.{key} must name a parameter, not {name!r:.60}.")
        if not (is_number(self.power) and POWERS[0] <= self.power <= POWERS[1]):
            raise ModelError("calibration.power must be a number from {} to {}.".format(*POWERS))
        if not (is_number(self.typical) and 0 < self.typical < np.inf):
            raise ModelError("calibration.typical must be a positive number.")
        object.__setattr__(self, "scores", tuple(sorted(map(float, scores))))

    def applies_to(self, parameters: Mapping[str, Any]) -> bool:
        """Whether the calibration holds for a model with these `parameters`.

        It does not if the parameter that `unless_fixed` names has a fixed value.
        """
        return not is_number(parameters.get(self.unless_fixed or ""))

    @property
    def is_carried(self) -> bool:
        """Whether this calibration came with a built-in model, and not from `calibrate`."""
        return self.allowance > 0 or self.readings is not None

    @property
    def _finite_count(self) -> int:
        """The number of calibration events that had a fit, with the truth within the bounds."""
        return int(np.isfinite(self.scores).sum())

    @property
    def highest_probability(self) -> float:
        """The highest coverage probability that the calibration has enough data sets to support."""
        return self._finite_count / (len(self.scores) + 1) if self.scores else 1.0

    def position_error(self, distance: Any) -> Any:
        """The standard deviation of the extra position error, in x and in y.

        `distance` is the root mean square distance from the source to the sensors.
        """
        return self.allowance * distance

    def temperature(
        self, probability: float = 0.95, at: Mapping[str, Any] | None = None, readings: Any = None
    ) -> Any:
        """The factor by which to multiply a confidence region's chi-squared cut-off.

        It is at least 1 unless the calibration was made from many data sets. `at` holds a fit's
        estimates and `readings` its number of rows; for several fits, both hold arrays. A
        probability above `highest_probability` is treated as equal to it.
        """
        if not self.scores:
            return 1.0
        probability = min(probability, self.highest_probability)
        # The conformal quantile: a new event's statistic is at most the rank-th smallest of n with
        # probability rank / (n + 1).
        rank = int(np.ceil(probability * (len(self.scores) + 1) - 1e-9))
        factor = self.scores[max(rank, 1) - 1] / chdtri(self.dimensions, 1 - probability)
        if at and self.follows and self.follows in at:
            relative_noise = np.asarray(at[self.follows]) / self.typical
            factor = factor * np.where(relative_noise > 0, relative_noise, 1.0) ** self.power
        if self.readings is not None and readings is not None:
            factor = 1 + (np.maximum(factor, 1) - 1) * readings / self.readings
        return np.maximum(factor, _MIN_TEMPERATURE if len(self.scores) >= _MANY_EVENTS else 1.0)

    def shortfall(self, probability: float) -> str | None:
        """A warning if this probability is above `highest_probability`, and otherwise None."""
        if probability <= self.highest_probability + 1e-9:
            return None
        outside = len(self.scores) - self._finite_count
        remedy = (
            f"{outside} had the truth outside the bounds, or no fit; widen the bounds"
            if outside
            else f"calibrate on at least {int(np.ceil(probability / (1 - probability) - 1e-9))}"
        )
        return (
            f"the {len(self.scores)} events of the calibration support a coverage of at most "
            f"{self.highest_probability:.1%}, so the {100 * probability:g}% level is an "
            f"extrapolation: {remedy}."
        )

    def described(self, at: Mapping[str, float] | None = None, readings: Any = None) -> str:
        """Describe the calibration, as the end of a sentence that begins "Standard errors are"."""
        parts = [self._scores_described(at, readings)] if self.scores else []
        if self.allowance:
            parts.append(
                f"widened for the model's own error in position: {100 * self.allowance:.2g}% of "
                "the distance to the sensors, along each axis"
                + (f", as found on {self.basis}" if self.basis and not self.scores else "")
            )
        return ", and ".join(parts)

    def _scores_described(self, at: Mapping[str, float] | None, readings: Any) -> str:
        """Say by what factor the calibration events widen or narrow the standard errors."""
        factor = self.temperature(at=at, readings=readings) ** 0.5
        change = f"widens them {factor:.2f}" if factor >= 1 else f"narrows them {1 / factor:.2f}"
        where = f" where {self.follows} is {self.typical:.3g}" if self.follows and not at else ""
        if self.readings is not None and readings is None:
            where += f" with {self.readings} readings"
        events = self.basis or f"{len(self.scores)} events"
        return f"calibrated on {events}, which {change} times{where}"

    def as_table(self) -> dict[str, Any]:
        """The table to write to a model file, without the keys that are at their defaults."""
        table = {key.name: getattr(self, key.name) for key in fields(self)}
        defaults = {key.name: key.default for key in fields(self)}
        if self.scores:
            del defaults["dimensions"]
        return {key: value for key, value in table.items() if value != defaults.get(key)}

    def __repr__(self) -> str:
        return self.described()
