"""`pfield predict`."""

import warnings
from typing import Annotated, Any

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Target, warn


def predict(
    reader: inputs.Reader,
    target: Target,
    data: inputs.DataPath,
    points: Annotated[str | None, Argument(help="A table of points. By default a grid.")] = None,
    threshold: Annotated[
        float | None, Option(help="Add the probability that the field exceeds this.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="A slice: time=30.")
    ] = None,
    size: Annotated[int, Option(help="The grid's points along each side.")] = 61,
    probability: Annotated[float, Option(help="The interval's probability.")] = 0.95,
    posterior: Annotated[
        bool, Option("--posterior", help="From the posterior, not the fit.")
    ] = False,
    seed: inputs.Seed = 0,
) -> None:
    """Give the field at points or on a grid, with its uncertainty, as CSV.

    \b
    Examples:
      pfield predict bell readings.csv --threshold 5 -o map.csv
      pfield predict model.toml readings.csv wells.csv --at time=30 --posterior
    """
    import pfield as pf

    declared, where = reader.declared, inputs.assignments(at, "--at")
    with reader.table(data) as table:
        result = (pf.sample if posterior else pf.fit)(declared, table, seed=seed)
    warn(() if posterior else result.warnings)
    options: dict[str, Any] = {"threshold": threshold, "at": where or None, "size": size}
    # Do not repeat the warnings printed above. Changing the global filter is safe, because a
    # command is alone in its process.
    with warnings.catch_warnings(action="ignore", category=pf.PfieldWarning):
        if points is None:
            field = pf.predict(result, None, probability, **options).swaplevel().reset_index()
        else:
            with reader.table(points, only=()) as places:
                field = places.join(
                    pf.predict(result, places, probability, **options), lsuffix="_given"
                )
    target.save_table(field, or_print=True)
