"""`pfield fit`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import pfield
from pfield.cli import inputs
from pfield.cli.output import Results, say, show, show_json, show_result, warn
from pfield.display import View, to_precision
from pfield.errors import PfieldError
from pfield.writing import check_target, write_text

if TYPE_CHECKING:
    from pfield.inference.estimation.fit_many import Fits


def fit(
    reader: inputs.Reader,
    results: Results,
    data: inputs.DataPath,
    by: inputs.By = None,
    method: Annotated[str, Option(help="ml or map.")] = "ml",
    algorithm: Annotated[str, Option(help="accelerated, em or paper.")] = "accelerated",
    start: inputs.At = None,
    starts: Annotated[int | None, Option(help="The number of local searches.")] = None,
    seed: inputs.Seed = 0,
    workers: inputs.Workers = None,
    scheduler: inputs.Scheduler = None,
    errors: Annotated[str, Option(help="observed or sandwich.")] = "observed",
    geojson: Annotated[
        Path | None, Option(help="Save the estimate and its 95% region here.")
    ] = None,
) -> None:
    """Estimate a model's parameters from readings.

    --output saves the whole fit as JSON, or with --by the table of events as CSV.

    \b
    Examples:
      pfield fit bell readings.csv
      pfield fit model.toml quakes.csv --by event --json
      pfield fit bell readings.csv --algorithm paper --start peak=9,xc=3,yc=3
    """
    from pfield.engine.optimize.multistart import Options
    from pfield.inference.estimation.fit import fit_table
    from pfield.inference.estimation.fit_many import fit_events, fit_usable
    from pfield.inference.estimation.summaries import error_basis

    options = Options(method, algorithm, inputs.assignments(start, "--start"), starts, seed, errors)
    if geojson is not None:
        check_target(geojson, results.overwrite)
    if geojson is not None and by is not None:
        raise PfieldError("--geojson holds one event. Leave out it or --by.")
    declared = reader.declared
    with reader.table(data, by) as table:
        if by is None:
            result = fit_table(declared, table, options)
            show_result(result, results.as_json)
            results.save(result)
            if geojson is not None:
                text = json.dumps(pfield.confidence_region(result).to_geojson(), allow_nan=False)
                write_text(geojson, text + "\n", results.overwrite)
            return
        fits = fit_usable(
            lambda events: fit_events(
                declared, events, options, workers, scheduler, progressbar=True
            ),
            declared,
            table,
            by,
        )
    results.save_table(fits.frame().reset_index())
    if results.as_json:
        for record in fits.records():
            show_json(record)
    else:
        show(_events_view(fits))
        say(error_basis(fits.references, fits.calibration))
    for event, warnings in sorted(fits.warnings.items()):
        warn(warnings, fits.labels[event])


def _events_view(fits: "Fits") -> View:
    header = [f"{name}{ending}" for name in [*fits.names, *fits.derived] for ending in ("", "_se")]
    table = [[str(fits.labels.name), *header, *fits.location, "loglik", "warnings"]]
    for event, label in enumerate(fits.labels):
        row = [str(label)]
        pairs = zip(fits.theta[event], fits.covariance[event].diagonal() ** 0.5, strict=True)
        for value, error in [*pairs, *(own[event] for own in fits.derived.values())]:
            row += [to_precision(value, error), to_precision(error, error)]
        row += [
            to_precision(v[event], 1e-5 if key.startswith("l") else v[event])
            for key, v in fits.location.items()
        ]
        codes = ",".join(warning.code for warning in fits.warnings.get(event, []))
        table.append([*row, to_precision(fits.loglik[event], 0.01), codes or "-"])
    return View("", table)
