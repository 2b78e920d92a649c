"""`pfield calibrate` and `pfield validate`."""

from typing import Annotated, Literal

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import check_outputs, save_picture, say, show_result
from pfield.writing import check_target, write_text

Truth = Annotated[str, Argument(help="A row for each event, with its known xc, yc ...")]
By = Annotated[str, Option(metavar="COLUMN", help="The column that names the event.")]
PerEvent = Annotated[
    list[str] | None, Option(metavar="NAME", help="A parameter that differs between events.")
]
Effect = Annotated[Literal["auto", "offset", "gain", "none"], Option(help="For each sensor.")]


def _names(per_event: list[str] | None) -> list[str]:
    return [name.strip() for text in per_event or [] for name in text.split(",")]


def calibrate(
    model: inputs.ModelName,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    output: inputs.Output = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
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

    if output is not None:
        check_target(output, overwrite)
    declared = inputs.model_from(model, changes)
    names = _names(per_event)
    known = inputs.truth_from(truth, declared, by, form)
    with inputs.table_from(data, declared, by, form) as table:
        calibrated = pf.calibrate(
            declared, table, known, by, per_event=names, effect=effect, seed=seed
        )
    if output is None:
        print(as_toml(resolved(calibrated)), end="")
    else:
        calibrated.save(output, overwrite=overwrite)
        say(f"{calibrated}\n\nSaved as {output}.")


def validate(
    model: inputs.ModelName,
    data: inputs.DataPath,
    truth: Truth,
    by: By = "event",
    folds: Annotated[int | None, Option(help="Calibrate first, on the other folds.")] = None,
    per_event: PerEvent = None,
    effect: Effect = "auto",
    seed: inputs.Seed = 0,
    as_json: inputs.Json = False,
    output: inputs.Output = None,
    picture: inputs.Picture = None,
    overwrite: inputs.Overwrite = False,
    changes: inputs.Changes = None,
    *,
    form: inputs.TableForm,
) -> None:
    """Give the location errors, and how often the 95% regions hold the known sources.

    --output saves the table of events as CSV.

    \b
    Examples:
      pfield validate radio survey.csv positions.csv
      pfield validate radio survey.csv positions.csv --folds 5 --picture reliability.png
    """
    import pfield as pf
    from pfield.files.tables import as_csv

    check_outputs(output, picture, overwrite)
    declared, names = inputs.model_from(model, changes), _names(per_event) or None
    known = inputs.truth_from(truth, declared, by, form)
    with inputs.table_from(data, declared, by, form) as table:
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
        )
    show_result(result, as_json)
    if output is not None:
        codes = [" ".join(w.code for w in found) for found in result.events["warnings"]]
        write_text(output, as_csv(result.events.assign(warnings=codes).reset_index()), overwrite)
    if picture is not None:
        save_picture(lambda ax: pf.plot.reliability(result, ax=ax), picture, overwrite)
