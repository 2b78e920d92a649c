"""Wide logs, positions files, dates and JSON give what their tidy forms give."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io

import pfield as pf
from pfield.model.data.dates import as_seconds

POSITIONS = pd.DataFrame({"sensor": ["A", "007", "C"], "x": [0, 5.5, 9], "y": [1, 2, 8.0]})
TIDY = pd.DataFrame(
    {
        "wind": np.repeat([2.5, 3], 3),
        "sensor": ["A", "007", "C"] * 2,
        "reading": [1.5, 2, 3, 4, 5.25, 6],
        "x": [0, 5.5, 9] * 2,
        "y": [1, 2, 8.0] * 2,
    }
)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def assert_tidy(table):
    pd.testing.assert_frame_equal(table[TIDY.columns], TIDY, check_dtype=False)


@pytest.mark.parametrize(
    "log",
    [
        "wind,A,007,C\n2.5,1.5,2,3\n3,4,5.25,6\n",
        "Site 4\nwind;a (ppm);007;C [ppm]\n2,5;1,5;2;3\n3;4;5,25;6\n",
        TIDY.drop(columns=["x", "y"]).to_csv(index=False),
        TIDY.drop(columns=["x", "y"]).rename(columns={"sensor": "node"}).to_json(orient="records"),
        TIDY.drop(columns="y").to_json(orient="records", lines=True),
        json.dumps({"wind": [2.5, 3], "A": [1.5, 4], "007": [2, 5.25], "C": [3, 6]}),
    ],
)
@pytest.mark.parametrize("positions", ["Station;x;y\nC;9;8\nA;0;1\n007;5,5;2\n", POSITIONS])
def test_a_log_and_its_positions_give_the_tidy_table(saved, log, positions):
    positions = saved(positions, "sensors.csv") if isinstance(positions, str) else positions
    assert_tidy(pf.read_data(saved(log), sensors=positions))


def test_a_wide_header_may_be_numbers(saved):
    positions = {"id": [101, 102, 103], "x": [0, 1, 2]}
    table = pf.read_data(saved("time,101,102,103\n0,4,5,6\n1,7,8,9\n"), sensors=positions)
    assert table[["x", "reading"]].to_numpy().T.tolist() == [[0, 1, 2] * 2, [4, 5, 6, 7, 8, 9]]


def test_names_that_do_not_match_are_listed(saved, caplog):
    with pytest.raises(pf.PfieldError, match=r"no position for 'B' and '7'.*'007' and 'C'"):
        pf.read_data(saved("sensor,reading\nA,1\nB,2\n7,3\n"), sensors=POSITIONS)
    pf.read_data(saved("wind,A,007,CC\n1,2,3,4\n"), sensors=POSITIONS)
    assert "no column for 'C'" in caplog.text
    assert "'wind' and 'CC'" in caplog.text
    with pytest.raises(pf.PfieldError, match="several rows for A"):
        pf.read_data(saved("A,C\n1,2\n"), sensors={"sensor": ["A", "A", "C"], "x": [1, 2, 3]})
    with pytest.raises(pf.PfieldError, match="differ in 'x'"):
        pf.read_data(saved("sensor,x,reading\nA,4,1\n"), sensors=POSITIONS)


@pytest.mark.parametrize("delimiter", [",", " ", "\t", ";"])
def test_a_file_with_no_header(saved, delimiter):
    path = saved(TIDY.to_csv(index=False, header=False, sep=delimiter))
    assert_tidy(pf.read_data(path, columns=list(TIDY)))


def test_geojson_points(saved):
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [2.35, 48.85 + n]},
         "properties": {"sensor": 2**60 + n, "reading": "<0.5" if n else 1.25}}
        for n in range(2)
    ]  # fmt: skip
    table = pf.read_data(saved(json.dumps({"type": "FeatureCollection", "features": features})))
    assert table.to_dict("list") == {
        "sensor": [str(2**60), str(2**60 + 1)],
        "reading": ["1.25", "<0.5"],
        "lon": [2.35, 2.35],
        "lat": [48.85, 49.85],
    }
    features[1]["geometry"]["type"] = "LineString"
    with pytest.raises(pf.PfieldError, match="feature 2 is 'LineString'"):
        pf.read_data(saved(json.dumps(features)))


@pytest.mark.parametrize(
    ("content", "named"),
    [
        (gzip.compress(b"RDX3\nX\n" + bytes(99)), "RData"),
        (gzip.compress(b"x,y\n1,2\n"), "compressed"),
        (pickle.dumps([1]), "pickle"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"<?xml version='1.0'?><kml/>", "KML"),
        (b'[{"x": 1,}]', "line 1: this is not valid JSON"),
        (b'[{"x": 1, "x": 2}]', "'x' twice"),
        (b"[[1, 2]]", "not a table"),
        (b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_forms_are_named(saved, content, named):
    with pytest.raises(pf.PfieldError, match=named):
        pf.read_data(saved(content))


def test_matlab_is_named(tmp_path):
    scipy.io.savemat(tmp_path / "log.mat", {"x": [1]})
    with pytest.raises(pf.PfieldError, match="MATLAB"):
        pf.read_data(tmp_path / "log.mat")


@pytest.mark.parametrize(
    "text",
    [
        "2022-05-19 17:50:00.25",
        "2022-05-19T17:50:00,25Z",
        "2022-05-19T19:50:00.25+02:00",
        "2022-05-19 23:20:00.25 +0530",
        "2022-05-19 19:50:00.25 UTC+2",
        "2022/05/19 11:50:00.25 MDT",
        "20220519T175000.25Z",
        "19.05.2022 17:50:00.25",
        "19/5/22 17:50:00.25",
        "5/19/2022 5:50:00.25 PM",
        "19-May-2022 17:50:00.25",
        "May 19, 2022 5:50:00.25 pm",
        "Thu, 19 May 2022 17:50:00.25 GMT",
        pd.Timestamp("2022-05-19 19:50:00.25", tz="Europe/Berlin"),
    ],
)
def test_dates_become_seconds(text):
    days = 52 * 365 + 13 + 31 + 28 + 31 + 30 + 18
    seconds = as_seconds(pd.Series([text, None]))
    np.testing.assert_array_equal(seconds, [days * 86400 + 17 * 3600 + 50 * 60 + 0.25, np.nan])


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["01/02/2026", "01/03/2026"], "day or the month first"),
        (["13/02/2026", "02/13/2026"], "row 1.*not a date that exists"),
        (["2026-02-30"], "not a date that exists"),
        (["2026-01-01 10:00 IST"], "ambiguous zone"),
        (["2026-01-01 10:00Z", "2026-01-01 10:01"], "row 1.*no zone"),
        (["2026-01-01", "soon"], "row 1.*not a date"),
        (["23:59", "00:01"], "midnight"),
        (["2026-01-01 10:00:00.000000001", "2026-01-01 10:00:00.000000005"], "epoch"),
    ],
)
def test_unclear_dates_get_a_message(texts, message):
    with pytest.raises(pf.PfieldError, match=message):
        as_seconds(pd.Series(texts, name="time"))


def test_a_model_reads_dates_from_its_epoch(saved, tmp_path):
    path = saved(
        "date,time,reading\n01/02/2026,10:00:00.000000001,3\n01/02/2026,10:00:00.000000005,15\n"
    )
    format = pf.DataFormat(epoch="2026-02-01 10:00")
    model = pf.Model("rate * time * 1e9", {"rate": pf.Free()}, pf.Gaussian(1), data=format)
    model.save(tmp_path / "model.toml")
    fit = pf.fit(pf.load_model(tmp_path / "model.toml"), pf.read_data(path, dates="dmy"))
    assert fit.estimates["rate"] == pytest.approx(3, rel=1e-9)


def test_the_command_line_cuts_a_wide_log_into_events(saved, run):
    model = '[field]\nexpression = "level + x"\n[parameters]\nlevel = {}\n'
    model += '[noise]\nkind = "gaussian"\nsigma = 1\n[data]\nreading = "ppm"\nmissing = ["off"]\n'
    log = "Stamp,A,C\n2026-01-01 10:01,1,10\n2026-01-01 10:09,4,off\n2026-01-01 10:10,7,16\n"
    files = [saved(model, "m.toml"), saved(log), "--sensors", saved(POSITIONS.to_csv(), "s.csv")]
    found = run("fit", *files, "--every", "10min", "--json").records
    assert {own["event"]: own["estimates"]["level"] for own in found} == pytest.approx(
        {"2026-01-01 10:00:00": 2, "2026-01-01 10:10:00": 7}
    )


@pytest.mark.parametrize(
    "log",
    [
        "time,A (ppb),007 (ppb),C (ug/m3)\n0,1,2,3\n",
        "time,A （ppb）,007 （ppb）,C （ug/m3）\n0,1,2,3\n",
        "time\tA (ppb)\tC (ug/m3)\tC_flag\n" + "2026-03-01 10:00\t1\t2\t\n" * 3,
        "time,A,007,C\ns,ppb,ppb,ug/m3\n0,1,2,3\n1,1,2,3\n",
    ],
)
def test_sensors_in_two_units_are_refused(saved, log):
    with pytest.raises(pf.PfieldError, match="the units 'ppb' and 'ug/m3'"):
        pf.read_data(saved(log), sensors=POSITIONS)


def test_brackets_that_hold_one_unit_or_none_pass(saved):
    log = "wind (m/s),A (µg/m³),007 (roof),C [ug m-3]\n2.5,1.5,2,3\n3,4,5.25,6\n"
    table = pf.read_data(saved(log), sensors=POSITIONS)
    assert_tidy(table.rename(columns={"wind (m/s)": "wind"}))


def test_each_sensors_flag_and_limit_go_with_its_own_reading(saved):
    flagged = "A,A_flag,007,C,C_flag,C LOD\n1,<,2,ND,,0.5\n4,,5,6,>,0.5\n"
    joined = "A,007,C\n<1,2,<0.5\n4,5,>6\n"
    model = pf.Model("level + 0 * x", {"level": pf.Free()}, pf.Gaussian(2))
    found, expected = (
        pf.loglik(model, pf.read_data(saved(log), sensors=POSITIONS), {"level": 3})
        for log in (flagged, joined)
    )
    assert found == pytest.approx(expected)
