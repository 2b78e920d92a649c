"""How far a model's likelihood misleads, as `calibrate` measured it: conformal scores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from pfield.chain.stage import is_number
from pfield.errors import ModelError, check_count

# With this many events the 95% cut-off is no longer the worst score, and may narrow the regions.
_MANY_EVENTS, _LEAST_TEMPERATURE = 40, 0.25
# At the lower power a region's size no longer depends on the noise level. The upper one limits how
# far a trend is extrapolated.
POWERS = -2, 1


@dataclass(frozen=True)
class Calibration:
    """The ``[calibration]`` of a model file.

    A score is twice the log-likelihood ratio between the fit and the truth, for an event that the
    model had not seen. Were the model right, it would be chi-squared with `dimensions` degrees of
    freedom. Where the noise level is estimated, the ratio's F statistic is put on that scale. A
    score is infinite where the truth lay outside the bounds.

    Scores may grow as a `power` of the noise level that `follows` names. They are then stored as
    they would be at its `typical` value.
    """

    scores: Sequence[float]
    dimensions: int = 2
    follows: str | None = None
    power: float = 0.0
    typical: float = 1.0

    def __post_init__(self) -> None:
        scores: Any = self.scores if isinstance(self.scores, list | tuple) else [None]
        if not all(is_number(s) and s >= 0 for s in scores) or not np.isfinite(scores).any():
            raise ModelError("calibration.scores must list numbers that are zero or positive.")
        check_count("calibration.dimensions", self.dimensions, 1, 500, ModelError)
        if not isinstance(self.follows, str | None):
            raise ModelError(
                f"calibration.follows must name a parameter, not {self.follows!r:.60}."
            )
        if not (is_number(self.power) and POWERS[0] <= self.power <= POWERS[1]):
            raise ModelError("calibration.power must be a number from {} to {}.".format(*POWERS))
        if not (is_number(self.typical) and 0 < self.typical < np.inf):
            raise ModelError("calibration.typical must be a positive number.")
        object.__setattr__(self, "scores", tuple(sorted(map(float, scores))))

    @property
    def _finite_count(self) -> int:
        return int(np.isfinite(self.scores).sum())

    @property
    def highest_probability(self) -> float:
        """The greatest coverage that so many events can vouch for."""
        return self._finite_count / (len(self.scores) + 1)

    def temperature(self, probability: float = 0.95, at: Mapping[str, Any] | None = None) -> Any:
        """The factor by which a region's cut-off must grow. Only many events can shrink it.

        `at` has the estimates of one event, or arrays of many. Beyond the highest probability, the
        factor is that of the highest.
        """
        probability = min(probability, self.highest_probability)
        rank = int(np.ceil(probability * (len(self.scores) + 1) - 1e-9))
        factor = self.scores[max(rank, 1) - 1] / chdtri(self.dimensions, 1 - probability)
        if at and self.follows and self.follows in at:
            level = np.asarray(at[self.follows]) / self.typical
            factor = factor * np.where(level > 0, level, 1.0) ** self.power
        return np.maximum(factor, _LEAST_TEMPERATURE if len(self.scores) >= _MANY_EVENTS else 1.0)

    def shortfall(self, probability: float) -> str | None:
        """Why the calibration cannot vouch for this probability, if it cannot."""
        if probability <= self.highest_probability + 1e-9:
            return None
        outside = len(self.scores) - self._finite_count
        remedy = (
            f"{outside} had the truth outside the bounds, or no fit; widen the bounds"
            if outside
            else f"calibrate on at least {int(np.ceil(probability / (1 - probability) - 1e-9))}"
        )
        return (
            f"the {len(self.scores)} events of the calibration vouch for at most "
            f"{self.highest_probability:.1%}, so the {100 * probability:g}% level is an "
            f"extrapolation: {remedy}."
        )

    def described(self, at: Mapping[str, float] | None = None) -> str:
        factor = self.temperature(at=at) ** 0.5
        change = f"widens them {factor:.2f}" if factor >= 1 else f"narrows them {1 / factor:.2f}"
        where = f" where {self.follows} is {self.typical:.3g}" if self.follows and not at else ""
        return f"calibrated on {len(self.scores)} events, which {change} times{where}"

    def __repr__(self) -> str:
        return self.described()
