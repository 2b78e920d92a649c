"""`pfield calibrate` and `pfield validate`."""

from typing import Annotated, Literal

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Pictured, Target, say, show_result

Truth = Annotated[str, Argument(help="A row for each event, with its known xc, yc ...")]
By = Annotated[str, Option(metavar="COLUMN", help="The column that names the event.")]
PerEvent = Annotated[
    list[str] | None, Option(metavar="NAME", help="A parameter that differs between events.")
]
Effect = Annotated[
    Literal["auto", "offset", "gain", "none"], Option(help="The effect to learn for each sensor.")
]
Group = Annotated[
    str | None, Option(metavar="COLUMN", help="Events with one value in it stay in one fold.")
]


def _names(per_event: list[str] | None) -> list[str]:
    return [name.strip() for text in per_event or [] for name in text.split(",")]


def calibrate(
    reader: inputs.Reader,
    target: Target,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    group: Group = None,
) -> None:
    """Learn what events share from those with known sources, and give a model file.

    \b
    Examples:
      pfield calibrate radio survey.csv positions.csv -o site.toml
      pfield calibrate seismic_intensity quakes.csv epicentres.csv --per-event level
    """
    import pfield as pf
    from pfield.model.export.document import as_toml
    from pfield.model.model import resolved

    declared = reader.declared
    names = _names(per_event)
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
    results: Pictured,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    folds: Annotated[int | None, Option(help="Calibrate first, on the other folds.")] = None,
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    group: Group = None,
) -> None:
    """Give the location errors, and how often the 95% regions hold the known sources.

    --output saves the table of events as CSV.

    \b
    Examples:
      pfield validate radio survey.csv positions.csv
      pfield validate radio survey.csv positions.csv --folds 5 --picture reliability.png
    """
    import pfield as pf

    declared, names = reader.declared, _names(per_event) or None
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
