"""`Fit`: an estimate, its errors, and the reasons to doubt it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib import import_module
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import Displayed, View, json_ready, to_precision
from pfield.engine.problem.adapter import adapt
from pfield.engine.problem.effect_values import EffectValues
from pfield.engine.problem.problem import BoundChain
from pfield.errors import PfieldError, listed
from pfield.inference.estimation.record import FitRecord
from pfield.inference.estimation.stored_fit import stored_fit
from pfield.inference.estimation.summaries import as_record, derived_record, interval_record
from pfield.inference.uncertainty.modes import Mode
from pfield.inference.uncertainty.width import Width
from pfield.notices import Notice
from pfield.writing import write_text


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """The result of `fit`.

    Attributes
    ----------
    estimates, standard_errors : dict of str to float
        By parameter. An error is NaN where a warning or a printed note explains why.
    covariance : DataFrame
        The inverse of the observed information (with the prior's curvature, for MAP), widened for
        the degrees of freedom where the noise level is estimated, and by any calibration.
    loglik : float
        The log-likelihood at the estimate, with every normalising constant and without the prior.
    converged : bool
    iterations : int
        The number of steps in the local search that found the best maximum.
    modes : list of Mode
        The best maximum, then any others that are nearly as good. A calibration that widens the
        confidence regions also widens what counts as nearly as good.
    warnings : list of Notice
    iterates : DataFrame
        The parameters and the ``objective`` at the start of that search and after each step.
    search_region : dict of str to (float, float)
        The ranges from which the starting values of the source's position were drawn.
    location : dict of str to float
        For a table of latitude and longitude: ``lat`` and ``lon`` in degrees, and the standard
        errors ``east_se_m`` and ``north_se_m`` in metres. Otherwise empty.
    model : Model or pymc.Model
    derived : DataFrame
        A row for each derived quantity or ``pm.Deterministic``, with its ``estimate`` and
        ``standard_error``. The error is NaN where the readings do not determine the quantity.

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
    derived: pd.DataFrame
    _made_from: FitRecord
    _width: Width

    @property
    def method(self) -> str:
        """Either ``"ml"`` or ``"map"``."""
        return self._made_from.options.method

    def _by_sensor(self, table_of: Callable[[BoundChain, np.ndarray], Any]) -> Any:
        """Call `table_of(chain, estimate)` for each `SensorChain`, and join the tables."""
        problem, theta = self._made_from.problem, self._made_from.theta[None]
        return problem.stack_chains([table_of(chain, theta) for chain in problem.chains])

    @cached_property
    def fitted(self) -> pd.Series:
        """The estimated field at each sensor."""
        return self._by_sensor(_field)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Each `Random` effect's value for each group, such as ``gain[A]`` for sensor A.

        The ``estimate`` is its likeliest value given the readings. Its ``standard_error`` includes
        the uncertainty of the parameters.
        """
        names, columns = [], np.empty((0, 2))
        if (problem := self._made_from.problem).adapter.random:
            effects = EffectValues(problem)
            mode, variance, gradient = effects.at_mode(self._made_from.theta)
            names = [
                f"{name}[{label}]" for name, labels in effects.labels.items() for label in labels
            ]
            columns = np.column_stack([mode, self._width.functions(mode, gradient, variance).error])
        return pd.DataFrame(columns, pd.Index(names, name="name"), ["estimate", "standard_error"])

    @cached_property
    def latent_mean(self) -> pd.Series:
        """E[R | z]: each sensor's expected value R before the quantizer, given its reading z.

        The paper calls it A.
        """
        return self._by_sensor(_latent_mean)

    @cached_property
    def cell_probabilities(self) -> pd.DataFrame:
        """P(cell | z): the probability of each quantizer cell, given the sensor's reading z.

        There is a row for each sensor, and a column for each cell, counted from 0.
        """
        return self._by_sensor(_cell_probabilities)

    @cached_property
    def residuals(self) -> pd.Series:
        """Randomised quantile residuals, which are standard normal if the model is right."""
        return self._by_sensor(partial(_residuals, seed=self._made_from.options.seed))

    @property
    def _has_effects(self) -> bool:
        """Whether there are random effects. A loaded fit may have their table but no model."""
        if "effects" in vars(self) or self.model is None:
            return len(vars(self).get("effects", ())) > 0
        return bool(adapt(self.model).random)

    def intervals(self, probability: float = 0.95) -> pd.DataFrame:
        """Give a confidence interval for each parameter, from its standard error.

        If the noise level is estimated, the intervals use Student's t, and the noise level's own
        interval uses the chi-squared distribution. Intervals are cut off at the parameters' bounds.
        Where the likelihood is far from normal, `profile` gives better ones.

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
        self._width.check_level(probability)
        names = pd.Index(list(self.estimates), name="parameter")
        return pd.DataFrame(self._width.intervals(probability).T, names, ["lower", "upper"])

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * len(self.estimates) - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return float(np.log(len(self.fitted))) * len(self.estimates) - 2 * self.loglik

    def plot(self, ax: Any = None, truth: Any = None) -> Any:
        """Draw the usual picture of this fit. `pf.plot` has more pictures, with more options.

        A field of x and y gets a map with the sensors and the 95% region of the source. A field of
        one column gets its curve with a 95% band. Any other gets the readings against the fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        truth : mapping of str to float, optional
            The true parameters. A map then marks the true position.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> fit.plot().get_title()
        'Fitted field'
        """
        # Import the plotting code only now, because it depends on this module and needs Matplotlib.
        return import_module("pfield.report.plot.usual").usual_picture(self, ax, truth)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON, with None for an undefined number."""
        outcome = self.covariance.to_numpy(), self.converged, self.iterations
        record = as_record(self.modes, *outcome, self.warnings, self.location)
        record |= derived_record(self._width.derived)
        ends = self._width.intervals(0.95)
        if self._has_effects:
            record["effects"] = json_ready(self.effects.to_dict("index"))
        return record | interval_record(list(self.estimates), ends, self._width.calibration)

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
        """The contents of the file that `save` writes."""
        by_row = {"fitted": self.fitted, "residuals": self.residuals}
        chains = [] if self.model is None else self._made_from.problem.chains
        is_normal = chains and all(chain.pointwise.stages.adds_normal_noise for chain in chains)
        # A loaded fit may have no model, but it then has the latent means that were saved.
        if is_normal or "latent_mean" in vars(self):
            by_row["latent_mean"] = self.latent_mean
        summary = self.to_dict() | {"search_region": self.search_region}
        return stored_fit(summary, self._width, self.iterates, self._made_from, by_row)

    def _view(self) -> View:
        name = {"ml": "Maximum likelihood", "map": "Maximum a posteriori"}[self.method]
        outcome = "converged in" if self.converged else "NOT converged after"
        steps = "1 step" if self.iterations == 1 else f"{self.iterations} steps"
        title = f"{name}: log-likelihood {self.loglik:.3f}, {outcome} {steps}"
        kind = "standard" if self._made_from.options.errors == "observed" else "sandwich"
        table = [["parameter", "estimate", f"{kind} error", "95% interval"]]
        for (name, value), ends in zip(
            self.estimates.items(), self._width.intervals(0.95).T, strict=True
        ):
            error = self.standard_errors[name]
            interval = " to ".join(to_precision(end, error) for end in ends) if error >= 0 else ""
            table.append([name, to_precision(value, error), to_precision(error, error), interval])
        for name, derived in self._width.derived.items():
            value, error = float(derived.value), float(derived.error)
            ends = self._width.interval_of(derived, 0.95)
            interval = " to ".join(to_precision(end, error) for end in ends) if error > 0 else ""
            numbers = to_precision(value, error), to_precision(error, error)
            table.append([f"{name} (derived)", *numbers, interval])
        table += _location_rows(self.location)
        ranges = [
            f"{name} {to_precision(low, high - low)} to {to_precision(high, high - low)}"
            for name, (low, high) in self.search_region.items()
        ]
        notes = [self._width.described()]
        if at_limit := self._made_from.at_limit:
            notes.append(
                f"There is no error bar for {listed(at_limit)}, because an infinite value fits as "
                "well. In that limit the noise is a simpler one, such as Poisson counts or normal "
                "errors."
            )
        if self._has_effects:
            notes.append("The random effects are integrated out. `effects` has their estimates.")
        if ranges:
            notes.append(f"Searched from {', '.join(ranges)}.")
        return View(title, table, notes, self.warnings)


def record_of(fit: Fit) -> FitRecord:
    """The model, data and options that the fit was made from."""
    return fit._made_from


def width_of(fit: Fit) -> Width:
    """The object that computes the fit's intervals and likelihood cut-offs."""
    return fit._width


def _location_rows(location: dict[str, float]) -> list[list[str]]:
    """The printed rows for each source's latitude and longitude, with their errors in metres."""
    rows = []
    for key, value in location.items():
        axis, source_suffix = key[:3], key[3:]
        if axis in ("lat", "lon"):
            metres = location[("north_se_m" if axis == "lat" else "east_se_m") + source_suffix]
            # The error, up to 10 km, sets the number of digits. A degree is about 110 km.
            degrees = to_precision(value, np.fmin(metres, 1e4) / 1.1e5)
            unit = " m" if metres > 0 else ""
            rows.append([key, f"{degrees}°", to_precision(metres, metres) + unit, ""])
    return rows


def _field(chain: BoundChain, theta: np.ndarray) -> pd.Series:
    return pd.Series(chain.likelihood.fitted(theta), chain.labels, name="field")


def _latent_mean(chain: BoundChain, theta: np.ndarray) -> pd.Series:
    if not chain.pointwise.stages.adds_normal_noise:
        raise PfieldError("latent_mean needs Gaussian noise. See cell_probabilities.")
    pointwise, values = chain.likelihood.conditional(theta)
    mean = pointwise.latent_mean(values, chain.events.rows)
    return pd.Series(mean, chain.labels, name="latent_mean")


def _cell_probabilities(chain: BoundChain, theta: np.ndarray) -> pd.DataFrame:
    """For each row, the probability of each of the quantizer's cells, given the reading."""
    (pointwise, values), rows = chain.likelihood.conditional(theta), chain.events.rows
    if pointwise.quantizer.has_intervals:
        raise PfieldError("cell_probabilities needs readings that are not intervals.")
    probabilities = pointwise.cell_terms(values, rows).probabilities.T
    cells_of_row = pointwise.cells(values, rows)[0].index.astype(int)
    quantizer = chain.pointwise.stages.quantizer
    all_cells = (
        np.unique(cells_of_row)
        if quantizer.cell_count is None
        else quantizer.all_cells().index.data
    )
    table = np.zeros((len(cells_of_row), len(all_cells)))
    np.put_along_axis(table, np.searchsorted(all_cells, cells_of_row), probabilities, axis=1)
    return pd.DataFrame(table, chain.labels, pd.Index(all_cells.astype(int), name="cell"))


def _residuals(chain: BoundChain, theta: np.ndarray, seed: int) -> pd.Series:
    residuals = chain.likelihood.residuals(theta, seed)
    return pd.Series(residuals.randomised, chain.labels, name="residual")
