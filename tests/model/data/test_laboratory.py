"""Qualifiers, limits and units in columns of their own give what the joined cell gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pfield as pf
from tests.support import codes, warning

MODEL = pf.Model("a + 0 * x", {"a": pf.Free(-5, 5)}, pf.Gaussian(0.1))
NORMAL = stats.norm(0.3, 0.1)


def table(cell, columns):
    """The cell and then the reading 0.3. A column given as text is for the first row only."""
    filled = {k: [v, ""] if isinstance(v, str) else v for k, v in columns.items()}
    return pd.DataFrame({"x": 0, "reading": [cell, 0.3], **filled})


def loglik(cell, columns, model=MODEL):
    return pf.loglik(model, table(cell, columns), {"a": 0.3}) - NORMAL.logpdf(0.3)


@pytest.mark.parametrize(
    ("cell", "columns", "limit"),
    [
        ("<RL", {"mdl": 0.1, "reporting_limit": 0.5}, 0.5),
        ("<LOQ", {"lod": 0.1, "LOQ (mg/L)": 0.5}, 0.5),
        ("BLQ", {"lod": 0.1, "PQL": 0.5}, 0.5),
        ("<MDL", {"limit": 5.0, "lod": 0.2, "mdl": 0.1}, 0.1),
        ("ND", {"limit": 5.0, "Reporting Limit": 0.5, "Method Detection Limit": 0.1}, 0.1),
        ("ND", {"reporting_limit": 0.5}, 0.5),
        ("<LOQ", {"limit": 0.5}, 0.5),
        *((cell, {}, 0.1) for cell in ("0.1 UJ", "0.1U", "<0.1 U", "ND (0.1) U", "<LOQ (0.1)")),
        *((0.1, {"qualifier": code}, 0.1) for code in ("U", "uj", "U,J", "<", "ND")),
        (0.1, {"result_letter": "<"}, 0.1),
        (0.1, {"Flag": "<"}, 0.1),
        (0.1, {"remark_cd": "<"}, 0.1),
        (0.1, {"detect_flag": ["N", "Y"]}, 0.1),
        (0.5, {"Lab Qualifier": "U", "mdl": 0.1}, 0.5),
        *((cell, {"qualifier": "U", "mdl": 0.1}, 0.1) for cell in (0, 0.05, None, "<0.1")),
        (0, {"qualifier": "<", "mdl": 0.1}, 0.1),
        (None, {"qualifier": "<LOQ", "lod": 0.1, "loq": 0.5}, 0.5),
        (
            None,
            {
                "ResultDetectionConditionText": "Not Detected",
                "DetectionQuantitationLimitMeasure/MeasureValue": [0.1, None],
            },
            0.1,
        ),
    ],
)
def test_a_non_detect_is_below_the_limit_that_it_names(cell, columns, limit):
    assert loglik(cell, columns) == pytest.approx(NORMAL.logcdf(limit), abs=1e-9)


@pytest.mark.parametrize(
    ("cell", "columns", "expected"),
    [
        *((cell, {}, NORMAL.logpdf(0.5)) for cell in ("0.5 J", "0.5J+", "0.5 B")),
        (0.5, {"qualifier": "J"}, NORMAL.logpdf(0.5)),
        (0.5, {"flag": "R"}, NORMAL.logpdf(0.5)),
        (0.5, {"qualifier": "R"}, 0),
        (0.5, {"qualifier": ">"}, NORMAL.logsf(0.5)),
    ],
)
def test_other_qualifiers(cell, columns, expected):
    assert loglik(cell, columns) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("cell", "columns", "message"),
    [
        ("<LOQ", {"lod": 0.1}, "row 0.*needs its limit.*quantitation_limit"),
        (None, {"qualifier": "U"}, "row 0.*the non-detect needs its limit"),
        ("ND", {"lod": 5, "unit": ["", "mg/L"], "limit_unit": "ug/L"}, "'mg/L' and 'ug/L'"),
        (0.1, {"Units": ["ppb", "µg/m³"]}, "'ppb' and 'µg/m³'"),
    ],
)
def test_refusals(cell, columns, message):
    with pytest.raises(pf.PfieldError, match=message):
        loglik(cell, columns)


@pytest.mark.parametrize(
    ("cell", "columns", "code", "named"),
    [
        ("<LOQ", {"detection_limit": 0.5}, "assumed_limit", "detection_limit"),
        (0.2, {"qualifier": "K"}, "unknown_qualifier", "'K'"),
        (0.2, {"Vorzeichen": "<"}, "unused_column", "Vorzeichen"),
        (0.2, {"flag": "U"}, "unused_column", "flag"),
        (0.2, {"censored": [True, False]}, "unused_column", "censored"),
        (0.2, {"Einheit": ["ppb", "ppm"]}, "unused_column", "Einheit"),
        (0.3, {"lod": 0.3}, "unused_column", "2 readings equal their 'lod'"),
    ],
)
def test_what_is_doubtful_is_named(cell, columns, code, named):
    assert named in warning(pf.fit(MODEL, table(cell, columns)), code).message


@pytest.mark.parametrize(
    "columns",
    [
        {"unit": ["ug/m3", "µg m⁻³"]},
        {"unit": ["A", "B"]},
        {"unit": ["Unit 1", "Unit 2"]},
        {"component": ["U", "V"]},
        {"flag": [0, 1], "remarks": "windy", "lod": 0.01},
    ],
)
def test_columns_that_only_resemble_these_change_nothing(columns):
    fit = pf.fit(MODEL, table(0.2, columns))
    assert (fit.estimates["a"], codes(fit)) == (pytest.approx(0.25), [])


def test_the_model_names_other_columns_or_none():
    def naming(**columns):
        return MODEL.replace(data=pf.DataFormat(columns))

    columns = {"VZ": "<BG", "cen": [1, 0], "BG": 0.4}
    found = loglik(None, columns, naming(not_detected="cen", detection_limit="BG", qualifier=""))
    assert found == pytest.approx(NORMAL.logcdf(0.4))
    columns = {"qualifier": "U", "unit": ["ppb", "ppm"]}
    assert loglik(0.1, columns, naming(qualifier="", unit="")) == pytest.approx(NORMAL.logpdf(0.1))
    with pytest.raises(pf.PfieldError, match="'Kelvin' and 'Rankine'"):
        loglik(0.1, {"scale": ["Kelvin", "Rankine"]}, naming(unit="scale"))
    with pytest.raises(pf.PfieldError, match="no column 'VZ'"):
        loglik(0.1, {}, naming(qualifier="VZ"))


def test_a_column_of_signs_gives_the_censored_fit(tmp_path):
    values = np.random.default_rng(0).normal(0.3, 0.1, 60)
    is_below = values < 0.25
    sheet = {"x": 0, "result_letter": np.where(is_below, "<", ""), "reading": values.clip(0.25)}
    pd.DataFrame(sheet).to_csv(path := tmp_path / "sheet.csv", index=False, sep=";", decimal=",")
    censored = stats.CensoredData(values[~is_below], left=np.full(is_below.sum(), 0.25))
    fit = pf.fit(MODEL, pf.read_data(path))
    assert fit.estimates["a"] == pytest.approx(stats.norm.fit(censored, fscale=0.1)[0], abs=1e-4)
    assert codes(fit) == []


def test_a_unit_other_than_the_models_is_named():
    model = MODEL.replace(data=pf.DataFormat(units={"reading": "ppm"}))
    assert codes(pf.fit(model, table(0.2, {"unit": ["PPMv", "ppm"]}))) == []
    found = warning(pf.fit(model, table(0.2, {"unit": ["ppb", "ppb"]})), "other_unit")
    assert "in ppb, but the model is written for ppm" in found.message
