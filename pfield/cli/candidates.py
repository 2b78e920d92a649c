"""The option `--candidates`, which `pfield fit` and `pfield report` share."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pfield.cli import inputs
from pfield.errors import PfieldError

if TYPE_CHECKING:
    import pandas as pd

    from pfield.engine.optimize.multistart import Options
    from pfield.engine.problem.events import Events
    from pfield.inference.estimation.fit_many import Fits

Candidates = Annotated[
    str | None,
    Option(metavar="FILE", help="Rank these possible sources: name, and xc, yc or lat, lon."),
]


def read_places(reader: inputs.Reader, path: str | None) -> "pd.DataFrame | None":
    """The table of candidates, with their names as they were typed."""
    return None if path is None else reader.truth(path, "name")


def rank_events(
    model: Any, events: "Events", fits: "Fits", options: "Options", places: "pd.DataFrame"
) -> dict[Any, "pd.DataFrame"]:
    """Rank the candidates for each event that has an estimate, refitting from that estimate."""
    import numpy as np

    from pfield.diagnostics.which_source import ranking_of
    from pfield.inference.estimation.fit import fit_sensors

    rankings = {}
    for (label, sensors), theta in zip(events.each(), fits.theta, strict=True):
        start = {n: v for n, v in zip(fits.names, theta.tolist(), strict=True) if np.isfinite(v)}
        if not start:
            continue
        again = replace(options, method="ml", algorithm="accelerated", start=start, starts=1)
        try:
            rankings[label] = ranking_of(fit_sensors(model, sensors, again), places)
        except PfieldError as error:
            raise type(error)(f"{label}: {error}") from None
    return rankings
