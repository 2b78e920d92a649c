"""Expected Fisher information: E[score score'] for each sensor, carried to the parameters."""

import numpy as np

from pfield.chain.likelihood import Chain
from pfield.chain.stage import FINITE, Tensor
from pfield.inference.chain_inputs import weighted_squares
from pfield.inference.covariance import involved, null_space, unit_diagonal, without_null_space
from pfield.inference.lanes import Spans
from pfield.inference.outcomes import outcome_blocks
from pfield.inference.problem import Problem
from pfield.inference.readings import Readings

# Where along the chain the information is measured.
STAGES = ("raw", "quantized", "received")
_NODES_PER_SPREAD = 16


def up_to(readings: Readings, stage: str) -> Readings:
    noise, quantizer = readings.stages.noise, readings.stages.quantizer
    if stage == "received":
        return readings
    return readings.through(Chain.of(noise, None if stage == "raw" else quantizer, None))


@np.errstate(all="ignore")
def row_information(readings: Readings, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each row's information about the chain's inputs, shaped (input, input, row)."""
    information = np.full((len(values), len(values), len(rows)), np.nan)
    valid = np.flatnonzero(readings.are_valid(values))
    for block, found in outcome_blocks(readings, values[:, valid], rows[valid]):
        own = valid[block][found.owner]
        possible = readings.with_readings(rows[own], found.reading)
        loglik, score, _ = possible(values[:, own], np.arange(len(own)))
        probability = found.weight if found.has_density else found.weight * np.exp(loglik)
        score = np.where(probability > 0, score, 0)
        for a, b in np.ndindex(information.shape[:2]):
            terms = probability * score[a] * score[b]
            information[a, b, valid[block]] = np.bincount(found.owner, terms, len(valid[block]))
    return information


def noise_spread(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.noise.spread(field) + 0 * field]


def _field_grid(readings: Readings, values: np.ndarray) -> np.ndarray | None:
    """Levels of the field, as many to each spread of the noise; None if the rows are fewer."""
    low, high = values[0].min(), values[0].max()
    fine = np.linspace(low, high, 2000)
    if low > 0:
        fine = np.union1d(fine, np.geomspace(low, high, 2000))
    inputs = np.vstack([fine, np.repeat(values[1:, :1], len(fine), axis=1)])
    [spread] = readings.sums.run(noise_spread, readings.settings(inputs, np.zeros(len(fine), int)))
    # Counts and gains also change on the scale of the field itself.
    spread = spread if readings.stages.noise.field_range is FINITE else np.minimum(spread, fine)
    steps = np.concatenate([[0], np.cumsum(np.diff(fine) / spread[:-1])])
    count = 8 + _NODES_PER_SPREAD * steps[-1]
    if not (steps[-1] > 1e-6 and 4 * count < values.shape[1]):
        return None
    return np.unique(np.interp(np.linspace(0, steps[-1], int(count)), steps, fine))


@np.errstate(all="ignore")
def interpolated_information(
    readings: Readings, values: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """`row_information` to about 1e-5, from a table where it depends on the field alone."""
    alike = readings.is_uniform and (values[1:] == values[1:, :1]).all()
    valid = readings.are_valid(values)
    grid = _field_grid(readings, values[:, valid]) if alike and valid.any() else None
    if grid is None:
        return row_information(readings, values, rows)
    inputs = np.vstack([grid, np.repeat(values[1:, :1], len(grid), axis=1)])
    return np.where(valid, InformationTable(readings, inputs)(values[0]), np.nan)


class InformationTable:
    """A sensor's information as a smooth function of the field, from increasing levels of it."""

    def __init__(self, readings: Readings, inputs: np.ndarray) -> None:
        from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

        table = row_information(readings, inputs, np.zeros(inputs.shape[1], np.int64))
        # Information spans many orders of magnitude; its correlations do not.
        root = np.sqrt(np.diagonal(table).T + 1e-300)
        self._correlation = CubicSpline(inputs[0], table / root / root[:, None], axis=-1)
        self._log_root = CubicSpline(inputs[0], np.log(root), axis=-1)

    def __call__(self, field: np.ndarray) -> np.ndarray:
        root = np.exp(self._log_root(field))
        return self._correlation(field) * root * root[:, None]


def staged_information(
    readings: Readings, values: np.ndarray, rows: np.ndarray, stage: str
) -> np.ndarray:
    """`row_information` at a stage, which knows nothing of the settings of later stages."""
    earlier = up_to(readings, stage)
    kept = [readings.varying.index(key) for key in earlier.varying]
    information = np.zeros((len(values), len(values), len(rows)))
    information[np.ix_(kept, kept)] = row_information(earlier, values[kept], rows)
    return information


def fisher_matrix(problem: Problem, theta: np.ndarray, stage: str = "received") -> np.ndarray:
    """The information of a problem with one event, at one parameter vector."""
    total = np.zeros((len(theta), len(theta)))
    for chain in problem.chains:
        values = chain.inputs.values(theta[None], chain.events)
        weight = staged_information(chain.readings, values, chain.events.rows, stage)
        total += weighted_squares(chain.inputs, theta[None], chain.events, weight)[0]
    return total


def fisher_matrices(problem: Problem, theta: np.ndarray, events: np.ndarray) -> np.ndarray:
    """The information in many lanes, interpolated where that is quicker."""
    total = np.zeros((*theta.shape, theta.shape[1]))
    for chain in problem.chains:
        spans: Spans = chain.events.take(events)
        for block in spans.blocks(2**20):
            own = spans.take(block)
            weight = interpolated_information(
                chain.readings, chain.inputs.values(theta[block], own), own.rows
            )
            total[block] += weighted_squares(chain.inputs, theta[block], own, weight)
    return total


def pseudo_bound(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and a mask of the parameters for which it means nothing."""
    ridges = null_space(matrix)
    kept = np.ix_(*[without_null_space(ridges)] * 2)
    scaled, root = unit_diagonal(matrix)
    inverse = np.zeros_like(matrix)
    inverse[kept] = np.linalg.inv(scaled[kept])
    with np.errstate(over="ignore"):
        return inverse / root / root[:, None], involved(ridges)


def cramer_rao(matrices: np.ndarray) -> np.ndarray:
    """Inverses of (..., n, n); an undetermined parameter has variance inf and covariances NaN."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    bounds, finite = np.full_like(flat, np.nan), np.isfinite(flat).all(axis=(1, 2))
    with np.errstate(all="ignore"):
        scaled, root = unit_diagonal(np.where(finite[:, None, None], flat, 0))
        plain = np.linalg.det(scaled) > 1e-9
        bounds[plain] = np.linalg.inv(scaled[plain]) / root[plain, :, None] / root[plain, None, :]
    for lane in np.flatnonzero(finite & ~plain):
        bounds[lane], lost = pseudo_bound(flat[lane])
        bounds[lane][lost[:, None] | lost] = np.nan
        bounds[lane][lost, lost] = np.inf
    return bounds.reshape(matrices.shape)


def location_variance(problem: Problem, bounds: np.ndarray) -> np.ndarray:
    """The least mean squared location error."""
    return problem.per_source(np.diagonal(bounds, axis1=-2, axis2=-1))
