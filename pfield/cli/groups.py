"""Arguments that commands share are declared once, as the fields of a dataclass."""

import dataclasses
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from pfield.errors import PfieldError


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command for Typer, replacing each dataclass argument by the dataclass's fields.

    If the command has an argument with the same name as a field, the field is left out. `--every`
    is offered only by commands that have `--by`, and sets that to "event".
    """
    arguments = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        n: p.annotation for n, p in arguments.items() if dataclasses.is_dataclass(p.annotation)
    }
    taken = {*arguments.keys() - groups.keys(), *([] if "by" in arguments else ["every"])}
    members = {
        name: [p for p in inspect.signature(group).parameters.values() if p.name not in taken]
        for name, group in groups.items()
    }
    flat = [each for name, given in arguments.items() for each in members.get(name, [given])]
    # The help lists a command's own options first.
    flat.sort(key=lambda p: p.name not in taken and p.default is not p.empty)

    @wraps(command)
    def expanded(**given: Any) -> None:
        if given.get("every") is not None:
            if given["by"] not in (None, "event"):
                raise PfieldError("--every makes the events. Leave out either it or --by.")
            given["by"] = "event"
        made = {n: groups[n](**{p.name: given.pop(p.name) for p in members[n]}) for n in groups}
        command(**made, **given)

    keywords = [each.replace(kind=each.KEYWORD_ONLY) for each in flat]
    expanded.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    expanded.__annotations__ = {each.name: each.annotation for each in flat}
    return expanded
