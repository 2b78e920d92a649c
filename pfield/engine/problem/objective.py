"""The log-likelihood or log-posterior of a batch, with its first and second derivatives."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from pfield.engine.batch import QuadraticModel, RowDerivatives, far_from_optimum
from pfield.engine.compiler.scalar_terms import ScalarTerm
from pfield.engine.likelihood.independent import Surrogate
from pfield.engine.problem.problem import Problem
from pfield.parallel import one_blas_thread

# A function that evaluates the objective, given the parameters and the members that they are for.
Evaluate = Callable[[np.ndarray, np.ndarray], QuadraticModel]


class Objective:
    """The log-likelihood, or the log-posterior if `with_prior`.

    It is minus infinity wherever the model is undefined, so that no maximiser or sampler goes
    there. `other_terms` are the terms that do not come from a chain: the prior, potentials and
    other observed variables.
    """

    def __init__(
        self, problem: Problem, *, with_prior: bool = False, temperature: float = 1.0
    ) -> None:
        """The chains' log-likelihood is divided by `temperature`."""
        self.problem, self.with_prior, self.temperature = problem, with_prior, temperature
        graph, self.other_terms = problem.graph, []
        for name in ["other_loglik", *["log_prior"] * with_prior]:
            if (tensor := getattr(graph, name)) is not None:
                kept = graph.chains[0].derived
                term = kept[name] = kept.get(name) or ScalarTerm(graph, tensor)
                self.other_terms.append(term.bind(problem.data))

    @classmethod
    def posterior(cls, problem: Problem, at: dict[str, float] | None = None) -> "Objective":
        """The log-posterior, tempered as the model's calibration requires at the estimates `at`."""
        calibration, rows = problem.calibration, problem.chains[0].events.size
        temperature = float(calibration.temperature(at=at, readings=rows)) if calibration else 1.0
        return cls(problem, with_prior=True, temperature=temperature)

    def as_independent(self) -> "Objective":
        other = copy.copy(self)
        other.problem = self.problem.as_independent()
        return other

    def on(self, problem: Problem) -> "Objective":
        return Objective(problem, with_prior=self.with_prior, temperature=self.temperature)

    def __call__(self, theta: np.ndarray, events: np.ndarray) -> QuadraticModel:
        return self.over(events)(theta, np.arange(len(events)))

    @far_from_optimum()
    def values(self, theta: np.ndarray, event: int | np.ndarray = 0) -> np.ndarray:
        """The objective without derivatives. `event` is one for all of `theta`, or one for each."""
        events = np.full(len(theta), event)
        total = np.sum([chain.likelihood.loglik(theta, events) for chain in self.problem.chains], 0)
        total = total / self.temperature + sum(term(theta, 0).value for term in self.other_terms)
        return np.where(np.isnan(total), -np.inf, total)

    def over(
        self, events: np.ndarray, surrogate: Surrogate | None = None, *, alone: bool = False
    ) -> Evaluate:
        """The function that evaluates the objective for a batch whose members have these events.

        A `surrogate` replaces the log-likelihood of the first chain. With `alone`, the other
        chains, the other terms and the temperature are all left out.
        """
        first, *others = self.problem.chains

        @far_from_optimum()
        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            member_events = events[members]
            if surrogate is None:
                total = first.likelihood.quadratic_model(theta, member_events)
            else:
                total = first.independent.quadratic_model(theta, member_events, surrogate, members)
            for chain in [] if alone else others:
                total.add(slice(None), chain.likelihood.quadratic_model(theta, member_events))
            if self.temperature != 1 and not alone:
                total = QuadraticModel(*(part / self.temperature for part in total))
            for term in [] if alone else self.other_terms:
                total.add(slice(None), term(theta, 2))
            total.value[np.isnan(total.value)] = -np.inf
            return total

        return evaluate


def least_squares(
    target: np.ndarray, precision: np.ndarray | float, values: np.ndarray
) -> RowDerivatives:
    """Minus half the weighted squared distance of the field from a target."""
    count, size = values.shape
    score, hessian = np.zeros((count, size)), np.zeros((count, count, size))
    residual = target - values[0]
    score[0], hessian[0, 0] = precision * residual, -precision
    return RowDerivatives(-0.5 * score[0] * residual, score, hessian)


class LeastSquaresObjective(Objective):
    """A generalised least squares approximation near `theta`, for one event with shared errors."""

    def __init__(self, objective: Objective, theta: np.ndarray, event: int = 0) -> None:
        vars(self).update(vars(objective))
        likelihood: Any = objective.problem.chains[0].likelihood
        self._quadratic_model = likelihood.least_squares(theta, event)

    def over(
        self, events: np.ndarray, surrogate: Surrogate | None = None, *, alone: bool = False
    ) -> Evaluate:
        @far_from_optimum()
        def evaluate(theta: np.ndarray, members: np.ndarray) -> QuadraticModel:
            with one_blas_thread():
                blocks = np.array_split(
                    theta, len(theta) * self.problem.chains[0].events.count.max() // 2**16 + 1
                )
                total = QuadraticModel.joined([self._quadratic_model(b) for b in blocks if len(b)])
            total = QuadraticModel(*(part / self.temperature for part in total))
            for term in self.other_terms:
                total.add(slice(None), term(theta, 2))
            total.value[np.isnan(total.value)] = -np.inf
            return total

        return evaluate
