"""`StudyResult`: every run of a study, and the table of its measures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import Displayed, View, to_precision
from pfield.planning.studies.blocks import Runs
from pfield.planning.studies.measures import measures

_MOST_LINES = 60


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Displayed):
    """The result of `run_study`.

    Attributes
    ----------
    runs : DataFrame
        A row for each cell, estimator and network: the swept settings, the truth, the estimates,
        their errors and bounds, ``squared_error`` of the location, ``integrated_error`` of the
        field, ``converged`` and the codes of the ``warnings``.
    settings : list of str
        The columns that tell cells apart.

    Examples
    --------
    >>> study = pf.Study(pf.load_model("bell"), networks=8, sweep={"sensors": [20, 40]})
    >>> result = pf.run_study(study, workers=1, progressbar=False)
    >>> len(result.runs)
    16
    """

    runs: pd.DataFrame
    settings: list[str]
    _outliers: Sequence[float]

    @classmethod
    def of(cls, record: Mapping[str, Any], blocks: Mapping[str, Runs]) -> "StudyResult":
        cells = pd.DataFrame([cell["settings"] for cell in record["cells"]])
        parts = [
            pd.DataFrame(blocks[name]).assign(cell=int(name.partition("-")[0]))
            for name in record["blocks"]
        ]
        runs = pd.concat(parts, ignore_index=True)
        runs = pd.concat([cells.loc[runs["cell"]].reset_index(drop=True), runs], axis=1)
        return cls(runs, list(cells), record["outliers"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each cell, estimator and ``measure``, with its ``value`` and ``mc_error``."""
        rows = []
        with np.errstate(
            divide="ignore", over="ignore", invalid="ignore"
        ):  # infinite errors are kept
            for (_, estimator), runs in self.runs.groupby(["cell", "estimator"], sort=False):
                about = {key: runs[key].iloc[0] for key in self.settings} | {"estimator": estimator}
                rows += [about | row for row in measures(runs, self._outliers)]
        return pd.DataFrame(rows)

    def _view(self) -> View:
        shown = {
            "failed": "failed",
            "mean_se": "location MSE",
            "mean_bound": "bound",
            "median_ise": "median ISE",
        }
        table, keys = self.table, [*self.settings, "estimator"]
        worst = max(self._outliers, default=np.nan)
        table = table[table["measure"].isin(shown) | (table["threshold"] == worst)]
        shown["outliers"] = f"P[error² > {worst:g}]"
        shown = {key: label for key, label in shown.items() if key in set(table["measure"])}
        lines = [[*keys, *shown.values()]]
        for values, rows in table.groupby(keys, sort=False, dropna=False):
            found = {row.measure: _with_error(row) for row in rows.itertuples()}
            settings = [
                "-" if pd.isna(v) else f"{v:g}" if isinstance(v, float) else str(v) for v in values
            ]
            lines.append([*settings, *(found.get(measure, "-") for measure in shown)])
        notes = [
            "MSE is the mean squared error, and ISE the integrated squared error of the field."
        ]
        if len(lines) > _MOST_LINES:
            notes.append(
                f"These are {_MOST_LINES - 1} of {len(lines) - 1} rows; the table has all."
            )
        title = f"Monte Carlo study, {self.table['networks'].iloc[0]:,} networks a cell"
        return View(title, lines[:_MOST_LINES], notes)


def _with_error(row: Any) -> str:
    if row.measure in ("failed", "outliers"):
        return f"{row.value:.1%}"
    if not row.value / 1e4 < row.mc_error < np.inf or row.value > 1e4:
        return f"{row.value:.2g}"
    return f"{to_precision(row.value, row.mc_error)} ± {to_precision(row.mc_error, row.mc_error)}"
