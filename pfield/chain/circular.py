"""Noise on a circle, for bearings and phases."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from pfield.chain.noise import Noise
from pfield.chain.normal import log_normal_density, log_normal_interval
from pfield.chain.quantizer import Clip, Quantizer, Round, Table
from pfield.chain.stage import FINITE, POSITIVE, Range, Setting, Tensor, is_deferred, is_number
from pfield.compat import draw_with_rng
from pfield.errors import ModelError

# The wrapped normal is a sum of copies ("images") of the normal, shifted by whole periods. If sigma
# / period is below _NARROW, five copies give that sum to within rounding error. Otherwise four
# terms of its Fourier series give the same accuracy.
_NARROW, _IMAGES, _HARMONICS = 0.3, np.arange(-2.0, 3), 2 * np.pi * np.arange(1, 5)


@dataclass(frozen=True, eq=False, repr=False)
class WrappedGaussian(Noise):
    """Gaussian noise on a circle: readings that differ by a period are the same.

    Parameters
    ----------
    sigma : float, array, str or tensor
        The standard deviation before wrapping.
    period : float
        360 for degrees, or 2π for radians.
    lowest : float, optional
        The noisy value is wrapped into the range from `lowest` to `lowest` plus one period. By
        default `lowest` is 0, or is chosen so that the quantizer's two outer cells meet halfway,
        as the sectors of a compass do.

    Examples
    --------
    >>> compass = pf.Model("heading", {"heading": pf.Free()}, pf.WrappedGaussian(2, period=360))
    >>> round(pf.fit(compass, {"reading": [359, 3, 1]}).estimates["heading"] % 360, 6)
    1.0
    """

    sigma: Setting
    period: float = 360.0
    lowest: float | None = None
    kind = "wrapped_gaussian"
    scale_setting, is_circular = "sigma", True
    ranges: ClassVar[dict[str, Range]] = {"sigma": POSITIVE}

    def __post_init__(self) -> None:
        if not is_number(self.period) or not POSITIVE.holds(self.period):
            raise ModelError(f"noise.period must be a positive number, not {self.period!r:.60}.")
        if self.lowest is not None and not (is_number(self.lowest) and FINITE.holds(self.lowest)):
            raise ModelError(f"noise.lowest must be a number, not {self.lowest!r:.60}.")
        super().__post_init__()

    def before(self, quantizer: Quantizer) -> "WrappedGaussian":
        """Check the quantizer, and choose `lowest` to suit its thresholds if none was given."""
        if isinstance(quantizer, Clip) and quantizer.settings():
            raise ModelError(
                "wrapped_gaussian noise lies on a circle, which has no ends for a clip quantizer. "
                "Use round or uniform."
            )
        if self.lowest is not None or isinstance(quantizer, Clip):
            return self
        if any(
            is_deferred(setting) or np.ndim(setting) > quantizer.core_ndim
            for setting in quantizer.settings().values()
        ):
            raise ModelError(
                "wrapped_gaussian noise needs `lowest`, the value at which the circle starts, "
                "unless the quantizer's settings are plain numbers."
            )
        if isinstance(quantizer, Round):
            return replace(self, lowest=-quantizer.step / 2)
        first, last = quantizer.thresholds[[0, -1]].tolist()  # type: ignore[attr-defined]
        if last - first >= self.period:
            raise ModelError(f"the thresholds span {last - first:g}, which is a period or more.")
        fits_from_zero = isinstance(quantizer, Table) and first > 0 and last < self.period
        return replace(self, lowest=0.0 if fits_from_zero else (first + last - self.period) / 2)

    @property
    def _ends(self) -> np.ndarray:
        """The two ends of the range that values are wrapped into, which are one period apart."""
        return np.array([0.0, self.period]) + (self.lowest or 0)

    def _turns(self, value: Tensor, field: Tensor) -> Tensor:
        """The shortest signed distance from the field to a value, in periods (-0.5 to 0.5)."""
        turns = (value - field) / np.float64(self.period)
        return turns - disconnected_grad(pt.floor(turns + 0.5))

    def _log_wrapped_sum(self, image: Any, harmonic: Any, constant: Tensor) -> Tensor:
        """The logarithm of a wrapped normal's density or probability.

        For a small sigma it is a sum over copies of the normal, and `image(k, sigma)` gives the
        logarithm of the term that is shifted by k periods. For a large sigma it is a Fourier
        series, in which `constant` is the first term and `harmonic(frequency)` gives a later one
        before sigma damps it. All lengths are in periods.
        """
        relative_sigma = self.sigma / np.float64(self.period)
        is_narrow = pt.lt(relative_sigma, np.float64(_NARROW))
        terms = [image(k, relative_sigma) for k in _IMAGES]
        greatest = disconnected_grad(reduce(pt.maximum, terms))
        log_image_sum = greatest + pt.log(sum(pt.exp(term - greatest) for term in terms))
        # Where the series is not used, give it a sigma for which its logarithm is finite.
        wide_sigma = pt.switch(is_narrow, 1.0, relative_sigma)
        waves = (2 * pt.exp(-pt.sqr(wide_sigma * w) / 2) * harmonic(w) for w in _HARMONICS)
        return pt.switch(is_narrow, log_image_sum, pt.log(sum(waves, constant)))

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        turns = self._turns(value, field)
        total = self._log_wrapped_sum(
            lambda k, sigma: log_normal_density(turns + k, sigma), lambda w: pt.cos(turns * w), 1
        )
        return total - np.log(self.period)

    def _log_arc(self, middle: Tensor, width: Tensor) -> Tensor:
        """The log-probability that the noisy value lies on an arc of the circle.

        `middle` is the offset of the arc's midpoint from the field. It and `width` are in periods.
        """
        is_empty = pt.le(width, 0)
        half = pt.switch(is_empty, 0.5, width / 2)
        total = self._log_wrapped_sum(
            lambda k, sigma: log_normal_interval(-half, half, middle + k, sigma),
            lambda w: 2 * pt.cos(middle * w) * pt.sin(half * w) / w,
            2 * half,
        )
        return pt.switch(is_empty, -np.inf, total)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        lower, upper = (
            pt.switch(pt.isinf(e), end, e)
            for e, end in zip((lower, upper), self._ends, strict=True)
        )
        return self._log_arc(
            self._turns((lower + upper) / 2, field), (upper - lower) / np.float64(self.period)
        )

    def log_below(self, edge: Tensor, field: Tensor) -> Tensor:
        """The log-probability of the arc from half a period below the field up to `edge`."""
        turns = self._turns(pt.switch(pt.isinf(edge), self._ends[0], edge), field)
        return self._log_arc((turns - 0.5) / 2, turns + 0.5)

    def log_above(self, edge: Tensor, field: Tensor) -> Tensor:
        return self.log_below(-pt.switch(pt.isinf(edge), self._ends[1], edge), -field)

    def unwrap(self, value: np.ndarray, field: Any) -> np.ndarray:
        turns = np.nan_to_num(np.rint((value - field) / self.period), posinf=0, neginf=0)
        return value - self.period * turns

    def spread(self, field: Tensor) -> Tensor:
        return self.sigma

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        return field + self.sigma * score

    def reach(self, field: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
        margin = 0 * field + np.float64(1e-9 * self.period)
        return margin + self._ends[0], -margin + self._ends[1]

    def draw(self, field: Tensor, size: Tensor, rng: Any) -> tuple[Any, Tensor]:
        rng, value = draw_with_rng(pt.random.normal, field, self.sigma, size=size, rng=rng)
        return rng, (value - self._ends[0]) % np.float64(self.period) + self._ends[0]
