"""A damaged cache and a dead worker."""

import os

import pytest

import pfield as pf
from pfield.engine.compiler.jit import jit
from pfield.parallel import in_processes


@pytest.mark.parametrize("damage", ["empty index", "empty code", "unwritable"])
def test_a_damaged_cache_costs_a_compilation(damage, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def doubled(x):
        return 2 * x

    assert jit(doubled)(2.0) == 4
    [file] = tmp_path.rglob("*.nbc" if damage == "empty code" else "*.nbi")
    file.unlink()
    file.mkdir() if damage == "unwritable" else file.touch()
    assert jit(doubled)(3.0) == 6
    again = jit(doubled)
    assert again(4.0) == 8
    assert bool(again.stats.cache_hits) == (damage != "unwritable")


def test_a_dead_worker_gives_a_message():
    with pytest.raises(pf.PfieldError, match="a worker process died"):
        list(in_processes(os._exit, [1, 1], 2))
