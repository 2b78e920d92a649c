"""`rank_sources` against Bayes' rule in closed form, and against its own frequencies."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pfield as pf
from pfield.model.declaration.calibration import Calibration
from tests.engine.problem.test_own_model import own_bell
from tests.support import scattered

FREE = {"xc": pf.Free(-9, 9), "yc": pf.Free(-9, 9), "level": pf.Free()}
PLANE = pf.Model("level + x * xc + y * yc", FREE, pf.Gaussian(1))
PLACES = pd.DataFrame({"name": list("abc"), "xc": [1.1, 1.0, 1.3], "yc": [2.1, 1.9, 1.9]})
DATA = scattered(8, 0).assign(
    reading=lambda rows: 3 + rows["x"] + 2 * rows["y"] + np.random.default_rng(0).normal(size=8)
)


def squares(places=PLACES):
    """The sum of squares at each candidate, with the level at its best."""
    residuals = DATA["reading"].to_numpy() - places[["xc", "yc"]].to_numpy() @ DATA[["x", "y"]].T
    return 8 * residuals.var(axis=1, ddof=0).to_numpy()


def probabilities(model, places=PLACES):
    ranking = pf.rank_sources(model, DATA, places)
    assert ranking["probability"].is_monotonic_decreasing
    return ranking.loc[places["name"], "probability"].to_numpy()


def test_the_probabilities_are_those_of_bayes_rule():
    assert probabilities(PLANE) == pytest.approx(special.softmax(-squares() / 2))
    weighted = special.softmax(-squares() / 2 + np.log([1, 5, 2]))
    assert probabilities(PLANE, PLACES.assign(weight=[1, 5, 2])) == pytest.approx(weighted)
    assert probabilities(PLANE, PLACES.assign(weight=[0, 5, 2]))[0] == 0


def test_an_unknown_noise_level_is_integrated_out():
    """With flat priors on the level and on log sigma, the evidence is a power of the squares."""
    model = PLANE.replace(noise=pf.Gaussian("s"), parameters={"s": pf.Free(0.01, 99)})
    exact = special.softmax(-7 / 2 * np.log(squares()))
    assert probabilities(model) == pytest.approx(exact, abs=2e-3)


def test_the_probabilities_follow_a_calibration():
    calibrated = PLANE.replace(calibration=Calibration([4 * stats.chi2.ppf(0.95, 2)] * 19))
    assert probabilities(calibrated) == pytest.approx(special.softmax(-squares() / 8))


def test_an_allowance_is_added_to_the_variance_of_the_position():
    free = {"xc": pf.Free(-9, 9), "yc": pf.Free(-9, 9)}
    model = pf.Model("x * xc + y * yc", free, pf.Gaussian(0.1))
    data = {"x": [3, 0, -3, 0], "y": [0, 3, 0, -3], "reading": [0, 0, 0, 0]}
    places = pd.DataFrame({"name": list("abc"), "xc": [0.3, 0, 3], "yc": [0, 0.8, 0]})
    ranking = pf.rank_sources(model.replace(calibration=Calibration(allowance=0.2)), data, places)
    exact = special.softmax(-(np.array([0.3, 0.8, 3]) ** 2) / 2 / (0.6**2 + 0.1**2 / 18))
    assert ranking["probability"].tolist() == pytest.approx(exact, rel=1e-4)
    assert ranking["plausible"].tolist() == [True, True, False]
    with pytest.warns(pf.PfieldWarning, match="no_candidate_fits.* 0.3 from the nearest"):
        ranking = pf.rank_sources(model, data, places)
    assert ranking.attrs["warnings"][0].code == "no_candidate_fits"
    assert not ranking["plausible"].any()


@pytest.mark.parametrize("height", [1.0, pf.Free(0, 30)])
def test_heights_tell_the_floors_of_a_building_apart(height):
    free = {"xc": pf.Free(0, 8), "yc": pf.Free(0, 8), "zc": height}
    model = pf.Model("hypot(hypot(x - xc, y - yc), zc)", free, pf.Gaussian(0.5))
    data = scattered(12, 0)
    distance = np.hypot(data["x"] - 3, data["y"] - 5)
    data["reading"] = np.hypot(distance, 1)
    floors = {"name": ["top", "ground", "any"], "xc": 3, "yc": 5, "height": [4, 1, np.nan]}
    ranking = pf.rank_sources(model, data, floors).loc[floors["name"]]
    exact = [
        stats.norm.logpdf(data["reading"], np.hypot(distance, h), 0.5).sum() for h in (4, 1, 1)
    ]
    assert ranking["loglik"].tolist() == pytest.approx(exact)
    assert ranking["zc"].tolist() == pytest.approx([4, 1, 1], abs=1e-3)


@pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")
def test_candidates_in_degrees_have_exact_distances():
    earth = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    data = pd.DataFrame({"lat": [40, 55, 60, 45.0], "lon": [-5, 0, 25, 30.0]})

    def ranges(lat, lon):
        return earth.inv(np.full(4, lon), np.full(4, lat), data["lon"], data["lat"])[2]

    free = {"xc": pf.Free(margin=0.5), "yc": pf.Free(margin=0.5)}
    model = pf.Model("hypot(x - xc, y - yc)", free, pf.Gaussian(1e4))
    places = pd.DataFrame({"name": ["near", "far"], "lat": [42, 58], "lon": [2, 20]})
    ranking = pf.rank_sources(model, data.assign(reading=ranges(42, 2)), places)
    exact = [stats.norm.logpdf(ranges(42, 2), ranges(*at), 1e4).sum() for at in [(42, 2), (58, 20)]]
    assert ranking["loglik"].tolist() == pytest.approx(exact, rel=1e-6)
    assert ranking["lat"].tolist() == [42, 58]
    with pytest.raises(pf.PfieldError, match="need lat and lon"):
        pf.rank_sources(model, data.assign(reading=1), PLACES)


def test_a_fit_and_a_pymc_model_give_the_same(bell, bell_fit, readings):
    places = {"name": [1, 2], "xc": bell_fit.estimates["xc"] + np.r_[0.1, -0.2], "yc": 4}
    expected = pf.rank_sources(bell, readings, places)
    for model in (bell_fit, own_bell(readings)):
        found = pf.rank_sources(model, places)
        pd.testing.assert_series_equal(found["probability"], expected["probability"], rtol=1e-3)
    with pytest.raises(pf.PfieldError, match="with_sources"):
        pf.rank_sources(bell.with_sources(2), readings, places)


@pytest.mark.parametrize(
    ("places", "message"),
    [
        (None, "needs candidates"),
        (PLACES.drop(columns="name"), "no column 'name'"),
        (PLACES.assign(name=list("aba")), "row 2 has the name of an earlier"),
        (PLACES.assign(xc=[1, np.nan, 1]), "row 1 has no xc"),
        (PLACES.rename(columns={"xc": "lon", "yc": "lat"}), "sensors are not in latitude"),
        (PLACES.assign(weight=[1, -1, 1]), "row 1 needs a weight"),
        (PLACES.assign(weight=0), "every weight is zero"),
        ({"name": range(1001), "xc": 0, "yc": 0}, "number of candidates"),
    ],
)
def test_a_faulty_table_is_refused(places, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.rank_sources(PLANE, DATA, places)


def test_the_command_line_ranks_draws_and_reports(run, tmp_path):
    PLANE.save("model.toml")
    PLACES.assign(name=["007", "$x^$", "<b>"]).to_csv("places.csv", index=False)
    DATA.to_csv("one.csv", index=False)
    pd.concat([DATA.assign(event=1), DATA.assign(event=2, reading=0)]).to_csv("two.csv")
    exact = dict(zip(["007", "$x^$", "<b>"], special.softmax(-squares() / 2), strict=True))
    best, given = max(exact, key=exact.get), ("--candidates", "places.csv")

    [one] = run("fit", "model.toml", "one.csv", *given, "--json", "--picture", "map.png").records
    events = run("fit", "model.toml", "two.csv", *given, "--by", "event", "--json", "-o", "e.csv")
    for record in (one, events.records[0]):
        assert {c["name"]: c["probability"] for c in record["candidates"]} == pytest.approx(exact)
    assert events.records[1]["warnings"][0]["code"] == "no_candidate_fits"
    assert pd.read_csv("e.csv")["probability"][0] == pytest.approx(exact[best])
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert f"{exact[best]:.1%}" in run("fit", "model.toml", "one.csv", *given).out

    run("report", "model.toml", "one.csv", *given)
    page = (tmp_path / "report.html").read_text()
    assert f"with a probability of {exact[best]:.1%}" in page
    assert '<th scope="row">&lt;b&gt;</th>' in page


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pfield.PfieldWarning")
def test_the_probabilities_are_calibrated_in_simulation():
    rng, radio, claims, hits, alarms = np.random.default_rng(0), pf.load_model("radio"), [], [], 0
    for _ in range(200):
        sensors = 2.5 * scattered(10, rng)
        places = pd.DataFrame(rng.uniform(6, 14, (4, 2)), columns=["xc", "yc"]).rename_axis("name")
        truth = {**places.loc[0], "level": -55, "slope": rng.uniform(15, 35), "sigma": 4}
        ranking = pf.rank_sources(radio, pf.simulate(radio, sensors, truth, rng), places)
        claims.append(ranking["probability"].iloc[0])
        hits.append(ranking.index[0] == 0)
        alarms += not ranking["plausible"].any()
    claims, hits = np.array(claims), np.array(hits)
    for chosen in (claims < 0.7, claims >= 0.7):
        claim, right = claims[chosen], hits[chosen]
        print(
            f"{len(claim)} claims of {claim.mean():.1%} on average; {right.mean():.1%} were right"
        )
        assert abs(right.sum() - claim.sum()) < 3 * np.sqrt(claim @ (1 - claim))
    assert alarms <= stats.binom.ppf(0.999, 200, 0.01)


@pytest.mark.parametrize("xc", [pf.Free(-9, 9, per="day"), pf.Random("day", 1)])
def test_a_source_that_moves_between_labels_is_refused(xc):
    with pytest.raises(pf.PfieldError, match="xc can differ between labels"):
        pf.rank_sources(PLANE.replace(parameters={"xc": xc}), DATA.assign(day=[1, 2] * 4), PLACES)


def test_a_candidate_must_agree_with_a_fixed_coordinate():
    model, on_line = PLANE.replace(parameters={"xc": 1.1}), PLACES.assign(xc=1.1)
    exact = special.softmax(-squares(on_line) / 2)
    assert probabilities(model, on_line) == pytest.approx(exact)
    assert probabilities(model, on_line.drop(columns="xc")) == pytest.approx(exact)
    with pytest.raises(pf.PfieldError, match=r"is not at xc = 1\.1"):
        pf.rank_sources(model, DATA, PLACES)


def test_an_allowance_gives_distant_candidates_no_probability():
    """With an estimated noise level, the log-likelihood is almost flat far from the source."""
    model, truth = pf.load_model("bearing"), {"xc": 3, "yc": 5, "sigma": 1}
    fit = pf.fit(model, pf.simulate(model, scattered(16, 0), truth, seed=0))
    places = pd.DataFrame({"name": list("abcde"), "xc": [3, 4.5, 12, 30, 3000], "yc": 5})
    found = pf.rank_sources(fit, places).loc[places["name"], "probability"]
    # The allowance is much larger than the readings' error, so the position is nearly normal.
    position = ["xc", "yc"]
    normal = stats.multivariate_normal(
        [fit.estimates[name] for name in position], fit.covariance.loc[position, position]
    )
    exact = special.softmax(normal.logpdf(places[position]))
    assert found.tolist() == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("height", [0.0, pf.Free(-9, 9)])
def test_an_allowance_does_not_excuse_a_wrong_height(height):
    free = {"xc": pf.Free(-9, 9), "yc": pf.Free(-9, 9), "zc": height}
    model = pf.Model("x * xc + y * yc + zc", free, pf.Gaussian(1))
    data = {"x": [3, 0, -3, 0], "y": [0, 3, 0, -3], "reading": [0, 0, 0, 0]}
    places = pd.DataFrame({"name": list("abc"), "xc": [0.3, 0.3, 1], "yc": 0, "zc": [0, 1, 0.5]})
    ranking = pf.rank_sources(model.replace(calibration=Calibration(allowance=0.2)), data, places)
    squared_errors = places["xc"] ** 2 / (0.6**2 + 1 / 18) + 4 * places["zc"] ** 2
    exact = special.softmax(-squared_errors.to_numpy() / 2)
    assert ranking.loc[places["name"], "probability"].tolist() == pytest.approx(exact, rel=1e-4)
