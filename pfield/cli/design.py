"""`pfield design` and its four questions."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer import Option

from pfield.cli import inputs
from pfield.cli.output import check_outputs, save_picture, say, show, show_json, show_result
from pfield.display import View, json_ready, to_precision
from pfield.errors import PfieldError

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="""Plan a network. The model's priors say where the source may be.

    \b
    Examples:
      pfield design sensors bell --count 16 --at peak=6:10,xc=2:6,yc=2:6 -o sensors.csv
      pfield design thresholds paper sensors.csv --at peak=6:10 -o designed.toml
    """,
)

Region = Annotated[str | None, Option(metavar="X0:X1,Y0:Y1", help="Where sensors may stand.")]
At = Annotated[
    list[str] | None, Option(metavar="NAME=VALUE", help="In place of priors: peak=8,xc=2:6.")
]
Criterion = Annotated[str | None, Option(help="location, determinant, worst, or parameters.")]
Trials = Annotated[int, Option(help="Fresh sources in the check by simulation.")]


def _range(text: Any) -> Any:
    if not isinstance(text, str) or text == "prior":
        return text
    try:
        return [float(end) for end in text.split(":")]
    except ValueError:
        raise PfieldError(f"a range is written LOW:HIGH, not {text!r}.") from None


def _shared(region: str | None, at: list[str] | None) -> dict[str, Any]:
    values = {name: _range(value) for name, value in inputs.assignments(at, "--at").items()}
    return {"region": region and [_range(side) for side in region.split(",")], "at": values}


def _check_outputs(output: Path | None, picture: Path | None, overwrite: bool) -> None:
    check_outputs(output, picture, overwrite)
    say("Designing, and checking by simulation ...")


def _deliver(
    result: Any,
    draw: Any,
    as_json: bool,
    output: Path | None,
    picture: Path | None,
    overwrite: bool,
) -> None:
    show_result(result, as_json)
    if output is not None:
        result.save(output, overwrite=overwrite)
    elif not as_json and hasattr(result, "sensors"):
        print("\n" + result.sensors.to_string(index=False))
    if picture is not None:
        save_picture(lambda ax: draw(result, ax=ax), picture, overwrite)


@app.command()
@inputs.with_table_options
def sensors(
    model: inputs.ModelName,
    count: Annotated[int, Option(help="The number of new sensors.")],
    region: Region = None,
    sites: Annotated[str | None, Option(help="A table of candidate sites.")] = None,
    keep: Annotated[str | None, Option(help="A table of the sensors that are there.")] = None,
    around: Annotated[
        str | None, Option(help="A table of readings: add sensors for that event.")
    ] = None,
    at: At = None,
    criterion: Criterion = None,
    trials: Trials = 2000,
    seed: inputs.Seed = 0,
    as_json: inputs.Json = False,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
) -> None:
    """Where do the sensors go?"""
    import pfield as pf

    subject: Any = inputs.model_from(model, changes)
    shared = _shared(region, at)
    tables: dict[str, Any] = {
        name: path and pf.read_data(path) for name, path in [("sites", sites), ("keep", keep)]
    }
    if around is not None:
        with inputs.table_from(around, subject, None, form) as table:
            subject = pf.fit(subject, table)
    _check_outputs(output, picture, overwrite)
    chosen = criterion and criterion.split(",")
    result = pf.place_sensors(
        subject, count, seed=seed, criterion=chosen, trials=trials, **shared, **tables
    )
    _deliver(result, pf.plot.placement, as_json, output, picture, overwrite)


@app.command()
@inputs.with_table_options
def thresholds(
    model: inputs.ModelName,
    data: inputs.DataPath,
    levels: Annotated[int | None, Option(help="By default as many as the model has.")] = None,
    hold: Annotated[
        Literal["points", "power"], Option(help="Under AWGN, keep the points or their power.")
    ] = "points",
    at: At = None,
    criterion: Criterion = None,
    trials: Trials = 2000,
    seed: inputs.Seed = 0,
    as_json: inputs.Json = False,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
) -> None:
    """Where do the thresholds go? --output writes the model file."""
    import pfield as pf

    declared, values = inputs.model_from(model, changes), _shared(None, at)["at"]
    with inputs.table_from(data, declared, None, form) as table:
        _check_outputs(output, picture, overwrite)
        chosen = criterion and criterion.split(",")
        result = pf.design_quantizer(
            declared, table, levels, values, hold=hold, criterion=chosen, trials=trials, seed=seed
        )
    _deliver(result, pf.plot.thresholds, as_json, output, picture, overwrite)


@app.command()
def size(
    model: inputs.ModelName,
    error: Annotated[float, Option(help="The root mean squared location error to reach.")],
    region: Region = None,
    layout: Annotated[Literal["designed", "grid"], Option(help="designed or grid.")] = "designed",
    at: At = None,
    trials: Trials = 2000,
    seed: inputs.Seed = 0,
    as_json: inputs.Json = False,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
) -> None:
    """How many sensors reach an error?"""
    import pfield as pf

    declared, shared = inputs.model_from(model, changes), _shared(region, at)
    _check_outputs(output, picture, overwrite)
    result = pf.size_network(declared, error, seed=seed, layout=layout, trials=trials, **shared)
    _deliver(result, pf.plot.placement, as_json, output, picture, overwrite)


@app.command()
def bits(
    model: inputs.ModelName,
    total: Annotated[int, Option(help="The bits that all sensors together send.")],
    region: Region = None,
    at: At = None,
    trials: Trials = 2000,
    seed: inputs.Seed = 0,
    as_json: inputs.Json = False,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
) -> None:
    """Many coarse sensors, or few fine ones? --output writes the best one's model file."""
    import pfield as pf

    declared, shared = inputs.model_from(model, changes), _shared(region, at)
    _check_outputs(output, picture, overwrite)
    table = pf.trade_bits(declared, total, seed=seed, trials=trials, **shared)
    rows = [["bits", "sensors", "mean bound", "simulated", "Monte Carlo error", "ambiguous fits"]]
    for row in table.drop(columns="model").reset_index().to_dict("records"):
        errors = (
            to_precision(row[key], row["mc_error"]) for key in ("bound", "simulated", "mc_error")
        )
        rows.append([str(row["bits"]), str(row["sensors"]), *errors, f"{row['ambiguous']:.1%}"])
        if as_json:
            show_json(json_ready(row))
    if not as_json:
        show(View(f"{total} bits on a grid: squared location error", rows))
    if output is not None:
        table.loc[table["simulated"].idxmin(), "model"].save(output, overwrite=overwrite)
    if picture is not None:
        save_picture(lambda ax: pf.plot.trade(table, ax=ax), picture, overwrite)
