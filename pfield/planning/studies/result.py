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

_MAX_PRINTED_LINES = 60


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Displayed):
    """The result of `run_study`.

    Attributes
    ----------
    runs : DataFrame
        A row for each cell (combination of swept settings), estimator and network. It has the
        settings, the truth, the estimates, their standard errors and Cramér-Rao bounds, the
        ``squared_error`` of the location, the relative ``integrated_error`` of the field,
        ``converged``, and the codes of the ``warnings``.
    settings : list of str
        The columns of `runs` that hold the swept settings.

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
        # A block of runs has a name such as "3-1000": the index of its combination of settings (its
        # cell), and then the number of its first network.
        parts = [
            pd.DataFrame(blocks[name]).assign(cell=int(name.partition("-")[0]))
            for name in record["blocks"]
        ]
        runs = pd.concat(parts, ignore_index=True)
        runs = pd.concat([cells.loc[runs["cell"]].reset_index(drop=True), runs], axis=1)
        return cls(runs, list(cells), record["outliers"])

    @cached_property
    def table(self) -> pd.DataFrame:
        """The ``value`` and the Monte Carlo error (``mc_error``) of each ``measure`` of accuracy.

        There is a row for each combination of swept settings, estimator and measure.
        """
        rows = []
        # A fit that diverged has an infinite error, which is kept in the means.
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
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
        largest_threshold = max(self._outliers, default=np.nan)
        table = table[table["measure"].isin(shown) | (table["threshold"] == largest_threshold)]
        shown["outliers"] = f"P[error² > {largest_threshold:g}]"
        shown = {key: label for key, label in shown.items() if key in set(table["measure"])}
        lines = [[*keys, *shown.values()]]
        for values, rows in table.groupby(keys, sort=False, dropna=False):
            texts = {row.measure: _with_error(row) for row in rows.itertuples()}
            settings = [_setting_text(value) for value in values]
            lines.append([*settings, *(texts.get(measure, "-") for measure in shown)])
        notes = [
            "MSE is the mean squared error, and ISE the field's relative integrated squared error."
        ]
        if len(lines) > _MAX_PRINTED_LINES:
            notes.append(
                f"These are {_MAX_PRINTED_LINES - 1} of {len(lines) - 1} rows. The "
                "result's table has them all."
            )
        title = f"Monte Carlo study, {self.table['networks'].iloc[0]:,} networks per setting"
        return View(title, lines[:_MAX_PRINTED_LINES], notes)


def _setting_text(value: Any) -> str:
    if pd.isna(value):
        return "-"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _with_error(row: Any) -> str:
    """One measure as text. Its Monte Carlo error is shown unless either number is extreme."""
    if row.measure in ("failed", "outliers"):
        return f"{row.value:.1%}"
    if not row.value / 1e4 < row.mc_error < np.inf or row.value > 1e4:
        return f"{row.value:.2g}"
    return f"{to_precision(row.value, row.mc_error)} ± {to_precision(row.mc_error, row.mc_error)}"
