"""The likelihood of many events that share some parameters."""

import numpy as np
import scipy.sparse

from pfield.engine.batch import QuadraticModel
from pfield.engine.optimize.levenberg_marquardt import Maxima, maximize
from pfield.engine.problem.problem import Problem


class Joint:
    """The likelihood of all events together, as a function of one vector of unknowns.

    A common parameter has one entry in the vector, and any other unknown one has an entry for each
    event. `index_of[event, parameter]` is that entry's index, or -1 if the value is given in
    `known`.
    """

    def __init__(self, problem: Problem, known: np.ndarray, index_of: np.ndarray) -> None:
        self.problem, self.known, self.index_of = problem, known, index_of
        [self.chain], self.size = problem.chains, int(index_of.max(initial=-1)) + 1
        entries = np.flatnonzero(index_of >= 0)
        self._gather = scipy.sparse.csr_array(
            (np.ones(len(entries)), (index_of.flat[entries], entries)), (self.size, index_of.size)
        )
        lower, upper = problem.space.search_bounds
        self.bounds = self.unknowns(lower), self.unknowns(upper)

    def unknowns(self, theta: np.ndarray) -> np.ndarray:
        """Pack `theta`, shaped (event, parameter), into the vector of unknowns.

        A parameter that is common to all events gets the median of its values.
        """
        return np.array([np.median(theta[self.index_of == index]) for index in range(self.size)])

    def theta(self, unknowns: np.ndarray) -> np.ndarray:
        """The parameters, shaped (event, parameter). Extra entries of `unknowns` are ignored."""
        return np.where(self.index_of >= 0, np.append(unknowns, 0)[self.index_of], self.known)

    def gathered(self, by_event: QuadraticModel) -> QuadraticModel:
        """The sum of the events' log-likelihoods, with its derivatives in the unknowns."""
        # Mask out the known parameters, since the field may have no derivative at their values.
        used = self.index_of >= 0
        gradient = self._gather @ np.where(used, by_event.gradient, 0).ravel()
        pairs = used[:, :, None] & used[:, None, :]
        cells = (self.index_of[:, :, None] * self.size + self.index_of[:, None, :])[pairs]
        matrices = (
            np.bincount(cells, m[pairs], self.size**2).reshape(1, self.size, self.size) * 1.0
            for m in by_event[2:]
        )
        return QuadraticModel(
            np.nan_to_num(by_event.value.sum(keepdims=True), nan=-np.inf, neginf=-np.inf),
            gradient[None],
            *matrices,
        )

    def evaluate(self, unknowns: np.ndarray, _: np.ndarray) -> QuadraticModel:
        """The log-likelihood and its derivatives at `unknowns`, which is shaped (1, unknown)."""
        theta = self.theta(unknowns[0])
        return self.gathered(self.chain.likelihood.quadratic_model(theta, np.arange(len(theta))))

    def maximize(self, start: np.ndarray) -> Maxima:
        tolerance = min(self.problem.effort.tolerance, 1e-3)
        return maximize(self.evaluate, start[None], self.bounds, 300, tolerance=tolerance)
