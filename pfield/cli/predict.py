"""`pfield predict`."""

import warnings
from typing import Annotated, Any

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Output, warn


def predict(
    reader: inputs.Reader,
    target: Output,
    data: inputs.DataPath,
    points: Annotated[
        str | None, Argument(help="A table of the points to predict at. By default a grid.")
    ] = None,
    threshold: Annotated[
        float | None, Option(help="Also give the probability that the field exceeds this value.")
    ] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Predict with a column held at this value: time=30."),
    ] = None,
    size: Annotated[int, Option(help="The number of grid points along each side.")] = 61,
    probability: Annotated[float, Option(help="The probability that each interval covers.")] = 0.95,
    posterior: Annotated[
        bool, Option("--posterior", help="Use draws from the posterior, and not the fit.")
    ] = False,
    seed: inputs.Seed = 0,
) -> None:
    """Predict the field at points or on a grid.

    The output is CSV, and includes each prediction's uncertainty.

    \b
    Examples:
      pfield predict bell readings.csv --threshold 5 -o map.csv
      pfield predict model.toml readings.csv wells.csv --at time=30 --posterior
    """
    import pfield as pf

    declared, held_columns = reader.declared, inputs.assignments(at, "--at")
    with reader.table(data) as table:
        result = (pf.sample if posterior else pf.fit)(declared, table, seed=seed)
    if not posterior:  # `sample` has issued its own warnings
        warn(result.warnings)
    options: dict[str, Any] = {"threshold": threshold, "at": held_columns or None, "size": size}
    # Do not repeat the warnings printed above. Changing the global filter is safe, because a
    # command is alone in its process.
    with warnings.catch_warnings(action="ignore", category=pf.PfieldWarning):
        if points is None:
            field = pf.predict(result, None, probability, **options).swaplevel().reset_index()
        else:
            with reader.table(points, only=()) as point_table:
                field = point_table.join(
                    pf.predict(result, point_table, probability, **options), lsuffix="_given"
                )
    target.save_table(field, or_print=True)
