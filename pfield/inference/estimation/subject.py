"""The first argument of calls such as `profile` and `fisher`, which take a fit or a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.problem import Problem, problem_of
from pfield.errors import PfieldError
from pfield.inference.estimation.fit import fit_problem
from pfield.inference.estimation.result import Fit, record_of


@dataclass(frozen=True, eq=False)
class FitOrModel:
    """A model bound to its data, and any fit or parameter values that the user gave with it."""

    problem: Problem
    at: Any = None
    given_fit: Fit | None = None
    errors: str = "observed"

    @cached_property
    def fit(self) -> Fit:
        """The maximum likelihood fit, with the kind of errors that the user's fit has."""
        if self.given_fit is not None and self.given_fit.method == "ml":
            return self.given_fit
        if self.problem.sensors is not None:
            self.problem.adapter.check_can_estimate(self.problem.sensors)
        return fit_problem(self.problem, Options(errors=self.errors))

    @cached_property
    def theta(self) -> np.ndarray:
        """The parameter values to use: `at`, or else the estimate, or else the model's scenario."""
        if not self.problem.names:
            raise PfieldError("every parameter is fixed, so there is nothing to estimate.")
        if self.at is None and self.problem.has_readings:
            return record_of(self.given_fit or self.fit).theta
        theta = self.problem.vector(self.problem.adapter.values_or_truth(self.at), "at")
        self.problem.check_defined(theta[None])
        return theta


def subject_of(
    model: Any, data: Any, at: Any = None, *, readings: bool | None = True
) -> FitOrModel:
    """Interpret the arguments (model or fit, data, at) that many public calls share.

    A fit supplies its own data, unless `data` is given. With new data, its estimates are the
    default for `at`. `readings` is whether the table must have readings, or None if they are
    optional.
    """
    if not isinstance(model, Fit):
        return FitOrModel(problem_of(model, data, at, readings=readings), at)
    record = record_of(model)
    if data is None:
        return FitOrModel(record.problem, at, model, record.options.errors)
    at = model.estimates if at is None else at
    problem = problem_of(record.model, data, at, readings=readings, like=record.problem)
    return FitOrModel(problem, at, errors=record.options.errors)
