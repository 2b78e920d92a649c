"""Files that 9b083e6 wrote, with the optional keys that it added. They are never rewritten."""

import json

import numpy as np
import pytest

import pfield as pf
from tests.support import ROOT

STORED = ROOT / "tests" / "stored"


def test_a_calibrated_model_with_shared_errors():
    model = pf.load_model(STORED / "model-1-calibrated.toml")
    calibration = model.calibration
    assert calibration.scores == (2, 4, 9, np.inf)
    assert (calibration.follows, calibration.power, calibration.typical) == ("sigma", -1, 0.25)
    terms = [(term.kind, term.if_repeated) for term in model.correlation]
    assert terms == [("group", True), ("exponential", False)]
    assert (model.parameters["shadow"].default, model.data.optional) == (0.1, ("extra",))
    assert model.sensor_effects.is_open


def test_a_calibrated_fit_in_degrees_with_a_non_detect_and_a_ridge():
    path = STORED / "fit-1-calibrated.json"
    fit, written = pf.load_result(path), json.loads(path.read_text())
    record = fit.to_dict()
    for key in ("estimates", "standard_errors", "location", "derived", "calibrated", "warnings"):
        assert record[key] == written[key], key
    for name in ("xc", "yc", "sigma"):
        assert record["intervals"][name] == pytest.approx(written["intervals"][name])
    assert pf.profile(fit, "xc").loglik == pytest.approx(fit.loglik, abs=1e-2)


@pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")
def test_a_tempered_posterior_with_labels():
    posterior = pf.load_result(STORED / "posterior-1-calibrated.nc")
    assert posterior.attrs["temperature"] == pytest.approx(4.91, abs=0.01)
    assert float(posterior.posterior["xc"].mean()) == pytest.approx(10.503, abs=1e-3)
    draws = {name: posterior.posterior[name].to_numpy() for name in ("level", "xc", "yc")}
    field = draws["level"][..., 1] - np.hypot(draws["xc"], draws["yc"]) / 50
    predicted = pf.predict(posterior, {"x": [0], "y": [0], "make": ["b"]})
    assert predicted.iloc[0, 0] == pytest.approx(field.mean(), abs=0.01)


def test_a_track_with_constants():
    track = pf.load_result(STORED / "track-1-constants.json")
    assert track.estimates == pytest.approx({"level": 9.931}, abs=1e-3)
    assert track.standard_errors == pytest.approx({"level": 0.083}, abs=1e-3)


def test_a_study_of_posterior_means():
    runs = pf.load_result(STORED / "study-1-posterior").runs
    assert runs["xc"].tolist() == pytest.approx([3.873224, 3.650115])
    assert runs["xc_covered"].tolist() == [True, False]
