"""An offset or a gain for each sensor, learned together with the parameters that events share.

The effects are normal about zero, on the field or on its logarithm. Each has a normal
approximation to its posterior, and the likelihood is averaged over that (variational EM), so that
the noise level is not shrunk by what the effects absorb. They are maximised out by Newton's
method, which leaves a small dense problem however many sensors there are.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pfield.engine.batch import QuadraticModel, RowDerivatives
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.inference.calibration.joint import Joint

# MacKay's fixed point is slow only while the spread shrinks toward zero.
_MOST_ROUNDS = 200
_MOST_NEWTON_STEPS = 50
# The rounds end when the spread and every effect's variance change by less than this share.
_SETTLED = 1e-3
# Only the prior tells a shift of all offsets from a shift of the field. Where the offsets dwarf the
# noise, as those of clocks do, rounding would lose that curvature, so this share of it is kept.
_RIDGE = 1e-6


class Effects(NamedTuple):
    """The posterior mean and variance of each sensor's effect, and the spread between sensors."""

    mean: np.ndarray
    variance: np.ndarray
    spread: float


class Learned(NamedTuple):
    """`evidence` is a lower bound on the marginal log-likelihood, to compare offsets with gains."""

    kind: str
    best: Maxima
    effects: Effects
    evidence: float


@dataclass(frozen=True, eq=False)
class Pooled:
    """`sensor` numbers the sensor of each row, and `kind` is "offset" or "gain"."""

    joint: Joint
    sensor: np.ndarray
    kind: str

    def learn(self, start: np.ndarray) -> Learned:
        """Alternate between the parameters and the spread, by MacKay's fixed point."""
        chain, zeros = self.joint.chain, np.zeros(self.sensor.max() + 1)
        values = chain.inputs.values(self.joint.theta(start), chain.events)
        curvature = self._rows(values, Effects(zeros, zeros, 0.0))[1][1]
        first_spread = 0.5 / np.sqrt(np.abs(curvature).mean())
        effects = Effects(zeros, zeros, first_spread)
        for _ in range(_MOST_ROUNDS):
            evaluate = partial(self._objective, effects)
            best = maximize(evaluate, start[None], self.joint.bounds, 300, tolerance=1e-8)
            start = best.theta[0]
            quadratic, mean, variance = self._maximized_over_effects(start, effects)
            shrunk = effects.variance / effects.spread**2
            evidence = quadratic.value[0] + (np.log(shrunk) + 1 - shrunk).sum() / 2
            spread = np.sqrt((mean**2).sum() / (1 - variance / effects.spread**2).sum())
            if not spread > 1e-3 * first_spread:  # the sensors differ no more than by chance
                return Learned(self.kind, best, Effects(zeros, zeros, 0.0), quadratic.value[0])
            changes = np.r_[effects.spread / spread, effects.variance / variance] - 1
            effects = Effects(mean, variance, float(spread))
            if np.abs(changes).max() < _SETTLED:
                break
        return Learned(self.kind, best, effects, evidence)

    def _objective(self, effects: Effects, unknowns: np.ndarray, _: np.ndarray) -> QuadraticModel:
        return self._maximized_over_effects(unknowns[0], effects)[0]

    def _maximized_over_effects(
        self, unknowns: np.ndarray, effects: Effects
    ) -> tuple[QuadraticModel, np.ndarray, np.ndarray]:
        """The objective in the unknowns, and the effects' new means and variances."""
        joint, chain, spread = self.joint, self.joint.chain, effects.spread
        theta = joint.theta(unknowns)
        values = chain.inputs.values(theta, chain.events)
        for _ in range(_MOST_NEWTON_STEPS):
            rows, (score, curvature), mixed = self._rows(values, effects)
            gradient = np.bincount(self.sensor, score) - effects.mean / spread**2
            precision = np.abs(np.bincount(self.sensor, curvature)) + spread**-2
            if not (gradient**2 / precision).sum() > 1e-10:  # converged, or undefined
                break
            step = np.clip(gradient / precision, -spread, spread)
            effects = effects._replace(mean=effects.mean + step)
        quadratic = joint.gathered(chain.independent.summed(theta, rows))
        quadratic.value[:] -= (effects.mean**2).sum() / spread**2 / 2

        cross = np.einsum("ak,kai->ki", mixed, chain.inputs.jacobian(theta, chain.events))
        place = np.repeat(joint.place, chain.events.count, axis=0)
        row, column = np.nonzero(place >= 0)
        coupling = scipy.sparse.csr_array(
            (cross[row, column], (self.sensor[row], place[row, column])),
            (len(precision), joint.size),
        )
        absorbed = (coupling.T @ (coupling / precision[:, None])).toarray()
        quadratic.information[0] -= (1 - _RIDGE) * absorbed
        return quadratic, effects.mean, 1 / precision

    def _rows(
        self, values: np.ndarray, effects: Effects
    ) -> tuple[RowDerivatives, np.ndarray, np.ndarray]:
        """Each row's derivatives: in the chain's inputs, twice in the effect, and in both.

        They are averaged over the effect at one standard deviation to each side of its mean.
        """
        chain, sides = self.joint.chain, []
        for side in (-1, 1):
            effect = (effects.mean + side * np.sqrt(effects.variance))[self.sensor]
            scale, moved = np.ones_like(values), values.copy()
            if self.kind == "gain":
                scale[0] = np.exp(effect)
            moved[0] = values[0] * scale[0] if self.kind == "gain" else values[0] + effect
            value, score, hessian = chain.pointwise(moved, chain.events.rows)
            slope, second = (moved[0], score[0]) if self.kind == "gain" else (1.0, 0.0)
            mixed = slope * hessian[0]
            mixed[0] += second
            in_effect = np.array([slope * score[0], slope * mixed[0]])
            sides.append(
                (value, score * scale, hessian * scale * scale[:, None], in_effect, mixed * scale)
            )
        value, score, hessian, in_effect, mixed = (
            (low + high) / 2 for low, high in zip(*sides, strict=True)
        )
        return RowDerivatives(value, score, hessian), in_effect, mixed
