"""A row's likelihood averaged over a normal error in its field.

Expectation propagation calls this average the normaliser of the *tilted* distribution.

With normal noise the average is exact: the error's variance is added to the noise's. Other noise
uses a Gauss-Hermite rule if the row's likelihood is wider than the error's distribution. Counts use
a Gauss-Hermite rule centred on the peak of the integrand. If such a rule fails its accuracy check,
the range is cut into intervals, called *panels*, and each gets a Gauss-Legendre rule. The panels
are placed to resolve both the likelihood and the error's density.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pfield.chain.normal import LOG_ROOT_TWO_PI
from pfield.engine.batch import RowDerivatives
from pfield.engine.compiler.jit import jit
from pfield.engine.likelihood.pointwise import PointwiseLikelihood

# Where the range of integration is cut into panels. The first cuts are in standard deviations of
# the error. The second are around each peak or edge of the likelihood, in units of its width, and
# extend far to cover heavy tails.
_ERROR_BREAKS = np.array([-8, -5, -3, -1.5, 0, 1.5, 3, 5, 8])
_LIKELIHOOD_BREAKS = np.array([-40, -14, -7, -3.5, -1.5, 0, 1.5, 3.5, 7, 14, 40])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_LOG_WEIGHTS = np.log(_WEIGHTS)


def _hermite_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and log-weights. The caller adds the normal exponent, -x**2 / 2."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights) + nodes**2 / 2 - LOG_ROOT_TWO_PI


# The first rule is centred on the error's density, and the second on the peak of the integrand.
_PLAIN_RULE, _ADAPTIVE_RULE = _hermite_rule(12), _hermite_rule(24)
# The Gauss-Hermite rule is tried if the likelihood is _WIDE times as wide as the error, so that no
# peak can fall between its nodes. Its result is accepted if its error is below the tolerance.
_WIDE, _HERMITE_TOLERANCE = 1.2, 1e-7
# A node whose log-term is this far below the greatest adds nothing in double precision.
_NEGLIGIBLE = 50.0
# Rows are integrated this many at a time, so that memory does not grow with the data.
_BLOCK = 2**10


class Tilted(NamedTuple):
    """The log of each row's likelihood averaged over a normal error, and its derivatives.

    `first` and `second` are the derivatives of `value` with respect to the error's mean. `score`
    has the derivatives with respect to the field and the estimated settings, along an extra first
    axis.
    """

    value: np.ndarray
    first: np.ndarray
    second: np.ndarray
    score: np.ndarray

    def take(self, members: np.ndarray) -> "Tilted":
        """Select some members of the batch. Each array's last two axes must be (member, row)."""
        return Tilted(*(part[..., members, :] for part in self))


class TiltedLikelihood:
    """The likelihood of each row, averaged over a normal error in its field.

    Methods take `values` and `rows` as `PointwiseLikelihood` does, and then the `mean` and
    `variance` of each row's error.
    """

    def __init__(self, pointwise: PointwiseLikelihood) -> None:
        self.pointwise, self._noise = pointwise, pointwise.stages.noise
        # With normal noise, the error only increases the noise's sigma. `_widened` is then the same
        # likelihood with sigma as an input, so that each row can be given its own.
        self._widened = None
        if self._noise.is_normal:
            wanted = {self._noise.scale_key, *pointwise.varying}
            keys = pointwise.stages.smooth_keys()
            varying = ["field", *(key for key in keys if key in wanted)]
            known = {key: value for key, value in pointwise.known.items() if key not in varying}
            self._widened = PointwiseLikelihood(
                pointwise.stages, list(varying), pointwise.reading, known, pointwise.describe_row
            )

    def shifted(self, values: np.ndarray, error: np.ndarray) -> np.ndarray:
        """`values` with `error` added to the field, or to its log for multiplicative noise."""
        field = values[0] * np.exp(error) if self._noise.is_multiplicative else values[0] + error
        return np.vstack([field, values[1:]])

    def as_pointwise(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> tuple[PointwiseLikelihood, np.ndarray]:
        """An ordinary likelihood of single rows, and inputs for it, that include the error.

        With normal noise this is exact. With other noise, it uses the error's mean and ignores its
        variance.
        """
        moved = self.shifted(values, mean)
        if self._widened is None:
            return self.pointwise, moved
        inputs = dict(zip(self.pointwise.varying, moved, strict=True))
        sigma = self.pointwise.scale(values, rows)
        inputs[str(self._noise.scale_key)] = np.where(
            sigma > 0, np.sqrt(sigma**2 + variance), np.nan
        )
        return self._widened, np.array([inputs[key] for key in self._widened.varying])

    def _derivatives_in_error(
        self, moved: np.ndarray, rows: RowDerivatives
    ) -> tuple[np.ndarray, np.ndarray]:
        """Convert the two derivatives in the field, at inputs `moved`, to those in the error."""
        first, second = rows.score[0], rows.hessian[0, 0]
        if not self._noise.is_multiplicative:
            return first, second
        return moved[0] * first, moved[0] * (first + moved[0] * second)

    def __call__(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> Tilted:
        """The log of each row's averaged likelihood, and its derivatives.

        `score[0]` is not the derivative in the original field, so callers use `first` in its place.
        """
        if self._widened is None:
            return self._integrated(values, rows, mean, variance)
        widened, moved = self.as_pointwise(values, rows, mean, variance)
        result = widened(moved, rows)
        score = result.score.copy()
        scale = widened.varying.index(str(self._noise.scale_key))
        # Apply the chain rule, from the widened sigma back to the noise's own.
        score[scale] *= self.pointwise.scale(values, rows) / moved[scale]
        score = score[[widened.varying.index(key) for key in self.pointwise.varying]]
        return Tilted(result.value, *self._derivatives_in_error(moved, result), score)

    def _standardised_features(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """The errors at which each row's likelihood has a peak or an edge, and the width of each.

        Both are shaped (row, feature). They are in standard deviations of the error, and the
        positions are measured from the error's mean.
        """
        standardised = []
        if len(self.pointwise.varying) == 1:
            features = self._known_features[..., rows]
        else:
            features = self._features(values, rows)
        for position, width in features:
            gap = self._noise.unwrap(position, values[0]) - values[0]
            if self._noise.is_multiplicative:
                gap, width = np.log(position / np.maximum(values[0], 1e-100)), width / position
            standardised.append(np.broadcast_arrays(gap - mean, width))
        return np.stack(standardised, axis=-1) / _deviation(variance)

    def _at_nodes(
        self,
        nodes: np.ndarray,
        values: np.ndarray,
        rows: np.ndarray,
        mean: np.ndarray,
        variance: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`values` and `rows`, repeated for each quadrature node, with the node's error applied.

        `nodes` is shaped (row, node), and is in standard deviations from the error's mean.
        """
        repeated, repeated_rows = (
            np.repeat(part, nodes.shape[1], axis=-1) for part in (values, rows)
        )
        return self.shifted(
            repeated, (mean[:, None] + _deviation(variance) * nodes).ravel()
        ), repeated_rows

    def _features(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The values of the field around which each row's likelihood changes quickly.

        These *features* are the peak of an unquantized reading, or the edges of a quantizer's cell.
        The result is shaped (feature, 2, row). It has each value, and the noise's standard
        deviation there.
        """
        pointwise, noise = self.pointwise, self._noise
        edges = np.array(pointwise.nearest_edges(values, rows))
        positions = np.where(np.isfinite(edges), edges, edges[::-1])
        if pointwise.quantizer.is_absent or np.array_equal(*positions):
            positions = positions[:1]
        is_peak = pointwise.is_exact[rows] | pointwise.quantizer.is_absent
        positions = np.where(is_peak, pointwise.rough_latent[rows], positions)
        # The spread of counting or multiplicative noise is defined only for a positive field.
        least = -np.inf
        if noise.is_count:
            least = 0.5
        elif noise.is_multiplicative:
            least = 1e-100
        features = []
        for position in np.maximum(positions, least):
            spread = pointwise.at(np.vstack([position, values[1:]]), rows).noise_spread()
            features.append(np.broadcast_arrays(position, spread))
        return np.array(features)

    @cached_property
    def _known_features(self) -> np.ndarray:
        """The `_features` of all rows, cached for the case where no setting is estimated."""
        return self._features(*self.pointwise.placeholder_inputs())

    def _integrated(self, *arguments: np.ndarray) -> Tilted:
        """`__call__` by quadrature, for noise that is not normal. It takes the same arguments."""
        centre, width = self._standardised_features(*arguments)
        results = np.empty((3 + len(self.pointwise.varying), len(width)))
        if self._is_log_concave:
            # Centre the rule on the error's density times a normal approximation of the peak.
            suits_hermite, (rule, log_weights) = np.ones(len(width), bool), _ADAPTIVE_RULE
            middle, scale = centre / (1 + width**2), width / np.sqrt(1 + width**2)
        else:
            suits_hermite, (rule, log_weights) = width.min(axis=1) > _WIDE, _PLAIN_RULE
            middle, scale = np.zeros((len(width), 1)), np.ones((len(width), 1))
        for block in _blocks(suits_hermite, 8 * _BLOCK):
            nodes = middle[block] + scale[block] * rule
            log_weight = log_weights + np.log(scale[block]) - nodes**2 / 2
            parts = (part[..., block] for part in arguments)
            results[:, block], error = self._apply_rule(nodes, log_weight, *parts)
            suits_hermite[block] = error < _HERMITE_TOLERANCE
        for block in _blocks(~suits_hermite, _BLOCK):
            parts = (part[..., block] for part in arguments)
            results[:, block] = self._apply_rule(
                *_panels(_panel_ends(centre[block], width[block])), *parts
            )[0]
        return Tilted(results[0], results[1], results[2], results[3:])

    @property
    def _is_log_concave(self) -> bool:
        """Whether readings are exact counts, whose likelihood has one smooth, light-tailed peak."""
        return self._noise.is_count and self.pointwise.stages.is_exact

    def _apply_rule(
        self, nodes: np.ndarray, log_weight: np.ndarray, *arguments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Integrate with a rule whose `nodes` and `log_weight` are shaped (row, node).

        `arguments` are those of `__call__`. Returns the arrays of `Tilted` stacked into one, and an
        estimate of each row's quadrature error.
        """
        values, *_, variance = arguments
        moved, rows = self._at_nodes(nodes, *arguments)
        at_nodes = self.pointwise(moved, rows)
        # Far nodes may overflow; the row itself is undefined only if its inputs are.
        is_valid = self.pointwise.are_valid(values)
        by_node = np.vstack(
            [*self._derivatives_in_error(moved, at_nodes), at_nodes.score[1:]]
        ).reshape(-1, *nodes.shape)
        terms = log_weight + at_nodes.value.reshape(nodes.shape)
        return _moments(terms, nodes, by_node, np.ascontiguousarray(variance), is_valid)

    def log_tails(
        self, values: np.ndarray, rows: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> np.ndarray:
        """For each reading z: log P(Z < z), log P(Z = z) and log P(Z > z), including the error."""
        if self._widened is not None:
            widened, moved = self.as_pointwise(values, rows, mean, variance)
            return widened.log_tails(moved, rows)
        nodes, log_weight = _panels(
            _panel_ends(*self._standardised_features(values, rows, mean, variance))
        )
        moved, node_rows = self._at_nodes(nodes, values, rows, mean, variance)
        blocks = self.pointwise.blocks(len(node_rows))
        tails = np.hstack([self.pointwise.log_tails(moved[:, b], node_rows[b]) for b in blocks])
        tails = np.nan_to_num(tails, nan=-np.inf, neginf=-np.inf).reshape(3, *nodes.shape)
        return logsumexp(log_weight + tails, axis=-1)


def _deviation(variance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(variance, 1e-200))[:, None]


def _blocks(mask: np.ndarray, size: int) -> list[np.ndarray]:
    """The indices at which `mask` is true, in blocks of at most `size`."""
    chosen = np.flatnonzero(mask)
    return [chosen[start : start + size] for start in range(0, len(chosen), size)]


def _panel_ends(centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Where to cut each row's range of integration, in standard deviations of the error.

    There are cuts around the error's mean, and around each peak or edge of the likelihood. Such a
    feature is treated as a normal density with the given `centre` and `width`. Its cuts follow the
    product of that density with the error's.
    """
    centre, width = centre[..., None], width[..., None]
    breaks = (centre + width * np.hypot(1, width) * _LIKELIHOOD_BREAKS) / (1 + width**2)
    return np.sort(np.hstack([np.tile(_ERROR_BREAKS, (len(width), 1)), *breaks.swapaxes(0, 1)]))


@jit
def _panels(ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes (row, node) between consecutive `ends`, and their log-weights.

    The weights include the standard normal density.
    """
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
    """Sum a quadrature rule into the stacked arrays of `Tilted`, and estimate each row's error.

    `terms` (row, node) are the logs of the weighted integrand at the standardised errors `nodes`.
    `by_node` holds the log-likelihood's first and second derivatives with respect to the error,
    followed by its derivatives in the settings. They may be undefined at a node that has no weight.
    """
    results, errors = np.zeros((2 + len(by_node), len(terms))), np.full(len(terms), np.nan)
    weight, means = np.empty(terms.shape[1]), np.empty(len(by_node))
    for row in range(len(terms)):
        largest = -np.inf
        for term in terms[row]:
            largest = term if term > largest else largest
        if not is_valid[row] or not np.isfinite(largest):
            results[0, row] = largest if is_valid[row] else np.nan
            continue
        total = node_mean = node_variance = slope_scatter = 0.0
        means[:] = 0
        for k in range(len(weight)):
            weight[k] = (
                np.exp(terms[row, k] - largest) if terms[row, k] > largest - _NEGLIGIBLE else 0.0
            )
            if weight[k] > 0:
                total, node_mean = total + weight[k], node_mean + weight[k] * nodes[row, k]
                for part in range(len(means)):
                    means[part] += weight[k] * by_node[part, row, k]
        first, curvature, node_mean = means[0] / total, means[1] / total, node_mean / total
        for k in range(len(weight)):
            if weight[k] > 0:
                node_variance += weight[k] * (nodes[row, k] - node_mean) ** 2
                slope_scatter += weight[k] * (by_node[0, row, k] - first) ** 2
        second = curvature + slope_scatter / total
        node_variance, deviation = node_variance / total, variance[row] ** 0.5
        # By Stein's identity, the two derivatives also follow from the mean and the variance of the
        # nodes. The difference between the two versions measures the rule's error.
        errors[row] = np.hypot(
            first * deviation - node_mean, second * variance[row] + 1 - node_variance
        )
        # If the likelihood is narrower than the error, the two terms of `second` nearly cancel, so
        # use the version from the moments.
        if variance[row] * abs(curvature) > 1:
            first, second = node_mean / deviation, (node_variance - 1) / variance[row]
        results[0, row], results[1, row], results[2, row] = np.log(total) + largest, first, second
        results[3, row] = first
        for part in range(2, len(means)):
            results[2 + part, row] = means[part] / total
    return results, errors
