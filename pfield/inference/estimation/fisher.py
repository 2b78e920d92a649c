"""`fisher`: how well any method could do with these sensors."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pfield.display import Displayed, View, json_ready, to_precision
from pfield.engine.likelihood.row_information import STAGES
from pfield.engine.matrices import cramer_rao, generalised_inverse
from pfield.engine.problem.plane import plane_of, sensor_region
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, check_count, listed
from pfield.inference.estimation.prior_information import (
    PRIORS_ADVICE,
    prior_information,
    priors_make_up,
)
from pfield.inference.estimation.result import Fit
from pfield.inference.estimation.subject import subject_of
from pfield.model.declaration.scenario import as_region
from pfield.model.model import Model
from pfield.notices import Notice, names_where
from pfield.progress import progress_bar


@dataclass(frozen=True, eq=False, repr=False)
class Fisher(Displayed):
    """The result of `fisher`.

    Attributes
    ----------
    at : dict of str to float
        The values of the parameters at which the information was computed.
    matrix : DataFrame
        The expected information. It includes that of the priors only with ``prior=True``.
    crlb : DataFrame
        Its inverse, the Cramér-Rao bound on the covariance of any unbiased estimate. A parameter
        that is not determined has variance inf and covariances NaN.

    Examples
    --------
    >>> pf.fisher(fit).crlb.shape
    (3, 3)
    """

    at: dict[str, float]
    matrix: pd.DataFrame
    crlb: pd.DataFrame
    _problem: Problem
    _from_priors: np.ndarray

    @property
    def _theta(self) -> np.ndarray:
        return np.array(list(self.at.values()))

    @property
    def standard_errors(self) -> dict[str, float]:
        """The least standard error of each parameter."""
        return self._problem.named(np.sqrt(np.diag(self.crlb)))

    @property
    def location_bound(self) -> float:
        """The least mean squared error of the estimated position; NaN if there is no position."""
        if not self._problem.positions.first:
            return np.nan
        return float(self._problem.positions.variance(self.crlb.to_numpy()))

    @property
    def warnings(self) -> list[Notice]:
        """A `not_identifiable` warning, if the bound is infinite for some parameter."""
        undetermined = names_where(list(self.at), np.isinf(np.diag(self.crlb)))
        message = (
            f"these sensors cannot determine {listed(undetermined)}; `identify` gives the cause."
        )
        return [Notice("not_identifiable", message, undetermined)] if undetermined else []

    @cached_property
    def shares(self) -> pd.DataFrame:
        """Each sensor's share in the precision of each parameter, and of the ``location``.

        There is a row for each sensor. A column sums to 1, less the share of any priors. If a
        sensor's share is s, giving that sensor 1% more weight lowers the variance by s times 1%.
        """
        problem, theta = self._problem, self._theta[None]
        inverse, is_undetermined = generalised_inverse(self.matrix.to_numpy())
        variance, tables = np.where(is_undetermined, np.nan, np.diag(inverse)), []
        for chain in problem.chains:
            contributions = chain.likelihood.variance_shares(theta, inverse)
            shares = pd.DataFrame(contributions, chain.labels, problem.names) / variance
            if problem.positions.first:
                shares["location"] = (
                    problem.positions.per_source(contributions) / self.location_bound
                )
            tables.append(shares)
        return problem.stack_chains(tables)

    @cached_property
    def budget(self) -> pd.DataFrame:
        """The least standard errors from ``raw``, ``quantized`` and ``received`` readings.

        ``location`` is the square root of `location_bound`. ``kept`` is the share of the raw
        readings' precision that is left at each stage. It refers to the location if the model has
        one, and is otherwise a geometric mean over the parameters.
        """
        problem, rows = self._problem, {}
        for stage in STAGES:
            bound = cramer_rao(problem.expected_information(self._theta, stage) + self._from_priors)
            rows[stage] = problem.named(np.sqrt(np.diag(bound)))
            if problem.positions.first:
                rows[stage]["location"] = float(np.sqrt(problem.positions.variance(bound)))
        table = pd.DataFrame(rows).T.rename_axis("stage")
        errors = (
            table[["location"]]
            if problem.positions.first
            else table.loc[:, np.isfinite(table.loc["raw"])]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return table.assign(kept=np.exp(2 * np.log(errors.loc["raw"] / errors).mean(axis=1)))

    @property
    def advice(self) -> str:
        """A sentence that says what would help most: more bits, a better link, or more sensors."""
        _, quantized, received = self.budget["kept"]
        if (
            np.isnan(quantized)
            and not self._from_priors.any()
            and priors_make_up(self._problem, self._theta, self.matrix.to_numpy())
        ):
            return PRIORS_ADVICE
        if np.isnan(quantized):
            return "Even raw readings would not determine the parameters: add sensors or move them."
        by_quantizer = 1 - quantized
        by_channel = 1 - received / quantized if quantized else 0
        losses = (
            f"The quantizer loses {by_quantizer:.0%} of the precision, and the channel "
            f"{max(by_channel, 0):.0%} of the rest"
        )
        if max(by_quantizer, by_channel) < 0.1:
            return f"{losses}: only more or quieter sensors would help."
        remedy = "more bits or better thresholds" if by_quantizer > by_channel else "a better link"
        return f"{losses}: {remedy} would help most."

    def location_map(self, region: Any = None, size: int = 61) -> pd.DataFrame:
        """Map the square root of `location_bound` over positions of the source.

        Parameters
        ----------
        region : ((float, float), (float, float)), optional
            The ranges of x and y; by default that of the sensors.
        size : int
            The number of points along each side.

        Returns
        -------
        DataFrame
            y down the index and x along the columns. The other parameters are as in `at`.
        """
        problem = self._problem
        check_count("size", size, 2, 1000)
        plane = plane_of(problem)
        x, y = (
            np.linspace(*side, size)
            for side in (sensor_region(problem) if region is None else as_region(region))
        )
        theta = np.tile(self._theta, (size * size, 1))
        theta[:, plane] = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        information = problem.approximate_information(theta, np.zeros(len(theta), int))
        bounds = cramer_rao(information + self._from_priors)
        error = np.sqrt(problem.positions.variance(bounds)).reshape(size, size)
        x_name, y_name = (problem.names[index] for index in plane)
        return pd.DataFrame(error, pd.Index(y, name=y_name), pd.Index(x, name=x_name))

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON, with None for a number that is not finite."""
        tables = {"matrix": self.matrix, "crlb": self.crlb, "budget": self.budget.T}
        plain = self._record("at", "standard_errors", "location_bound", "warnings")
        return plain | json_ready({name: table.to_dict() for name, table in tables.items()})

    def _view(self) -> View:
        table = [["", "at", *STAGES]]
        for name, errors in self.budget.drop(columns="kept").items():
            at = to_precision(self.at[name], errors["received"]) if name in self.at else ""
            table.append([str(name), at, *(to_precision(error, error / 10) for error in errors)])
        shares = [f"{kept:.0%}" if kept >= 0 else "-" for kept in self.budget["kept"]]
        table.append(["precision kept", "", *shares])
        title = "Cramér-Rao bound: the least standard errors, at each stage of the chain"
        return View(title, table, [self.advice], self.warnings)


@progress_bar("Integrating")
def fisher(
    model: Model | pm.Model | Fit, sensors: Any = None, at: Any = None, *, prior: bool = False
) -> Fisher:
    """Compute the expected information through noise, quantizer and channel.

    It is exact for independent readings. Random effects and shared errors are integrated out, and
    the information is then a mean over simulated readings, good to about 2%.

    Parameters
    ----------
    model : Model, pymc.Model or Fit
        A `Fit` supplies its model, its sensors and its estimate.
    sensors : DataFrame or mapping of arrays
        The columns that the model names. No readings are needed.
    at : mapping of str to float, optional
        The true parameters. By default the estimate if there are readings, and otherwise the
        example values in the model's ``scenario``.
    prior : bool
        Whether to add the priors' information, which is the curvature of their logarithm at `at`.

    Returns
    -------
    Fisher

    Examples
    --------
    >>> information = pf.fisher(model, sensors, at={"peak": 8, "xc": 3, "yc": 5})
    >>> round(information.standard_errors["xc"], 2)
    0.14
    """
    subject = subject_of(model, sensors, at, readings=None if at is None else False)
    problem, theta = subject.problem, subject.theta
    if others := problem.graph.others:
        raise PfieldError(
            f"{listed(rv.name for rv in others)} is observed and is not a pf.SensorChain, so its "
            "expected information is unknown. Declare it as one, or use the covariance of a fit."
        )
    from_priors = prior_information(problem, theta) if prior else np.zeros((len(theta), len(theta)))
    matrix = problem.expected_information(theta) + from_priors
    if not np.isfinite(matrix).all():
        raise PfieldError(
            "the field has no finite derivative at the given values. Change them a little."
        )
    labelled, bound = (
        pd.DataFrame(m, problem.names, problem.names) for m in (matrix, cramer_rao(matrix))
    )
    return Fisher(problem.named(theta), labelled, bound, problem, from_priors)
