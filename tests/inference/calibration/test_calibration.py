import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pfield as pf
from tests.support import scattered

COMMON = {"level": -50.0, "slope": 22.0, "sigma": 2.0}


def survey(model, events, common, effects=None, sensors=12):
    rng = np.random.default_rng(0)
    layout = (3 * scattered(sensors, 0)).assign(sensor=[f"{n:03d}" for n in range(sensors)])
    truth = pd.DataFrame(
        {"event": range(events), "xc": rng.uniform(0, 24, events), "yc": rng.uniform(0, 24, events)}
    )
    if effects is not None:
        model = model.replace(
            sensor_effects=pf.SensorEffects(
                effects[0], dict(zip(layout["sensor"], effects[1], strict=True))
            )
        )
    tables = [
        pf.simulate(model, layout, common | {"xc": row.xc, "yc": row.yc}, rng).assign(
            event=row.event
        )
        for row in truth.itertuples()
    ]
    return pd.concat(tables, ignore_index=True), truth


def distances(data, truth):
    both = data.merge(truth, on="event")
    return np.log10(
        np.sqrt((both["x"] - both["xc"]) ** 2 + (both["y"] - both["yc"]) ** 2 + 1)
    ).to_numpy()


@pytest.fixture(scope="module")
def radio():
    return pf.load_model("radio")


def test_without_sensor_names_it_is_a_regression(radio):
    data, truth = survey(radio, 15, COMMON)
    calibrated = pf.calibrate(radio, data.drop(columns="sensor"), truth)
    line = stats.linregress(distances(data, truth), data["reading"])
    assert (calibrated.parameters["level"], -calibrated.parameters["slope"]) == pytest.approx(
        (line.intercept, line.slope), abs=1e-3
    )
    assert list(calibrated.free) == ["xc", "yc"]
    assert calibrated.sensor_effects is None


def test_offsets_are_those_of_the_linear_mixed_model(radio):
    data, truth = survey(radio, 8, COMMON, ("offset", np.random.default_rng(1).normal(0, 2, 12)))
    data = data.sample(frac=0.7, random_state=0)
    calibrated = pf.calibrate(radio, data, truth)
    members, distance = pd.get_dummies(data["sensor"]).astype(float), distances(data, truth)

    def parts(level, slope, sigma, spread):
        return data["reading"].to_numpy() - level + slope * distance, sigma**2 * np.eye(
            len(data)
        ) + spread**2 * (members @ members.T).to_numpy()

    def cost(values):
        residual, covariance = parts(*values)
        return -stats.multivariate_normal.logpdf(residual, cov=covariance)

    best = optimize.minimize(cost, [-50, 22, 2, 2]).x
    found = [*(calibrated.parameters[name] for name in COMMON), calibrated.sensor_effects.spread]
    assert found == pytest.approx(best, abs=0.01)
    residual, covariance = parts(*best)
    predicted = best[3] ** 2 * members.T @ np.linalg.solve(covariance, residual)
    assert calibrated.sensor_effects.values == pytest.approx(dict(predicted), abs=0.01)


def test_the_result_is_an_ordinary_model_and_an_unseen_sensor_has_the_sensors_variance(
    radio, tmp_path
):
    data, truth = survey(radio, 60, COMMON, ("offset", np.random.default_rng(1).normal(0, 4, 12)))
    pf.calibrate(radio, data, truth[:40]).save(tmp_path / "site.toml")
    site, later = pf.load_model(tmp_path / "site.toml"), data[data["event"] >= 40]
    assert truth["xc"][:40].min() - 1 < site.free["xc"].lower < truth["xc"][:40].min()
    before, after = (
        np.hypot(
            *(pf.fit_many(m, later)[["xc", "yc"]] - truth[["xc", "yc"]][40:]).to_numpy().T
        ).mean()
        for m in (radio, site)
    )
    assert after < 0.6 * before
    one, at = later[later["event"] == 40], {"xc": 5, "yc": 5}
    sigma = np.hypot(site.parameters["sigma"], site.sensor_effects.spread)
    pooled = site.replace(sensor_effects=None, parameters={"sigma": sigma})
    unseen = pf.loglik(site, one.assign(sensor="new" + one["sensor"]), at)
    assert unseen == pytest.approx(pf.loglik(pooled, one, at), abs=1e-9)
    assert unseen != pytest.approx(pf.loglik(site, one, at), abs=0.1)


@pytest.mark.parametrize("noise", [pf.Poisson(), pf.Gaussian(3)], ids=repr)
def test_a_positive_field_gets_gains(noise):
    gains = np.exp(np.random.default_rng(1).normal(0, 0.3, 12))
    model = pf.load_model("radiation").replace(noise=noise, parameters={"alpha": None, "height": 3})
    effects = pf.calibrate(
        model, *survey(model, 30, {"strength": 8000, "background": 50}, ("gain", gains))
    ).sensor_effects
    assert effects.kind == "gain"
    found = np.array(list(effects.values.values()))
    np.testing.assert_allclose(found / stats.gmean(found), gains / stats.gmean(gains), rtol=0.06)


def test_equal_sensors_get_next_to_no_offsets(radio):
    assert pf.calibrate(radio, *survey(radio, 18, COMMON)).sensor_effects.spread < 0.5


def test_what_differs_between_events_stays_free(radio):
    data, truth = survey(radio, 15, COMMON)
    data["reading"] += 2.0 * data["event"]
    calibrated = pf.calibrate(radio, data, truth, per_event=["level"], effect="none")
    assert list(calibrated.free) == ["xc", "yc", "level"]
    assert calibrated.parameters["sigma"] == pytest.approx(2, abs=0.4)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda t: t.rename(columns={"xc": "east", "yc": "north"}),
            "no column named like a free parameter",
        ),
        (lambda t: pd.concat([t, t]), "several rows for '0'"),
        (lambda t: t.assign(xc=np.nan), "has no xc for"),
        (lambda t: t.assign(event=t["event"] + 99), "no event of the data"),
    ],
)
def test_a_bad_truth_is_refused(radio, spoil, message):
    data, truth = survey(radio, 3, COMMON)
    with pytest.raises(pf.PfieldError, match=message):
        pf.calibrate(radio, data, spoil(truth))


def test_what_the_events_leave_open_is_not_filled_in(radio):
    model = radio.replace(
        field="level + more - slope * log10((x - xc)**2 + (y - yc)**2 + depth) / 2",
        parameters={"more": pf.Free()},
    )
    with pytest.raises(pf.PfieldError, match="do not determine level and more"):
        pf.calibrate(model, *survey(radio, 5, COMMON))
