"""Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pfield.display import View, printable
from pfield.errors import PfieldError
from pfield.writing import check_target, replacing


def say(message: object) -> None:
    print(printable(message), file=sys.stderr, flush=True)


class Messages(logging.Handler):
    """Says each message once."""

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


def check_outputs(output: Path | None, picture: Path | None, overwrite: bool) -> None:
    if output is not None:
        check_target(output, overwrite)
    if picture is not None:
        check_picture(picture, overwrite)


def save_picture(draw: Callable[[Any], object], path: Path, overwrite: bool) -> None:
    """`draw` gets the axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 5.6), layout="constrained")
    draw(figure.subplots())
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, dpi=110, bbox_inches="tight")
    say(f"Saved the picture as {path}.")
