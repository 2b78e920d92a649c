"""`design_quantizer`: choose the thresholds that keep the most information."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from pfield.chain.likelihood import Chain
from pfield.chain.quantizer import Quantizer, Table, Uniform
from pfield.chain.stage import SNR, Tensor
from pfield.display import Displayed, View, json_ready, to_precision
from pfield.engine.batch import far_from_optimum
from pfield.engine.likelihood.effects.likelihood import RandomEffects
from pfield.engine.likelihood.pointwise import PointwiseLikelihood
from pfield.engine.likelihood.row_information import up_to
from pfield.engine.matrices import cramer_rao
from pfield.engine.problem.problem import Problem
from pfield.errors import ModelError, as_seed, check_choice, check_count
from pfield.inference.estimation.result import Fit
from pfield.model.data.columns import as_frame
from pfield.model.model import Model, resolved
from pfield.notices import Notice
from pfield.planning.design.exchange import information_of
from pfield.planning.design.goal import Goal, designable_model, goal_of, prior_precision
from pfield.planning.design.trial import run_trials, trial_rows, trial_warnings
from pfield.planning.layouts import sensors_of
from pfield.progress import progress_bar

MAX_LEVELS = 64
# The criterion is averaged over a sample of true parameters ("sources") of a size in this range.
# Within it, the sample's size times the number of sensors is kept below _MAX_ROWS.
_MIN_SOURCES, _MAX_SOURCES, _MAX_ROWS = 20, 300, 20_000
# The approximate number of unquantized readings that are drawn to choose starting thresholds.
_LATENT_DRAWS = 2000
# The quantiles of those readings that evenly spaced thresholds span.
_RANGE_QUANTILES = (0.002, 0.998)
# The log criterion of a quantizer whose bound is infinite: about the log of the largest float.
_WORST_LOG_COST = 700
# The search may change the logarithm of each gap between thresholds, or between transmitted values,
# by at most this much.
_MAX_LOG_GAP_CHANGE = 8


@dataclass(frozen=True, eq=False, repr=False)
class QuantizerDesign(Displayed):
    """The result of `design_quantizer`.

    Attributes
    ----------
    quantizer : Quantizer
        With ``thresholds`` and ``points``.
    model : Model
        The model with that quantizer, and with the channel's noise as it was.
    kept : float
        The Cramér-Rao criterion with unquantized readings, divided by that with this quantizer and
        the channel. It is the share of the precision that is kept.
    table : DataFrame
        The columns of `Placement.table`, with a row each for the design, for evenly spaced
        thresholds and for the model's declared quantizer.
    warnings : list of Notice

    Examples
    --------
    >>> design = pf.design_quantizer(pf.load_model("bell"), sensors, levels=4, trials=20)
    >>> design.save("designed.toml")
    """

    quantizer: Table
    model: Model
    kept: float
    table: pd.DataFrame
    warnings: list[Notice]
    _label: str
    _search: "ThresholdSearch"

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model file with the designed quantizer."""
        self.model.save(path, overwrite=overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON."""
        tables = self.quantizer.settings() | {"table": self.table.T.to_dict()}
        return json_ready(tables) | self._record("kept", "warnings")

    def _view(self) -> View:
        notes = []
        for name, values in self.quantizer.settings().items():
            precision = np.ptp(values) / len(values) / 10  # about a tenth of their spacing
            shown = ", ".join(to_precision(value, precision) for value in values)
            notes.append(f"{name.capitalize()}: {shown}.")
        title = (
            f"{self.quantizer.cell_count} levels that keep {self.kept:.1%} of the precision: "
            f"{self._label} on simulated sources"
        )
        return View(title, trial_rows(self.table), notes, self.warnings)


def _sent_power(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.transmitted_power(field)]


class ThresholdSearch:
    """Computes the design criterion of any quantizer, for fixed sensors and true parameters.

    `declared` is the rows' likelihood with the model's own quantizer. `values` has a column for
    each pair of a source (a set of true parameters) and a sensor, with the field in its first row.
    `spread` is the size of the noise for each pair, and `latent` is a sample of unquantized
    readings.
    """

    def __init__(self, goal: Goal, sensors: pd.DataFrame, rng: np.random.Generator) -> None:
        self.goal = goal
        source_count = int(np.clip(_MAX_ROWS // len(sensors), _MIN_SOURCES, _MAX_SOURCES))
        sources = goal.even_sources(source_count, rng)
        self._sources = np.unique(sources, axis=0)
        self._chain = Problem(goal.model, sensors_of(goal.model, sensors)).chains[0]
        # The sensors' rows, repeated once for each source.
        self._spans = self._chain.events.take(np.zeros(len(self._sources), int))
        self.values = self._chain.inputs.values(self._sources, self._spans)
        self.declared = self._chain.pointwise
        if self.declared.quantizer.smooth_settings():
            raise ModelError("thresholds that are estimated cannot also be designed. Fix them.")
        self._prior = prior_precision(self._sources)
        self.spread = self.declared.at(self.values, self._spans.rows).noise_spread()
        # An approximate sample of the readings before the quantizer, from which to choose starting
        # thresholds.
        repeats = max(_LATENT_DRAWS // self._spans.size, 1)
        noise = self.spread * rng.normal(size=(repeats, self._spans.size))
        self.latent = (self.values[0] + noise).ravel()
        if not self.declared.stages.noise.measures_field:
            self.latent = up_to(self.declared, "raw").at(self.values, self._spans.rows).draw(rng)
        elif self.declared.stages.noise.is_multiplicative:
            self.latent = np.abs(self.latent)

    def readings(self, thresholds: np.ndarray, points: np.ndarray) -> PointwiseLikelihood:
        """The rows' likelihood if the quantizer has these thresholds and transmitted values."""
        declared = self.declared
        stages = Chain.of(
            declared.stages.noise, Table(np.arange(len(thresholds))), declared.stages.channel
        )
        known = {
            key: value for key, value in declared.known.items() if not key.startswith("quantizer")
        }
        known |= {"quantizer.thresholds": thresholds, "quantizer.points": points}
        reading = np.zeros((len(declared.reading), *stages.reading_shape))
        return PointwiseLikelihood(stages, declared.varying, reading, known, declared.describe_row)

    def power(self, readings: PointwiseLikelihood) -> float:
        """The mean square of the transmitted values, over all sensors and sources."""
        return float(readings.at(self.values, self._spans.rows).run(_sent_power)[0].mean())

    def score(self, pointwise: PointwiseLikelihood, stage: str = "received") -> float:
        """The design criterion, to be minimised, for the rows' likelihood `pointwise`.

        With `stage` "raw", it is the criterion for the readings before the quantizer.
        """
        rows = replace(self._chain.independent, pointwise=pointwise)
        events = np.zeros(len(self._sources), int)
        if isinstance(effects := self._chain.likelihood, RandomEffects):
            factors = replace(effects, rows=rows).information_factors(self._sources, stage)
            information = information_of(factors)
        else:
            information = rows.expected_information(self._sources, events, stage, approximate=True)
        return float(self.goal.score(cramer_rao(information + self._prior)))


@progress_bar("Designing")
def design_quantizer(
    model: Model | Fit,
    sensors: Any,
    levels: int | None = None,
    at: Mapping[str, Any] | None = None,
    *,
    hold: Literal["points", "power"] = "points",
    criterion: str | Sequence[str] | None = None,
    trials: int = 2000,
    seed: int | np.random.Generator | None = 0,
) -> QuantizerDesign:
    """Choose the thresholds, the same for all sensors, that keep most information.

    Parameters
    ----------
    model : Model or Fit
        The priors, or a fit's posterior, say which sources to expect.
    sensors : DataFrame or mapping of arrays
    levels : int, optional
        By default as many as the model has.
    at : mapping, optional
        For some parameters a value or a range ``[low, high]``, in place of the prior or posterior.
    hold : {"points", "power"}
        What stays fixed under AWGN. ``"points"`` keeps the transmitted values, or their range if
        the number of levels changes. ``"power"`` optimises them too, and keeps their mean square.
    criterion, trials, seed
        As for `place_sensors`. With no position, the default criterion is the determinant.

    Returns
    -------
    QuantizerDesign

    Examples
    --------
    >>> design = pf.design_quantizer(pf.load_model("bell"), sensors, levels=4, trials=20)
    >>> len(design.quantizer.thresholds)
    3
    """
    check_count("trials", trials, 10, 10**6)
    table = designable_model(model).data._with_model_names(as_frame(sensors))
    goal, seed = goal_of(model, at, criterion, None, table), as_seed(seed)
    search = ThresholdSearch(goal, table, np.random.default_rng([seed, 0]))
    designed, even = best_quantizer(search, levels, hold)
    models = {
        "design": with_quantizer(goal.model, designed),
        "evenly spaced": with_quantizer(goal.model, even),
        "declared": goal.model,
    }
    sources = goal.sources(trials, np.random.default_rng([seed, 1]))
    results = run_trials(
        goal, {name: (m, table) for name, m in models.items()}, len(table), sources, seed
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        unquantized = search.score(search.declared, "raw")
        kept = unquantized / search.score(search.readings(designed.thresholds, designed.points))
    # It is fair to compare the model's own quantizer with the design only if they have the same
    # number of levels.
    has_same_levels = designed.cell_count == search.declared.stages.quantizer.cell_count
    compared = results if has_same_levels else results.drop("declared")
    warnings = trial_warnings(goal, compared, table)
    model = with_quantizer(goal.declared, designed)
    return QuantizerDesign(designed, model, kept, results, warnings, goal.label, search)


def with_quantizer(model: Model, quantizer: Quantizer) -> Model:
    """Replace the model's quantizer.

    Channel noise that was given as an SNR is fixed at its present size. Otherwise it would change
    with the new transmitted values, and the designs could not be compared fairly.
    """
    channel, resolution = model.channel, resolved(model)
    if channel is not None:
        for name, setting in channel.settings().items():
            if isinstance(setting, SNR):
                channel = replace(channel, **{name: resolution.numeric_settings[f"channel.{name}"]})
    # Remove the fixed parameters that only the old quantizer used.
    stages = (*resolution.declared_chain, *model.correlation)
    needed = resolution.names_used(stage for stage in stages if stage.role != "quantizer")
    needed += resolution.derived.inputs_of(model.derived)
    unused = dict.fromkeys(name for name in resolution.fixed if name not in needed)
    return model.replace(quantizer=quantizer, channel=channel, parameters=unused)


@far_from_optimum()
def best_quantizer(search: ThresholdSearch, levels: int | None, hold: str) -> tuple[Table, Table]:
    """The best quantizer, and one that is evenly spaced over the range of the raw readings.

    `levels` and `hold` are as for `design_quantizer`. A quantizer's "points" are the values that
    its cells transmit.
    """
    check_choice("value of hold:", hold, ["points", "power"])
    declared, stages = search.declared.quantizer, search.declared.stages
    has_points = isinstance(declared, Uniform | Table) and np.ndim(declared.points) == 1
    if levels is None and not has_points:
        raise ModelError("the model has no levels of its own to keep. Give `levels`.")
    levels = declared.cell_count if levels is None else levels
    check_count("levels", levels, 2, MAX_LEVELS)
    assert levels is not None
    low, high = np.quantile(search.latent, _RANGE_QUANTILES)
    even = np.linspace(low, high, levels + 1)[1:-1]
    is_analog = stages.channel.adds_to_point
    moves_points = is_analog and hold == "power"
    # Start from the values that the model's own quantizer transmits, or else from the midpoints of
    # the evenly spaced quantizer cells.
    points = declared.points if has_points else np.linspace(low, high, 2 * levels + 1)[1::2]
    if len(points) != levels:
        points = np.linspace(points[0], points[-1], levels)
    power = search.power(search.declared) if has_points else float(np.mean(search.latent**2))

    def at_fixed_power(thresholds: np.ndarray, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return both arrays, with the transmitted values rescaled to `power` if they are free."""
        if moves_points:
            sent = sent * np.sqrt(power / search.power(search.readings(thresholds, sent)))
        return thresholds, sent

    def cost(thresholds: np.ndarray, sent: np.ndarray) -> float:
        criterion = search.score(search.readings(*at_fixed_power(thresholds, sent)))
        return float(np.nan_to_num(np.log(criterion), nan=_WORST_LOG_COST, posinf=_WORST_LOG_COST))

    starts = [
        even,
        np.quantile(search.latent, np.arange(1, levels) / levels),  # equally likely cells
        low + (high - low) * np.linspace(0, 1, levels + 1)[1:-1] ** 0.7,  # closer at high values
    ]
    if stages.noise.is_count:
        optima = [(_integer_search(lambda t: cost(t, points), start), points) for start in starts]
        even = _half_integers(even)
    else:
        centred = points - points.mean() if moves_points else points
        best_two_starts = sorted(starts, key=lambda t: cost(t, points))[:2]
        optima = [_smooth_search(cost, start, centred, moves_points) for start in best_two_starts]
    thresholds, sent = at_fixed_power(*min(optima, key=lambda optimum: cost(*optimum)))
    if not is_analog and getattr(stages.channel, "outputs", None) is None:
        # The channel sends only a cell's number, so the cell's value does not affect the criterion.
        # Report the middle of each cell as its value.
        sent, points = _cell_middles(thresholds, search), _cell_middles(even, search)
    return Table(thresholds, sent), Table(*at_fixed_power(even, points))


def _cell_middles(thresholds: np.ndarray, search: ThresholdSearch) -> np.ndarray:
    """The middle of each quantizer cell. An outer cell is taken to be as wide as its neighbour.

    With only one threshold, the two values lie on either side of it, at a distance of the noise's
    typical size.
    """
    outer_half_widths = (
        np.diff(thresholds)[[0, -1]] / 2
        if len(thresholds) > 1
        else np.full(2, np.median(search.spread))
    )
    inner = (thresholds[:-1] + thresholds[1:]) / 2
    return np.r_[thresholds[0] - outer_half_widths[0], inner, thresholds[-1] + outer_half_widths[1]]


def _smooth_search(
    cost: Callable[..., float], thresholds: np.ndarray, points: np.ndarray, moves_points: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise `cost(thresholds, points)` by L-BFGS from the given start, and return both arrays.

    The variables are a shift of the first threshold, and the logarithm of a factor on each gap, so
    the thresholds stay in order. If `moves_points`, the transmitted values `points` are optimised
    too, in the same way.
    """
    count = len(thresholds)
    shift_unit = np.ptp(thresholds) or 0.1 * (abs(thresholds[0]) or 1)

    def moved(start: np.ndarray, unit: float, variables: np.ndarray) -> np.ndarray:
        gaps = np.diff(start) * np.exp(variables[1:])
        return start[0] + np.cumsum([unit * variables[0], *gaps])

    def unpack(variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        new_thresholds = moved(thresholds, shift_unit, variables[:count])
        if not moves_points:
            return new_thresholds, points
        return new_thresholds, moved(points, np.ptp(points), variables[count:])

    shift_limits, gap_limits = (None, None), (-_MAX_LOG_GAP_CHANGE, _MAX_LOG_GAP_CHANGE)
    limits = [shift_limits, *[gap_limits] * (count - 1)]
    if moves_points:
        limits += [shift_limits, *[gap_limits] * count]
    options = {"eps": 1e-6, "ftol": 1e-9, "gtol": 1e-5, "maxiter": 80}
    method: dict[str, Any] = {"method": "L-BFGS-B", "bounds": limits, "options": options}
    return unpack(minimize(lambda v: cost(*unpack(v)), np.zeros(len(limits)), **method).x)


def _half_integers(thresholds: np.ndarray) -> np.ndarray:
    """Move thresholds to halfway between whole numbers, keeping them all different."""
    steps = np.arange(len(thresholds))
    return np.maximum.accumulate(np.maximum(np.floor(thresholds), 0) - steps) + steps + 0.5


def _integer_search(cost: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
    """Minimise `cost(thresholds)` by moving one threshold at a time, in whole steps that halve.

    This is for counts, on which a move of less than one may have no effect.
    """
    best = _half_integers(start)
    best_cost, step = cost(best), 2 ** int(np.log2(best[-1] + 1))
    while step:
        trials = [
            _half_integers(best + side * step * unit)
            for unit in np.eye(len(best))
            for side in (-1, 1)
        ]
        costs = [cost(trial) for trial in trials]
        if min(costs) < best_cost - 1e-9:
            best, best_cost = trials[int(np.argmin(costs))], min(costs)
        else:
            step //= 2
    return best
