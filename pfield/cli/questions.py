"""`pfield bound`, `pfield identify` and `pfield sample`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pfield.cli import inputs
from pfield.cli.output import Json, OutputWithJson, show, show_json, show_result, warn
from pfield.display import json_ready
from pfield.errors import PfieldError, RowError

if TYPE_CHECKING:
    from pfield.inference.posterior.options import SamplerOptions
    from pfield.model.data.sensors import Sensors
    from pfield.model.model import Model


def bound(
    reader: inputs.Reader, data: inputs.DataPath, at: inputs.At = None, as_json: Json = False
) -> None:
    """Give the Cramér-Rao bound on each parameter's error.

    It also says how much information the quantizer and the channel lose. The bound is computed at
    the values in --at. Without --at, it is computed at the estimate, or at the model's scenario if
    the table has no readings.

    \b
    Example:
      pfield bound bell sensors.csv --at peak=8,xc=4,yc=4
    """
    from pfield.inference.estimation.fisher import fisher

    declared, values = reader.declared, inputs.assignments(at, "--at")
    with reader.table(data) as table:
        show_result(fisher(declared, table, values or None), as_json)


def identify(
    reader: inputs.Reader, data: inputs.DataPath, at: inputs.At = None, as_json: Json = False
) -> None:
    """Say which parameters the data cannot determine.

    It also says why, and what would help.

    \b
    Examples:
      pfield identify bell readings.csv
      pfield identify bell sensors.csv --at peak=8,xc=4,yc=2
    """
    import pfield as pf

    declared, values = reader.declared, inputs.assignments(at, "--at")
    with reader.table(data) as table:
        verdict = pf.identify(declared, table, values or None)
    if as_json:
        show_json(verdict.to_dict())
    else:
        # The warnings are this command's result, so print them to standard output.
        print(verdict)


def sample(
    reader: inputs.Reader,
    results: OutputWithJson,
    data: inputs.DataPath,
    by: inputs.By = None,
    draws: Annotated[int, Option(help="The number of draws in each chain.")] = 1000,
    tune: Annotated[int, Option(help="The number of tuning steps in each chain.")] = 500,
    chains: Annotated[int, Option(help="The number of chains.")] = 4,
    sampler: Annotated[str, Option(help="The sampler: auto, nuts, nutpie or smc.")] = "auto",
    target_accept: Annotated[
        float, Option(help="The acceptance rate that NUTS aims for. Raise it if draws diverge.")
    ] = 0.8,
    seed: inputs.Seed = 0,
) -> None:
    """Draw from the posterior and summarise it.

    \b
    Examples:
      pfield sample bell readings.csv -o posterior.nc
      pfield sample model.toml quakes.csv --by event --json
    """
    from pfield.engine.problem.tables import table_to_fit
    from pfield.inference.posterior.options import SamplerOptions
    from pfield.progress import progress_bar

    if (output := results.output) is not None and by is not None:
        raise PfieldError("--output saves a single posterior, so it cannot be used with --by.")
    options = SamplerOptions(draws, tune, chains, sampler, target_accept, None, False, seed)
    declared = reader.declared
    with reader.table(data, by) as table:
        events = _events(declared, table, by) if by else [(None, table_to_fit(declared, table))]
        with progress_bar("Sampling", len(events), shown=True) as advance:
            for event, sensors in events:
                posterior = _sample_event(
                    declared, event, sensors, options, results.as_json, pointwise=output is not None
                )
                advance(1)
    if output is not None:
        from pfield.saving import save

        save(posterior, output, overwrite=results.overwrite)


def _events(model: "Model", table: Any, by: str) -> list[tuple[Any, Any]]:
    """Pair each event's name with its rows, or with an error message if a row is unusable."""
    from pfield.engine.problem.events import split_events, usable_events

    try:
        return list(split_events(model, table, by).each())
    except RowError as error:
        events, faults = usable_events(model, table, by, error)
    usable = dict(events.each())
    return [(label, fault or usable[label]) for label, fault in faults.items()]


def _sample_event(
    model: "Model",
    event: Any,
    sensors: "Sensors | str | None",
    options: "SamplerOptions",
    as_json: bool,
    *,
    pointwise: bool,
) -> Any:
    """Sample one event's posterior, print its summary, and return it.

    `event` is the event's name, or None if the table is a single event. With several events, a
    failure is only a warning, and the result is None. If the event's rows could not be read,
    `sensors` is the error message. `pointwise` asks for each reading's log-likelihood to be stored
    too.
    """
    from pfield.inference.posterior.checks import posterior_view, recorded_warnings, summary
    from pfield.inference.posterior.sample import sample_sensors

    label = {} if event is None else {"event": event}
    try:
        if isinstance(sensors, str):
            raise PfieldError(sensors)
        posterior = sample_sensors(model, sensors, options, pointwise=pointwise)
    except PfieldError as error:
        if event is None:
            raise
        failure = {"code": "not_converged", "message": str(error), "parameters": []}
        if as_json:
            show_json(
                json_ready(label | {"sampler": None, "posterior": None, "warnings": [failure]})
            )
        warn([f"not_converged: {error}"], event)
        return None
    warnings = recorded_warnings(posterior)
    if as_json:
        record = {
            "sampler": posterior.attrs["sampler"],
            "posterior": summary(posterior).T.to_dict(),
        }
        show_json(json_ready(label | record | {"warnings": [w.to_dict() for w in warnings]}))
    else:
        view = posterior_view(posterior)
        title = view.title if event is None else f"\n{event}. {view.title}"
        show(replace(view, title=title, warnings=()))
    warn(warnings, event)
    return posterior
