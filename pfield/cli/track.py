"""`pfield track`."""

from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from pfield.cli import inputs
from pfield.cli.output import OutputWithPicture, show, show_json, warn
from pfield.errors import PfieldError


def track(
    reader: inputs.Reader,
    results: OutputWithPicture,
    data: inputs.DataPath,
    time: Annotated[str, Option(metavar="COLUMN", help="The column of times.")] = "time",
    motion: Annotated[
        str, Option(help="How the source moves: random_walk or constant_velocity.")
    ] = "random_walk",
    scale: Annotated[
        float | None,
        Option(
            help="The standard deviation of the change in position (or velocity) in one unit of "
            "time. By default it is estimated."
        ),
    ] = None,
    drift: Annotated[
        list[str] | None,
        Option(metavar="NAME[=SCALE]", help="Another parameter that follows a random walk."),
    ] = None,
    particles: Annotated[
        int, Option(help="The number of particles. More are slower and more exact.")
    ] = 2000,
    by: inputs.By = None,
    seed: inputs.Seed = 0,
) -> None:
    """Follow a source that moves.

    --output saves the whole track as JSON, or the smoothed path if its name ends in .csv.

    \b
    Examples:
      pfield track site.toml packets.csv -o path.csv --picture path.png
      pfield track radio packets.csv --motion constant_velocity --drift level --by track
    """
    import pandas as pd

    import pfield as pf
    from pfield.model.data.columns import require_column

    output = results.output
    is_csv = output is not None and output.suffix.lower() == ".csv"
    if by is not None and (results.picture is not None or (output is not None and not is_csv)):
        raise PfieldError(
            "a picture or a JSON file holds only one track. With --by, save the tracks as .csv."
        )
    drifts: dict[str, Any] = dict.fromkeys(name for name in drift or [] if "=" not in name)
    drifts |= inputs.assignments([text for text in drift or [] if "=" in text], "--drift")
    declared, motion_model, paths = reader.declared, pf.Motion(motion, scale, drifts), []
    with reader.table(data, by) as table:
        tracks: Any = [(None, table)]
        if by:
            labels = require_column(table, by, "--by must name a column.").to_numpy()
            tracks = table.groupby(labels, sort=False, dropna=False)
        for name, rows in tracks:
            result = pf.track(declared, rows, time, motion_model, seed, particles=particles)
            paths.append(result.smoothed.assign(**{by: name} if by else {}))
            if results.as_json:
                show_json(({"event": name} if by else {}) | result.to_dict())
                warn(result.warnings, name)
            else:
                view = result._view()
                show(replace(view, title=f"{name}. {view.title}") if by else view)
    if is_csv:
        results.save_table(pd.concat(paths))
    else:
        results.save(result)
    results.draw("track", result)
