"""A row's likelihood averaged over a normal error, which is EP's tilted normaliser.

With normal noise the average is exact: the error's variance is added to the noise's. Other noise
uses a Gauss-Hermite rule if the row's likelihood is wider than the error's distribution. Counts use
a Gauss-Hermite rule centred on the peak of the integrand. If such a rule fails its accuracy check,
Gauss-Legendre panels are used, placed to resolve both the likelihood and the error.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.batch import RowDerivatives
from pfield.engine.compiler.jit import jit
from pfield.engine.likelihood.pointwise import PointwiseLikelihood

# The ends of the panels. The first set is in standard deviations of the error. The second is in
# widths of a peak or edge of the likelihood, and extends far to cover heavy tails.
_ERROR_BREAKS = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
_LIKELIHOOD_BREAKS = np.array([-40, -14, -7, -3.5, -1.5, 0, 1.5, 3.5, 7, 14, 40])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_LOG_WEIGHTS = np.log(_WEIGHTS)


def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and log-weights. The caller adds the normal exponent, -x**2 / 2."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2 - LOG_ROOT_TWO_PI


_PLAIN_RULE, _ADAPTIVE_RULE = _hermite_rule(12), _hermite_rule(24)
# The Gauss-Hermite rule is tried if the likelihood is _WIDE times as wide as the error, so that no
# peak can fall between its nodes. Its result is accepted if its error is below the tolerance.
_WIDE, _HERMITE_TOLERANCE = 1.2, 1e-7
# A node whose log-term is this far below the greatest adds nothing in double precision.
_NEGLIGIBLE = 50.0
# Rows are integrated this many at a time, so that memory does not grow with the data.
_BLOCK = 2**10


class Tilted(NamedTuple):
    """The log-normaliser and its derivatives.

    `first` and `second` are with respect to the error's mean, and `score` to the chain's inputs.
    """

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray
    score: np.ndarray

    def take(self, members: np.ndarray) -> "Tilted":
        """Select some members. The last two axes of each array must be (member, row)."""
        return Tilted(*(part[..., members, :] for part in self))


class TiltedLikelihood:
    """Methods take `values` and `rows` like `PointwiseLikelihood`, then the error's moments."""

    def __init__(self, pointwise: PointwiseLikelihood) -> None:
        self.pointwise, self._noise = pointwise, pointwise.stages.noise
        self._widened = None
        if self._noise.is_normal:
            wanted = {self._noise.scale_key, *pointwise.varying}
            keys = pointwise.stages.smooth_keys()
            varying = ["field", *(key for key in keys if key in wanted)]
            known = {key: value for key, value in pointwise.known.items() if key not in varying}
            self._widened = PointwiseLikelihood(
                pointwise.stages, list(varying), pointwise.reading, known, pointwise.place
            )

    def shifted(self, values: np.ndarray, error: np.ndarray) -> np.ndarray:
        field = values[0] * np.exp(error) if self._noise.is_multiplicative else values[0] + error
        return np.vstack([field, values[1:]])

    def as_pointwise(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[PointwiseLikelihood, np.ndarray]:
        """A chain and inputs whose likelihood is the average. It is exact only for normal noise."""
        moved = self.shifted(values, mean)
        if self._widened is None:
            return self.pointwise, moved
        inputs = dict(zip(self.pointwise.varying, moved, strict=True))
        sigma = self.pointwise.scale(values, rows)
        inputs[str(self._noise.scale_key)] = np.where(
            sigma > 0, np.sqrt(sigma**2 + variance), np.nan
        )
        return self._widened, np.array([inputs[key] for key in self._widened.varying])

    def _in_error(self, moved: np.ndarray, rows: RowDerivatives) -> tuple[np.ndarray, np.ndarray]:
        first, second = rows.score[0], rows.hessian[0, 0]
        if not self._noise.is_multiplicative:
            return first, second
        return moved[0] * first, moved[0] * (first + moved[0] * second)

    def __call__(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> Tilted:
        """The normaliser and its derivatives.

        `score[0]` refers to the field after the error is applied, so callers use `first` in its
        place.
        """
        if self._widened is None:
            return self._integrated(values, rows, mean, variance)
        widened, moved = self.as_pointwise(values, rows, mean, variance)
        found = widened(moved, rows)
        score = found.score.copy()
        scale = widened.varying.index(str(self._noise.scale_key))
        score[scale] *= self.pointwise.scale(values, rows) / moved[scale]
        score = score[[widened.varying.index(key) for key in self.pointwise.varying]]
        return Tilted(found.value, *self._in_error(moved, found), score)

    def _standardised(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The centre and width of each of `_features`, in standard deviations of the error.

        Both are shaped (row, feature).
        """
        found = []
        if len(self.pointwise.varying) == 1:
            features = self._known_features[..., rows]
        else:
            features = self._features(values, rows)
        for level, width in features:
            gap = self._noise.unwrap(level, values[0]) - values[0]
            if self._noise.is_multiplicative:
                gap, width = np.log(level / np.maximum(values[0], 1e-100)), width / level
            found.append(np.broadcast_arrays(gap - mean, width))
        return np.stack(found, axis=-1) / _deviation(variance)

    def _at_nodes(
        self,
        nodes: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and rows at `nodes`, which are standardised errors shaped (row, node)."""
        repeated, each = (np.repeat(part, nodes.shape[1], axis=-1) for part in (values, rows))
        return self.shifted(repeated, (mean[:, None] + _deviation(variance) * nodes).ravel()), each

    def _features(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The places where each row's likelihood changes quickly: a peak, or a cell's edges.

        The result is shaped (feature, 2, row). It has the value of R at each place, and the spread
        of the noise at that value.
        """
        pointwise, noise = self.pointwise, self._noise
        edges = np.array(pointwise.nearest_edges(values, rows))
        levels = np.where(np.isfinite(edges), edges, edges[::-1])
        if pointwise.quantizer.is_absent or np.array_equal(*levels):
            levels = levels[:1]
        is_peak = pointwise.is_exact[rows] | pointwise.quantizer.is_absent
        levels = np.where(is_peak, pointwise.rough_latent[rows], levels)
        least = 0.5 if noise.is_count else 1e-100 if noise.is_multiplicative else -np.inf
        features = []
        for level in np.maximum(levels, least):
            spread = pointwise.at(np.vstack([level, values[1:]]), rows).noise_spread()
            features.append(np.broadcast_arrays(level, spread))
        return np.array(features)

    @cached_property
    def _known_features(self) -> np.ndarray:
        """The `_features` of all rows, cached for the case where no setting is estimated."""
        return self._features(*self.pointwise.stand_ins())

    def _integrated(self, *arguments: np.ndarray) -> Tilted:
        centre, width = self._standardised(*arguments)
        found = np.empty((3 + len(self.pointwise.varying), len(width)))
        if self._is_log_concave:
            # Centre the rule on the error's density times a normal approximation of the peak.
            is_done, (rule, log_weights) = np.ones(len(width), bool), _ADAPTIVE_RULE
            middle, scale = centre / (1 + width**2), width / np.sqrt(1 + width**2)
        else:
            is_done, (rule, log_weights) = width.min(axis=1) > _WIDE, _PLAIN_RULE
            middle, scale = np.zeros((len(width), 1)), np.ones((len(width), 1))
        for block in _blocks(is_done, 8 * _BLOCK):
            nodes = middle[block] + scale[block] * rule
            log_weight = log_weights + np.log(scale[block]) - nodes**2 / 2
            parts = (part[..., block] for part in arguments)
            found[:, block], error = self._summed(nodes, log_weight, *parts)
            is_done[block] = error < _HERMITE_TOLERANCE
        for block in _blocks(~is_done, _BLOCK):
            parts = (part[..., block] for part in arguments)
            found[:, block] = self._summed(*_panels(_ends(centre[block], width[block])), *parts)[0]
        return Tilted(found[0], found[1], found[2], found[3:])

    @property
    def _is_log_concave(self) -> bool:
        """Whether readings are exact counts, whose likelihood has one smooth, light-tailed peak."""
        return self._noise.is_count and self.pointwise.stages.is_exact

    def _summed(
        self, nodes: np.ndarray, log_weight: np.ndarray, *arguments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arrays of `Tilted`, stacked, and an estimate of the quadrature error."""
        values, *_, variance = arguments
        moved, rows = self._at_nodes(nodes, *arguments)
        found = self.pointwise(moved, rows)
        # Far nodes may overflow; the row itself is undefined only if its inputs are.
        is_valid = self.pointwise.are_valid(values)
        by_node = np.vstack([*self._in_error(moved, found), found.score[1:]]).reshape(
            -1, *nodes.shape
        )
        terms = log_weight + found.value.reshape(nodes.shape)
        return _moments(terms, nodes, by_node, np.ascontiguousarray(variance), is_valid)

    def log_tails(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """As `PointwiseLikelihood.log_tails`."""
        if self._widened is not None:
            widened, moved = self.as_pointwise(values, rows, mean, variance)
            return widened.log_tails(moved, rows)
        nodes, log_weight = _panels(_ends(*self._standardised(values, rows, mean, variance)))
        moved, each = self._at_nodes(nodes, values, rows, mean, variance)
        blocks = self.pointwise.blocks(len(each))
        tails = np.hstack([self.pointwise.log_tails(moved[:, b], each[b]) for b in blocks])
        tails = np.nan_to_num(tails, nan=-np.inf, neginf=-np.inf).reshape(3, *nodes.shape)
        return logsumexp(log_weight + tails, axis=-1)


def _deviation(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 1e-200))[:, None]


def _blocks(mask: np.ndarray, size: int) -> list[np.ndarray]:
    chosen = np.flatnonzero(mask)
    return [chosen[start : start + size] for start in range(0, len(chosen), size)]


def _ends(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The ends of each row's panels: around the error's mean, and around each feature.

    A feature's panels are centred on its product with the error's density.
    """
    centre, width = centre[..., None], width[..., None]
    breaks = (centre + width * np.hypot(1, width) * _LIKELIHOOD_BREAKS) / (1 + width**2)
    return np.sort(np.hstack([np.tile(_ERROR_BREAKS, (len(width), 1)), *breaks.swapaxes(0, 1)]))


@jit
def _panels(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's nodes between these ends, and their log-weights under a standard normal."""
    rows, panels, size = len(ends), ends.shape[1] - 1, len(_NODES)
    nodes, log_weight = np.empty((rows, panels * size)), np.empty((rows, panels * size))
    for row in range(rows):
        for panel in range(panels):
            half = (ends[row, panel + 1] - ends[row, panel]) / 2
            log_half = np.log(half) - LOG_ROOT_TWO_PI
            for k in range(size):
                node = ends[row, panel] + half * (1 + _NODES[k])
                nodes[row, panel * size + k] = node
                log_weight[row, panel * size + k] = log_half + _LOG_WEIGHTS[k] - node * node / 2
    return nodes, log_weight


@jit
def _moments(
    terms: np.ndarray,
    nodes: np.ndarray,
    by_node: np.ndarray,
    variance: np.ndarray,
    is_valid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sum a rule's log-terms (row, node) into the arrays of `Tilted` and an error estimate.

    `by_node` holds the first and second derivatives with respect to the error, followed by the
    scores of the settings. They may be undefined at a node that has no weight.
    """
    found, errors = np.zeros((2 + len(by_node), len(terms))), np.full(len(terms), np.nan)
    weight, means = np.empty(terms.shape[1]), np.empty(len(by_node))
    for row in range(len(terms)):
        top = -np.inf
        for term in terms[row]:
            top = term if term > top else top
        if not is_valid[row] or not np.isfinite(top):
            found[0, row] = top if is_valid[row] else np.nan
            continue
        total = centre = spread = scatter = 0.0
        means[:] = 0
        for k in range(len(weight)):
            weight[k] = np.exp(terms[row, k] - top) if terms[row, k] > top - _NEGLIGIBLE else 0.0
            if weight[k] > 0:
                total, centre = total + weight[k], centre + weight[k] * nodes[row, k]
                for part in range(len(means)):
                    means[part] += weight[k] * by_node[part, row, k]
        first, curvature, centre = means[0] / total, means[1] / total, centre / total
        for k in range(len(weight)):
            if weight[k] > 0:
                spread += weight[k] * (nodes[row, k] - centre) ** 2
                scatter += weight[k] * (by_node[0, row, k] - first) ** 2
        second, spread, deviation = (
            curvature + scatter / total,
            spread / total,
            variance[row] ** 0.5,
        )
        # By Stein's identity the derivatives also follow from the moments. The difference between
        # the two versions measures the rule's error.
        errors[row] = np.hypot(first * deviation - centre, second * variance[row] + 1 - spread)
        # If the likelihood is narrower than the error, the two terms of `second` nearly cancel, so
        # use the version from the moments.
        if variance[row] * abs(curvature) > 1:
            first, second = centre / deviation, (spread - 1) / variance[row]
        found[0, row], found[1, row], found[2, row] = np.log(total) + top, first, second
        found[3, row] = first
        for part in range(2, len(means)):
            found[2 + part, row] = means[part] / total
    return found, errors
