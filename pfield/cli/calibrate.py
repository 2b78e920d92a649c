"""`pfield calibrate`."""

from typing import Annotated, Literal

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import say
from pfield.writing import check_target


def calibrate(
    model: inputs.ModelName,
    data: inputs.DataPath,
    truth: Annotated[str, Argument(help="A row for each event, with its known xc, yc ...")],
    by: Annotated[str, Option(metavar="COLUMN", help="The column that names the event.")] = "event",
    per_event: Annotated[
        list[str] | None, Option(metavar="NAME", help="A parameter that differs between events.")
    ] = None,
    effect: Annotated[
        Literal["auto", "offset", "gain", "none"], Option(help="For each sensor.")
    ] = "auto",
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
    names = [n.strip() for text in per_event or [] for n in text.split(",")]
    with inputs.table_from(truth, declared, by, form | {"sheet": None}) as known:
        pass
    with inputs.table_from(data, declared, by, form) as table:
        calibrated = pf.calibrate(
            declared, table, known, by, per_event=names, effect=effect, seed=seed
        )
    if output is None:
        print(as_toml(resolved(calibrated)), end="")
    else:
        calibrated.save(output, overwrite=overwrite)
        say(f"{calibrated}\n\nSaved as {output}.")
