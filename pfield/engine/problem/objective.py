"""The log-likelihood or log-posterior and its derivatives, at many parameter vectors at once."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, far_from_optimum
from pfield.engine.compiler.scalar_terms import ScalarTerm
from pfield.engine.likelihood.independent import Surrogate
from pfield.engine.problem.problem import Problem
from pfield.parallel import one_blas_thread

# A function that gives the objective and its derivatives for some of a batch of maximisations. Its
# arguments are their parameter vectors and their indices in the batch. The indices tell it which
# event (data set) each vector is fitted to.
Evaluate = Callable[[np.ndarray, np.ndarray], QuadraticModel]
# Generalised least squares evaluates several parameter vectors at a time, so that their number
# times the number of rows is about this.
_ROWS_AT_ONCE = 2**16


class Objective:
    """The log-likelihood, or the log-posterior if `with_prior`.

    It is minus infinity wherever the model is undefined, so that no maximiser or sampler goes
    there. `other_terms` are the terms that do not come from a `SensorChain`: the prior, potentials
    and other observed variables.
    """

    def __init__(
        self, problem: Problem, *, with_prior: bool = False, temperature: float = 1.0
    ) -> None:
        """The readings' log-likelihood is divided by `temperature`, but the prior is not."""
        self.problem, self.with_prior, self.temperature = problem, with_prior, temperature
        graph, self.other_terms = problem.graph, []
        names = ["other_loglik", "log_prior"] if with_prior else ["other_loglik"]
        cache = graph.chains[0].derived
        for name in names:
            if (tensor := getattr(graph, name)) is not None:
                cache[name] = cache.get(name) or ScalarTerm(graph, tensor)
                self.other_terms.append(cache[name].bind(problem.data))

    @classmethod
    def posterior(cls, problem: Problem, at: dict[str, float] | None = None) -> "Objective":
        """The log-posterior, tempered as the model's calibration requires at the estimates `at`."""
        calibration, rows = problem.calibration, problem.chains[0].events.size
        temperature = float(calibration.temperature(at=at, readings=rows)) if calibration else 1.0
        return cls(problem, with_prior=True, temperature=temperature)

    def as_independent(self) -> "Objective":
        """The objective with any shared errors ignored, so that the rows are independent."""
        other = copy.copy(self)
        other.problem = self.problem.as_independent()
        return other

    def on(self, problem: Problem) -> "Objective":
        """The same kind of objective, for another problem."""
        return Objective(problem, with_prior=self.with_prior, temperature=self.temperature)

    def __call__(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        """The objective and its derivatives at each `theta[k]`, for the event `events[k]`."""
        return self.evaluator(events)(theta, np.arange(len(events)))

    @far_from_optimum()
    def values(self, theta: np.ndarray, event: int | np.ndarray = 0) -> np.ndarray:
        """The objective at each row of `theta`, without derivatives.

        `event` is the index of one event for all the rows, or an array with an index for each.
        """
        events = np.full(len(theta), event)
        total = np.sum([chain.likelihood.loglik(theta, events) for chain in self.problem.chains], 0)
        total = total / self.temperature + sum(term(theta, 0).value for term in self.other_terms)
        return np.where(np.isnan(total), -np.inf, total)

    def evaluator(
        self, events: np.ndarray, surrogate: Surrogate | None = None, *, alone: bool = False
    ) -> Evaluate:
        """Make the function that a maximiser calls, for a batch whose k-th start fits `events[k]`.

        A `surrogate`, such as EM's Q or a sum of squares, replaces the log-likelihood of the
        model's first `SensorChain`. With `alone`, any other sensor chains, `other_terms` and the
        temperature are all left out.
        """
        first, *others = self.problem.chains

        @far_from_optimum()
        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            member_events = events[members]
            if surrogate is None:
                total = first.likelihood.quadratic_model(theta, member_events)
            else:
                total = first.independent.quadratic_model(theta, member_events, surrogate, members)
            if not alone:
                for chain in others:
                    total.add(slice(None), chain.likelihood.quadratic_model(theta, member_events))
                if self.temperature != 1:
                    total = QuadraticModel(*(part / self.temperature for part in total))
                for term in self.other_terms:
                    total.add(slice(None), term(theta, 2))
            total.value[np.isnan(total.value)] = -np.inf
            return total

        return evaluate


def least_squares(
    target: np.ndarray, precision: np.ndarray | float, values: np.ndarray
) -> RowDerivatives:
    """Each row's -precision * (target - field)**2 / 2, with its derivatives.

    `values[0]` is the field at each row. Any further entries of `values` are settings such as the
    noise level, whose derivatives are zero here.
    """
    count, size = values.shape
    score, hessian = np.zeros((count, size)), np.zeros((count, count, size))
    residual = target - values[0]
    score[0], hessian[0, 0] = precision * residual, -precision
    return RowDerivatives(-0.5 * score[0] * residual, score, hessian)


class LeastSquaresObjective(Objective):
    """A quick approximation near `theta` to the objective of one event with shared errors.

    It is generalised least squares, with the parameters of the errors' covariance held at their
    values in `theta`.
    """

    def __init__(self, objective: Objective, theta: np.ndarray, event: int = 0) -> None:
        vars(self).update(vars(objective))
        likelihood: Any = objective.problem.chains[0].likelihood
        self._quadratic_model = likelihood.least_squares(theta, event)

    def evaluator(
        self, events: np.ndarray, surrogate: Surrogate | None = None, *, alone: bool = False
    ) -> Evaluate:
        @far_from_optimum()
        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            with one_blas_thread():
                row_count = len(theta) * self.problem.chains[0].events.count.max()
                blocks = np.array_split(theta, row_count // _ROWS_AT_ONCE + 1)
                total = QuadraticModel.joined([self._quadratic_model(b) for b in blocks if len(b)])
            total = QuadraticModel(*(part / self.temperature for part in total))
            for term in self.other_terms:
                total.add(slice(None), term(theta, 2))
            total.value[np.isnan(total.value)] = -np.inf
            return total

        return evaluate
