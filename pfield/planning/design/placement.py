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
# The criterion is averaged over a sample of true parameters ("sources") of a size in this range.
_MIN_SOURCES, _MAX_SOURCES = 100, 600
# Within that range, two more limits bound the memory and the time. The first is on the number of
# sources times candidate sites, and the second on the number of sources times new sensors.
_MAX_SOURCE_SITE_PAIRS, _MAX_SOURCE_SENSOR_PAIRS = 4_000_000, 30_000
# The number of candidate sites in the lattice that covers a region.
_LATTICE_SITES = 625
# The pattern search takes this many steps. The step starts from the lattice's spacing and shrinks
# by this factor each time, which ends at 4% of the spacing.
_REFINEMENTS, _STEP_SHRINKAGE = 20, 0.85
# The moves that the pattern search tries for each sensor: to stay, or to step in eight directions.
_MOVES = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1)])


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Displayed):
    """The result of `place_sensors` and of `size_network`.

    Attributes
    ----------
    sensors : DataFrame
        The sensors that were kept, and then the new ones, as a table that `simulate` can take.
    added : DataFrame
        The new ones alone.
    table : DataFrame
        A check on newly drawn sources, with a row each for the ``design``, a ``grid`` and
        ``random`` layouts. The columns are the ``criterion``, the mean Cramér-Rao ``bound``, the
        ``simulated`` mean squared error with its Monte Carlo error (``mc_error``), the medians of
        both, the ``excess`` of the simulated error over the design's, and the share of fits that
        are ``ambiguous``: with a rival maximum, not identifiable or not converged.
    warnings : list of Notice
        ``bound_not_reached`` or ``no_gain``, if the design does poorly in the simulation.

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
        beside = f" beside {kept} kept" if kept else ""
        title = (
            f"{len(self.added)} sensors placed{beside}: "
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
    """Place sensors so as to minimise the Cramér-Rao bound, averaged over the prior.

    Parameters
    ----------
    model : Model or Fit
        The priors say where the source may be. With a `Fit`, its sensors are kept, and its
        posterior is used in place of the priors, for the parameters that `at` does not name.
    count : int
        The number of new sensors.
    region : ((float, float), (float, float)), optional
        The ranges of x and y in which they may stand; by default those of the model's ``scenario``.
    seed : int or Generator
    sites : DataFrame, optional
        Candidate sites in place of a region, with any other columns of the model. Each is used
        at most once.
    keep : DataFrame, optional
        Sensors that are there already.
    at : mapping, optional
        For some parameters a value or a range ``[low, high]``, in place of the prior or posterior.
    criterion : str or sequence of str, optional
        ``"location"`` (the default), ``"determinant"``, ``"worst"`` (the location bound of the
        worst 5% of sources), or the names of parameters.
    trials : int
        The number of events that are simulated and fitted to check the design.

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
    site_options = SiteOptions.of(model, region, sites, keep)
    seed = as_seed(seed)
    goal = goal_of(model, at, criterion, site_options.region, site_options.usable())
    return simulated_placement(
        goal, site_options, best_layout(goal, site_options, count, seed), seed, trials
    )


@dataclass(frozen=True, eq=False)
class SiteOptions:
    """Where new sensors may go, and which sensors are already in place (`kept`).

    New sensors may go at `sites`, or anywhere in `region` if that is None. Both tables use the
    model's names for their columns.
    """

    region: Region
    sites: pd.DataFrame | None
    kept: pd.DataFrame | None

    @classmethod
    def of(
        cls, model_or_fit: Any, region: Any, sites: Any = None, keep: Any = None
    ) -> "SiteOptions":
        """Check the arguments of `place_sensors`, and fill in their defaults."""
        model = model_or_fit.model if isinstance(model_or_fit, Fit) else model_or_fit
        if not isinstance(model, Model) or not {"x", "y"} <= set(resolved(model).columns):
            raise PfieldError(
                "placing sensors needs a pf.Model whose field uses the columns x and y."
            )
        fitted = record_of(model_or_fit).sensors if isinstance(model_or_fit, Fit) else None
        if keep is None and fitted is not None:
            if ORIGIN[0] in fitted.values:
                raise PfieldError(
                    "a design is made in x and y. Convert the sensors' latitude and longitude to x "
                    "and y, and fit again."
                )
            names = {} if fitted.names is None else {"sensor": fitted.names}
            columns = {*AXES, *resolved(model).columns} - set(EFFECT_COLUMNS)
            keep = names | {n: v for n, v in fitted.values.items() if n in columns}
        sites, kept = (None if t is None else _sensor_table(model, t) for t in (sites, keep))
        if sites is not None and kept is not None:
            # A fit's sensors list the defaults of the columns that its table omitted. Sites that
            # omit those columns get the same defaults, so that the two tables can be joined.
            for name, default in resolved(model).defaults.items():
                if name not in sites and name in kept and (kept[name] == default).all():
                    sites = sites.assign(**{name: default})
        if sites is not None and region is not None:
            raise PfieldError("give a region or a table of sites, not both.")
        if sites is not None:
            check_count("the number of sites", len(sites), 1, MAX_SITES)
        elif region is None and model.scenario is not None:
            region = model.scenario.region
        if region is None:
            if (known_sensors := kept if sites is None else sites) is None:
                raise PfieldError(
                    "say where sensors may stand: region=((x0, x1), (y0, y1)), or sites."
                )
            low, high = (
                known_sensors[["x", "y"]].min().to_numpy(),
                known_sensors[["x", "y"]].max().to_numpy(),
            )
            # Use the sensors' bounding box, widened along any axis on which it has no width.
            padding = np.where(high > low, 0, (high - low).max() / 2 or 0.5)
            region = np.column_stack([low - padding, high + padding])
        other_columns = [
            n
            for n in resolved(model).columns
            if n not in ("x", "y", *EFFECT_COLUMNS, *resolved(model).defaults)
        ]
        if sites is None and (
            absent := [n for n in other_columns if kept is None or n not in kept]
        ):
            raise DataError(
                f"new sensors need {listed(absent)}. Give sites with such columns, "
                "or [data] defaults."
            )
        return cls(as_region(region), sites, kept)

    def at(self, points: Any) -> pd.DataFrame:
        """A table of new sensors at the (x, y) `points`.

        Any other column gets its median over the kept sensors.
        """
        table = pd.DataFrame(np.asarray(points), columns=["x", "y"])
        kept = pd.DataFrame() if self.kept is None else self.kept
        others = kept.drop(columns=["x", "y", "sensor"], errors="ignore").median(numeric_only=True)
        return table.assign(**others)

    def usable(self) -> pd.DataFrame:
        """The kept sensors and the candidate sites. One sensor stands for the whole of a region."""
        return self.with_kept(self.regular(1) if self.sites is None else self.sites)

    def regular(self, count: int) -> pd.DataFrame:
        """`count` new sensors on a grid, or at the sites nearest to a grid."""
        points = grid(self.region, count)
        return (
            self.at(points)
            if self.sites is None
            else self.sites.iloc[_nearest_sites(points, self.sites)]
        )

    def with_kept(self, added: pd.DataFrame, layouts: int = 1) -> pd.DataFrame:
        """Split `added` into `layouts` equal parts, and put the existing sensors before each."""
        if self.kept is None:
            return added.reset_index(drop=True)
        both, kept_count = pd.concat([self.kept, added], ignore_index=True), len(self.kept)
        new_rows = kept_count + np.arange(len(added)).reshape(layouts, -1)
        rows = np.hstack([np.tile(np.arange(kept_count), (layouts, 1)), new_rows])
        return both.iloc[rows.ravel()].reset_index(drop=True)


def _sensor_table(model: Model, data: Any) -> pd.DataFrame:
    """A user's sensors, with the model's column names, numeric x and y, and no readings."""
    table = model.data._with_model_names(as_frame(data))
    coordinates = {
        axis: as_numbers(require_column(table, axis, "A design is made in x and y."))
        for axis in "xy"
    }
    return table.drop(columns="reading", errors="ignore").assign(**coordinates)


def _nearest_sites(points: pd.DataFrame, sites: pd.DataFrame) -> list[int]:
    """For each point in turn, the index of the nearest site that has not yet been taken."""
    chosen: list[int] = []
    for x, y in points.to_numpy():
        distance = np.hypot(sites["x"].to_numpy() - x, sites["y"].to_numpy() - y)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return chosen


def best_layout(goal: Goal, site_options: SiteOptions, count: int, seed: int) -> pd.DataFrame:
    """Run the exchange algorithm from a greedy start and from a grid, and keep the better layout.

    If no sites are given, it runs on a lattice, and the positions are then refined off the lattice.
    The result is the table of the `count` new sensors.
    """
    region, sites, kept = site_options.region, site_options.sites, site_options.kept
    on_lattice = sites is None
    if sites is None:
        sites = site_options.at(grid(region, max(_LATTICE_SITES, count)))
    if count > len(sites):
        raise PfieldError(f"there are {len(sites)} sites for {count} sensors.")
    # Average over fewer draws of the true parameters for a large network. Such a network is less
    # likely to overfit the draws, and each draw costs more time.
    affordable = min(_MAX_SOURCE_SITE_PAIRS // len(sites), _MAX_SOURCE_SENSOR_PAIRS // count)
    source_count = int(np.clip(affordable, _MIN_SOURCES, _MAX_SOURCES))
    sources = goal.even_sources(source_count, np.random.default_rng([seed, 0]))
    site_factors = factors(goal, sites, sources)
    kept_factors = None if kept is None else factors(goal, kept, sources)
    exchange = Exchange(goal, sources, site_factors, kept_factors)
    starts = list[int](), _nearest_sites(grid(region, count), sites)
    layouts = [
        sites.iloc[exchange.improved(site_factors, count, start, reuse=on_lattice)]
        for start in starts
    ]
    if on_lattice:
        layouts = [
            _refined(exchange, site_options, layout[["x", "y"]].to_numpy(), sources)
            for layout in layouts
        ]
    return min(layouts, key=lambda layout: exchange.score(factors(goal, layout, sources)))


def _refined(
    exchange: Exchange, site_options: SiteOptions, points: np.ndarray, sources: np.ndarray
) -> pd.DataFrame:
    """Improve the sensors' (x, y) `points` by a pattern search with shrinking steps."""
    low, high = np.transpose(site_options.region)
    spacing = np.sqrt(np.prod(high - low) / _LATTICE_SITES)
    for step in spacing * _STEP_SHRINKAGE ** np.arange(1, _REFINEMENTS + 1):
        moved = np.clip(points[:, None] + step * _MOVES, low, high)
        candidates = factors(exchange.goal, site_options.at(moved.reshape(-1, 2)), sources)
        choices = exchange.best_of_each(candidates.reshape(*moved.shape[:2], *candidates.shape[1:]))
        points = moved[np.arange(len(points)), choices]
    return site_options.at(points[np.lexsort(points.T)])


def simulated_placement(
    goal: Goal,
    site_options: SiteOptions,
    added: pd.DataFrame,
    seed: int,
    trials: int,
    *,
    alone: bool = False,
) -> Placement:
    """Check the new sensors `added` by simulation, and return them as a `Placement`.

    Unless `alone`, they are compared with a grid and with random layouts.
    """
    rng, count = np.random.default_rng([seed, 1]), len(added)
    sources, layouts = goal.sources(trials, rng), {"design": site_options.with_kept(added)}
    if not alone:
        if site_options.sites is None:
            random_layouts = site_options.at(scatter(site_options.region, count * trials, rng))
        else:
            random_layouts = site_options.sites.iloc[
                np.concatenate(
                    [rng.choice(len(site_options.sites), count, replace=False) for _ in sources]
                )
            ]
        layouts |= {
            "grid": site_options.with_kept(site_options.regular(count)),
            "random": site_options.with_kept(random_layouts, trials),
        }
    entries = {name: (goal.model, layout) for name, layout in layouts.items()}
    table = run_trials(goal, entries, len(layouts["design"]), sources, seed)
    sensors = layouts["design"].rename(columns=goal.model.data.columns)
    warnings = trial_warnings(goal, table, layouts["design"])
    return Placement(
        sensors, sensors.iloc[-count:], table, warnings, goal, sources, site_options.region
    )
