"""`pfield demo`, `pfield models` and `pfield simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Output, Overwrite, check_picture, save_picture, show
from pfield.display import View, printable
from pfield.errors import PfieldError, check_count
from pfield.shipped import shipped_files


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The picture to write.")] = Path(
        "demo.png"
    ),
    seed: inputs.Seed = 1,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a network, fit it, and save a picture.

    \b
    Example:
      pfield demo -o demo.png
    """
    import numpy as np

    import pfield as pf
    from pfield.inference.estimation.simulate import scatter

    # If the file exists, take the next free name, so that the demo can always be run again.
    target, number = output, 1
    while not overwrite and target.is_file():
        number += 1
        target = output.with_stem(f"{output.stem}-{number}")
    check_picture(target, overwrite)
    model, rng = pf.load_model("bell"), np.random.default_rng(seed)
    assert model.scenario is not None
    readings = pf.simulate(model, scatter(model.scenario.region, 40, rng), seed=rng)
    fit, truth = pf.fit(model, readings), model.scenario.truth
    view = fit._view()
    truth_column = ["truth", *(f"{truth[name]:g}" for name in fit.estimates)]
    table = [[row[0], true, *row[1:]] for row, true in zip(view.table, truth_column, strict=True)]
    title = f"A bell, read by 40 sensors with 8 levels over a noisy channel.\n{view.title}"
    show(View(title, table, view.notes[:1], view.warnings))

    save_picture(lambda ax: pf.plot.field(fit, truth, ax=ax), target, overwrite)


def models(
    name: Annotated[str | None, Argument(help="A model to describe, by name or file.")] = None,
    toml: Annotated[
        bool, Option("--toml", help="Print its model file, to edit as your own.")
    ] = False,
    changes: inputs.Changes = None,
) -> None:
    """List the models that come with pfield, or describe one.

    \b
    Examples:
      pfield models
      pfield models bell --toml > mine.toml
    """
    shipped = shipped_files()
    if name is None:
        for model_name, path in shipped.items():
            # Each ready model's file starts with a one-line comment that describes it.
            print(f"{model_name:<19}{path.read_text('utf-8').splitlines()[0].removeprefix('# ')}")
    elif toml and name in shipped and changes:
        from pfield.model.export.document import as_toml
        from pfield.model.model import resolved

        print(as_toml(resolved(inputs.ModelFile(name, changes).declared)), end="")
    elif toml and name in shipped:
        print(shipped[name].read_text("utf-8"), end="")
    elif toml:
        raise PfieldError(f"--toml takes a name that `pfield models` lists, not {name!r}.")
    else:
        print(printable(inputs.ModelFile(name, changes).declared))


def simulate(
    reader: inputs.Reader,
    target: Output,
    sensors: Annotated[
        str | None, Argument(help="A table of sensors. By default they are placed at random.")
    ] = None,
    count: Annotated[int, Option(help="The number of random sensors in each event.")] = 40,
    events: Annotated[int, Option(help="The number of events, each with new random sensors.")] = 1,
    at: inputs.At = None,
    seed: Annotated[int | None, Option(min=0, help="The seed of the random numbers.")] = None,
) -> None:
    """Simulate readings from a model, and write them as CSV.

    \b
    Examples:
      pfield simulate bell --count 40 --seed 1 -o readings.csv
      pfield simulate model.toml sensors.csv --at peak=8,xc=2,yc=5
    """
    import numpy as np

    import pfield as pf
    from pfield.files.grid import MAX_ROWS
    from pfield.inference.estimation.simulate import scatter

    declared, truth = reader.declared, inputs.assignments(at, "--at")
    rng = np.random.default_rng(seed)
    if sensors is not None:
        if events != 1:
            raise PfieldError(
                "--events places sensors at random, so it cannot be used with a table of sensors."
            )
        with reader.table(sensors) as table:
            readings = pf.simulate(declared, table, truth, rng)
    elif declared.scenario is None:
        raise PfieldError(
            f"{reader.model} has no [scenario] with a region for random sensors. Give a table "
            "of sensors."
        )
    else:
        check_count("--count", count, 1, MAX_ROWS)
        check_count("--events", events, 1, MAX_ROWS // count)
        table = scatter(declared.scenario.region, count * events, rng)
        if events > 1:
            table.insert(0, "event", np.arange(count * events) // count + 1)
        readings = pf.simulate(declared, table.rename(columns=declared.data.columns), truth, rng)
    target.save_table(readings, or_print=True)
