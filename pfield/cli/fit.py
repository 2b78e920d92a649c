"""`pfield fit`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import pfield
from pfield.cli import inputs
from pfield.cli.candidates import Candidates, rank_events, read_candidates
from pfield.cli.output import OutputWithPicture, say, show, show_json, show_result, warn
from pfield.display import View, json_ready, to_precision
from pfield.errors import PfieldError
from pfield.writing import check_target, write_text

if TYPE_CHECKING:
    from pfield.engine.optimize.multistart import Options
    from pfield.engine.problem.events import Events
    from pfield.inference.estimation.fit_many import Fits


def fit(
    reader: inputs.Reader,
    results: OutputWithPicture,
    data: inputs.DataPath,
    by: inputs.By = None,
    method: Annotated[
        str, Option(help="ml (maximum likelihood) or map (the posterior's mode).")
    ] = "ml",
    algorithm: Annotated[
        str, Option(help="accelerated (damped Newton), em, or paper (the paper's undamped Newton).")
    ] = "accelerated",
    start: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Starting values: peak=8,xc=4.")
    ] = None,
    starts: Annotated[int | None, Option(help="The number of local searches.")] = None,
    seed: inputs.Seed = 0,
    workers: inputs.Workers = None,
    scheduler: inputs.Scheduler = None,
    errors: Annotated[
        str,
        Option(
            help="The standard errors: observed (information), or sandwich, which allows for a "
            "wrong noise model."
        ),
    ] = "observed",
    geojson: Annotated[
        Path | None, Option(help="Save the estimate and its 95% region here, as GeoJSON.")
    ] = None,
    candidates: Candidates = None,
) -> None:
    """Estimate a model's parameters from readings.

    --output saves the whole fit as JSON, or with --by the table of events as CSV.

    \b
    Examples:
      pfield fit bell readings.csv
      pfield fit model.toml quakes.csv --by event --json
      pfield fit gas_monitor log.csv --candidates tanks.csv --picture tanks.png
      pfield fit bell readings.csv --algorithm paper --start peak=9,xc=3,yc=3
    """
    from pfield.engine.optimize.multistart import Options

    options = Options(method, algorithm, inputs.assignments(start, "--start"), starts, seed, errors)
    if geojson is not None:
        check_target(geojson, results.overwrite)
    for flag, path in {"--geojson": geojson, "--picture": results.picture}.items():
        if path is not None and by is not None:
            raise PfieldError(f"{flag} is for a single event, so it cannot be used with --by.")
    declared, candidate_table = reader.declared, read_candidates(reader, candidates)
    with reader.table(data, by) as table:
        if by is None:
            _fit_one(declared, table, options, candidate_table, results, geojson)
        else:
            _fit_each(declared, table, by, options, candidate_table, results, workers, scheduler)


def _fit_one(
    model: Any,
    table: Any,
    options: "Options",
    candidates: Any,
    results: OutputWithPicture,
    geojson: Path | None,
) -> None:
    """Fit the table as one event, rank any candidates, and print and save the results."""
    from pfield.diagnostics.which_source import ranking_of, ranking_records, ranking_view
    from pfield.inference.estimation.fit import fit_table
    from pfield.inference.estimation.subject import subject_of

    result = fit_table(model, table, options)
    results.save(result)
    if candidates is None:
        show_result(result, results.as_json)
        results.draw("field", result)
    else:
        ranking = ranking_of(subject_of(result, None).fit, candidates)
        if results.as_json:
            warnings = [*ranking_view(ranking).warnings, *result.warnings]
            extra_keys = {"candidates": ranking_records(ranking), "warnings": json_ready(warnings)}
            show_json(result.to_dict() | extra_keys)
            warn(warnings)
        else:
            show_result(result, as_json=False)
            print()
            show(ranking_view(ranking))
        results.draw("candidates", ranking, result)
    if geojson is not None:
        text = json.dumps(pfield.confidence_region(result).to_geojson(), allow_nan=False)
        write_text(geojson, text + "\n", results.overwrite)


def _fit_each(
    model: Any,
    table: Any,
    by: str,
    options: "Options",
    candidates: Any,
    results: OutputWithPicture,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Fit each event in the column `by`, rank any candidates, and print and save the results."""
    from pfield.diagnostics.which_source import as_percent, ranking_records, ranking_warnings
    from pfield.inference.estimation.fit_many import fit_events, fit_usable

    rankings = {}

    def fit_and_rank(events: "Events") -> "Fits":
        fits = fit_events(model, events, options, workers, scheduler, progressbar=True)
        if candidates is not None:
            rankings.update(rank_events(model, events, fits, options, candidates))
        return fits

    fits = fit_usable(fit_and_rank, model, table, by)
    ranked = [rankings.get(label) for label in fits.labels]
    for event, ranking in enumerate(ranked):
        if ranking is not None and (new_warnings := ranking_warnings(ranking)):
            fits.warnings[event] = [*new_warnings, *fits.warnings.get(event, [])]
    frame, view = fits.frame(), _events_view(fits)
    if candidates is not None:
        frame["candidate"] = [None if r is None else r.index[0] for r in ranked]
        frame["probability"] = [None if r is None else r["probability"].iloc[0] for r in ranked]
        best = [
            ["-", "-"] if r is None else [str(r.index[0]), as_percent(r["probability"].iloc[0])]
            for r in ranked
        ]
        rows = zip(view.table, [["candidate", "probability"], *best], strict=True)
        view = View("", [[row[0], *candidate_cells, *row[1:]] for row, candidate_cells in rows])
    results.save_table(frame.reset_index())
    if results.as_json:
        for record, ranking in zip(fits.records(), ranked, strict=True):
            if candidates is not None:
                record["candidates"] = [] if ranking is None else ranking_records(ranking)
            show_json(record)
    else:
        show(view)
        say(fits.width.described())
    for event, warnings in sorted(fits.warnings.items()):
        warn(warnings, fits.labels[event])


def _events_view(fits: "Fits") -> View:
    """A printable table with a row for each event: its estimates, errors and warning codes."""
    header = [f"{name}{ending}" for name in [*fits.names, *fits.derived] for ending in ("", "_se")]
    table = [[str(fits.labels.name), *header, *fits.location, "loglik", "warnings"]]
    for event, label in enumerate(fits.labels):
        row = [str(label)]
        pairs = zip(fits.theta[event], fits.covariance[event].diagonal() ** 0.5, strict=True)
        for value, error in [*pairs, *(by_event[event] for by_event in fits.derived.values())]:
            row += [to_precision(value, error), to_precision(error, error)]
        for key, values in fits.location.items():
            # Degrees are shown to about a metre. The other keys are their errors, in metres.
            precision = 1e-5 if key.startswith(("lat", "lon")) else values[event]
            row.append(to_precision(values[event], precision))
        codes = ",".join(warning.code for warning in fits.warnings.get(event, []))
        table.append([*row, to_precision(fits.loglik[event], 0.01), codes or "-"])
    return View("", table)
