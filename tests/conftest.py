import json
import os
import warnings
from dataclasses import dataclass

import matplotlib.pyplot
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

import pfield as pf
from pfield.cli.main import main
from tests.support import REFERENCE

matplotlib.use("Agg")

# No test depends on how busy the machine is.
settings.register_profile("untimed", suppress_health_check=[HealthCheck.too_slow])
settings.load_profile("untimed")


@pytest.fixture(scope="session")
def bell():
    return pf.load_model(REFERENCE / "bell.toml")


@pytest.fixture
def readings():
    return pd.read_csv(REFERENCE / "bell.csv")


@pytest.fixture(scope="session")
def bell_fit(bell):
    return pf.fit(bell, pd.read_csv(REFERENCE / "bell.csv"))


@pytest.fixture
def empty_cache(tmp_path):
    """The environment of a process that has compiled nothing yet."""
    caches = {
        "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}/pytensor",
        "NUMBA_CACHE_DIR": f"{tmp_path}/numba",
    }
    return os.environ | caches


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    matplotlib.pyplot.close("all")


@dataclass
class Output:
    out: str
    err: str

    @property
    def records(self):
        return [json.loads(line, parse_constant=pytest.fail) for line in self.out.splitlines()]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as stop, warnings.catch_warnings():
            main([str(argument) for argument in arguments])
        output = Output(*capsys.readouterr())
        assert stop.value.code == status, output.err
        return output

    return command
