"""The likelihood of many events that share parameters, with an effect for each sensor.

The effects are normal about zero, on the field or on its logarithm. Each has a normal
approximation to its posterior, and the likelihood is averaged over that (variational EM), so that
the noise level is not shrunk by what the effects soak up. They are maximised out by Newton's
method, which leaves a small dense problem however many sensors there are.
"""

import numpy as np
import scipy.sparse

from pfield.inference.lanes import Derivatives, Local
from pfield.inference.newton import Climb, climb
from pfield.inference.problem import Problem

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
        lower, upper = problem.limits
        self.bounds = self.unknowns(lower), self.unknowns(upper)

    def unknowns(self, theta: np.ndarray) -> np.ndarray:
        """From parameters for each event: the median, where events share one."""
        return np.array([np.median(theta[self.place == index]) for index in range(self.size)])

    def theta(self, unknowns: np.ndarray) -> np.ndarray:
        return np.where(self.place >= 0, np.append(unknowns, 0)[self.place], self.known)

    def summed(self, theta: np.ndarray, rows: Derivatives) -> Local:
        each = self.chain.inputs.pull_back(theta, self.chain.events, rows)
        # A known parameter may sit where the field has no derivative in it.
        used = self.place >= 0
        gradient = self._gather @ np.where(used, each.gradient, 0).ravel()
        pairs = used[:, :, None] & used[:, None, :]
        cells = (self.place[:, :, None] * self.size + self.place[:, None, :])[pairs]
        matrices = (
            np.bincount(cells, m[pairs], self.size**2).reshape(1, self.size, self.size) * 1.0
            for m in each[2:]
        )
        return Local(
            np.nan_to_num(each.value.sum(keepdims=True), nan=-np.inf, neginf=-np.inf),
            gradient[None],
            *matrices,
        )

    def evaluate(self, unknowns: np.ndarray, _: np.ndarray) -> Local:
        theta, spans = self.theta(unknowns[0]), self.chain.events
        return self.summed(
            theta, self.chain.readings(self.chain.inputs.values(theta, spans), spans.rows)
        )

    def maximise(self, start: np.ndarray) -> Climb:
        return climb(self.evaluate, start[None], self.bounds, 300, tolerance=1e-8)


class Pooled(Joint):
    """`sensor` numbers the sensor of each row. `evidence` compares offsets with gains."""

    def __init__(self, joint: Joint, sensor: np.ndarray, kind: str) -> None:
        super().__init__(joint.problem, joint.known, joint.place)
        self.sensor, self.kind = sensor, kind
        self.effect, self.variance = np.zeros((2, sensor.max() + 1))
        self.spread = self.evidence = np.nan

    def _rows(self, values: np.ndarray) -> tuple[Derivatives, np.ndarray, np.ndarray]:
        """Derivatives in the inputs; in the effect, first and second; and in both."""
        sides = []
        for side in (-1, 1):
            effect = (self.effect + side * np.sqrt(self.variance))[self.sensor]
            scale, moved = np.ones_like(values), values.copy()
            if self.kind == "gain":
                scale[0] = np.exp(effect)
            moved[0] = values[0] * scale[0] if self.kind == "gain" else values[0] + effect
            value, slope, curvature = self.chain.readings(moved, self.chain.events.rows)
            lever, bend = (moved[0], slope[0]) if self.kind == "gain" else (1.0, 0.0)
            mixed = lever * curvature[0]
            mixed[0] += bend
            own = np.array([lever * slope[0], lever * mixed[0]])
            sides.append(
                (value, slope * scale, curvature * scale * scale[:, None], own, mixed * scale)
            )
        value, slope, curvature, own, mixed = (
            (low + high) / 2 for low, high in zip(*sides, strict=True)
        )
        return Derivatives(value, slope, curvature), own, mixed

    def _precision(self, own: np.ndarray) -> np.ndarray:
        return np.abs(np.bincount(self.sensor, own[1])) + self.spread**-2

    def evaluate(self, unknowns: np.ndarray, _: np.ndarray) -> Local:
        theta, spans, before = self.theta(unknowns[0]), self.chain.events, self.effect
        values = self.chain.inputs.values(theta, spans)
        for _step in range(50):
            rows, own, mixed = self._rows(values)
            pull, precision = (
                np.bincount(self.sensor, own[0]) - self.effect / self.spread**2,
                self._precision(own),
            )
            if not np.isfinite(pull).all():
                self.effect = before
                break
            if (pull**2 / precision).sum() < 1e-10:
                break
            self.effect = self.effect + np.clip(pull / precision, -self.spread, self.spread)
        self._last_precision, local = precision, self.summed(theta, rows)
        local.value[:] -= (self.effect**2).sum() / self.spread**2 / 2

        cross = np.einsum("ak,kai->ki", mixed, self.chain.inputs.jacobian(theta, spans))
        place = np.repeat(self.place, spans.count, axis=0)
        row, column = np.nonzero(place >= 0)
        coupling = scipy.sparse.csr_array(
            (cross[row, column], (self.sensor[row], place[row, column])),
            (len(precision), self.size),
        )
        local.information[0] -= (coupling.T @ (coupling / precision[:, None])).toarray()
        return local

    def learn(self, start: np.ndarray) -> Climb:
        """Alternate between the parameters and the spread, by MacKay's fixed point."""
        curvature = self._rows(self.chain.inputs.values(self.theta(start), self.chain.events))[1][1]
        first = self.spread = 0.5 / np.sqrt(np.abs(curvature).mean())
        for _ in range(_MOST_ROUNDS):
            best = self.maximise(start)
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
