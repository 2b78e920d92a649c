"""The likelihood of many events that share parameters, with an effect for each sensor.

The effects are normal about zero, on the field or on its logarithm. Each has a normal
approximation to its posterior, and the likelihood is averaged over that (variational EM), so that
the noise level is not shrunk by what the effects absorb. They are maximised out by Newton's
method, which leaves a small dense problem however many sensors there are.
"""

import numpy as np
import scipy.sparse

from pfield.engine.batch import QuadraticModel, RowDerivatives
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.problem import Problem

# MacKay's fixed point is slow only while the spread shrinks toward zero.
_MOST_ROUNDS = 200


class Joint:
    """`place[event, parameter]` indexes the unknowns, or is -1 where `known` gives the value."""

    def __init__(self, problem: Problem, known: np.ndarray, place: np.ndarray) -> None:
        self.problem, self.known, self.place = problem, known, place
        [self.chain], self.size = problem.chains, int(place.max(initial=-1)) + 1
        entries = np.flatnonzero(place >= 0)
        self._gather = scipy.sparse.csr_array(
            (np.ones(len(entries)), (place.flat[entries], entries)), (self.size, place.size)
        )
        lower, upper = problem.space.search_bounds
        self.bounds = self.unknowns(lower), self.unknowns(upper)

    def unknowns(self, theta: np.ndarray) -> np.ndarray:
        """From parameters for each event: the median, where events share one."""
        return np.array([np.median(theta[self.place == index]) for index in range(self.size)])

    def theta(self, unknowns: np.ndarray) -> np.ndarray:
        return np.where(self.place >= 0, np.append(unknowns, 0)[self.place], self.known)

    def gathered(self, each: QuadraticModel) -> QuadraticModel:
        """The total over the events, in the unknowns."""
        # A known parameter may sit where the field has no derivative in it.
        used = self.place >= 0
        gradient = self._gather @ np.where(used, each.gradient, 0).ravel()
        pairs = used[:, :, None] & used[:, None, :]
        cells = (self.place[:, :, None] * self.size + self.place[:, None, :])[pairs]
        matrices = (
            np.bincount(cells, m[pairs], self.size**2).reshape(1, self.size, self.size) * 1.0
            for m in each[2:]
        )
        return QuadraticModel(
            np.nan_to_num(each.value.sum(keepdims=True), nan=-np.inf, neginf=-np.inf),
            gradient[None],
            *matrices,
        )

    def evaluate(self, unknowns: np.ndarray, _: np.ndarray) -> QuadraticModel:
        theta = self.theta(unknowns[0])
        return self.gathered(self.chain.likelihood.quadratic_model(theta, np.arange(len(theta))))

    def maximize(self, start: np.ndarray) -> Maxima:
        tolerance = min(self.problem.effort.tolerance, 1e-3)
        return maximize(self.evaluate, start[None], self.bounds, 300, tolerance=tolerance)


class Pooled(Joint):
    """`sensor` numbers the sensor of each row. `evidence` compares offsets with gains."""

    def __init__(self, joint: Joint, sensor: np.ndarray, kind: str) -> None:
        super().__init__(joint.problem, joint.known, joint.place)
        self.sensor, self.kind = sensor, kind
        self.effect, self.variance = np.zeros((2, sensor.max() + 1))
        self.spread = self.evidence = np.nan

    def _rows(self, values: np.ndarray) -> tuple[RowDerivatives, np.ndarray, np.ndarray]:
        """Derivatives in the inputs; in the effect, first and second; and in both."""
        sides = []
        for side in (-1, 1):
            effect = (self.effect + side * np.sqrt(self.variance))[self.sensor]
            scale, moved = np.ones_like(values), values.copy()
            if self.kind == "gain":
                scale[0] = np.exp(effect)
            moved[0] = values[0] * scale[0] if self.kind == "gain" else values[0] + effect
            value, score, hessian = self.chain.pointwise(moved, self.chain.events.rows)
            lever, second = (moved[0], score[0]) if self.kind == "gain" else (1.0, 0.0)
            mixed = lever * hessian[0]
            mixed[0] += second
            own = np.array([lever * score[0], lever * mixed[0]])
            sides.append(
                (value, score * scale, hessian * scale * scale[:, None], own, mixed * scale)
            )
        value, score, hessian, own, mixed = (
            (low + high) / 2 for low, high in zip(*sides, strict=True)
        )
        return RowDerivatives(value, score, hessian), own, mixed

    def _precision(self, own: np.ndarray) -> np.ndarray:
        return np.abs(np.bincount(self.sensor, own[1])) + self.spread**-2

    def evaluate(self, unknowns: np.ndarray, _: np.ndarray) -> QuadraticModel:
        theta, spans, before = self.theta(unknowns[0]), self.chain.events, self.effect
        values = self.chain.inputs.values(theta, spans)
        for _step in range(50):
            rows, own, mixed = self._rows(values)
            gradient = np.bincount(self.sensor, own[0]) - self.effect / self.spread**2
            precision = self._precision(own)
            if not np.isfinite(gradient).all():
                self.effect = before
                break
            if (gradient**2 / precision).sum() < 1e-10:
                break
            self.effect = self.effect + np.clip(gradient / precision, -self.spread, self.spread)
        self._last_precision = precision
        quadratic = self.gathered(self.chain.independent.summed(theta, rows))
        quadratic.value[:] -= (self.effect**2).sum() / self.spread**2 / 2

        cross = np.einsum("ak,kai->ki", mixed, self.chain.inputs.jacobian(theta, spans))
        place = np.repeat(self.place, spans.count, axis=0)
        row, column = np.nonzero(place >= 0)
        coupling = scipy.sparse.csr_array(
            (cross[row, column], (self.sensor[row], place[row, column])),
            (len(precision), self.size),
        )
        quadratic.information[0] -= (coupling.T @ (coupling / precision[:, None])).toarray()
        return quadratic

    def learn(self, start: np.ndarray) -> Maxima:
        """Alternate between the parameters and the spread, by MacKay's fixed point."""
        hessian = self._rows(self.chain.inputs.values(self.theta(start), self.chain.events))[1][1]
        first = self.spread = 0.5 / np.sqrt(np.abs(hessian).mean())
        for _ in range(_MOST_ROUNDS):
            best = self.maximize(start)
            start, value = best.theta[0], self.evaluate(best.theta, np.zeros(1)).value[0]
            shrunk = self.variance / self.spread**2
            self.evidence = value + (np.log(shrunk) + 1 - shrunk).sum() / 2
            self.variance = 1 / self._last_precision
            spread = np.sqrt((self.effect**2).sum() / (1 - self.variance / self.spread**2).sum())
            if not spread > 1e-3 * first:  # the sensors differ no more than chance would have it
                self.effect, self.spread, self.evidence = 0 * self.effect, 0.0, value
                break
            if np.isfinite(self.evidence) and abs(spread / self.spread - 1) < 1e-3:
                break
            self.spread = spread
        return best
