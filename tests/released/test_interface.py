"""No name, argument, flag or output key of a release is lost."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RECORDS = sorted(Path(__file__).parent.glob("*.json"))


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def broken(old, new):
    """Why a call that suits the old arguments could fail with the new, or None."""
    before, after = ([a[0] for a in each if a[1].startswith("POSITIONAL")] for each in (old, new))
    if after[: len(before)] != before:
        return "the order changed"
    defaults, known = {name: default for name, _, default in new}, [name for name, *_ in old]
    for name, _, default in old:
        # No result depends on whether progress is shown.
        is_same = name == "progressbar" or default in ("required", defaults.get(name))
        if name not in defaults or not is_same:
            return f"{name} is lost, or has another default"
    added = [a for a in new if a[0] not in known and a[2] == "required" and "VAR" not in a[1]]
    return f"{added[0][0]} is new and required" if added else None


def test_there_is_a_record():
    assert {"99c06e4", "9b083e6"} <= {path.stem for path in RECORDS}


def test_a_break_is_seen():
    a, b = (["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"])
    assert broken([a], [a, b]) is None
    for changed in ([b, a], [a], [a, [*b[:2], "2"]], [a, b, ["c", "KEYWORD_ONLY", "required"]]):
        assert broken([a, b], changed)


def test_names_and_arguments(released):
    now = interface.callables()
    assert sorted(released["callables"].keys() - now.keys()) == []
    faults = {name: broken(old, now[name]) for name, old in released["callables"].items() if old}
    assert {name: fault for name, fault in faults.items() if fault} == {}


def test_commands_and_flags(released):
    now = interface.flags()
    for command, flags in released["flags"].items():
        assert flags.items() <= now[command].items(), command


def test_output_keys(released):
    now = interface.output_keys()
    for name, keys in released["output_keys"].items():
        assert set(keys) <= set(now[name]), name
