"""`Fit`: an estimate, its errors, and the reasons to doubt it."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pfield.display import Displayed, View, to_precision
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.plane import plane_of
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError, PfieldWarning, check_probability
from pfield.files.records import provenance
from pfield.inference.estimation.stored_fit import fit_record
from pfield.inference.estimation.summaries import (
    as_record,
    derived_record,
    error_basis,
    interval_record,
)
from pfield.inference.uncertainty.bartlett import bartlett_factor
from pfield.inference.uncertainty.delta_method import Spread
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.reference import Reference
from pfield.model.data.sensors import Sensors
from pfield.model.declaration.calibration import Calibration
from pfield.notices import Notice
from pfield.writing import write_text


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """The result of `fit`.

    Attributes
    ----------
    estimates, standard_errors : dict of str to float
        By parameter. An error is NaN where a warning explains why there is none.
    covariance : DataFrame
        The inverse of the observed information (with the prior's curvature, for MAP), widened for
        the degrees of freedom where the noise level is estimated, and by any calibration.
    loglik : float
        With every normalising constant, and without the prior.
    converged : bool
    iterations : int
        The steps that the best start took.
    modes : list of Mode
        The best maximum, then the others that are nearly as good.
    warnings : list of Notice
    iterates : DataFrame
        The parameters and the ``objective`` at the best start and after each of its steps.
    search_region : dict of str to (float, float)
        The ranges from which starts for the position were drawn.
    location : dict of str to float
        For a table of latitude and longitude: ``lat`` and ``lon`` in degrees, and the standard
        errors ``east_se_m`` and ``north_se_m`` in metres. Otherwise empty.
    model : Model or pymc.Model
    derived : DataFrame
        By derived quantity or ``pm.Deterministic``: its ``estimate`` and ``standard_error``. The
        error is NaN where the readings do not determine it.

    Examples
    --------
    >>> fit.intervals().loc["xc"].round(1).tolist()
    [2.7, 3.2]
    """

    estimates: dict[str, float]
    standard_errors: dict[str, float]
    covariance: pd.DataFrame
    loglik: float
    converged: bool
    iterations: int
    modes: list[Mode]
    warnings: list[Notice]
    iterates: pd.DataFrame
    search_region: dict[str, tuple[float, float]]
    location: dict[str, float]
    model: Any
    _options: Options
    _sensors: Sensors | None
    _provenance: dict[str, Any] | None = None
    _bound: list[Problem] = field(default_factory=list)
    _reference: Reference = field(kw_only=True)
    _calibration: Calibration | None = None
    derived: pd.DataFrame = field(kw_only=True)
    _spread: Spread = field(kw_only=True)

    @property
    def method(self) -> str:
        """Either ``"ml"`` or ``"map"``."""
        return self._options.method

    @property
    def _problem(self) -> Problem:
        if self.model is None:
            raise PfieldError(
                "this needs the model, which has Python in it and so was not saved. "
                "Give it again: load_result(path, model=model)."
            )
        if not self._bound:
            self._bound.append(Problem(self.model, self._sensors))
        return self._bound[0]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_bound": []}

    @property
    def _theta(self) -> np.ndarray:
        return self._mode_vectors[:1]

    @property
    def _mode_vectors(self) -> np.ndarray:
        """A parameter that the likelihood lacks has no estimate, and takes any valid value."""
        modes = [self.estimates, *(mode.estimates for mode in self.modes[1:])]
        theta = np.array([[mode[name] for name in self._problem.names] for mode in modes])
        is_unused = self._problem.graph.is_prior_only & np.isnan(theta)
        return np.where(is_unused, np.clip(1.0, *self._problem.space.bounds), theta)

    @cached_property
    def fitted(self) -> pd.Series:
        """The estimated field at each sensor."""
        chains = self._problem.chains
        return self._problem.by_sensor(
            [
                pd.Series(c.independent.values(self._theta)[0], c.labels, name="field")
                for c in chains
            ]
        )

    @cached_property
    def latent_mean(self) -> pd.Series:
        """E[R | z]: each sensor's expected reading before the quantizer. The paper calls it A."""
        parts = []
        for chain in self._problem.chains:
            if not chain.pointwise.stages.adds_normal_noise:
                raise PfieldError("latent_mean needs Gaussian noise. See cell_probabilities.")
            pointwise, values = chain.likelihood.conditional(self._theta)
            mean = pointwise.latent_mean(values, chain.events.rows)
            parts.append(pd.Series(mean, chain.labels, name="latent_mean"))
        return self._problem.by_sensor(parts)

    @cached_property
    def cell_probabilities(self) -> pd.DataFrame:
        """P(cell | z) for each sensor (rows) and cell (columns, counted from 0)."""
        parts = []
        for chain in self._problem.chains:
            (pointwise, values), rows = chain.likelihood.conditional(self._theta), chain.events.rows
            if pointwise.quantizer.has_intervals:
                raise PfieldError("cell_probabilities needs readings that are not intervals.")
            probabilities = pointwise.cell_terms(values, rows).probabilities.T
            index = pointwise.cells(values, rows)[0].index.astype(int)
            quantizer = chain.pointwise.stages.quantizer
            every = (
                np.unique(index)
                if quantizer.cell_count is None
                else quantizer.all_cells().index.data
            )
            table = np.zeros((len(index), len(every)))
            np.put_along_axis(table, np.searchsorted(every, index), probabilities, axis=1)
            parts.append(
                pd.DataFrame(table, chain.labels, pd.Index(every.astype(int), name="cell"))
            )
        return self._problem.by_sensor(parts)

    @cached_property
    def residuals(self) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        parts = []
        for chain in self._problem.chains:
            residuals = chain.likelihood.residuals(self._theta, self._options.seed)
            parts.append(pd.Series(residuals.randomised, chain.labels, name="residual"))
        return self._problem.by_sensor(parts)

    def intervals(self, probability: float = 0.95) -> pd.DataFrame:
        """Give a confidence interval for each parameter, from its standard error.

        Where the noise level is estimated they follow Student's t, and that of the noise level
        follows chi-squared. They end at the bounds. Where the likelihood is far from normal,
        `profile` does better.

        Parameters
        ----------
        probability : float

        Returns
        -------
        DataFrame
            By parameter: ``lower`` and ``upper``, which are NaN where there is no standard error.

        Warns
        -----
        PfieldWarning
            If the model was calibrated on too few events for this probability.

        Examples
        --------
        >>> line = pf.Model("a + b * x", {n: pf.Free() for n in "abs"}, pf.Gaussian("s"))
        >>> fit = pf.fit(line, {"x": [0, 1, 2, 3, 4], "reading": [0.1, 0.9, 2.2, 2.8, 4.1]})
        >>> fit.intervals(0.95).loc["b"].round(2).tolist()
        [0.8, 1.18]
        """
        self._check_level(probability)
        names = pd.Index(list(self.estimates), name="parameter")
        return pd.DataFrame(self._intervals(probability).T, names, ["lower", "upper"])

    def _check_level(self, probability: float) -> None:
        check_probability(probability)
        if self._calibration is None or self._calibration.shortfall(0.95):
            return  # in the second case, the fit's own warnings say it
        if reason := self._calibration.shortfall(probability):
            warnings.warn(f"too_few_events: {reason}", PfieldWarning, stacklevel=3)

    def _level_notes(self, probability: float) -> list[str]:
        """For a table of regions up to this probability."""
        notes = [error_basis(self._reference, self._calibration, self.estimates)]
        reason = self._calibration and self._calibration.shortfall(probability)
        return notes + [f"Note that {reason}"] * bool(reason)

    def _intervals(self, probability: float) -> np.ndarray:
        theta, errors = (np.array([*d.values()]) for d in (self.estimates, self.standard_errors))
        return self._reference.intervals(
            theta, errors, probability, self._calibration, list(self.estimates)
        )

    def _critical_value(self, probability: float) -> float:
        """The standard errors to each side of an interval for a function of the parameters."""
        size = stdtrit(self._reference.typical_degrees, (1 + probability) / 2)
        return size * (self._temperature(probability) / self._temperature()) ** 0.5

    def _temperature(self, probability: float = 0.95) -> float:
        own = self._calibration
        return 1.0 if own is None else float(own.temperature(probability, self.estimates))

    def _cutoff(self, names: Sequence[str], probability: float, side: int = 1) -> float:
        """How far the log-likelihood falls at the edge of these parameters' confidence region."""
        check_probability(probability)
        indices = [list(self.estimates).index(name) for name in names]
        cutoff = self._reference.cutoff(indices, probability, side, self._temperature(probability))
        if len(names) == 2 and self._calibration is None and self._has_spatial_errors:
            return max(cutoff, -np.log1p(-probability) * self._bartlett_factor)
        return cutoff

    @property
    def _has_spatial_errors(self) -> bool:
        return any({"x", "y"} & {*term.over} for term in self._problem.adapter.correlation)

    @cached_property
    def _bartlett_factor(self) -> float:
        plane = plane_of(self._problem)
        errors = np.array([*self.standard_errors.values()])[list(plane)]
        return bartlett_factor(self._problem, self._theta[0], plane, errors)

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * len(self.estimates) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return float(np.log(len(self.fitted))) * len(self.estimates) - 2 * self.loglik

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON, with None for an undefined number."""
        outcome = self.covariance.to_numpy(), self.converged, self.iterations
        record = as_record(self.modes, *outcome, self.warnings, self.location)
        record |= derived_record(
            dict(zip(self.derived.index, self.derived.to_numpy(), strict=True))
        )
        return record | interval_record(
            list(self.estimates), self._intervals(0.95), self._calibration
        )

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as JSON, with its model, data, seed and versions, for `load_result`.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> fit.save("fit.json")
        """
        write_text(path, json.dumps(self._stored(), allow_nan=False) + "\n", overwrite)

    def _stored(self) -> dict[str, Any]:
        by_row = {"fitted": self.fitted, "residuals": self.residuals}
        chains = [] if self.model is None else self._problem.chains
        is_normal = chains and all(chain.pointwise.stages.adds_normal_noise for chain in chains)
        if is_normal or "latent_mean" in vars(self):
            by_row["latent_mean"] = self.latent_mean
        summary = self.to_dict() | {"search_region": self.search_region}
        summary |= {"reference": self._reference._asdict(), "calibration": self._calibration}
        if np.isnan(self.covariance.to_numpy()).any():
            summary["spread"] = self._spread._asdict()
        record = fit_record(summary, self.iterates, self._options, by_row, self._sensors)
        return record | (self._provenance or provenance(self.model))

    def _view(self) -> View:
        name = {"ml": "Maximum likelihood", "map": "Maximum a posteriori"}[self.method]
        outcome = "converged in" if self.converged else "NOT converged after"
        title = f"{name}: log-likelihood {self.loglik:.3f}, {outcome} {self.iterations} steps"
        kind = "standard" if self._options.errors == "observed" else "sandwich"
        table = [["parameter", "estimate", f"{kind} error", "95% interval"]]
        for (name, value), ends in zip(
            self.estimates.items(), self._intervals(0.95).T, strict=True
        ):
            error = self.standard_errors[name]
            interval = " to ".join(to_precision(end, error) for end in ends) if error >= 0 else ""
            table.append([name, to_precision(value, error), to_precision(error, error), interval])
        for name, (value, error) in self.derived.iterrows():
            ends = value + self._critical_value(0.95) * np.array([-error, error])
            interval = " to ".join(to_precision(end, error) for end in ends) if error > 0 else ""
            table.append(
                [
                    f"{name} (derived)",
                    to_precision(value, error),
                    to_precision(error, error),
                    interval,
                ]
            )
        for key, value in self.location.items():
            if key.startswith(("lat", "lon")):
                metres = self.location[
                    ("north_se_m" if key.startswith("lat") else "east_se_m") + key[3:]
                ]
                degrees = to_precision(value, np.fmin(metres, 1e4) / 1.1e5)
                table.append(
                    [key, f"{degrees}°", to_precision(metres, metres) + " m" * (metres > 0), ""]
                )
        ranges = [
            f"{name} {to_precision(low, high - low)} to {to_precision(high, high - low)}"
            for name, (low, high) in self.search_region.items()
        ]
        notes = [f"Searched from {', '.join(ranges)}."] * bool(ranges)
        basis = error_basis(self._reference, self._calibration, self.estimates)
        return View(title, table, [basis, *notes], self.warnings)
