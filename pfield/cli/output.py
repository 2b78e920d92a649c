"""Results go to standard output; progress and warnings go to standard error."""

import json
import logging
import sys
from collections.abc import Iterable
from typing import Any

from pfield.display import View, printable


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
