"""What a question is asked about: a model with sensors, a fit, or given values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.problem import Problem, problem_of
from pfield.errors import PfieldError
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit


@dataclass(frozen=True, eq=False)
class Subject:
    problem: Problem
    at: Any = None
    given_fit: Fit | None = None

    @cached_property
    def fit(self) -> Fit:
        """The maximum likelihood fit."""
        if self.given_fit is not None and self.given_fit.method == "ml":
            return self.given_fit
        if self.problem.sensors is not None:
            self.problem.adapter.check_can_estimate(self.problem.sensors)
        return fit_problem(self.problem, Options())

    @cached_property
    def theta(self) -> np.ndarray:
        """The given values; failing those the estimate, and failing readings the scenario."""
        if not self.problem.names:
            raise PfieldError("every parameter is fixed, so there is nothing to estimate.")
        if self.at is None and self.problem.has_readings:
            return (self.given_fit or self.fit)._theta[0]
        theta = self.problem.vector(self.problem.adapter.values_or_truth(self.at), "at")
        self.problem.check_defined(theta[None])
        return theta


def subject_of(model: Any, data: Any, at: Any = None, *, readings: bool | None = True) -> Subject:
    if not isinstance(model, Fit):
        return Subject(problem_of(model, data, at, readings=readings), at)
    if data is None:
        return Subject(model._problem, at, model)
    return subject_of(model.model, data, model.estimates if at is None else at, readings=readings)
