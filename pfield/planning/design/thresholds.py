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
from pfield.planning.design.goal import Goal, goal_of, prior_precision
from pfield.planning.design.trial import run_trials, trial_rows, trial_warnings
from pfield.planning.layouts import sensors_of
from pfield.progress import progress_bar

MAX_LEVELS = 64
_SOURCES, _MOST_ROWS = 300, 20_000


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
        The share of the raw readings' precision that survives the quantizer and the channel.
    table : DataFrame
        As for `Placement`: the design beside evenly spaced thresholds and the declared quantizer.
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
        notes = [
            f"{name.capitalize()}: "
            f"{', '.join(to_precision(v, np.ptp(values) / len(values) / 10) for v in values)}."
            for name, values in self.quantizer.settings().items()
        ]
        title = (
            f"{self.quantizer.cell_count} levels that keep {self.kept:.1%} of the precision: "
            f"{self._label} on simulated sources"
        )
        return View(title, trial_rows(self.table), notes, self.warnings)


def _sent_power(chain: Chain, field: Tensor) -> list[Tensor]:
    return [chain.transmitted_power(field)]


class ThresholdSearch:
    """Scores any quantizer's thresholds and points, for one set of sensors and sources."""

    def __init__(self, goal: Goal, sensors: pd.DataFrame, rng: np.random.Generator) -> None:
        self.goal = goal
        sources = goal.even_sources(int(np.clip(_MOST_ROWS // len(sensors), 20, _SOURCES)), rng)
        self._sources = np.unique(sources, axis=0)
        self._chain = Problem(goal.model, sensors_of(goal.model, sensors)).chains[0]
        self._spans = self._chain.events.take(np.zeros(len(self._sources), int))
        self.values = self._chain.inputs.values(self._sources, self._spans)
        self.declared = self._chain.pointwise
        if self.declared.quantizer.smooth_settings():
            raise ModelError("thresholds that are estimated cannot also be designed. Fix them.")
        self._prior = prior_precision(self._sources)
        self.spread = self.declared.at(self.values, self._spans.rows).noise_spread()
        # A rough sample of the readings before the quantizer, from which to choose starting
        # thresholds.
        self.latent = (
            self.values[0]
            + self.spread * rng.normal(size=(max(2000 // self._spans.size, 1), self._spans.size))
        ).ravel()
        if not self.declared.stages.noise.measures_field:
            self.latent = up_to(self.declared, "raw").at(self.values, self._spans.rows).draw(rng)
        elif self.declared.stages.noise.is_multiplicative:
            self.latent = np.abs(self.latent)

    def readings(self, thresholds: np.ndarray, points: np.ndarray) -> PointwiseLikelihood:
        old = self.declared
        stages = Chain.of(old.stages.noise, Table(np.arange(len(thresholds))), old.stages.channel)
        known = {key: value for key, value in old.known.items() if not key.startswith("quantizer")}
        known |= {"quantizer.thresholds": thresholds, "quantizer.points": points}
        reading = np.zeros((len(old.reading), *stages.reading_shape))
        return PointwiseLikelihood(stages, old.varying, reading, known, old.place)

    def power(self, readings: PointwiseLikelihood) -> float:
        return float(readings.at(self.values, self._spans.rows).run(_sent_power)[0].mean())

    def score(self, pointwise: PointwiseLikelihood, stage: str = "received") -> float:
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
        For some parameters a value or a range ``[low, high]``, in place of the prior.
    hold : {"points", "power"}
        Under AWGN: keep the transmitted points (or, for other levels, their range), or move them
        too and keep their mean square.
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
    goal, seed = goal_of(model, at, criterion, None), as_seed(seed)
    table = goal.model.data._with_model_names(as_frame(sensors))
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
        kept = search.score(search.declared, "raw") / search.score(
            search.readings(designed.thresholds, designed.points)
        )
    warnings = trial_warnings(
        goal,
        results.drop("declared")
        if designed.cell_count != search.declared.stages.quantizer.cell_count
        else results,
    )
    model = with_quantizer(goal.declared, designed)
    return QuantizerDesign(designed, model, kept, results, warnings, goal.label, search)


def with_quantizer(model: Model, quantizer: Quantizer) -> Model:
    """Replace the model's quantizer.

    Channel noise that was given as an SNR is fixed at its present size. Otherwise it would change
    with the new points, and the designs could not be compared fairly.
    """
    channel = model.channel
    for name, setting in channel.settings().items() if channel else ():
        if channel and isinstance(setting, SNR):
            channel = replace(
                channel, **{name: resolved(model).numeric_settings[f"channel.{name}"]}
            )
    # Remove the fixed parameters that only the old quantizer used.
    parts = resolved(model)
    needed = parts.names_used(
        [
            stage
            for stage in (*parts.declared_chain, *model.correlation)
            if stage.role != "quantizer"
        ]
    )
    unused = dict.fromkeys(name for name in parts.fixed if name not in needed)
    return model.replace(quantizer=quantizer, channel=channel, parameters=unused)


@far_from_optimum()
def best_quantizer(search: ThresholdSearch, levels: int | None, hold: str) -> tuple[Table, Table]:
    """The best quantizer, and one that is evenly spaced over the range of the raw readings."""
    check_choice("thing to hold:", hold, ["points", "power"])
    declared, stages = search.declared.quantizer, search.declared.stages
    has_points = isinstance(declared, Uniform | Table) and np.ndim(declared.points) == 1
    if levels is None and not has_points:
        raise ModelError("the model has no levels of its own to keep. Give `levels`.")
    levels = declared.cell_count if levels is None else levels
    check_count("levels", levels, 2, MAX_LEVELS)
    assert levels is not None
    low, high = np.quantile(search.latent, [0.002, 0.998])
    even = np.linspace(low, high, levels + 1)[1:-1]
    is_analog = stages.channel.adds_to_point
    moves_points = is_analog and hold == "power"
    usual_points = declared.points if has_points else np.linspace(low, high, 2 * levels + 1)[1::2]
    points = (
        usual_points
        if len(usual_points) == levels
        else np.linspace(usual_points[0], usual_points[-1], levels)
    )
    budget = search.power(search.declared) if has_points else float(np.mean(search.latent**2))

    def table(thresholds: np.ndarray, sent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return thresholds, sent * np.sqrt(
            budget / search.power(search.readings(thresholds, sent))
        ) if moves_points else sent

    def cost(thresholds: np.ndarray, sent: np.ndarray) -> float:
        return float(
            np.nan_to_num(
                np.log(search.score(search.readings(*table(thresholds, sent)))), nan=700, posinf=700
            )
        )

    starts = [
        even,
        np.quantile(search.latent, np.arange(1, levels) / levels),
        low + (high - low) * np.linspace(0, 1, levels + 1)[1:-1] ** 0.7,
    ]
    if stages.noise.is_count:
        ends = [(_whole_search(lambda t: cost(t, points), start), points) for start in starts]
        even = _whole(even)
    else:
        centred = points - points.mean() if moves_points else points
        ends = [
            _smooth_search(cost, start, centred, moves_points)
            for start in sorted(starts, key=lambda t: cost(t, points))[:2]
        ]
    thresholds, sent = table(*min(ends, key=lambda end: cost(*end)))
    if not is_analog and getattr(stages.channel, "outputs", None) is None:
        # The channel does not use the points' values, so set each to the middle of its cell.
        sent, points = _middles(thresholds, search), _middles(even, search)
    return Table(thresholds, sent), Table(*table(even, points))


def _middles(thresholds: np.ndarray, search: ThresholdSearch) -> np.ndarray:
    half = (
        np.diff(thresholds)[[0, -1]] / 2
        if len(thresholds) > 1
        else np.full(2, np.median(search.spread))
    )
    inner = (thresholds[:-1] + thresholds[1:]) / 2
    return np.r_[thresholds[0] - half[0], inner, thresholds[-1] + half[1]]


def _smooth_search(
    cost: Callable[..., float], thresholds: np.ndarray, points: np.ndarray, moves_points: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Run L-BFGS on the first value and the logarithms of the gaps, so values stay in order."""
    count, unit = len(thresholds), np.ptp(thresholds) or 0.1 * (abs(thresholds[0]) or 1)

    def unpack(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moved = thresholds[0] + np.cumsum(
            [unit * free[0], *(np.diff(thresholds) * np.exp(free[1:count]))]
        )
        if not moves_points:
            return moved, points
        return moved, points[0] + np.cumsum(
            [np.ptp(points) * free[count], *(np.diff(points) * np.exp(free[count + 1 :]))]
        )

    limits = [(None, None), *[(-8, 8)] * (count - 1)] + [
        (None, None),
        *[(-8, 8)] * count,
    ] * moves_points
    options = {"eps": 1e-6, "ftol": 1e-9, "gtol": 1e-5, "maxiter": 80}
    method: dict[str, Any] = {"method": "L-BFGS-B", "bounds": limits, "options": options}
    return unpack(minimize(lambda free: cost(*unpack(free)), np.zeros(len(limits)), **method).x)


def _whole(thresholds: np.ndarray) -> np.ndarray:
    """Move thresholds to halfway between whole numbers, keeping them all different."""
    steps = np.arange(len(thresholds))
    return np.maximum.accumulate(np.maximum(np.floor(thresholds), 0) - steps) + steps + 0.5


def _whole_search(cost: Callable[[np.ndarray], float], start: np.ndarray) -> np.ndarray:
    """Search by whole steps of shrinking size, since a small move has no effect on counts."""
    best = _whole(start)
    least, step = cost(best), 2 ** int(np.log2(best[-1] + 1))
    while step:
        trials = [
            _whole(best + side * step * unit) for unit in np.eye(len(best)) for side in (-1, 1)
        ]
        costs = [cost(trial) for trial in trials]
        if min(costs) < least - 1e-9:
            best, least = trials[int(np.argmin(costs))], min(costs)
        else:
            step //= 2
    return best
