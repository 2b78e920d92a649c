"""Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import pfield
from pfield.display import View, printable
from pfield.errors import PfieldError
from pfield.writing import check_target, replacing, write_text

Json = Annotated[bool, Option("--json", help="Print JSON, one object on each line.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace output files that exist.")]


def say(message: object) -> None:
    """Print a message to standard error."""
    print(printable(message), file=sys.stderr, flush=True)


class LogPrinter(logging.Handler):
    """Prints each distinct log message once, to standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._said:
            self._said.add(message)
            say(message)


def warn(warnings: Iterable[object], event: object = None) -> None:
    for warning in warnings:
        say(f"warning {warning}" if event is None else f"warning ({event}) {warning}")


def show(view: View) -> None:
    """Print a result's table to standard output, and its warnings to standard error."""
    print(view.text(with_warnings=False), flush=True)
    warn(view.warnings)


def show_json(record: dict[str, Any]) -> None:
    print(json.dumps(record, allow_nan=False))


def show_result(result: Any, as_json: bool) -> None:
    if as_json:
        show_json(result.to_dict())
        warn(result._view().warnings)
    else:
        show(result._view())


def check_picture(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise PfieldError(f"{path}: a picture's name must end in .png, .svg or .pdf.")
    check_target(path, overwrite)


def save_picture(draw: Callable[[Any], object], path: Path, overwrite: bool) -> None:
    """Call `draw` with new axes, and save the figure."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    draw(figure.subplots())
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=110, bbox_inches="tight")
    say(f"Saved the picture as {path}.")


@dataclass(frozen=True)
class Output:
    """The options --output and --overwrite. An unwritable path is refused before any work."""

    output: Annotated[Path | None, Option("--output", "-o", help="The file to write.")] = None
    overwrite: Overwrite = False

    def __post_init__(self) -> None:
        if self.output is not None:
            check_target(self.output, self.overwrite)

    def save(self, result: Any) -> None:
        if self.output is not None:
            result.save(self.output, overwrite=self.overwrite)

    def save_table(self, table: Any, *, or_print: bool = False) -> None:
        """Save a table as CSV, with any warnings reduced to their codes.

        Without --output, the table is printed if `or_print`, and otherwise nothing is done.
        """
        from pfield.files.tables import as_csv
        from pfield.notices import codes

        if "warnings" in table and all(isinstance(cell, list) for cell in table["warnings"]):
            table = table.assign(warnings=table["warnings"].map(codes))
        if self.output is not None:
            write_text(self.output, as_csv(table), self.overwrite)
        elif or_print:
            print(as_csv(table), end="")


@dataclass(frozen=True)
class OutputWithJson(Output):
    """The output options, and --json."""

    as_json: Json = False


@dataclass(frozen=True)
class OutputWithPicture(OutputWithJson):
    """The output options, --json and --picture."""

    picture: Annotated[Path | None, Option(help="Save a picture here: PNG, SVG or PDF.")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.picture is not None:
            check_picture(self.picture, self.overwrite)

    def draw(self, plot: str, *results: Any) -> None:
        """Save a picture if --picture was given. `plot` names a function of `pfield.plot`."""
        if self.picture is not None:
            draw = getattr(pfield.plot, plot)
            save_picture(lambda ax: draw(*results, ax=ax), self.picture, self.overwrite)
