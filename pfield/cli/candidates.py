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
    Option(
        metavar="FILE",
        help="Rank the possible sources in this table. Its columns are name, and either xc and yc, "
        "or lat and lon.",
    ),
]


def read_candidates(reader: inputs.Reader, path: str | None) -> "pd.DataFrame | None":
    """Read the table of candidate sources, with their names as text. None if there is no path."""
    return None if path is None else reader.truth(path, "name")


def rank_events(
    model: Any, events: "Events", fits: "Fits", options: "Options", candidates: "pd.DataFrame"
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
        from_estimate = replace(
            options, method="ml", algorithm="accelerated", start=start, starts=1
        )
        try:
            rankings[label] = ranking_of(fit_sensors(model, sensors, from_estimate), candidates)
        except PfieldError as error:
            raise type(error)(f"{label}: {error}") from None
    return rankings
