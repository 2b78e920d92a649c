"""`pfield track`."""

from dataclasses import replace
from typing import Annotated

from typer import Option

from pfield.cli import inputs
from pfield.cli.output import check_outputs, save_picture, show, show_json, warn
from pfield.errors import PfieldError
from pfield.writing import write_text


def track(
    model: inputs.ModelName,
    data: inputs.DataPath,
    time: Annotated[str, Option(metavar="COLUMN", help="The column of times.")] = "time",
    motion: Annotated[str, Option(help="random_walk or constant_velocity.")] = "random_walk",
    scale: Annotated[float | None, Option(help="The motion's. By default estimated.")] = None,
    drift: Annotated[
        list[str] | None, Option(metavar="NAME[=SCALE]", help="Another parameter that changes.")
    ] = None,
    particles: int = 2000,
    by: inputs.By = None,
    as_json: inputs.Json = False,
    seed: inputs.Seed = 0,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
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
    from pfield.files.tables import as_csv
    from pfield.model.data.columns import require_column

    is_csv = output is not None and output.suffix.lower() == ".csv"
    if by is not None and (picture is not None or (output is not None and not is_csv)):
        raise PfieldError("a picture or a JSON file holds one track. With --by, save as .csv.")
    check_outputs(output, picture, overwrite)
    drifts = dict.fromkeys(name for name in drift or [] if "=" not in name)
    drifts |= inputs.assignments([text for text in drift or [] if "=" in text], "--drift")
    declared, moves, paths = inputs.model_from(model, changes), pf.Motion(motion, scale, drifts), []
    with inputs.table_from(data, declared, by, form) as table:
        labels = by and require_column(table, by, "--by must name a column.").to_numpy()
        for name, rows in (
            table.groupby(labels, sort=False, dropna=False) if by else [(None, table)]
        ):
            result = pf.track(declared, rows, time, moves, seed, particles=particles)
            paths.append(result.smoothed.assign(**{by: name} if by else {}))
            if as_json:
                show_json(({"event": name} if by else {}) | result.to_dict())
                warn(result.warnings, name)
            else:
                view = result._view()
                show(replace(view, title=f"{name}. {view.title}") if by else view)
    if output is not None and is_csv:
        write_text(output, as_csv(pd.concat(paths)), overwrite)
    elif output is not None:
        result.save(output, overwrite=overwrite)
    if picture is not None:
        save_picture(lambda ax: pf.plot.track(result, ax=ax), picture, overwrite)
