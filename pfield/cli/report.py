"""`pfield report`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pfield.cli import inputs
from pfield.cli.candidates import Candidates, read_candidates
from pfield.cli.output import Overwrite, say, warn
from pfield.errors import DataError, check_choice
from pfield.writing import check_target


def report(
    reader: inputs.Reader,
    data: inputs.DataPath,
    output: Annotated[Path, Option("--output", "-o", help="The HTML page to write.")] = Path(
        "report.html"
    ),
    event: Annotated[
        str | None, Option(help="The event to report on, if the table has several.")
    ] = None,
    seed: inputs.Seed = 0,
    overwrite: Overwrite = False,
    candidates: Candidates = None,
) -> None:
    """Write a report on one event, as an HTML page.

    The page has the estimate, the warnings, the map and every check.

    \b
    Example:
      pfield report bell readings.csv -o report.html
    """
    check_target(output, overwrite)
    from pfield.model.data.columns import require_column
    from pfield.report.page import write_report

    declared, candidate_table = reader.declared, read_candidates(reader, candidates)
    with reader.table(data) as table:
        if event is not None:
            names = require_column(table, declared.data.own_name("event"), "--event needs it.")
            check_choice("event", event, names.dropna().unique(), DataError)
            table = table[names == event]
        say("Fitting, sampling and checking ...")
        title = f"{event or Path(data).name}, by the model {Path(reader.model).stem}"
        fit = write_report(
            declared,
            table,
            output,
            title=title,
            seed=seed,
            overwrite=overwrite,
            candidates=candidate_table,
        )
        warn(fit.warnings)
    say(f"Saved the report as {output}.")
