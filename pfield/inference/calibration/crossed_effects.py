"""The sensors' offsets or gains, in a model that has random effects of its own.

The model's effects, which include the errors of group correlations, take new values in each event.
A sensor's effect is shared by all events. The two are therefore crossed, and quadrature cannot
integrate out both. Instead, two steps alternate:

1. With the sensors' effects held fixed, the parameters maximise the model's own likelihood.
2. The field is linearised there. In the linear mixed model that results, the sensors' effects and
   their standard deviation are estimated again, by restricted maximum likelihood.

Step 1 holds the sensors' effects at a draw from their posterior, and not at its mean. The mean fits
part of the noise, so the model's variances would come out too small. The next mean would then fit
still more of the noise, and a variance could collapse to zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import splu

from pfield.engine.batch import Spans
from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.optimize.shared_starts import with_shared_settings
from pfield.engine.problem.problem import Problem
from pfield.inference.calibration.joint import Joint
from pfield.inference.calibration.known_events import KnownEvents
from pfield.inference.calibration.sensor_effects import NEGLIGIBLE, Learned
from pfield.model.data.format import SensorEffects
from pfield.model.data.sensors import EFFECT

# The two steps are repeated until the root mean square change in the sensors' effects is below
# _SETTLED standard errors, but at most _MOST_ROUNDS times.
_SETTLED, _MOST_ROUNDS = 0.03, 40
# All later steps are halved whenever one would undo more than this share of the step before it.
_OVERSHOOT = 0.5
# The parameters' information is raised by this share, so that it can be inverted even if it is
# singular.
_RIDGE = 1e-12
# A combination of the sensors' effects counts as undetermined if its information is below this
# share of what one sensor would have if everything else were known.
_UNDETERMINED = 1e-9
# The number of trial values for the standard deviation between sensors.
_GRID_SIZE = 100


class _Measurements(NamedTuple):
    """What the readings say about the sensors' effects, as independent normal measurements.

    Each column of `axes` is a combination of the effects. It is measured as `values`, with the
    variance `variances`. `noise` is the noise level of one row, in the effects' units.
    """

    axes: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    noise: float

    def standardised(self, effects: np.ndarray) -> np.ndarray:
        """The measured combinations of `effects`, in units of their standard errors."""
        return self.axes.T @ effects / np.sqrt(self.variances)

    def loglik(self, spread: float) -> float:
        """The log-likelihood of the standard deviation between sensors, up to a constant."""
        total = self.variances + spread**2
        return -float(np.sum(self.values**2 / total + np.log(total / self.variances))) / 2

    def best_spread(self) -> float:
        """The likeliest standard deviation between sensors, or zero if that is negligible."""
        least = NEGLIGIBLE * self.noise
        grid = np.geomspace(least, np.abs(self.values).max(initial=self.noise), _GRID_SIZE)
        best = int(np.argmax([self.loglik(spread) for spread in grid]))
        if best == 0:
            return 0.0
        neighbours = np.log(grid[[best - 1, min(best + 1, _GRID_SIZE - 1)]])
        found = minimize_scalar(lambda log: -self.loglik(np.exp(log)), bounds=tuple(neighbours))
        return float(np.exp(found.x))

    def deviation(self, spread: float, normals: np.ndarray) -> np.ndarray:
        """A posterior draw of the effects minus their mean, from one standard normal per sensor."""
        deviations = spread * np.sqrt(self.variances / (self.variances + spread**2))
        return self.axes @ (deviations * (self.axes.T @ normals))

    def effects(self, spread: float) -> np.ndarray:
        """The posterior mean of each sensor's effect."""
        return self.axes @ (self.values * spread**2 / (self.variances + spread**2))


def with_random_effects(
    start: Learned, independent: Joint, events: KnownEvents, sensor: np.ndarray
) -> Learned:
    """Estimate the sensors' effects again, allowing for the model's own random effects.

    `start` was learned from `independent`, which holds the model's effects at their means. `sensor`
    numbers the sensor of each row.
    """
    kind, effects = start.kind, start.effects
    problem = events.problem(
        independent.problem.model.replace(sensor_effects=SensorEffects(kind, {}))
    )

    def joint_given(effects: np.ndarray) -> Joint:
        """The likelihood of all events, with the sensors' effects held fixed."""
        assert problem.sensors is not None
        by_row = (np.exp(effects) if kind == "gain" else effects)[sensor]
        sensors = replace(problem.sensors, values={**problem.sensors.values, EFFECT: by_row})
        given = Problem(problem.model, sensors, problem.chains[0].events.count)
        return Joint(given, independent.known, independent.index_of)

    joint, theta = joint_given(effects), independent.theta(start.best.theta[0])
    unknowns = joint.unknowns(with_shared_settings(joint.problem, theta[:, None])[:, 0])
    step, step_share = np.zeros_like(effects), 1.0
    # Every round uses the same random numbers, so that the iteration can settle.
    held, normals = effects, np.random.default_rng(0).standard_normal(len(effects))
    for round_number in range(_MOST_ROUNDS):
        best = joint.maximize(unknowns)
        unknowns = best.theta[0]
        if not np.isfinite(best.quadratic.value[0]):
            return start._replace(loglik=-np.inf, is_settled=False)
        measured = _linearised(joint, unknowns, sensor, kind, held)
        spread = measured.best_spread()
        # `best` has the log-likelihood given the effects. Laplace's method integrates them out.
        misfit = measured.standardised(held) - measured.values / np.sqrt(measured.variances)
        loglik = best.quadratic.value[0] + misfit @ misfit / 2 + measured.loglik(spread)
        last, step = measured.standardised(step), measured.effects(spread) - effects
        # If this step would undo much of the last one, the linearisation overshoots.
        if measured.standardised(step) @ last < -_OVERSHOOT * (last @ last):
            step_share /= 2
        step = step_share * step
        effects, changes = effects + step, measured.standardised(step)
        is_settled = round_number > 0 and bool(changes @ changes <= _SETTLED**2 * len(changes))
        if is_settled:
            break
        held = effects + measured.deviation(spread, normals)
        joint = joint_given(held)
    return Learned(kind, best, effects if spread else 0 * effects, spread, loglik, is_settled)


class _RowTerms(NamedTuple):
    """Each row's derivatives with respect to its *variables*.

    These are the parameters, then the z-scores of the model's effects, and last the effect of the
    row's sensor. `slopes` has the derivatives of the field, and `gradient` those of the
    log-likelihood, both shaped (row, variable). `weight` is the row's information about the field.
    """

    slopes: np.ndarray
    gradient: np.ndarray
    weight: np.ndarray


def _row_terms(joint: Joint, theta: np.ndarray, z_scores: np.ndarray, kind: str) -> _RowTerms:
    """Differentiate each row, at the z-scores (row, effect) of the model's effects."""
    chain, likelihood, rows = joint.chain, joint.chain.likelihood, np.arange(len(z_scores))
    assert isinstance(likelihood, RandomEffects)
    members = np.hstack([theta[chain.events.members], z_scores])
    single_rows = Spans(rows, np.ones_like(rows))
    values = likelihood.inputs.values(members, single_rows)
    jacobian = likelihood.inputs.jacobian(members, single_rows)
    _, score, hessian = chain.pointwise(values, rows)
    field_per_effect = values[0] if kind == "gain" else np.ones(len(rows))
    if kind == "gain" and not chain.pointwise.stages.noise.is_multiplicative:
        # A gain does not multiply the errors of group correlations, which are the last effects.
        groups = slice(theta.shape[1] + len(joint.problem.adapter.random), None)
        field_per_effect = values[0] - (jacobian[:, 0, groups] * members[:, groups]).sum(axis=1)
    return _RowTerms(
        np.column_stack([jacobian[:, 0], field_per_effect]),
        np.column_stack([np.einsum("ar,rai->ri", score, jacobian), score[0] * field_per_effect]),
        np.abs(hessian[0, 0]),
    )


def _posterior_terms(joint: Joint, theta: np.ndarray, kind: str) -> tuple[_RowTerms, np.ndarray]:
    """The rows' derivatives at the likeliest z-scores of the model's effects, and those z-scores.

    The gradient of the marginal likelihood is a mean over the z-scores' posterior. So the gradient
    is corrected by its curvature along each principal axis of that posterior.
    """
    likelihood = joint.chain.likelihood
    assert isinstance(likelihood, RandomEffects)
    whole = likelihood._all_cells(theta, np.arange(len(theta)))
    modes, slots = likelihood._modes(whole), whole.layout.slots
    cell = likelihood.cell_of(joint.chain.events.rows)
    z_scores = modes.scores[slots][cell]
    variances, axes = np.linalg.eigh(np.nan_to_num(modes.precision.covariance(slots)))
    at_mode = _row_terms(joint, theta, z_scores, kind)
    gradient = at_mode.gradient.copy()
    for axis in np.moveaxis(axes * np.sqrt(np.abs(variances))[:, None], -1, 0):
        below, above = (
            _row_terms(joint, theta, z_scores + side * axis[cell], kind).gradient
            for side in (-1, 1)
        )
        gradient += np.nan_to_num((below + above) / 2 - at_mode.gradient, posinf=0, neginf=0)
    return at_mode._replace(gradient=gradient), z_scores


def _linearised(
    joint: Joint, unknowns: np.ndarray, sensor: np.ndarray, kind: str, effects: np.ndarray
) -> _Measurements:
    """Linearise the field, and integrate out everything but the sensors' effects.

    `joint` is the likelihood with the sensors' effects held at `effects`, and `unknowns` is its
    maximum.
    """
    terms, z_scores = _posterior_terms(joint, joint.theta(unknowns), kind)
    by_sensor = scipy.sparse.csr_array((terms.slopes[:, -1], (np.arange(len(sensor)), sensor)))

    # The nuisance variables are the unknown parameters and the z-scores of the model's effects.
    number, is_z_score = _nuisance_numbers(joint, unknowns)
    entries, count = np.nonzero(number >= 0), len(is_z_score)
    by_nuisance = scipy.sparse.csr_array(
        (terms.slopes[entries], (entries[0], number[entries])), (len(sensor), count)
    )
    # The z-scores have a standard normal prior, which adds to their gradient and information.
    prior_gradient = np.zeros(count)
    prior_gradient[number[:, -z_scores.shape[1] :]] = -z_scores
    gradient = prior_gradient + np.bincount(number[entries], terms.gradient[entries], count)
    weighted = by_nuisance.T * terms.weight
    information = weighted @ by_nuisance
    diagonal = information.diagonal()
    prior = np.where(is_z_score | (diagonal == 0), 1.0, _RIDGE * diagonal)
    factors = splu((information + scipy.sparse.diags_array(prior)).tocsc(), diag_pivot_thresh=0)

    # Eliminate the nuisance variables, which leaves the Schur complement of their information.
    coupling = (weighted @ by_sensor).toarray()
    response = factors.solve(coupling)
    if_all_known = np.bincount(sensor, terms.weight * terms.slopes[:, -1] ** 2)
    precisions, axes = np.linalg.eigh(np.diag(if_all_known) - coupling.T @ response)
    is_determined = precisions > _UNDETERMINED * if_all_known.max()
    variances, axes = 1 / precisions[is_determined], axes[:, is_determined]
    scores = axes.T @ (np.bincount(sensor, terms.gradient[:, -1]) - response.T @ gradient)
    noise = float(np.sqrt(len(sensor) / if_all_known.sum()))
    return _Measurements(axes, axes.T @ effects + variances * scores, variances, noise)


def _nuisance_numbers(joint: Joint, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the field's unknown parameters, and then the z-scores of the model's effects.

    Returns the numbers that each row uses, shaped (row, parameter then effect), and a mask of the
    numbers that are z-scores. A parameter that is known, at a bound or a setting gets -1.
    """
    event, (lower, upper) = joint.chain.events.members, joint.bounds
    is_inside = np.append((lower < unknowns) & (unknowns < upper), False)
    is_varied = is_inside[joint.index_of] & ~joint.problem.graph.is_setting
    columns, count = [np.where(is_varied, joint.index_of, -1)[event]], joint.size
    assert isinstance(joint.chain.likelihood, RandomEffects)
    for label in joint.chain.likelihood.labels.T:
        pairs, number = np.unique(event * (label.max() + 1) + label, return_inverse=True)
        columns.append(count + number[:, None])
        count += len(pairs)
    return np.hstack(columns), np.arange(count) >= joint.size
