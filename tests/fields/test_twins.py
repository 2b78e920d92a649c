"""A black box and a lookup give what the same field gives as a formula, in every method."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pfield as pf
from tests.support import codes, scattered

F = pf.Free
FREE = {"peak": F(0, 20), "xc": F(0, 8), "yc": F(0, 8), "sigma": F(0.01, 5)}
TRUTH = {"peak": 8, "xc": 3, "yc": 5, "sigma": 0.3}
CHAIN = pf.Gaussian("sigma"), pf.Quantizer.round(0.25)
FORMULA = pf.Model("peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)", FREE, *CHAIN)
DATA = pf.simulate(FORMULA, scattered(40, 0), TRUTH, seed=0)


def bell(x, y, peak, xc, yc):
    return peak * np.exp(-((x - xc) ** 2 + (y - yc) ** 2) / 8)


# This grid reproduces the bell to 2e-7 of its peak.
AXIS = np.linspace(-12, 12, 201)
SHAPE = pf.Lookup([AXIS, AXIS], bell(AXIS[:, None], AXIS, 1, 0, 0))
TWINS = {
    "black box": FORMULA.replace(field=pf.BlackBox(bell)),
    "lookup": FORMULA.replace(field="peak * shape(x - xc, y - yc)", lookups={"shape": SHAPE}),
}


@pytest.fixture(scope="module", params=TWINS)
def twin(request):
    return TWINS[request.param]


@pytest.fixture(scope="module")
def fits(twin):
    return pf.fit(twin, DATA), pf.fit(FORMULA, DATA)


def assert_same_fit(ours, theirs):
    assert ours.estimates == pytest.approx(theirs.estimates, abs=2e-4)
    assert ours.standard_errors == pytest.approx(theirs.standard_errors, rel=1e-3)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-3)
    assert codes(ours) == codes(theirs)


def test_fit_and_simulate(twin, fits):
    assert_same_fit(*fits)
    assert fits[0].iterates["objective"].is_monotonic_increasing
    assert fits[0].search_region == fits[1].search_region
    assert pf.simulate(twin, DATA[["x", "y"]], TRUTH, seed=0).equals(DATA)


@pytest.mark.parametrize(
    "options",
    [{"algorithm": "em", "start": TRUTH, "starts": 1}, {"errors": "sandwich"}, {"method": "map"}],
    ids=lambda options: next(iter(options.values())),
)
def test_other_ways_to_fit(twin, options):
    assert_same_fit(*(pf.fit(model, DATA, **options) for model in (twin, FORMULA)))


def test_fit_many(twin):
    events = pf.simulate(FORMULA, scattered(30, 1, events=3), TRUTH, seed=1)[:-5]
    ours, theirs = (pf.fit_many(m, events).select_dtypes(float) for m in (twin, FORMULA))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3, rtol=0)


def test_fisher_identify_and_profile(fits):
    ours, theirs = map(pf.fisher, fits)
    assert ours.standard_errors == pytest.approx(theirs.standard_errors, rel=1e-3)
    ours, theirs = map(pf.identify, fits)
    assert ours.status == theirs.status
    ours, theirs = (pf.profile(fit, "xc").interval() for fit in fits)
    assert ours == pytest.approx(theirs, abs=1e-3)


def test_predict(fits):
    ours, theirs = (pf.predict(fit, scattered(5, 2)) for fit in fits)
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3, rtol=0)


def test_the_residual_checks(twin):
    wild = DATA.assign(reading=DATA["reading"].where(DATA.index != 7, 9.0))
    ours, theirs = (pf.fit(model, wild) for model in (twin, FORMULA))
    assert codes(ours) == codes(theirs)
    assert "suspect_reading" in codes(ours)


def test_saving(twin, fits, tmp_path):
    fits[0].save(tmp_path / "fit.json")
    given = None if twin.lookups else pickle.loads(pickle.dumps(twin))
    loaded = pf.load_result(tmp_path / "fit.json", given)
    assert loaded.estimates == fits[0].estimates
    assert pf.fisher(loaded).standard_errors == pytest.approx(pf.fisher(fits[0]).standard_errors)


def test_several_sources(twin):
    truth = {"peak_1": 8, "xc_1": 2, "yc_1": 2, "peak_2": 5, "xc_2": 6, "yc_2": 6, "sigma": 0.3}
    data = pf.simulate(FORMULA.with_sources(2), scattered(60, 3), truth, seed=0)
    assert_same_fit(*(pf.fit(model.with_sources(2), data) for model in (twin, FORMULA)))


def test_paths(twin):
    ends = np.random.default_rng(0).uniform(0, 8, (25, 4))
    data = pf.simulate(FORMULA, pd.DataFrame(ends, columns=["x1", "y1", "x2", "y2"]), TRUTH, seed=0)
    assert_same_fit(*(pf.fit(model, data, start=TRUTH, starts=1) for model in (twin, FORMULA)))


@pytest.mark.parametrize(
    "change",
    [
        {"parameters": {"peak": F(0, 20, per="day")}},
        {"parameters": {"peak": None, "k": F(0, 4)}, "derived": {"peak": "exp(k)"}},
        {"noise": pf.Gaussian("sigma * (1 + 0.1 * field)")},
        {"correlation": [pf.Correlation("group", by="day", sigma=0.2)]},
    ],
    ids=["per", "derived", "noise of the field", "shared errors"],
)
def test_with_other_features(twin, change):
    data = DATA.assign(day=np.resize(["a", "b", "c"], len(DATA)))
    assert_same_fit(*(pf.fit(model.replace(**change), data) for model in (twin, FORMULA)))


@pytest.mark.slow
def test_sample(twin):
    ours, theirs = (pf.sample(model, DATA, seed=0).posterior for model in (twin, FORMULA))
    for name in FREE:
        spread = float(theirs[name].std())
        assert float(ours[name].mean()) == pytest.approx(float(theirs[name].mean()), abs=spread / 4)
        assert float(ours[name].std()) == pytest.approx(spread, rel=0.2)


@pytest.mark.slow
def test_to_pymc_has_the_density_and_the_gradient_that_nuts_needs(twin, fits):
    # Without the quantizer, PyTensor has far less to compile.
    ours, theirs = (model.replace(quantizer=None).to_pymc(DATA) for model in (twin, FORMULA))
    with ours:
        step = pm.NUTS()
        start = fits[0].estimates
        options = {"chains": 1, "initvals": start, "compute_convergence_checks": False}
        drawn = pm.sample(200, tune=200, step=step, random_seed=0, progressbar=False, **options)
    for name, error in fits[1].standard_errors.items():
        assert float(drawn.posterior[name].mean()) == pytest.approx(start[name], abs=1.5 * error)
    point = theirs.initial_point()
    for function in ("compile_logp", "compile_dlogp"):
        found, expected = (getattr(m, function)(mode="FAST_COMPILE")(point) for m in (ours, theirs))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert_same_fit(pf.fit(ours, start=TRUTH, starts=1), pf.fit(theirs, start=TRUTH, starts=1))
