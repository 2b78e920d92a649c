"""`Fit`: an estimate, its errors, and the reasons to doubt it."""

import json
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import Displayed, View, json_ready, to_precision
from pfield.engine.optimize.multistart import Options
from pfield.engine.problem.problem import Problem
from pfield.errors import PfieldError
from pfield.files.records import provenance
from pfield.inference.estimation.stored_fit import fit_record
from pfield.inference.uncertainty.modes import Mode
from pfield.model.data.sensors import Sensors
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
        The inverse of the observed information (with the prior's curvature, for MAP).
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
        return np.array([[self.estimates[name] for name in self._problem.names]])

    @property
    def _mode_vectors(self) -> np.ndarray:
        return np.array([self._problem.vector(mode.estimates, "mode") for mode in self.modes])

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
            mean = chain.pointwise.latent_mean(
                chain.independent.values(self._theta), chain.events.rows
            )
            parts.append(pd.Series(mean, chain.labels, name="latent_mean"))
        return self._problem.by_sensor(parts)

    @cached_property
    def cell_probabilities(self) -> pd.DataFrame:
        """P(cell | z) for each sensor (rows) and cell (columns, counted from 0)."""
        parts = []
        for chain in self._problem.chains:
            values, rows = chain.independent.values(self._theta), chain.events.rows
            probabilities = chain.pointwise.cell_terms(values, rows).probabilities
            index = chain.pointwise.cells(values, rows)[0].index.astype(int)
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
        return as_record(self.modes, *outcome, self.warnings, self.location)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fit as JSON, with its model, data, seed and versions, for `load_result`.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.
        """
        write_text(path, json.dumps(self._stored(), allow_nan=False) + "\n", overwrite)

    def _stored(self) -> dict[str, Any]:
        by_row = {"fitted": self.fitted, "residuals": self.residuals}
        chains = [] if self.model is None else self._problem.chains
        is_normal = chains and all(chain.pointwise.stages.adds_normal_noise for chain in chains)
        if is_normal or "latent_mean" in vars(self):
            by_row["latent_mean"] = self.latent_mean
        summary = self.to_dict() | {"search_region": self.search_region}
        record = fit_record(summary, self.iterates, self._options, by_row, self._sensors)
        return record | (self._provenance or provenance(self.model))

    def _view(self) -> View:
        name = {"ml": "Maximum likelihood", "map": "Maximum a posteriori"}[self.method]
        outcome = "converged in" if self.converged else "NOT converged after"
        title = f"{name}: log-likelihood {self.loglik:.3f}, {outcome} {self.iterations} steps"
        kind = "standard" if self._options.errors == "observed" else "sandwich"
        table = [["parameter", "estimate", f"{kind} error"]]
        for name, value in self.estimates.items():
            error = self.standard_errors[name]
            table.append([name, to_precision(value, error), to_precision(error, error)])
        for key, value in self.location.items():
            if key.startswith(("lat", "lon")):
                metres = self.location[
                    ("north_se_m" if key.startswith("lat") else "east_se_m") + key[3:]
                ]
                degrees = to_precision(value, np.fmin(metres, 1e4) / 1.1e5)
                table.append(
                    [key, f"{degrees}°", to_precision(metres, metres) + " m" * (metres > 0)]
                )
        ranges = [
            f"{name} {to_precision(low, high - low)} to {to_precision(high, high - low)}"
            for name, (low, high) in self.search_region.items()
        ]
        return View(
            title, table, [f"Searched from {', '.join(ranges)}."] * bool(ranges), self.warnings
        )


def as_record(
    modes: list[Mode],
    covariance: np.ndarray,
    converged: bool,
    iterations: int,
    warnings: list[Notice],
    location: dict[str, Any],
) -> dict[str, Any]:
    def by_name(values: Any) -> dict[str, Any]:
        return dict(zip(modes[0].estimates, values, strict=True))

    record = {
        "estimates": modes[0].estimates,
        "standard_errors": by_name(np.sqrt(np.diag(covariance))),
        "covariance": by_name(map(by_name, covariance)),
        "loglik": modes[0].loglik,
        "converged": converged,
        "iterations": iterations,
        "modes": modes,
        "warnings": warnings,
    }
    return json_ready(record | ({"location": location} if location else {}))
