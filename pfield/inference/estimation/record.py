"""`FitRecord`: what a fit was made from, which later calls such as `profile` need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.model.data.sensors import Sensors


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The model, the data and the options of a fit, and the maxima that it found, best first.

    `at_limit` names the parameters of the noise whose estimates tend to infinity, as `nu` does when
    Student's t noise is really normal.

    `bound` is the model bound to the data, as it was fitted. It holds its own copy of a PyMC
    model's data, so a later `pm.set_data` does not change it. A fit that is loaded from a file
    lacks it, and has `provenance`: the model's text and the versions that made the fit.
    """

    model: Any
    sensors: Sensors | None
    options: Options
    maxima: Sequence[Mapping[str, float]]
    at_limit: tuple[str, ...] = ()
    bound: Problem | None = None
    provenance: dict[str, Any] | None = None

    @cached_property
    def problem(self) -> Problem:
        """The model bound to the data."""
        if self.model is None:
            raise PfieldError(
                "this needs the model, which was not saved because it contains Python code. "
                "Give it again: load_result(path, model=model)."
            )
        return self.bound or Problem(self.model, self.sensors)

    @cached_property
    def profiles(self) -> dict[str, Any]:
        """A cache of the profile likelihoods that have been computed, by parameter name."""
        return {}

    @property
    def modes(self) -> np.ndarray:
        """The maxima, shaped (mode, parameter).

        A parameter that does not enter the likelihood has no estimate, so it gets an arbitrary
        value within its bounds.
        """
        problem = self.problem
        theta = np.array([[maximum[name] for name in problem.names] for maximum in self.maxima])
        is_unused = problem.graph.is_prior_only & np.isnan(theta)
        return np.where(is_unused, np.clip(1.0, *problem.space.bounds), theta)

    @property
    def theta(self) -> np.ndarray:
        """The estimate as a vector."""
        return self.modes[0]

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without `bound`, whose compiled code cannot be pickled. `problem` rebuilds it."""
        return {key.name: getattr(self, key.name) for key in fields(self)} | {"bound": None}
