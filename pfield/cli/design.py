"""`pfield design` and its subcommands: sensors, thresholds, size and bits."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import typer
from typer import Option

from pfield.cli import inputs
from pfield.cli.groups import with_groups
from pfield.cli.output import OutputWithPicture, say, show, show_json, show_result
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

Criterion = Annotated[
    str | None,
    Option(
        help="What to minimise: location, determinant, worst, or names of parameters such as xc,yc."
    ),
]


def _parse_range(text: Any) -> Any:
    """Turn "2:6" into [2.0, 6.0]. A number, or the word "prior", is returned as it is."""
    if not isinstance(text, str) or text == "prior":
        return text
    try:
        return [float(end) for end in text.split(":")]
    except ValueError:
        raise PfieldError(f"a range is written LOW:HIGH, not {text!r}.") from None


@dataclass(frozen=True)
class DesignOptions:
    """The options that every design command has."""

    at: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="Values or ranges to use in place of the priors: peak=8,xc=2:6.",
        ),
    ] = None
    trials: Annotated[int, Option(help="The number of simulated events that check the design.")] = (
        2000
    )
    seed: inputs.Seed = 0

    def arguments(self) -> dict[str, Any]:
        """Print that the design is starting, and return the options as keyword arguments."""
        at = {name: _parse_range(v) for name, v in inputs.assignments(self.at, "--at").items()}
        say("Designing, and checking by simulation ...")
        return {"at": at, "trials": self.trials, "seed": self.seed}


@dataclass(frozen=True)
class RegionDesignOptions(DesignOptions):
    """The options of the design commands that place sensors in a region."""

    region: Annotated[
        str | None,
        Option(metavar="X0:X1,Y0:Y1", help="The ranges of x and y in which sensors may stand."),
    ] = None

    def arguments(self) -> dict[str, Any]:
        region = self.region and [_parse_range(side) for side in self.region.split(",")]
        return {"region": region, **super().arguments()}


def _show_and_save(result: Any, plot: str, results: OutputWithPicture) -> None:
    show_result(result, results.as_json)
    results.save(result)
    if results.output is None and not results.as_json and hasattr(result, "sensors"):
        print("\n" + result.sensors.to_string(index=False))
    results.draw(plot, result)


@app.command()
@with_groups
def sensors(
    reader: inputs.Reader,
    results: OutputWithPicture,
    options: RegionDesignOptions,
    count: Annotated[int, Option(help="The number of new sensors.")],
    sites: Annotated[str | None, Option(help="A table of candidate sites.")] = None,
    keep: Annotated[
        str | None, Option(help="A table of sensors that are already in place.")
    ] = None,
    around: Annotated[
        str | None,
        Option(help="A table of readings. Keep its sensors, and design for its likely source."),
    ] = None,
    criterion: Criterion = None,
) -> None:
    """Choose where to put the sensors."""
    import pfield as pf

    model_or_fit: Any = reader.declared
    tables: dict[str, Any] = {
        name: path and pf.read_data(path) for name, path in [("sites", sites), ("keep", keep)]
    }
    if around is not None:
        with reader.table(around) as table:
            model_or_fit = pf.fit(model_or_fit, table)
    criteria = criterion and criterion.split(",")
    result = pf.place_sensors(
        model_or_fit, count, criterion=criteria, **options.arguments(), **tables
    )
    _show_and_save(result, "placement", results)


@app.command()
@with_groups
def thresholds(
    reader: inputs.Reader,
    results: OutputWithPicture,
    options: DesignOptions,
    data: inputs.DataPath,
    levels: Annotated[
        int | None, Option(help="The number of levels. By default as many as the model has.")
    ] = None,
    hold: Annotated[
        Literal["points", "power"],
        Option(help="Under AWGN, keep the transmitted values (points), or only their mean power."),
    ] = "points",
    criterion: Criterion = None,
) -> None:
    """Choose the quantizer's thresholds. --output writes the model file."""
    import pfield as pf

    with reader.table(data) as table:
        criteria = criterion and criterion.split(",")
        result = pf.design_quantizer(
            reader.declared, table, levels, hold=hold, criterion=criteria, **options.arguments()
        )
    _show_and_save(result, "thresholds", results)


@app.command()
@with_groups
def size(
    file: inputs.ModelFile,
    results: OutputWithPicture,
    options: RegionDesignOptions,
    error: Annotated[float, Option(help="The root mean squared location error to reach.")],
    layout: Annotated[
        Literal["designed", "grid"], Option(help="Optimise the positions, or use a grid.")
    ] = "designed",
) -> None:
    """Find how many sensors reach a given location error."""
    import pfield as pf

    result = pf.size_network(file.declared, error, layout=layout, **options.arguments())
    _show_and_save(result, "placement", results)


@app.command()
@with_groups
def bits(
    file: inputs.ModelFile,
    results: OutputWithPicture,
    options: RegionDesignOptions,
    total: Annotated[int, Option(help="The number of bits that all sensors together send.")],
) -> None:
    """Compare many coarse sensors with a few fine ones. --output writes the best model."""
    import pfield as pf

    table = pf.trade_bits(file.declared, total, **options.arguments())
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
