"""`pfield calibrate` and `pfield validate`."""

from typing import Annotated, Literal

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Output, OutputWithPicture, say, show_result

Truth = Annotated[
    str, Argument(help="A table with a row for each event, giving its known xc, yc and so on.")
]
By = Annotated[str, Option(metavar="COLUMN", help="The column that names the event.")]
PerEvent = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="A parameter that is unknown, and differs between events."),
]
Effect = Annotated[
    Literal["auto", "offset", "gain", "none"],
    Option(help="What to learn for each sensor: an offset, a gain or neither."),
]
Group = Annotated[
    str | None,
    Option(
        metavar="COLUMN", help="Keep events that have the same value in this column in one fold."
    ),
]


def _split_names(per_event: list[str] | None) -> list[str]:
    """The names from every use of --per-event, each of which may be a comma-separated list."""
    return [name.strip() for text in per_event or [] for name in text.split(",")]


def calibrate(
    reader: inputs.Reader,
    target: Output,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    group: Group = None,
) -> None:
    """Calibrate a model on events with known sources.

    It learns what the events have in common, and writes a new model file.

    \b
    Examples:
      pfield calibrate radio survey.csv positions.csv -o site.toml
      pfield calibrate seismic_intensity quakes.csv epicentres.csv --per-event level
    """
    import pfield as pf
    from pfield.model.export.document import as_toml
    from pfield.model.model import resolved

    declared = reader.declared
    names = _split_names(per_event)
    known = reader.truth(truth, by)
    with reader.table(data, by) as table:
        calibrated = pf.calibrate(
            declared, table, known, by, per_event=names, effect=effect, seed=seed, group=group
        )
    if target.output is None:
        print(as_toml(resolved(calibrated)), end="")
    else:
        target.save(calibrated)
        say(f"{calibrated}\n\nSaved as {target.output}.")


def validate(
    reader: inputs.Reader,
    results: OutputWithPicture,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    folds: Annotated[
        int | None,
        Option(help="Cross-validate: fit each of this many folds after calibrating on the rest."),
    ] = None,
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    group: Group = None,
) -> None:
    """Check a model on events with known sources.

    It gives the location errors, and how often the 95% regions hold the true sources.
    --output saves the table of events as CSV.

    \b
    Examples:
      pfield validate radio survey.csv positions.csv
      pfield validate radio survey.csv positions.csv --folds 5 --picture reliability.png
    """
    import pfield as pf

    declared, names = reader.declared, _split_names(per_event) or None
    known = reader.truth(truth, by)
    with reader.table(data, by) as table:
        result = pf.validate(
            declared,
            table,
            known,
            by,
            folds,
            per_event=names,
            effect=effect,
            seed=seed,
            progressbar=True,
            group=group,
        )
    show_result(result, results.as_json)
    results.save_table(result.events.reset_index())
    results.draw("reliability", result)
