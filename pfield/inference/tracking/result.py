"""`Track`: the path of a source, and its saved form."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from pfield.display import Displayed, View, json_ready, to_precision
from pfield.files.records import check_format
from pfield.inference.tracking.motion import Motion
from pfield.notices import Notice
from pfield.writing import write_text

KIND, _VERSION = "pfield.track", 1


@dataclass(frozen=True, eq=False, repr=False)
class Track(Displayed):
    """The result of `track`.

    Attributes
    ----------
    filtered, smoothed : DataFrame
        The path, with a row for each distinct time. `filtered` uses the readings up to that time,
        and `smoothed` uses all of them. The columns are ``time``, the mean of each moving
        parameter, its ``<name>_sd``, and ``xc_yc_correlation``.
    log_evidence : float
        The log-probability of the readings, with the path integrated out. Compare it only between
        tracks that have the same `temperature`.
    motion : Motion
        The motion, with the estimate of any scale that was not given.
    estimates, standard_errors : dict
        The parameters that stay constant, by name. The path's uncertainty includes theirs.
    temperature : float
        The log-likelihood was divided by this, since errors persist from one reading to the next.
    warnings : list of Notice

    Examples
    --------
    >>> walk = pd.concat(readings.assign(time=time) for time in range(3))
    >>> pf.track(model, walk, motion=0.1).smoothed["time"].tolist()
    [0.0, 1.0, 2.0]
    """

    filtered: pd.DataFrame
    smoothed: pd.DataFrame
    log_evidence: float
    motion: Motion
    estimates: dict[str, float]
    temperature: float
    warnings: list[Notice]
    # The names of the parameters that are the source's position.
    _position: list[str] = field(default_factory=list)
    # The distinct positions of the sensors, for pictures.
    _places: Any = ()
    # The model and the versions that made the track.
    _provenance: Mapping[str, Any] = field(default_factory=dict)
    standard_errors: dict[str, float] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values for JSON."""
        paths = {name: getattr(self, name).to_dict("list") for name in ("filtered", "smoothed")}
        keys = "log_evidence", "motion", "estimates", "standard_errors", "temperature", "warnings"
        return self._record(*keys) | json_ready(paths)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the track as JSON, for `load_result`.

        Parameters
        ----------
        path : str or path
        overwrite : bool
            Whether to replace a file that exists.
        """
        record = {"format": KIND, "format_version": _VERSION, **self.to_dict()}
        record |= json_ready({"position": self._position, "places": self._places})
        write_text(path, json.dumps(record | dict(self._provenance), allow_nan=False), overwrite)

    def _view(self) -> View:
        path, ends = self.smoothed, self.smoothed["time"].iloc[[0, -1]].tolist()
        table = [["smoothed", "first", "last", "typical sd"]]
        for name in (name for name in path if f"{name}_sd" in path):
            sd = float(np.median(path[f"{name}_sd"]))
            values = [path[name].iloc[0], path[name].iloc[-1], sd]
            table.append([name, *(to_precision(value, sd) for value in values)])
        scales = {"scale": self.motion.scale} if self._position else {}
        scales |= {f"drift of {n}": v for n, v in asdict(self.motion)["drift"].items()}
        notes = [f"{self.motion.kind.replace('_', ' ').capitalize()}: {_listed(scales)}."]
        constants = (
            f"{name} {to_precision(self.estimates[name], error)} ± {to_precision(error, error)}"
            for name, error in self.standard_errors.items()
        )
        if self.estimates:
            notes.append(f"Constant: {', '.join(constants)}.")
        if self.temperature > 1:
            notes.append(
                "Errors persist over time, so the log-likelihood is divided by "
                f"{self.temperature:.2g}."
            )
        title = f"Track of {len(path)} times, {ends[0]:.12g} to {ends[1]:.12g}"
        return View(f"{title}: log-evidence {self.log_evidence:.1f}", table, notes, self.warnings)


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {value:.3g}" for name, value in values.items())


def stored_track(record: Mapping[str, Any]) -> Track:
    """The track in the contents of a file that `Track.save` wrote."""
    check_format(record, KIND, _VERSION)
    errors = record.get("standard_errors", {})
    return Track(
        pd.DataFrame(record["filtered"], dtype=float),
        pd.DataFrame(record["smoothed"], dtype=float),
        float(record["log_evidence"]),
        Motion(**record["motion"]),
        {name: float(value) for name, value in record["estimates"].items()},
        float(record["temperature"]),
        [Notice.from_dict(warning) for warning in record["warnings"]],
        list(record["position"]),
        np.array(record["places"], float),
        {key: record[key] for key in ("model", "model_description", "versions")},
        {name: float(errors.get(name) or np.nan) for name in record["estimates"]},
    )
