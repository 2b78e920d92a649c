"""Workbooks and Parquet, whose cells have types of their own; and labels that netCDF lacks."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import pfield as pf


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path := path / "table.xlsx")
    return path


def test_a_numeric_cell_is_never_parsed_again(tmp_path):
    path = workbook(tmp_path, ["x", "reading"], [1.125, "1,234"], [1e-7, 2.5])
    assert pf.read_data(path, decimal=",").to_numpy().tolist() == [[1.125, 1.234], [1e-7, 2.5]]
    assert pf.read_data(path, decimal=".").to_numpy().tolist() == [[1.125, 1234], [1e-7, 2.5]]
    with pytest.raises(pf.PfieldError, match="line 2 has 1,234, so the decimal mark is unclear"):
        pf.read_data(path)


def test_a_formula_with_no_value_is_named_where_it_is_needed(tmp_path):
    model = pf.Model("a * x", {"a": pf.Free()}, pf.Gaussian(1))
    rows = [1, 2, "=A2*2"], [2, 4, "=A3*2"]
    unused = pf.read_data(workbook(tmp_path, ["x", "reading", "note"], *rows))
    assert pf.fit(model, unused).estimates["a"] == pytest.approx(2)
    for header in (["x", "raw", "reading"], ["x", "reading", "event"]):
        with pytest.raises(pf.PfieldError, match=r"'=A2\*2' is a formula with no stored value"):
            pf.fit(model, pf.read_data(workbook(tmp_path, header, *rows)))


def test_whole_names_stay_whole_beside_a_null(tmp_path):
    names = [7, None, 2**60 + 1, 2**60 + 2]
    pyarrow.parquet.write_table(
        pa.table({"sensor": names, "x": [1, None, 2, 3]}), tmp_path / "t.parquet"
    )
    table = pf.read_data(tmp_path / "t.parquet")
    assert list(table["sensor"].dropna()) == ["7", str(2**60 + 1), str(2**60 + 2)]
    assert table["x"].dtype == float


@pytest.mark.parametrize(
    "relabel",
    [
        lambda table: table.set_axis(pd.MultiIndex.from_product([["a", "b"], [1, 2]])),
        lambda table: table.set_axis(pd.date_range("2020-01-01", periods=4, tz="Europe/Rome")),
        lambda table: table.assign(sensor=[1, "b", 2.5, "d"]),
    ],
)
def test_draws_and_fits_are_saved_whatever_the_labels(relabel, tmp_path):
    model = pf.Model("a * x", {"a": pf.Free(-9, 9)}, pf.Gaussian(1))
    data = relabel(pd.DataFrame({"x": np.arange(4.0), "reading": np.arange(4.0)}))
    posterior, fit = pf.sample(model, data, seed=0, sampler="smc"), pf.fit(model, data)
    pf.save(posterior, tmp_path / "draws.nc")
    loaded = pf.load_result(tmp_path / "draws.nc")
    assert np.array_equal(loaded.log_likelihood["reading"], posterior.log_likelihood["reading"])
    assert len(set(loaded.observed_data["sensor"].values)) == 4
    fit.save(tmp_path / "fit.json")
    assert pf.load_result(tmp_path / "fit.json").estimates == fit.estimates
