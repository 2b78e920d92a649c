import json
import warnings
from dataclasses import dataclass

import pytest

from pfield.cli.main import main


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
