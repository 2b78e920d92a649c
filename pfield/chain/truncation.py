"""Truncation: a row exists only if its reading lies within limits.

With an ideal channel, that is the same as R lying between two edges. So truncation is implemented
as a noise conditioned on those edges, and the rest of pfield treats it like any other noise.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from pfield.chain.cells import OPEN_END
from pfield.chain.noise import Noise
from pfield.chain.normal import log_normal_interval, normal_distance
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
    # A simulation turns this off, to draw every row and then drop those beyond the limits.
    conditions_rows: bool = True
    role = "truncation"
    kind = "limits"
    ranges: ClassVar[dict[str, Range]] = {"lower": FINITE, "upper": FINITE}

    @classmethod
    def of(cls, given: Any) -> "Truncation | None":
        """Build it from a user's (lower, upper) pair, or return None if there are no limits."""
        if given is None or isinstance(given, Truncation):
            return given
        is_pair = isinstance(given, list | tuple) and len(given) == 2
        if not is_pair or any(isinstance(limit, SNR) for limit in given):
            raise ModelError(
                f"truncation must be (lower, upper), with None for no limit, not {given!r:.60}."
            )
        lower, upper = (
            None if is_number(limit) and limit == end else limit
            for limit, end in zip(given, (-np.inf, np.inf), strict=True)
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
        """Whether a row with this reading would exist."""
        lower = -OPEN_END if self.lower is None else self.lower
        upper = OPEN_END if self.upper is None else self.upper
        return quantizer.is_between(reading, pt.as_tensor(lower), pt.as_tensor(upper))

    def applied_to(self, noise: Noise, quantizer: Quantizer) -> Noise:
        """The noise given that the row exists. All settings must be tensors."""
        if isinstance(noise, TruncatedNoise) or not self.conditions_rows:
            return noise
        edges = [
            None if limit is None else pt.clip(edge(limit), -OPEN_END, OPEN_END)
            for limit, edge in [(self.lower, quantizer.edge_from), (self.upper, quantizer.edge_to)]
        ]
        return TruncatedNoise(noise, *edges)


@dataclass(frozen=True, eq=False, repr=False)
class TruncatedNoise(Noise):
    """The noise `whole`, conditioned on R lying between two edges.

    Its settings are the edges together with the settings of `whole`.
    """

    whole: Noise
    lower_edge: Tensor
    upper_edge: Tensor

    def __post_init__(self) -> None:
        for name in ("kind", "field_range", "is_count", "scale_setting", "measures_field"):
            object.__setattr__(self, name, getattr(self.whole, name))
        object.__setattr__(self, "ranges", self.whole.ranges | dict.fromkeys(_EDGES, FINITE))

    def settings(self) -> dict[str, Setting]:
        edges = {name: getattr(self, name) for name in _EDGES}
        return self.whole.settings() | {n: edge for n, edge in edges.items() if edge is not None}

    def with_settings(self, **settings: Setting) -> Self:
        edges = {name: settings.pop(name) for name in _EDGES if name in settings}
        return super().with_settings(whole=self.whole.with_settings(**settings), **edges)

    def form(self) -> tuple:
        return type(self), self.whole.form(), *self.settings()

    def _edges(self) -> tuple[Tensor, Tensor]:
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
        inside = self.whole.log_interval(*edges, field)
        return pt.switch(is_empty, -np.inf, pt.switch(is_whole, 0.0, inside))

    def _log_reported(self, field: Tensor) -> Tensor:
        return self._log_mass(*self._edges(), field)

    def log_density(self, value: Tensor, field: Tensor) -> Tensor:
        lower, upper = self._edges()
        density = self.whole.log_density(value, field) - self._log_reported(field)
        return pt.switch(pt.ge(value, lower) & pt.le(value, upper), density, -np.inf)

    def log_interval(self, lower: Tensor, upper: Tensor, field: Tensor) -> Tensor:
        least, most = self._edges()
        # Use switches, because at a tie `maximum` would pass the derivative to both arguments.
        lower = pt.switch(pt.lt(lower, least), least, lower)
        upper = pt.switch(pt.gt(upper, most), most, upper)
        return self._log_mass(lower, upper, field) - self._log_reported(field)

    def spread(self, field: Tensor) -> Tensor:
        return self.whole.spread(field)

    def quantile(self, score: Tensor, field: Tensor) -> Tensor:
        """Convert the score to the untruncated noise's scale, and take that noise's quantile.

        The conversion goes through the smaller tail, for accuracy.
        """
        (lower, upper), reported = self._edges(), self._log_reported(field)
        below, above = (
            log_sum(beyond, reported + log_normal_interval(-np.inf, side * score, 0.0, 1.0))
            for side, beyond in [
                (1, self.whole.log_below(lower, field)),
                (-1, self.whole.log_above(upper, field)),
            ]
        )
        distance = normal_distance(pt.minimum(below, above))
        value = self.whole.quantile(pt.switch(pt.lt(below, above), -distance, distance), field)
        # Stay just below the upper edge, which belongs to the next cell.
        highest = upper * (1 - np.float64(1e-15) * pt.sign(upper))
        return pt.minimum(pt.maximum(value, lower), highest)
