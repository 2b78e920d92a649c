"""The likelihood of many events that share some parameters."""

import numpy as np
import scipy.sparse

from pfield.engine.batch import QuadraticModel
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.problem import Problem


class Joint:
    """The joint likelihood as a function of one vector of unknowns.

    `place[event, parameter]` is that parameter's index in the vector, or -1 if `known` gives its
    value.
    """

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
        """Turn each event's parameters into unknowns. A shared parameter gets their median."""
        return np.array([np.median(theta[self.place == index]) for index in range(self.size)])

    def theta(self, unknowns: np.ndarray) -> np.ndarray:
        """Each event's parameters. Any further unknowns after the joint's own are ignored."""
        return np.where(self.place >= 0, np.append(unknowns, 0)[self.place], self.known)

    def gathered(self, each: QuadraticModel) -> QuadraticModel:
        """Sum the events' values, gradients and matrices, in terms of the unknowns."""
        # Mask out the known parameters, since the field may have no derivative at their values.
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
