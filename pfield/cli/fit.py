"""`pfield fit`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pfield.cli import inputs
from pfield.cli.output import show, show_json, show_result, warn
from pfield.display import View, to_precision
from pfield.writing import check_target, write_text

if TYPE_CHECKING:
    from pfield.inference.fit_many import Fits


def fit(
    model: inputs.ModelName,
    data: inputs.DataPath,
    by: inputs.By = None,
    as_json: inputs.Json = False,
    method: Annotated[str, Option(help="ml or map.")] = "ml",
    algorithm: Annotated[str, Option(help="accelerated, em or paper.")] = "accelerated",
    start: inputs.At = None,
    starts: Annotated[int | None, Option(help="The number of local searches.")] = None,
    seed: inputs.Seed = 0,
    output: inputs.Output = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    encoding: inputs.Encoding = None,
    delimiter: inputs.Delimiter = None,
    decimal: inputs.Decimal = None,
    sheet: inputs.Sheet = None,
) -> None:
    """Estimate a model's parameters from readings.

    --output saves the whole fit as JSON, or with --by the table of events as CSV.

    \b
    Examples:
      pfield fit bell readings.csv
      pfield fit model.toml quakes.csv --by event --json
      pfield fit bell readings.csv --algorithm paper --start peak=9,xc=3,yc=3
    """
    import pandas as pd

    from pfield.files.tables import as_csv
    from pfield.inference.events import split_events
    from pfield.inference.fit import fit_table
    from pfield.inference.fit_many import fit_batches
    from pfield.inference.search import Options
    from pfield.progress import progress_bar

    options = Options(method, algorithm, inputs.assignments(start, "--start"), starts, seed)
    if output is not None:
        check_target(output, overwrite)
    declared = inputs.model_from(model, changes)
    with inputs.table_from(data, declared, by, encoding, delimiter, decimal, sheet) as table:
        if by is None:
            result = fit_table(declared, table, options)
            show_result(result, as_json)
            if output is not None:
                result.save(output, overwrite=overwrite)
            return
        events, batches = split_events(declared, table, by), []
        with progress_bar("Fitting", len(events.labels)) as advance:
            for fits in fit_batches(declared, events, options, None):
                batches.append(fits)
                advance(len(fits.labels))
    if output is not None:
        frame = pd.concat([fits.frame() for fits in batches]).reset_index()
        frame["warnings"] = [" ".join(w.code for w in warnings) for warnings in frame["warnings"]]
        write_text(output, as_csv(frame), overwrite)
    records = [record for fits in batches for record in fits.records()]
    if as_json:
        for record in records:
            show_json(record)
    else:
        show(_events_view(by, batches[0], records))
    for fits in batches:
        for event, warnings in sorted(fits.warnings.items()):
            warn(warnings, fits.labels[event])


def _events_view(by: str, fits: "Fits", records: list[dict[str, Any]]) -> View:
    def number(value: float | None) -> float:
        return float("nan") if value is None else value

    table = [
        [by, *(f"{name}{end}" for name in fits.names for end in ("", "_se")), "loglik", "warnings"]
    ]
    for record in records:
        row = [str(record["event"])]
        for name in fits.names:
            error = number(record["standard_errors"][name])
            row += [
                to_precision(number(record["estimates"][name]), error),
                to_precision(error, error),
            ]
        codes = ",".join(warning["code"] for warning in record["warnings"])
        table.append([*row, to_precision(number(record["loglik"]), 0.01), codes or "-"])
    return View("", table)
