"""`pfield design` and its four questions."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer
from typer import Option

from pfield.cli import inputs
from pfield.cli.groups import with_groups
from pfield.cli.output import Pictured, say, show, show_json, show_result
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

Criterion = Annotated[str | None, Option(help="location, determinant, worst, or parameters.")]


def _range(text: Any) -> Any:
    if not isinstance(text, str) or text == "prior":
        return text
    try:
        return [float(end) for end in text.split(":")]
    except ValueError:
        raise PfieldError(f"a range is written LOW:HIGH, not {text!r}.") from None


@dataclass(frozen=True)
class Wishes:
    at: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="In place of priors: peak=8,xc=2:6.")
    ] = None
    trials: Annotated[int, Option(help="The number of simulated sources in the check.")] = 2000
    seed: inputs.Seed = 0

    def arguments(self) -> dict[str, Any]:
        at = {name: _range(v) for name, v in inputs.assignments(self.at, "--at").items()}
        say("Designing, and checking by simulation ...")
        return {"at": at, "trials": self.trials, "seed": self.seed}


@dataclass(frozen=True)
class AreaWishes(Wishes):
    region: Annotated[
        str | None, Option(metavar="X0:X1,Y0:Y1", help="Where sensors may stand.")
    ] = None

    def arguments(self) -> dict[str, Any]:
        region = self.region and [_range(side) for side in self.region.split(",")]
        return {"region": region, **super().arguments()}


def _deliver(result: Any, plot: str, results: Pictured) -> None:
    show_result(result, results.as_json)
    results.save(result)
    if results.output is None and not results.as_json and hasattr(result, "sensors"):
        print("\n" + result.sensors.to_string(index=False))
    results.draw(plot, result)


@app.command()
@with_groups
def sensors(
    reader: inputs.Reader,
    results: Pictured,
    wishes: AreaWishes,
    count: Annotated[int, Option(help="The number of new sensors.")],
    sites: Annotated[str | None, Option(help="A table of candidate sites.")] = None,
    keep: Annotated[str | None, Option(help="A table of the sensors that are there.")] = None,
    around: Annotated[
        str | None, Option(help="A table of readings: add sensors for that event.")
    ] = None,
    criterion: Criterion = None,
) -> None:
    """Where do the sensors go?"""
    import pfield as pf

    subject: Any = reader.declared
    tables: dict[str, Any] = {
        name: path and pf.read_data(path) for name, path in [("sites", sites), ("keep", keep)]
    }
    if around is not None:
        with reader.table(around) as table:
            subject = pf.fit(subject, table)
    chosen = criterion and criterion.split(",")
    result = pf.place_sensors(subject, count, criterion=chosen, **wishes.arguments(), **tables)
    _deliver(result, "placement", results)


@app.command()
@with_groups
def thresholds(
    reader: inputs.Reader,
    results: Pictured,
    wishes: Wishes,
    data: inputs.DataPath,
    levels: Annotated[int | None, Option(help="By default as many as the model has.")] = None,
    hold: Annotated[
        Literal["points", "power"], Option(help="Under AWGN, keep the points or their power.")
    ] = "points",
    criterion: Criterion = None,
) -> None:
    """Where do the thresholds go? --output writes the model file."""
    import pfield as pf

    with reader.table(data) as table:
        chosen = criterion and criterion.split(",")
        result = pf.design_quantizer(
            reader.declared, table, levels, hold=hold, criterion=chosen, **wishes.arguments()
        )
    _deliver(result, "thresholds", results)


@app.command()
@with_groups
def size(
    file: inputs.ModelFile,
    results: Pictured,
    wishes: AreaWishes,
    error: Annotated[float, Option(help="The root mean squared location error to reach.")],
    layout: Annotated[Literal["designed", "grid"], Option(help="designed or grid.")] = "designed",
) -> None:
    """How many sensors reach an error?"""
    import pfield as pf

    result = pf.size_network(file.declared, error, layout=layout, **wishes.arguments())
    _deliver(result, "placement", results)


@app.command()
@with_groups
def bits(
    file: inputs.ModelFile,
    results: Pictured,
    wishes: AreaWishes,
    total: Annotated[int, Option(help="The bits that all sensors together send.")],
) -> None:
    """Many coarse sensors, or few fine ones? --output writes the best one's model file."""
    import pfield as pf

    table = pf.trade_bits(file.declared, total, **wishes.arguments())
    rows = [["bits", "sensors", "mean bound", "simulated", "Monte Carlo error", "ambiguous fits"]]
    for row in table.drop(columns="model").reset_index().to_dict("records"):
        errors = (
            to_precision(row[key], row["mc_error"]) for key in ("bound", "simulated", "mc_error")
        )
        rows.append([str(row["bits"]), str(row["sensors"]), *errors, f"{row['ambiguous']:.1%}"])
        if results.as_json:
            show_json(json_ready(row))
    if not results.as_json:
        show(View(f"{total} bits on a grid: squared location error", rows))
    results.save(table.loc[table["simulated"].idxmin(), "model"])
    results.draw("trade", table)
