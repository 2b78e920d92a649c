"""A table that would not fit in 4 GB is refused before its rows are parsed."""

import tracemalloc

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

import pfield as pf
from pfield.files import grid

NAMES = [f"s{number}" for number in range(300)]
POSITIONS = {"sensor": NAMES, "x": range(300), "y": 0}


@pytest.mark.parametrize(
    ("header", "rows", "sensors", "message"),
    [
        ([*NAMES, *(f"{n}_{w}" for n in NAMES for w in "ab")], 4000, POSITIONS, "other columns"),
        (NAMES, 20_000, POSITIONS, "5,000,000 readings"),
        (NAMES, 200_000, None, "30,000,000 cells"),
    ],
    ids=["copies", "readings", "cells"],
)
def test_a_log_is_counted_before_it_is_parsed(
    header, rows, sensors, message, tmp_path, monkeypatch
):
    monkeypatch.setattr(grid.Columns, "add", lambda *_: pytest.fail("the rows were parsed"))
    # Rows may stop short of the header, so only the first need to be written in full.
    full = ",".join(["-60.5"] * len(header)) + "\n"
    (tmp_path / "log.csv").write_text(",".join(header) + "\n" + full * 200 + "1,2\n" * rows)
    with pytest.raises(pf.PfieldError, match=message):
        pf.read_data(tmp_path / "log.csv", sensors=sensors)


def test_wide_positions_json_and_parquet_are_counted_too(tmp_path):
    (path := tmp_path / "table").write_text("sensor,reading\n" + "A,1\n" * 40_000)
    with pytest.raises(pf.PfieldError, match="other columns go with each reading"):
        pf.read_data(path, sensors={"sensor": ["A"]} | {f"c{n}": [0.0] for n in range(1900)})
    path.write_text('{"reading": [' + "1," * 6_000_001 + "1]}")
    with pytest.raises(pf.PfieldError, match="6,000,000 values"):
        pf.read_data(path)
    pyarrow.parquet.write_table(pa.table(dict.fromkeys(NAMES[:11], pa.nulls(5_000_000))), path)
    with pytest.raises(pf.PfieldError, match="30,000,000 cells"):
        pf.read_data(path)


def test_reading_takes_a_few_times_the_memory_of_the_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "_CELLS_AT_ONCE", 2000)
    numbers = np.random.default_rng(0).integers(100, 1000, (4000, 50)) / 10
    np.savetxt(path := tmp_path / "t.csv", numbers, "%.1f", ",", header=",".join(NAMES[:50]))
    pf.read_data(path)  # whatever it imports is not counted
    tracemalloc.start()
    table = pf.read_data(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(table, numbers)
    assert peak < 6 * numbers.nbytes
