import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pfield as pf
from tests.support import (
    BELL_JSON,
    EDGES,
    ETA,
    POINTS,
    SIGMA,
    TRUTH,
    bell_field,
    level_model,
    scattered,
    scipy_loglik,
)

START = {"peak": 9, "xc": 3, "yc": 3}


def maximum_by_scipy(objective, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 20_000, "maxfev": 20_000}
    return optimize.minimize(lambda p: -objective(*p), start, method="Nelder-Mead", options=options)


@pytest.mark.parametrize("algorithm", ["accelerated", "em", "paper"])
def test_reference_fit(bell, readings, algorithm):
    fit = pf.fit(bell, readings, algorithm=algorithm, start=START)
    assert fit.converged
    assert not fit.warnings
    assert fit.estimates == pytest.approx(BELL_JSON["estimates"], abs=1e-5)
    assert fit.standard_errors == pytest.approx(BELL_JSON["standard_errors"], abs=5e-5)
    assert fit.loglik == pytest.approx(BELL_JSON["loglik"], abs=1e-7)
    assert pf.loglik(bell, readings, at=fit.estimates) == pytest.approx(fit.loglik, abs=1e-9)


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
@pytest.mark.parametrize("estimated", ["sigma", "eta"])
def test_em_with_an_estimated_setting_agrees_with_a_direct_optimiser(bell, algorithm, estimated):
    data = pf.simulate(bell, scattered(150, 1), TRUTH, seed=1)
    stage = {"noise": pf.Gaussian("sigma")} if estimated == "sigma" else {"channel": pf.AWGN("eta")}
    model = bell.replace(parameters={estimated: pf.Free()}, **stage)
    fit = pf.fit(model, data, algorithm=algorithm, start=START | {estimated: 1}, starts=1)

    def loglik(peak, xc, yc, level):
        return scipy_loglik(
            bell_field(data, peak, xc, yc), data["reading"], **{estimated: level}
        ).sum()

    best = maximum_by_scipy(loglik, [8, 4, 4, 0.6])
    assert list(fit.estimates.values()) == pytest.approx(best.x, abs=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-8)
    assert np.diff(fit.iterates["objective"]).min() > -1e-11


def papers_a_and_b(field, reading):
    g, z = field[:, None], reading.to_numpy()[:, None]
    delta_q = stats.norm.sf((EDGES[:-1] - g) / SIGMA) - stats.norm.sf((EDGES[1:] - g) / SIGMA)
    channel = np.exp(-((z - POINTS) ** 2) / (2 * ETA**2)) / np.sqrt(2 * np.pi * ETA**2)
    density = (channel * delta_q).sum(axis=1, keepdims=True)
    at_edge = np.sqrt(SIGMA**2 / (2 * np.pi)) * np.exp(-((EDGES - g) ** 2) / (2 * SIGMA**2))
    a = (channel / density * (at_edge[:, :-1] - at_edge[:, 1:] + g * delta_q)).sum(axis=1)
    return a, (channel / density * delta_q).sum(axis=1), channel * delta_q / density


@pytest.mark.parametrize("algorithm", ["em", "paper"])
def test_one_em_step_solves_the_papers_equations(bell, readings, algorithm):
    start = {"peak": 8.5, "xc": 3.7, "yc": 3.8}
    a, b, _ = papers_a_and_b(bell_field(readings, **start), readings["reading"])

    def equations(theta):
        peak, xc, yc = theta
        g = bell_field(readings, *theta)
        slopes = np.array([g / peak, g * (readings["x"] - xc) / 4, g * (readings["y"] - yc) / 4])
        return slopes @ a - slopes @ (g * b)

    iterates = pf.fit(bell, readings, algorithm=algorithm, start=start, starts=1).iterates
    assert dict(iterates.loc[0, list(start)]) == start
    expected = optimize.fsolve(equations, list(start.values()), xtol=1e-12)
    assert list(iterates.loc[1, list(start)]) == pytest.approx(expected, abs=1e-6)


def test_latent_means_and_cell_probabilities(bell_fit, readings):
    field = bell_field(readings, **bell_fit.estimates)
    a, _, probabilities = papers_a_and_b(field, readings["reading"])
    np.testing.assert_allclose(bell_fit.fitted, field)
    np.testing.assert_allclose(bell_fit.latent_mean, a, rtol=1e-9)
    np.testing.assert_allclose(bell_fit.cell_probabilities, probabilities, atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_plain_em_never_falls_on_sparse_networks(bell, seed):
    data = pf.simulate(bell, scattered(6, seed), TRUTH, seed=seed)
    fit = pf.fit(bell, data, algorithm="em", start={"peak": 2, "xc": 7, "yc": 1}, starts=1)
    assert len(fit.iterates) == fit.iterations + 1
    assert np.diff(fit.iterates["objective"]).min() > -1e-11


def test_acceleration_takes_fewer_steps(bell, readings):
    steps = [
        pf.fit(bell, readings, algorithm=a, start=START, starts=1).iterations
        for a in ("accelerated", "em")
    ]
    assert 3 * steps[0] < steps[1]


def test_the_papers_algorithm_diverges_and_says_so(bell):
    data = pf.simulate(bell, scattered(10, 0, events=300), TRUTH, seed=0)
    fits = pf.fit_many(bell, data, algorithm="paper", start=START)
    lost = ~((fits["xc"] - 4) ** 2 + (fits["yc"] - 4) ** 2 < 1)
    assert 0.1 < lost.mean() < 0.35
    assert fits.loc[~fits["converged"], "xc_se"].isna().all()
    assert fits.loc[~fits["xc"].between(0, 8), "warnings"].map(bool).all()


@pytest.mark.parametrize("algorithm", ["accelerated", "em"])
def test_map_is_the_mode_in_the_users_units(bell, readings, algorithm):
    priors = {"peak": pm.HalfNormal.dist(1.5), "xc": pf.Free(0, 8, prior=pm.Normal.dist(3, 0.2))}
    fit = pf.fit(bell.replace(parameters=priors), readings, method="map", algorithm=algorithm)

    def loglik(*theta):
        return scipy_loglik(bell_field(readings, *theta), readings["reading"]).sum()

    best = maximum_by_scipy(
        lambda p, x, y: loglik(p, x, y) - (p / 1.5) ** 2 / 2 - ((x - 3) / 0.2) ** 2 / 2, [8, 4, 4]
    )
    assert list(fit.estimates.values()) == pytest.approx(best.x, abs=1e-5)
    assert fit.loglik == pytest.approx(loglik(*best.x), abs=1e-4)


def test_map_with_flat_priors_is_ml(bell, readings, bell_fit):
    model = bell.replace(
        parameters={"peak": pf.Free(lower=1), "xc": pf.Free(), "yc": pf.Free(upper=9)}
    )
    assert pf.fit(model, readings, method="map").estimates == pytest.approx(bell_fit.estimates)


def test_a_normal_sample_has_its_textbook_errors():
    sample = np.random.default_rng(0).normal(3e6, 2e-3, 50)
    fit = pf.fit(level_model(pf.Gaussian("sigma"), sigma=pf.Free()), {"reading": sample})
    assert fit.estimates["level"] == pytest.approx(sample.mean(), abs=1e-8)
    assert fit.estimates["sigma"] == pytest.approx(sample.std(), rel=1e-5)
    np.testing.assert_allclose(fit.residuals, stats.zscore(sample), atol=1e-4)
    spread = sample.std(ddof=1)
    expected = {"level": spread / np.sqrt(50), "sigma": spread / np.sqrt(100)}
    assert fit.standard_errors == pytest.approx(expected, rel=1e-4)


def test_a_sigma_for_each_sensor_gives_the_weighted_mean():
    data = {"reading": [1.0, np.nan, 2.0, 4.0], "noise": np.array([1.0, 5.0, 2.0, 0.5])}
    for sigma in ("noise", data["noise"]):
        fit = pf.fit(level_model(pf.Gaussian(sigma)), data)
        assert fit.estimates["level"] == pytest.approx(17.5 / 5.25)
        assert fit.standard_errors["level"] == pytest.approx(5.25**-0.5)


def test_a_fit_prints_and_pickles(bell_fit):
    assert "7.83" in str(bell_fit)
    assert "<td>7.83</td>" in bell_fit._repr_html_()
    copy = pickle.loads(pickle.dumps(bell_fit))
    assert copy.to_dict() == bell_fit.to_dict()
    assert copy.latent_mean.equals(bell_fit.latent_mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "mle"}, "Did you mean 'ml'"),
        ({"algorithm": "newton"}, "accelerated, em and paper"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"start": {"peek": 1}}, "Did you mean 'peak'"),
        ({"start": {"xc": 9}}, "outside its bounds"),
        ({"start": {"width": 3}}, "fixed at 2"),
        ({"start": [1, 2, 3]}, "must map names"),
        ({"algorithm": "paper", "starts": 3}, "has one start"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_refused(bell, readings, options, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(bell, readings, **options)


def test_a_field_that_is_nowhere_defined_is_refused(readings):
    model = pf.Model("a * log(x - 1)", {"a": pf.Free()}, pf.Gaussian(1))
    row = np.flatnonzero(readings["x"] < 1)[0]
    with pytest.raises(pf.PfieldError, match=f"field is nan at row {row}"):
        pf.fit(model, readings)
    with pytest.raises(pf.PfieldError, match=f"row {row}: at the given values, field is nan"):
        pf.loglik(model, readings, at={"a": 1})
