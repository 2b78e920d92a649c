"""Describe the public interface. `python -m tests.released.interface FILE` records a release."""

import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import typer

import pfield as pf
from pfield.cli.main import app, main

_X, _Y = np.random.default_rng(0).uniform(0, 8, (2, 30))
_DESIGN = "--at peak=8,xc=3:5,yc=3:5 --trials 10"
_COMMANDS = {
    "fit": "fit bell {}",
    "fit --by": "fit bell {} --by event",
    "bound": "bound bell {}",
    "identify": "identify bell {}",
    "sample": "sample bell {} --sampler smc --chains 2",
    "design sensors": f"design sensors bell --count 4 {_DESIGN}",
    "design thresholds": f"design thresholds bell {{}} --levels 2 {_DESIGN}",
}


def _arguments(function):
    """Each argument's name, how it is passed, and its default."""
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def callables():
    """Every public function, class and attribute; None for an attribute that is not called."""
    found = {f"plot.{name}": _arguments(getattr(pf.plot, name)) for name in pf.plot.__all__}
    for name in set(pf.__all__) - {"plot"}:
        value = getattr(pf, name)
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        # Users do not construct exceptions, or results with private fields.
        is_made = not (name.endswith(("Error", "Warning")) or any(f[0] == "_" for f in fields))
        is_made = is_made or value in (pf.Free, pf.DataFormat)
        found[name] = _arguments(value) if is_made else None
        for attribute in {*fields, *dir(value)} if inspect.isclass(value) else ():
            member = getattr(value, attribute, None)
            if attribute[0] != "_" and name not in ("PfieldError", "PfieldWarning"):
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                found[f"{name}.{attribute}"] = _arguments(member) if is_method else None
    return found


def flags(command=None, name="pfield"):
    command = command or typer.main.get_command(app)
    found = {name: {"/".join(p.opts): repr(p.default) for p in command.params}}
    for own, child in getattr(command, "commands", {}).items():
        found |= flags(child, f"{name} {own}")
    return found


def _paths(value, prefix=""):
    if isinstance(value, list):
        return {path for entry in value for path in _paths(entry, prefix)}
    if not isinstance(value, dict):
        return set()
    return {p for key, v in value.items() for p in (prefix + key, *_paths(v, f"{prefix}{key}."))}


def output_keys():
    bell = pf.load_model("bell")
    data = pf.simulate(bell, {"x": _X, "y": _Y, "event": 1}, seed=0)
    fit, posterior = pf.fit(bell, data), pf.sample(bell, data, 0, sampler="smc", chains=2)
    study = pf.run_study(pf.Study(bell, 4, sensors=20), workers=1)
    found = {
        "fit_many": pf.fit_many(bell, data),
        "Fit.iterates": fit.iterates,
        "Fisher.budget": pf.fisher(fit).budget,
        "Fisher.shares": pf.fisher(fit).shares,
        "Profile.curve": pf.profile(fit, "xc").curve,
        "Comparison.table": pf.compare(fit, posterior).table,
        "Comparison.to_dict": _paths(pf.compare(fit, posterior).to_dict()),
        "rank_models": pf.rank_models({"bell": bell}, data),
        "sample": [name.strip("/") for name in posterior.keys()],  # noqa: SIM118
        "sample.attrs": posterior.attrs,
        "StudyResult.table": study.table,
        "StudyResult.measures": study.table["measure"],
        "StudyResult.runs": study.runs,
    }
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "readings.csv", index=False)
        for name, command in _COMMANDS.items():
            printed = contextlib.redirect_stdout(io.StringIO())
            with printed as text, contextlib.suppress(SystemExit), warnings.catch_warnings():
                main([*(word.format(path) for word in command.split()), "--json"])
            found[f"pfield {name}"] = _paths(json.loads(text.getvalue()))
    return {name: sorted(set(keys)) for name, keys in found.items()}


if __name__ == "__main__":
    parts = {"callables": callables(), "flags": flags(), "output_keys": output_keys()}
    tables = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(part[key])}" for key in sorted(part))
        + "\n}"
        for title, part in parts.items()
    )
    Path(sys.argv[1]).write_text("{" + ",\n".join(tables) + "}\n")
