"""`pfield predict`."""

import warnings
from typing import Annotated, Any

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import warn
from pfield.writing import check_target, write_text


def predict(
    model: inputs.ModelName,
    data: inputs.DataPath,
    points: Annotated[str | None, Argument(help="A table of points. By default a grid.")] = None,
    threshold: Annotated[
        float | None, Option(help="Add the probability of being above it.")
    ] = None,
    at: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="A slice: time=30.")
    ] = None,
    size: Annotated[int, Option(help="The grid's points along each side.")] = 61,
    probability: Annotated[float, Option(help="That of the interval.")] = 0.95,
    posterior: Annotated[
        bool, Option("--posterior", help="From the posterior, not the fit.")
    ] = False,
    seed: inputs.Seed = 0,
    output: inputs.Output = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
) -> None:
    """Give the field at points or on a grid, with its uncertainty, as CSV.

    \b
    Examples:
      pfield predict bell readings.csv --threshold 5 -o map.csv
      pfield predict model.toml readings.csv wells.csv --at time=30 --posterior
    """
    import pfield as pf
    from pfield.files.tables import as_csv

    if output is not None:
        check_target(output, overwrite)
    declared, where = inputs.model_from(model, changes), inputs.assignments(at, "--at")
    with inputs.table_from(data, declared, None, form) as table:
        result = (pf.sample if posterior else pf.fit)(declared, table, seed=seed)
    warn(() if posterior else result.warnings)
    options: dict[str, Any] = {"threshold": threshold, "at": where or None, "size": size}
    with warnings.catch_warnings(action="ignore", category=pf.PfieldWarning):  # they are said
        if points is None:
            field = pf.predict(result, None, probability, **options).swaplevel().reset_index()
        else:
            with inputs.table_from(points, declared, None, {}) as places:
                field = places.join(
                    pf.predict(result, places, probability, **options), lsuffix="_given"
                )
    if output is None:
        print(as_csv(field), end="")
    else:
        write_text(output, as_csv(field), overwrite)
