import io
import time

import pytest

from pfield import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("shown", "patience", "appears"),
    [(None, 0, True), (None, 99, False), (True, 99, True), (False, 0, False)],
)
def test_progress_appears_once_the_wait_is_long(shown, patience, appears, monkeypatch):
    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_DELAY_SECONDS", patience)
    with progress.progress_bar("Outer", 3, shown=shown) as advance, progress.progress_bar("Inner"):
        advance(2)
        for _ in range(600 if appears else 5):
            if "2/3" not in terminal.getvalue():
                time.sleep(0.05)
    assert ("Outer" in terminal.getvalue() and "2/3" in terminal.getvalue()) == appears
    assert "Inner" not in terminal.getvalue()
