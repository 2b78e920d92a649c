"""`place_sensors`: choose the positions of sensors that minimise the Cramér-Rao bound."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import Displayed, View, json_ready
from pfield.errors import DataError, PfieldError, as_seed, check_count, listed
from pfield.files.tables import as_csv
from pfield.inference.estimation.result import Fit, record_of
from pfield.inference.estimation.simulate import scatter
from pfield.model.data.columns import as_frame, as_numbers, require_column
from pfield.model.data.geography import ORIGIN
from pfield.model.data.sensors import AXES, EFFECT_COLUMNS
from pfield.model.declaration.scenario import Region, as_region
from pfield.model.model import Model, resolved
from pfield.notices import Notice
from pfield.planning.design.exchange import Exchange, factors
from pfield.planning.design.goal import Goal, goal_of
from pfield.planning.design.trial import run_trials, trial_rows, trial_warnings
from pfield.planning.layouts import grid
from pfield.progress import progress_bar
from pfield.writing import write_text

MAX_COUNT, MAX_SITES = 1000, 20_000
_SOURCES, _SITES = 600, 625
_MOST_PAIRS = 4_000_000
_MOVES = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)])


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Displayed):
    """The result of `place_sensors` and of `size_network`.

    Attributes
    ----------
    sensors : DataFrame
        The sensors that were kept, then the new ones, as the other functions take them.
    added : DataFrame
        The new ones alone.
    table : DataFrame
        For the design, a ``grid`` and ``random`` layouts, on fresh sources: the ``criterion``, the
        mean ``bound``, the ``simulated`` mean squared error with its ``mc_error``, their medians,
        the ``excess`` of that error over the design's, and the share of ``ambiguous`` fits.
    warnings : list of Notice
        ``bound_not_reached`` or ``no_gain``, if the simulation speaks against the design.

    Examples
    --------
    >>> design = pf.place_sensors(pf.load_model("bell"), 6, trials=20)
    >>> len(design.sensors)
    6
    """

    sensors: pd.DataFrame
    added: pd.DataFrame
    table: pd.DataFrame
    warnings: list[Notice]
    _goal: Goal
    _sources: np.ndarray
    _region: Region

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the sensors as CSV, for `read_data` and the commands."""
        write_text(path, as_csv(self.sensors), overwrite)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON."""
        tables = {"sensors": self.sensors.to_dict("list"), "table": self.table.T.to_dict()}
        return json_ready(tables) | self._record("warnings")

    def _view(self) -> View:
        kept = len(self.sensors) - len(self.added)
        title = (
            f"{len(self.added)} sensors placed{f' beside {kept} kept' * bool(kept)}: "
            f"{self._goal.label} on {len(self._sources):,} simulated sources"
        )
        return View(title, trial_rows(self.table), warnings=self.warnings)


@progress_bar("Placing sensors")
def place_sensors(
    model: Model | Fit,
    count: int,
    region: Any = None,
    seed: int | np.random.Generator | None = 0,
    *,
    sites: Any = None,
    keep: Any = None,
    at: Mapping[str, Any] | None = None,
    criterion: str | Sequence[str] | None = None,
    trials: int = 2000,
) -> Placement:
    """Place sensors so that the bound on the error, averaged over the prior, is least.

    Parameters
    ----------
    model : Model or Fit
        The priors say where the source may be. With a `Fit`, its sensors are kept and its
        posterior says so.
    count : int
        The number of new sensors.
    region : ((float, float), (float, float)), optional
        The ranges of x and y in which they may stand; by default the scenario's.
    seed : int or Generator
    sites : DataFrame, optional
        Candidate sites in place of a region, with any other columns of the model. Each is used
        at most once.
    keep : DataFrame, optional
        Sensors that are there already.
    at : mapping, optional
        For some parameters a value or a range ``[low, high]``, in place of the prior.
    criterion : str or sequence of str, optional
        ``"location"`` (the default), ``"determinant"``, ``"worst"`` (the location bound of the
        worst 5% of sources), or the names of parameters.
    trials : int
        The number of fresh sources in the check by simulation.

    Returns
    -------
    Placement

    Examples
    --------
    >>> design = pf.place_sensors(pf.load_model("bell"), 6, trials=20)
    >>> list(design.sensors)
    ['x', 'y']
    """
    check_count("count", count, 1, MAX_COUNT)
    check_count("trials", trials, 10, 10**6)
    ground = Ground.of(model, region, sites, keep)
    goal, seed = goal_of(model, at, criterion, ground.region), as_seed(seed)
    return checked(goal, ground, best_layout(goal, ground, count, seed), seed, trials)


@dataclass(frozen=True, eq=False)
class Ground:
    """Where sensors may go, and those already in place. Tables use the standard column names."""

    region: Region
    sites: pd.DataFrame | None
    kept: pd.DataFrame | None

    @classmethod
    def of(cls, given: Any, region: Any, sites: Any = None, keep: Any = None) -> "Ground":
        model = given.model if isinstance(given, Fit) else given
        if not isinstance(model, Model) or not {"x", "y"} <= set(resolved(model).columns):
            raise PfieldError(
                "placing sensors needs a pf.Model whose field uses the columns x and y."
            )
        fitted = record_of(given).sensors if isinstance(given, Fit) else None
        if keep is None and fitted is not None:
            if ORIGIN[0] in fitted.values:
                raise PfieldError(
                    "a design is made in x and y. Project the sensors, and fit again."
                )
            names = {} if fitted.names is None else {"sensor": fitted.names}
            columns = {*AXES, *resolved(model).columns} - set(EFFECT_COLUMNS)
            keep = names | {n: v for n, v in fitted.values.items() if n in columns}
        sites, kept = (None if t is None else _plain_table(model, t) for t in (sites, keep))
        if sites is not None and region is not None:
            raise PfieldError("give a region or a table of sites, not both.")
        if sites is not None:
            check_count("the number of sites", len(sites), 1, MAX_SITES)
        elif region is None and model.scenario is not None:
            region = model.scenario.region
        if region is None:
            if (known := kept if sites is None else sites) is None:
                raise PfieldError(
                    "say where sensors may stand: region=((x0, x1), (y0, y1)), or sites."
                )
            low, high = known[["x", "y"]].min().to_numpy(), known[["x", "y"]].max().to_numpy()
            margin = np.where(high > low, 0, (high - low).max() / 2 or 0.5)
            region = np.column_stack([low - margin, high + margin])
        others = [
            n
            for n in resolved(model).columns
            if n not in ("x", "y", *EFFECT_COLUMNS, *resolved(model).defaults)
        ]
        if sites is None and (absent := [n for n in others if kept is None or n not in kept]):
            raise DataError(
                f"new sensors need {listed(absent)}. Give sites with such columns, "
                "or [data] defaults."
            )
        return cls(as_region(region), sites, kept)

    def at(self, points: Any) -> pd.DataFrame:
        """A table of new sensors at these points. Other columns get the kept sensors' median."""
        table = pd.DataFrame(np.asarray(points), columns=["x", "y"])
        kept = pd.DataFrame() if self.kept is None else self.kept
        others = kept.drop(columns=["x", "y", "sensor"], errors="ignore").median(numeric_only=True)
        return table.assign(**others)

    def regular(self, count: int) -> pd.DataFrame:
        points = grid(self.region, count)
        return (
            self.at(points) if self.sites is None else self.sites.iloc[_nearest(points, self.sites)]
        )

    def with_kept(self, added: pd.DataFrame, layouts: int = 1) -> pd.DataFrame:
        """Split `added` into `layouts` of equal size, and put the kept sensors before each."""
        if self.kept is None:
            return added.reset_index(drop=True)
        both, old = pd.concat([self.kept, added], ignore_index=True), len(self.kept)
        new = old + np.arange(len(added)).reshape(layouts, -1)
        rows = np.hstack([np.tile(np.arange(old), (layouts, 1)), new])
        return both.iloc[rows.ravel()].reset_index(drop=True)


def _plain_table(model: Model, given: Any) -> pd.DataFrame:
    table = model.data._with_model_names(as_frame(given))
    coordinates = {
        axis: as_numbers(require_column(table, axis, "A design is made in x and y."))
        for axis in "xy"
    }
    return table.drop(columns="reading", errors="ignore").assign(**coordinates)


def _nearest(points: pd.DataFrame, sites: pd.DataFrame) -> list[int]:
    """For each point in turn, the nearest site that has not yet been taken."""
    chosen: list[int] = []
    for x, y in points.to_numpy():
        distance = np.hypot(sites["x"].to_numpy() - x, sites["y"].to_numpy() - y)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return chosen


def best_layout(goal: Goal, ground: Ground, count: int, seed: int) -> pd.DataFrame:
    """Run the exchange algorithm from a greedy start and from a grid, and keep the better layout.

    If no sites are given, it runs on a lattice, and the positions are then refined off the lattice.
    """
    sites = (
        ground.at(grid(ground.region, max(_SITES, count))) if ground.sites is None else ground.sites
    )
    if count > len(sites):
        raise PfieldError(f"there are {len(sites)} sites for {count} sensors.")
    # Use fewer sources for a large network. It is less likely to overfit them, and each costs more
    # time.
    sample = int(np.clip(min(_MOST_PAIRS // len(sites), 30_000 // count), 100, _SOURCES))
    sources = goal.even_sources(sample, np.random.default_rng([seed, 0]))
    options = factors(goal, sites, sources)
    exchange = Exchange(
        goal, sources, options, None if ground.kept is None else factors(goal, ground.kept, sources)
    )
    starts = list[int](), _nearest(grid(ground.region, count), sites)
    ends = [
        sites.iloc[exchange.improved(options, count, start, reuse=ground.sites is None)]
        for start in starts
    ]
    if ground.sites is None:
        ends = [_polished(exchange, ground, end[["x", "y"]].to_numpy(), sources) for end in ends]
    return min(ends, key=lambda end: exchange.score(factors(goal, end, sources)))


def _polished(
    exchange: Exchange, ground: Ground, points: np.ndarray, sources: np.ndarray
) -> pd.DataFrame:
    low, high = np.transpose(ground.region)
    for step in np.sqrt(np.prod(high - low) / _SITES) * 0.85 ** np.arange(1, 21):
        moved = np.clip(points[:, None] + step * _MOVES, low, high)
        options = factors(exchange.goal, ground.at(moved.reshape(-1, 2)), sources)
        choices = exchange.best_of_each(options.reshape(*moved.shape[:2], *options.shape[1:]))
        points = moved[np.arange(len(points)), choices]
    return ground.at(points[np.lexsort(points.T)])


def checked(
    goal: Goal, ground: Ground, added: pd.DataFrame, seed: int, trials: int, *, alone: bool = False
) -> Placement:
    """Check a layout by simulation. Unless `alone`, compare it with a grid and random layouts."""
    rng, count = np.random.default_rng([seed, 1]), len(added)
    sources, layouts = goal.sources(trials, rng), {"design": ground.with_kept(added)}
    if not alone:
        if ground.sites is None:
            random_layouts = ground.at(scatter(ground.region, count * trials, rng))
        else:
            random_layouts = ground.sites.iloc[
                np.concatenate(
                    [rng.choice(len(ground.sites), count, replace=False) for _ in sources]
                )
            ]
        layouts |= {
            "grid": ground.with_kept(ground.regular(count)),
            "random": ground.with_kept(random_layouts, trials),
        }
    entries = {name: (goal.model, layout) for name, layout in layouts.items()}
    table = run_trials(goal, entries, len(layouts["design"]), sources, seed)
    sensors = layouts["design"].rename(columns=goal.model.data.columns)
    warnings = trial_warnings(goal, table)
    return Placement(sensors, sensors.iloc[-count:], table, warnings, goal, sources, ground.region)
