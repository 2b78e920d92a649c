"""Let a command take a dataclass whose fields are a group of options that commands share."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from pfield.errors import PfieldError


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer, replacing each dataclass argument by the dataclass's fields.

    If the command has an argument with the same name as a field, the field is left out. `--every`
    is offered only by commands that have `--by`, and using it implies `--by event`.
    """
    arguments = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in arguments.items() if dataclasses.is_dataclass(p.annotation)
    }
    plain_names = arguments.keys() - groups.keys()
    left_out = plain_names if "by" in arguments else plain_names | {"every"}
    group_fields = {
        name: [p for p in inspect.signature(group).parameters.values() if p.name not in left_out]
        for name, group in groups.items()
    }
    flat = [p for name, argument in arguments.items() for p in group_fields.get(name, [argument])]
    # Move the groups' optional fields to the end, so that the help lists the command's own first.
    flat.sort(key=lambda p: p.name not in plain_names and p.default is not p.empty)

    @wraps(command)
    def expanded(**values: Any) -> None:
        if values.get("every") is not None:
            if values["by"] not in (None, "event"):
                raise PfieldError(
                    "--every divides the rows into events, so it cannot be used with --by."
                )
            values["by"] = "event"
        for name, group in groups.items():
            values[name] = group(**{p.name: values.pop(p.name) for p in group_fields[name]})
        command(**values)

    keywords = [p.replace(kind=p.KEYWORD_ONLY) for p in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in flat}
    return expanded
