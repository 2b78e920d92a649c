"""Truncation: a row exists only if its reading lies within limits.

With an ideal channel, that is the same as R (the field plus noise) lying between two edges. So
truncation is implemented as a noise conditioned on those edges, and the rest of pfield treats it
like any other noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import OPEN_END
from pfield.chain.noise import Noise
from pfield.chain.normal import log_normal_interval, z_of_log_tail
from pfield.chain.quantizer import Quantizer
from pfield.chain.stage import FINITE, SNR, Range, Setting, Stage, Tensor, is_number
from pfield.chain.tails import log_sum
from pfield.errors import ModelError

_EDGES = ("lower_edge", "upper_edge")


@dataclass(frozen=True, eq=False, repr=False)
class Truncation(Stage):
    """The declared truncation limits. A reading equal to a limit is still reported."""

    lower: Setting = None
    upper: Setting = None
    # Whether each row's distribution is conditioned on the limits. A simulation turns this off, to
    # draw every row and then drop those beyond the limits.
    conditions_rows: bool = True
    role = "truncation"
    kind = "limits"
    ranges: ClassVar[dict[str, Range]] = {"lower": FINITE, "upper": FINITE}

    @classmethod
    def of(cls, limits: Any) -> "Truncation | None":
        """Build it from a user's (lower, upper) pair, or return None if there are no limits."""
        if limits is None or isinstance(limits, Truncation):
            return limits
        is_pair = isinstance(limits, list | tuple) and len(limits) == 2
        if not is_pair or any(isinstance(limit, SNR) for limit in limits):
            raise ModelError(
                f"truncation must be (lower, upper), with None for no limit, not {limits!r:.60}."
            )
        lower, upper = (
            None if is_number(limit) and limit == end else limit
            for limit, end in zip(limits, (-np.inf, np.inf), strict=True)
        )
        return None if lower is None and upper is None else cls(lower, upper)

    def check(self) -> None:
        if self.lower is not None and self.upper is not None and np.any(self.lower >= self.upper):
            raise ModelError("truncation.lower must be below truncation.upper.")

    def smooth_settings(self) -> list[str]:
        return []

    def arguments(self) -> dict[str, Any]:
        return self.settings()

    def reports(self, reading: Tensor, quantizer: Quantizer) -> Tensor:
        """Whether a reading is within the limits, so that its row would be in the table."""
        lower = -OPEN_END if self.lower is None else self.lower
        upper = OPEN_END if self.upper is None else self.upper
        return quantizer.is_between(reading, pt.as_tensor(lower), pt.as_tensor(upper))

    def applied_to(self, noise: Noise, quantizer: Quantizer) -> Noise:
        """The noise, conditioned on the reading lying within the truncation limits.

        The limits and the parameters of the noise and the quantizer must already be tensors.
        """
        if isinstance(noise, TruncatedNoise) or not self.conditions_rows:
            return noise
        # Convert the limits on the quantized reading into edges for the value before the quantizer.
        lower_edge = upper_edge = None
        if self.lower is not None:
            lower_edge = pt.clip(quantizer.edge_from(self.lower), -OPEN_END, OPEN_END)
        if self.upper is not None:
            upper_edge = pt.clip(quantizer.edge_to(self.upper), -OPEN_END, OPEN_END)
        return TruncatedNoise(noise, lower_edge, upper_edge)


@dataclass(frozen=True, eq=False, repr=False)
class TruncatedNoise(Noise):
    """The noise `untruncated`, conditioned on the noisy value lying between two edges.

    Its settings are the edges, either of which may be None, and the settings of `untruncated`.
    """

    untruncated: Noise
    lower_edge: Tensor
    upper_edge: Tensor

    def __post_init__(self) -> None:
        inherited = "kind", "field_range", "is_count", "scale_setting", "measures_field"
        for name in (*inherited, "moves_edge", "moves_corner"):
            object.__setattr__(self, name, getattr(self.untruncated, name))
        object.__setattr__(self, "ranges", self.untruncated.ranges | dict.fromkeys(_EDGES, FINITE))

    def settings(self) -> dict[str, Setting]:
        edges = {name: getattr(self, name) for name in _EDGES}
        return self.untruncated.settings() | {
            n: edge for n, edge in edges.items() if edge is not None
        }

    def with_settings(self, **settings: Setting) -> Self:
        edges = {name: settings.pop(name) for name in _EDGES if name in settings}
        return super().with_settings(
            untruncated=self.untruncated.with_settings(**settings), **edges
        )

    def form(self) -> tuple:
        return type(self), self.untruncated.form(), *self.settings()

    def _edges(self) -> tuple[Tensor, Tensor]:
        """The lower and the upper edge, with infinity where there is no limit."""
        lower = -OPEN_END if self.lower_edge is None else self.lower_edge
        upper = OPEN_END if self.upper_edge is None else self.upper_edge
        return (
            pt.switch(pt.le(lower, -OPEN_END), -np.inf, lower),
            pt.switch(pt.ge(upper, OPEN_END), np.inf, upper),
        )

    def _log_mass(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        """The untruncated log-probability of an interval, which may be empty or unbounded."""
        is_empty, is_whole = pt.ge(lower, upper), pt.isinf(lower) & pt.isinf(upper)
        is_unused = is_empty | is_whole
        edges = pt.switch(is_unused, 1.0, lower), pt.switch(is_unused, np.inf, upper)
        inside = self.untruncated.log_interval(*edges, field)
        return pt.switch(is_empty, -np.inf, pt.switch(is_whole, 0.0, inside))

    def _log_reported(self, field: Tensor) -> Tensor:
        """The log-probability that the untruncated noise lies between the edges: the normaliser."""
        return self._log_mass(*self._edges(), field)

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        lower, upper = self._edges()
        density = self.untruncated.log_density(value, field) - self._log_reported(field)
        return pt.switch(pt.ge(value, lower) & pt.le(value, upper), density, -np.inf)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        least, most = self._edges()
        # Use switches, because at a tie `maximum` would pass the derivative to both arguments.
        lower = pt.switch(pt.lt(lower, least), least, lower)
        upper = pt.switch(pt.gt(upper, most), most, upper)
        return self._log_mass(lower, upper, field) - self._log_reported(field)

    def spread(self, field: Tensor) -> Tensor:
        return self.untruncated.spread(field)

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        """The truncated noise's quantile at probability Φ(score); Φ is the standard normal CDF.

        That probability is converted to one of the untruncated noise, whose quantile is then taken.
        The conversion goes through the smaller tail, for accuracy.
        """
        (lower, upper), log_reported = self._edges(), self._log_reported(field)
        below = log_sum(
            self.untruncated.log_below(lower, field),
            log_reported + log_normal_interval(-np.inf, score, 0.0, 1.0),
        )
        above = log_sum(
            self.untruncated.log_above(upper, field),
            log_reported + log_normal_interval(-np.inf, -score, 0.0, 1.0),
        )
        distance = z_of_log_tail(pt.minimum(below, above))
        value = self.untruncated.quantile(
            pt.switch(pt.lt(below, above), -distance, distance), field
        )
        # Stay just below the upper edge, since a quantizer would put that edge in the cell above.
        highest = upper * (1 - np.float64(1e-15) * pt.sign(upper))
        return pt.minimum(pt.maximum(value, lower), highest)
