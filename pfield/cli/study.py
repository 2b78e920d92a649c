"""`pfield study`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pfield.cli import inputs
from pfield.cli.output import Json, say, show, show_json
from pfield.display import json_ready
from pfield.writing import replacing, write_text


def study(
    file: Annotated[str, Argument(metavar="FILE", help="A study file, or `paper`.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="The folder of results. By default NAME-study.")
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Do a small trial run, with the file's [quick] settings.")
    ] = False,
    as_json: Json = False,
    workers: inputs.Workers = None,
    scheduler: inputs.Scheduler = None,
    changes: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Change a key of the study file: networks=200."),
    ] = None,
) -> None:
    """Run a Monte Carlo study of estimators on simulated networks.

    The results go to a folder, as table.csv and pictures. To resume a study, run it again.

    \b
    Examples:
      pfield study paper --quick
      pfield study mine.toml --scheduler tcp://127.0.0.1:8786
    """
    import pfield as pf
    from pfield.files.tables import as_csv
    from pfield.report.study_figures import study_figures

    planned = pf.load_study(file, inputs.assignments(changes, "--set", split=False), quick=quick)
    suffix = "-quick-study" if quick else "-study"
    folder = output or Path(Path(file).stem + suffix)
    result = pf.run_study(planned, folder, workers=workers, client=scheduler)
    # It is safe to overwrite: `run_study` has checked that the folder holds this study, and the
    # table and pictures can be rebuilt from the simulation results saved there.
    write_text(folder / "table.csv", as_csv(result.table), overwrite=True)
    if as_json:
        for row in result.table.to_dict("records"):
            show_json(json_ready(row))
    else:
        show(result._view())
    for name, figure in study_figures(planned, result):
        with replacing(folder / f"{name}.png", overwrite=True) as temporary:
            figure.savefig(temporary, dpi=80)
    say(f"The table and the pictures are in {folder}.")
