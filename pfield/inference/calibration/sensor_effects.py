"""An offset or a gain for each sensor, as a random effect that all events share.

An offset is added to the field, and a gain's logarithm to the field's logarithm. Either is normal
about zero, and is integrated out by the same quadrature as other random effects. Only the
derivatives are assembled here. They use sparse matrices, since each row depends on few of the
events' many parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from pfield.engine.batch import QuadraticModel, RowDerivatives, Spans
from pfield.engine.likelihood.effects import quadrature
from pfield.engine.likelihood.effects.grouping import Grouping, Layout, sums
from pfield.engine.likelihood.effects.modes import Conditional, find_modes
from pfield.engine.matrices import unit_diagonal
from pfield.engine.optimize.levenberg_marquardt import Maxima, is_usable, maximize
from pfield.inference.calibration.joint import Joint

# Convergence tolerances in log-likelihood, for the parameters and for the modes of the effects.
_TOLERANCE, _MODE_TOLERANCE = 1e-5, 1e-8
# With heavy-tailed noise, a sensor's offset may have several modes, and the quadrature can jump
# between them and stall the search. A stalled search counts as converged if its predicted gain in
# log-likelihood is below this.
_STALLED_GAIN = 0.5
# The sensors' effects are set to zero if their standard deviation is below this fraction of the
# noise level.
NEGLIGIBLE = 1e-2
# By Louis' identity, the observed information is the complete information minus the missing
# information. Only the prior distinguishes a shift of all offsets from a shift of the field. If the
# offsets are far larger than the noise, as with clocks, rounding in the subtraction would cancel
# that small curvature. So this share of the missing information is not subtracted.
_RIDGE = 1e-6
# A sensor is far off if its median residual is more than this many times the noise level.
_FAR_OFF = 3.0


class Learned(NamedTuple):
    """The fitted offsets or log-gains (`effects`), and their standard deviation (`spread`).

    `best` is the maximum, whose first entries are the joint unknowns. `loglik` is its
    log-likelihood with the effects integrated out. `is_settled` is False if the effects were still
    changing when their iteration stopped.
    """

    kind: str
    best: Maxima
    effects: np.ndarray
    spread: float
    loglik: float
    is_settled: bool = True


@dataclass(frozen=True, eq=False)
class _GivenEffects(Conditional):
    """The likelihood of each sensor's rows, given that sensor's effect.

    `values` has each row's inputs to the likelihood without the effects: first the field, and then
    any settings that depend on the parameters, such as the noise's sigma. The methods take z-scores
    (`scores`), which are the effects divided by `spread`.
    """

    values: np.ndarray
    spread: float
    is_gain: bool

    def rows_of(self, sensors: np.ndarray) -> tuple[Spans, np.ndarray]:
        """The rows of some sensors, as a range of rows for each sensor and as row numbers."""
        spans = self.layout.grouping.cells.take(sensors)
        return spans, self.layout.grouping.order[spans.rows]

    def inputs_at(self, rows: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The `values` of some rows, with the effects whose z-scores are `scores` applied."""
        values, effects = self.values[:, rows], self.spread * scores
        values[0] = values[0] * np.exp(effects) if self.is_gain else values[0] + effects
        return np.ascontiguousarray(values)

    def loglik(self, places: np.ndarray, scores: np.ndarray) -> np.ndarray:
        spans, rows = self.rows_of(places)
        terms = self.rows.pointwise.loglik(self.inputs_at(rows, scores[spans.members, 0]), rows)
        return np.fmax(spans.reduce(terms), -np.inf)

    def in_z_scores(self, places: np.ndarray, scores: np.ndarray) -> QuadraticModel:
        """Each sensor's log-likelihood, with its derivatives in the standardised effect."""
        spans, rows = self.rows_of(places)
        values = self.inputs_at(rows, scores[spans.members, 0])
        value, score, hessian = self.rows.pointwise(values, rows)
        slope = self.spread * (values[0] if self.is_gain else 1.0)
        first, curvature = slope * score[0], -(slope**2) * hessian[0, 0]
        exact = curvature - self.spread * first if self.is_gain else curvature
        matrices = (spans.reduce(terms)[:, None, None] for terms in (exact, np.abs(curvature)))
        return QuadraticModel(spans.reduce(value), spans.reduce(first)[:, None], *matrices)


@dataclass(frozen=True, eq=False)
class SharedEffects:
    """The likelihood of many events, with one offset or gain for each sensor integrated out.

    `sensor` numbers the sensor of each row, and `kind` is "offset" or "gain".
    """

    joint: Joint
    sensor: np.ndarray
    kind: str

    @cached_property
    def _layout(self) -> Layout:
        all_rows = Spans(np.zeros(1, int), np.array([len(self.sensor)]))
        sensors = np.arange(self.sensor.max() + 1)
        return Layout(Grouping(self.sensor[:, None], all_rows), sensors, np.zeros_like(sensors))

    def learn(self, start: np.ndarray) -> Learned:
        """Maximise the marginal likelihood, from the unknowns of a fit without effects."""
        sensor_count = len(self._layout.cells)
        at_zero = self._given(np.append(start, 0)).in_z_scores(
            np.arange(sensor_count), np.zeros((sensor_count, 1))
        )
        # The noise level in the effects' units, from the mean information of a row.
        log_noise = -np.log(at_zero.scoring.sum() / len(self.sensor)) / 2
        lower, upper = self.joint.bounds
        bounds = np.append(lower, log_noise + np.log(NEGLIGIBLE / 2)), np.append(upper, np.inf)
        # Heavy-tailed noise can explain all the readings of a sensor that is far off as outliers.
        # That is a local maximum with a small spread, so a spread that reaches the sensor is tried
        # as a second start.
        log_spreads = [log_noise - np.log(2)]
        if (farthest := self._largest_median_residual(start)) > _FAR_OFF * np.exp(log_noise):
            log_spreads.append(np.log(farthest / 2))
        starts = [np.append(start, log_spread)[None] for log_spread in log_spreads]
        ends = [maximize(self._marginal, s, bounds, 500, tolerance=_TOLERANCE) for s in starts]
        best = max(ends, key=lambda end: end.quadratic.value[0])
        if _remaining_gain(best, bounds) < _STALLED_GAIN:
            best = replace(best, converged=np.array([True]))
        loglik = float(best.quadratic.value[0])
        if best.theta[0, -1] < log_noise + np.log(NEGLIGIBLE):
            return Learned(self.kind, best, np.zeros(sensor_count), 0.0, loglik)
        given = self._given(best.theta[0])
        nodes = self._nodes(given)
        posterior_means = np.bincount(nodes.cell, nodes.weight * nodes.scores[:, 0], sensor_count)
        return Learned(self.kind, best, given.spread * posterior_means, given.spread, loglik)

    def _largest_median_residual(self, unknowns: np.ndarray) -> float:
        """The largest magnitude of any sensor's median residual, on the log scale for a gain."""
        chain = self.joint.chain
        field = chain.independent.values(self.joint.theta(unknowns))[0]
        reading = chain.pointwise.stages.noise.unwrap(chain.pointwise.rough_latent, field)
        residual = np.log(reading / field) if self.kind == "gain" else reading - field
        medians = pd.Series(residual).groupby(self.sensor).median().to_numpy()
        return float(np.abs(medians[np.isfinite(medians)]).max(initial=0))

    def _given(self, unknowns: np.ndarray) -> _GivenEffects:
        """The likelihood given the effects. The last of `unknowns` is the effects' log(sd)."""
        chain, theta = self.joint.chain, self.joint.theta(unknowns[:-1])
        values, spread = chain.inputs.values(theta, chain.events), float(np.exp(unknowns[-1]))
        return _GivenEffects(
            chain.independent, self._layout, theta, values, spread, self.kind == "gain"
        )

    def _nodes(self, given: _GivenEffects) -> quadrature.Nodes:
        """The quadrature nodes and posterior weights of each sensor's standardised effect."""
        is_normal = not given.is_gain and given.rows.pointwise.stages.delivers_normal_readings
        modes = find_modes(given, np.zeros(self._layout.size), _MODE_TOLERANCE)
        return quadrature.integrate(given, modes, is_normal=is_normal)

    def _marginal(self, unknowns: np.ndarray, _: np.ndarray) -> QuadraticModel:
        """The log-likelihood with the effects integrated out, and its derivatives in the unknowns.

        The gradient is the posterior mean of the gradient given the effects. The Hessian follows
        from Louis' identity: the complete information minus the missing information.
        """
        joint, chain, given = self.joint, self.joint.chain, self._given(unknowns[0])
        nodes, sensor_count = self._nodes(given), len(self._layout.cells)
        total = QuadraticModel.zeros(*unknowns.shape)
        if not np.isfinite(nodes.loglik).all():
            return total._replace(value=np.array([-np.inf]))
        spans, rows = given.rows_of(nodes.cell)
        standardised, weight = nodes.scores[spans.members, 0], nodes.weight[spans.members]
        value, score, hessian = chain.pointwise(given.inputs_at(rows, standardised), rows)
        # Differentiate with respect to the field before the gain is applied, by the chain rule.
        if given.is_gain:
            scale = np.ones_like(score)
            scale[0] = np.exp(given.spread * standardised)
            score, hessian = score * scale, hessian * scale * scale[:, None]
        means = (sums(rows, part.T, len(self.sensor), weight).T for part in (value, score, hessian))
        averaged = RowDerivatives(*map(np.ascontiguousarray, means))
        complete = joint.gathered(chain.independent.summed(given.theta, averaged))

        # The last unknown is the logarithm of the effects' standard deviation. Its derivatives come
        # from the effects' normal prior.
        squares = nodes.scores[:, 0] ** 2
        total.value[0] = nodes.loglik.sum()
        total.gradient[0] = np.append(complete.gradient, nodes.weight @ squares - sensor_count)
        total.information[0, :-1, :-1], total.scoring[0, :-1, :-1] = complete[2][0], complete[3][0]
        total.information[0, -1, -1] = total.scoring[0, -1, -1] = 2 * nodes.weight @ squares

        # The missing information is the posterior variance of each sensor's gradient.
        score -= averaged.score[:, rows]
        squares -= np.bincount(nodes.cell, nodes.weight * squares)[nodes.cell]
        jacobian = chain.inputs.jacobian(given.theta, chain.events)
        slopes = np.einsum("ak,kai->ki", score, jacobian[rows])
        unknown = joint.index_of[chain.events.members[rows]]
        entry, parameter = np.nonzero(unknown >= 0)
        by_node = scipy.sparse.csr_array(
            (slopes[entry, parameter], (spans.members[entry], unknown[entry, parameter])),
            (len(squares), joint.size),
        )
        by_node = scipy.sparse.hstack([by_node, squares[:, None]], "csr")
        missing = (by_node.T @ (by_node * nodes.weight[:, None])).toarray()
        total.information[0] -= (1 - _RIDGE) * missing
        return total


def _remaining_gain(best: Maxima, bounds: tuple[np.ndarray, np.ndarray]) -> float:
    """The gain in log-likelihood that a Gauss-Newton step predicts, for unknowns off the bounds."""
    if not is_usable(best.quadratic)[0]:
        return np.inf
    inside = (bounds[0] < best.theta[0]) & (best.theta[0] < bounds[1])
    scoring, root = unit_diagonal(best.quadratic.scoring[0][np.ix_(inside, inside)])
    gradient = best.quadratic.gradient[0, inside] / root
    return float(gradient @ np.linalg.solve(scoring + _RIDGE * np.eye(len(root)), gradient)) / 2
