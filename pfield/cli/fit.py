"""`pfield fit`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import pfield
from pfield.cli import inputs
from pfield.cli.output import say, show, show_json, show_result, warn
from pfield.display import View, to_precision
from pfield.errors import PfieldError
from pfield.writing import check_target, write_text

if TYPE_CHECKING:
    from pfield.inference.estimation.fit_many import Fits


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
    workers: inputs.Workers = None,
    scheduler: inputs.Scheduler = None,
    changes: inputs.Changes = None,
    errors: Annotated[str, Option(help="observed or sandwich.")] = "observed",
    geojson: Annotated[
        Path | None, Option(help="Save the estimate and its 95% region here.")
    ] = None,
    *,
    form: inputs.TableForm,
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
    from pfield.files.tables import as_csv
    from pfield.inference.estimation.fit import fit_table
    from pfield.inference.estimation.fit_many import fit_events, fit_usable
    from pfield.inference.estimation.result import error_basis

    options = Options(method, algorithm, inputs.assignments(start, "--start"), starts, seed, errors)
    for target in filter(None, [output, geojson]):
        check_target(target, overwrite)
    if geojson is not None and by is not None:
        raise PfieldError("--geojson holds one event. Leave out it or --by.")
    declared = inputs.model_from(model, changes)
    with inputs.table_from(data, declared, by, form) as table:
        if by is None:
            result = fit_table(declared, table, options)
            show_result(result, as_json)
            if output is not None:
                result.save(output, overwrite=overwrite)
            if geojson is not None:
                text = json.dumps(pfield.confidence_region(result).to_geojson(), allow_nan=False)
                write_text(geojson, text + "\n", overwrite)
            return
        fits = fit_usable(
            lambda events: fit_events(
                declared, events, options, workers, scheduler, progressbar=True
            ),
            declared,
            table,
            by,
        )
    if output is not None:
        frame = fits.frame().reset_index()
        frame["warnings"] = [" ".join(w.code for w in warnings) for warnings in frame["warnings"]]
        write_text(output, as_csv(frame), overwrite)
    if as_json:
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
