"""Each row's Fisher information about its field and estimated settings.

It is the expected outer product of the score (the log-likelihood's gradient) with itself. The
expectation is over the readings that the row could have, and is found by quadrature.
"""

import numpy as np

from pfield.chain.likelihood import Chain
from pfield.chain.quadrature import quadrature
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.soft_words import word_information

# Where the information can be measured: after the sensor's noise, after the quantizer, or after the
# channel.
STAGES = ("raw", "quantized", "received")
# When the information is interpolated as a function of the field, the spline has this many knots
# for each standard deviation of the noise. That makes it accurate to about 1e-5.
_NODES_PER_SPREAD = 16
# Quadrature nodes are evaluated this many at a time, so that memory stays small.
_MOST_NODES = 2**18


def up_to(pointwise: PointwiseLikelihood, stage: str) -> PointwiseLikelihood:
    """The likelihood that the same sensors would have if they were read at one of `STAGES`."""
    noise, quantizer = pointwise.stages.noise, pointwise.stages.quantizer
    if stage == "received":
        return pointwise
    return pointwise.through(Chain.of(noise, None if stage == "raw" else quantizer, None))


def row_information(
    pointwise: PointwiseLikelihood, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The information by quadrature, shaped (input, input, row); NaN for invalid inputs."""
    information = np.full((len(values), len(values), len(rows)), np.nan)
    remaining, size = np.flatnonzero(pointwise.are_valid(values)), 4
    if pointwise.stages.reading_shape:
        for block in (remaining[part] for part in pointwise.blocks(len(remaining))):
            chain = pointwise.at(values[:, block], rows[block])
            information[..., block] = word_information(chain, pointwise.varying)
        return information
    # The number of quadrature nodes for a row is not known in advance. So start with a few rows,
    # and choose how many to take next from the number of nodes that the last ones needed.
    while remaining.size:
        block, remaining = remaining[:size], remaining[size:]
        nodes = quadrature(pointwise.at(values[:, block], rows[block]))
        node_positions = block[nodes.row]
        at_nodes = pointwise.with_readings(rows[node_positions], nodes.reading)
        loglik, score, _ = at_nodes(values[:, node_positions], np.arange(len(node_positions)))
        probability = nodes.weight if nodes.has_density else nodes.weight * np.exp(loglik)
        score = np.where(probability > 0, score, 0)
        for a, b in np.ndindex(information.shape[:2]):
            with np.errstate(over="ignore", invalid="ignore"):  # callers refuse what is not finite
                terms = probability * score[a] * score[b]
            information[a, b, block] = np.bincount(nodes.row, terms, len(block))
        size = int(np.clip(_MOST_NODES * size // len(node_positions), 1, 16 * size))
    return information


def _field_grid(pointwise: PointwiseLikelihood, values: np.ndarray) -> np.ndarray | None:
    """Knots at which to tabulate the information as a function of the field.

    They cover the range of `values[0]`, and their spacing is proportional to the noise's standard
    deviation. Returns None if there are too few rows for a table to save time.
    """
    low, high = values[0].min(), values[0].max()
    fine = np.linspace(low, high, 2000)
    if low > 0:
        fine = np.union1d(fine, np.geomspace(low, high, 2000))
    inputs = np.vstack([fine, np.repeat(values[1:, :1], len(fine), axis=1)])
    spread = pointwise.at(inputs, np.zeros(len(fine), int)).noise_spread()
    # With multiplicative noise, the information also changes on the scale of the field itself, so
    # use the field's value as the scale where that is smaller.
    spread = np.minimum(spread, fine) if pointwise.stages.noise.is_multiplicative else spread
    # `distance` is measured from the lowest field, in standard deviations of the noise. If that
    # standard deviation is zero, the distance is infinite or NaN, and None is returned.
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        distance = np.concatenate([[0], np.cumsum(np.diff(fine) / spread[:-1])])
    count = 8 + _NODES_PER_SPREAD * distance[-1]
    if not (distance[-1] > 1e-6 and 4 * count < values.shape[1]):
        return None
    return np.unique(np.interp(np.linspace(0, distance[-1], int(count)), distance, fine))


def interpolated_information(
    pointwise: PointwiseLikelihood, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """`row_information` to about 1e-5, interpolated if only the field differs between rows."""
    alike = pointwise.is_uniform and (values[1:] == values[1:, :1]).all()
    # The grid is spaced by the spread of the noise, so the noise must be in the field's units.
    alike &= pointwise.stages.noise.measures_field
    valid = pointwise.are_valid(values)
    grid = _field_grid(pointwise, values[:, valid]) if alike and valid.any() else None
    if grid is None:
        return row_information(pointwise, values, rows)
    inputs = np.vstack([grid, np.repeat(values[1:, :1], len(grid), axis=1)])
    return np.where(valid, InformationTable(pointwise, inputs)(values[0]), np.nan)


class InformationTable:
    """A spline for a sensor's Fisher information matrix as a function of the field.

    `inputs` has a column for each knot. `inputs[0]` holds increasing values of the field, and the
    rest holds the estimated settings. The known settings are those of the first row of the data.
    Calling the table gives an array shaped (input, input, ...).
    """

    def __init__(self, pointwise: PointwiseLikelihood, inputs: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        table = row_information(pointwise, inputs, np.zeros(inputs.shape[1], np.int64))
        # The diagonal spans many orders of magnitude, so interpolate its logarithm, and interpolate
        # the correlations separately.
        root = np.sqrt(np.diagonal(table).T + 1e-300)
        self._correlation = CubicSpline(inputs[0], table / root / root[:, None], axis=-1)
        self._log_root = CubicSpline(inputs[0], np.log(root), axis=-1)

    def __call__(self, field: np.ndarray) -> np.ndarray:
        root = np.exp(self._log_root(field))
        return self._correlation(field) * root * root[:, None]


def staged_information(
    pointwise: PointwiseLikelihood,
    values: np.ndarray,
    rows: np.ndarray,
    stage: str = "received",
    *,
    approximate: bool = False,
) -> np.ndarray:
    """Each row's information, shaped (input, input, row), if it were read at the given `stage`.

    The information is zero for a setting that acts only after that stage, such as the channel's
    noise level if `stage` is "quantized".
    """
    earlier = up_to(pointwise, stage)
    kept = [pointwise.varying.index(key) for key in earlier.varying]
    method = interpolated_information if approximate else row_information
    information = np.zeros((len(values), len(values), len(rows)))
    information[np.ix_(kept, kept)] = method(earlier, values[kept], rows)
    return information
