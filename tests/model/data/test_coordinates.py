"""Degrees are not taken as metres, nor an altitude as a height."""

import json

import numpy as np
import pandas as pd
import pytest
from pyproj import Transformer

import pfield as pf
from pfield.model.data.extraction import read_sensors
from pfield.model.model import resolved
from pfield.shipped import shipped_files
from tests.support import codes, warning

BELL = pf.Model(
    "8 * exp(-((x - xc)**2 + (y - yc)**2) / 4e4)",
    {"xc": pf.Free(margin=0.2), "yc": pf.Free(margin=0.2)},
    pf.Gaussian(0.1),
)


@pytest.fixture(scope="module")
def survey():
    """Readings around 55.001 N, 10.002 E, with their positions in degrees and in UTM."""
    to_utm = Transformer.from_crs(4326, 32632, always_xy=True).transform
    lon, lat = np.random.default_rng(0).uniform(0, 0.004, (2, 20)) + np.array([[10], [55]])
    (x, y), (xc, yc) = to_utm(lon, lat), to_utm(10.002, 55.001)
    reading = 8 * np.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 4e4)
    return pd.DataFrame({"lat": lat, "lon": lon, "x": x, "y": y, "reading": reading})


def test_x_and_y_that_repeat_the_degrees_give_way(survey):
    fit = pf.fit(BELL, survey.assign(x=survey["lon"], y=survey["lat"]))
    assert (fit.location["lat"], fit.location["lon"]) == pytest.approx((55.001, 10.002), abs=1e-5)
    assert "Latitude and longitude are used" in warning(fit, "degrees_as_xy").message


def test_x_and_y_that_look_like_degrees_are_named(survey):
    data = survey.assign(x=survey["lon"], y=survey["lat"]).drop(columns=["lat", "lon"])
    assert "look like degrees" in warning(pf.fit(BELL, data), "degrees_as_xy").message


def test_both_pairs_must_agree(survey, caplog):
    with caplog.at_level("INFO", "pfield"):
        assert codes(pf.fit(BELL, survey)) == []
    assert "'x' and 'y' are used" in caplog.text
    assert codes(pf.fit(BELL, survey.assign(lat=55.0, lon=10.0))) == []
    assert codes(pf.fit(BELL, survey.round({"lat": 3, "lon": 3}))) == []
    for changed, message in [
        (survey.assign(x=survey["y"], y=survey["x"]), "swapped"),
        (survey.assign(x=survey["x"] + 90 * (survey.index == 7)), "row 7 differs most"),
        (survey.assign(x=survey["x"] / 0.3048, y=survey["y"] / 0.3048), "x and y is 0.30. m"),
    ]:
        found = warning(pf.fit(BELL, changed), "coordinates_disagree").message
        assert pd.Series([found]).str.contains(f"'x' and 'y' are used.*{message}")[0]


def test_nmea_is_named_and_so_is_a_hemisphere_in_its_own_column(survey):
    with pytest.raises(pf.PfieldError, match=r"NMEA's ddmm\.mmmm.*48\.117300"):
        pf.fit(BELL, {"lat": [4807.038] * 3, "lon": [1131.0] * 3, "reading": [1, 2, 3]})
    fit = pf.fit(BELL, survey.drop(columns=["x", "y"]).assign(lat_dir="N", lon_dir="W"))
    assert "'lon_dir' holds W" in warning(fit, "unused_column").message


@pytest.fixture
def read(tmp_path):
    def read_feature(coordinates, kind="Point", crs=None, **properties):
        geometry = {"type": kind, "coordinates": coordinates}
        feature = {"type": "Feature", "bbox": [1, 2, 1, 2], "geometry": geometry}
        document = feature | {"properties": properties}
        if crs is not None:
            named = {"type": "name", "properties": {"name": crs}} if isinstance(crs, str) else crs
            document = {"type": "FeatureCollection", "crs": named, "features": [document]}
        (tmp_path / "a.geojson").write_text(json.dumps(document))
        [row] = pf.read_data(tmp_path / "a.geojson").to_dict("records")
        return row

    return read_feature


@pytest.mark.parametrize(
    ("crs", "axes", "notice"),
    [
        (None, "lon lat altitude", ""),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", "lon lat altitude", ""),
        ("urn:ogc:def:crs:EPSG::4269", "lon lat altitude", ""),
        ("http://www.opengis.net/def/crs/EPSG/0/4258", "lon lat altitude", ""),
        ({"type": "EPSG", "properties": {"code": 7844}}, "lon lat altitude", ""),
        ("EPSG:32632", "x y altitude", ""),
        ("EPSG:2263", "x y altitude", "US survey foot"),
        ("EPSG:3857", "x y altitude", "Mercator"),
        ("site grid", "x y z", "unknown"),
    ],
)
def test_the_reference_system_names_the_axes(read, caplog, crs, axes, notice):
    assert read([1, 2, 45], crs=crs) == dict(zip(axes.split(), [1, 2, 45], strict=True))
    assert notice in caplog.text
    assert bool(notice) == bool(caplog.text)


def test_a_system_in_grads_is_refused(read):
    with pytest.raises(pf.PfieldError, match=r"NTF .Paris.*WGS 84"):
        read([1, 2], crs="EPSG:4807")


def test_an_altitude_does_not_replace_the_height(read, survey):
    assert read([1, 2, 45], z=2) == {"z": 2, "lon": 1, "lat": 2, "altitude": 45}
    model = BELL.replace(field=f"{BELL.field} + z", data=pf.DataFormat(defaults={"z": 0}))
    fit = pf.fit(model, survey.assign(altitude=45))
    assert fit.estimates == pytest.approx(pf.fit(model, survey).estimates)
    assert "'altitude' is not read" in warning(fit, "unused_column").message


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


@pytest.mark.parametrize(
    ("kind", "coordinates", "centre"),
    [
        ("Polygon", [[[0, 0], [0, 3], [3, 0], [2, 0], [1, 0], [0, 0]]], (1, 1)),
        ("Polygon", [box(10, 50, 14, 52)[:-1]], (12, 51)),
        ("Polygon", [box(0, 0, 4, 2), box(0, 0, 2, 1)], (7 / 3, 7 / 6)),
        ("MultiPolygon", [[box(179, 0, 180, 2)], [box(-180, 0, -177, 2)]], (-179, 1)),
    ],
)
def test_an_area_stands_at_its_centroid(read, kind, coordinates, centre):
    row = read(coordinates, kind)
    assert (row["lon"], row["lat"]) == pytest.approx(centre)


@pytest.mark.parametrize("coordinates", [[], [[]], [1, 2], [[[0, 0], [1, 1]]], [[["a", 1]]], None])
def test_a_broken_polygon_is_refused(read, coordinates):
    with pytest.raises(pf.PfieldError, match="feature 1 is a Polygon whose coordinates"):
        read(coordinates, "Polygon")


def test_radiation_uses_a_drones_height():
    x, y = (a.ravel() for a in np.meshgrid(np.arange(0, 101, 20.0), np.arange(0, 101, 20.0)))
    counts = np.round(3000 + 2e6 / ((x - 43) ** 2 + (y - 56) ** 2 + 15**2))
    fit = pf.fit(pf.load_model("radiation"), {"x": x, "y": y, "z": 15, "reading": counts})
    assert fit.estimates["strength"] == pytest.approx(2e6, rel=0.01)


@pytest.mark.parametrize("name", sorted(shipped_files()))
def test_a_ready_model_reads_z_or_says_that_it_does_not(name):
    schema = resolved(pf.load_model(name)).schema
    data = dict.fromkeys([*schema.columns, *schema.groups, "z", "reading"], np.array([1.0, 2.0]))
    messages = [w.message for w in read_sensors(schema, data, readings=True).warnings]
    assert ("z" in schema.columns) != any("does not use the column 'z'" in m for m in messages)
