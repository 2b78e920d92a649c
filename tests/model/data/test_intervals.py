"""Non-detects, saturation and intervals, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from tests.support import level_model

Q, INF = pf.Quantizer, np.inf
NORMAL, CELLS = stats.norm(4, 1.5), ["<2", "≥ 6", "3-5", "4"]


def mass(distribution, *intervals):
    return sum(np.log(distribution.cdf(b) - distribution.cdf(a)) for a, b in intervals)


EXACT = [(-INF, 2), (6, INF), (3, 5)]
WHOLE = [(-INF, 1.5), (5.5, INF), (2.5, 5.5), (3.5, 4.5)]
LOGNORMAL, T = stats.lognorm(0.5, scale=4), stats.t(3, 4, 1.5)


@pytest.mark.parametrize(
    ("chain", "expected"),
    [
        ((pf.Gaussian(1.5),), mass(NORMAL, *EXACT) + NORMAL.logpdf(4)),
        ((pf.StudentT(1.5, 3),), mass(T, *EXACT) + T.logpdf(4)),
        ((pf.LogNormal(0.5), Q.clip(1)), mass(LOGNORMAL, *EXACT) + LOGNORMAL.logpdf(4)),
        ((pf.Gaussian(1.5), Q.round(1)), mass(NORMAL, *WHOLE)),
        ((pf.Gaussian(1.5), Q.uniform(9, 1, 0)), mass(NORMAL, *WHOLE)),
        ((pf.Gaussian(1.5), Q.table(np.arange(8) + 0.5)), mass(NORMAL, *WHOLE)),
        ((pf.Poisson(),), mass(stats.poisson(4), *WHOLE)),
    ],
    ids=lambda value: repr(value) if isinstance(value, tuple) else "",
)
def test_each_interval_has_its_probability(chain, expected):
    model, data = level_model(*chain), {"x": range(4), "reading": CELLS}
    assert pf.loglik(model, data, {"level": 4}) == pytest.approx(expected, abs=1e-9)
    built = model.to_pymc(data)
    logp = pm.logp(built["reading"], built.rvs_to_values[built["reading"]]).sum()
    assert logp.eval({built["level"]: 4}, mode="FAST_COMPILE") == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "table",
    [
        {"reading": ["ND", "> 6", "[3, 5]", 4], "detection_limit": [2, None, None, 2]},
        {"reading": ["ND (<2)", "≥6", "3 to 5", "4"]},
        {"reading": ["bdl (2)", ">=6", "3..5", "4"]},
        {"reading": ["2 U", ">6", "3–5", "4"]},
        {
            "reading": [None, None, None, 4],
            "lower": [None, 6, 3, None],
            "upper": [2, None, 5, None],
        },
        {"reading_lower": [-INF, 6, 3, 4], "reading_upper": [2, INF, 5, 4]},
    ],
)
def test_spellings(table):
    found = pf.loglik(level_model(pf.Gaussian(1.5)), {"x": range(4), **table}, {"level": 4})
    assert found == pytest.approx(mass(NORMAL, *EXACT) + NORMAL.logpdf(4), abs=1e-9)


@pytest.fixture(scope="module")
def laboratory():
    rng = np.random.default_rng(0)
    values, limits = rng.lognormal(np.log(2), 0.7, 80), rng.choice([1.5, 2.5], 80)
    cells = [f"<{limit}" if v < limit else str(v) for v, limit in zip(values, limits, strict=True)]
    free = {"level": pf.Free(0.1, 20), "sigma": pf.Free(0.1, 5)}
    model = pf.Model("level + 0 * x", free, pf.LogNormal("sigma"))
    censored = stats.CensoredData(
        np.log(values[values >= limits]), left=np.log(limits[values < limits])
    )
    return model, pd.DataFrame({"x": range(80), "reading": cells}), stats.norm.fit(censored)


def test_a_laboratory_sheet_gives_the_censored_fit(laboratory, tmp_path):
    model, data, (mean, sigma) = laboratory
    (path := tmp_path / "sheet.csv").write_text(data.to_csv(index=False, sep=";").replace(".", ","))
    fit = pf.fit(model, pf.read_data(path))
    assert fit.estimates == pytest.approx({"level": np.exp(mean), "sigma": sigma}, rel=1e-3)
    assert fit.warnings == []
    fit.save(tmp_path / "fit.json")
    opened = pf.load_result(tmp_path / "fit.json")
    assert pf.profile(opened, "level").interval() == pytest.approx(
        pf.profile(fit, "level").interval()
    )
    many = pf.fit_many(model, pd.concat([data.assign(event=n) for n in range(2)]))
    assert many["level"].tolist() == pytest.approx([fit.estimates["level"]] * 2)
    draws = pf.sample(fit, seed=0).posterior["level"]
    assert float(draws.median()) == pytest.approx(np.exp(mean), rel=0.03)
    assert pf.simulate(fit, seed=0)["reading"].gt(0).all()


def test_information_counts_an_interval_as_one_outcome():
    at, data = {"level": 4}, {"x": [0, 1], "reading": ["<3", ">5"]}
    limited = pf.fisher(level_model(pf.Gaussian(1.5), Q.clip(3)), {"x": [0, 1]}, at)
    found = pf.fisher(pf.fit(level_model(pf.Gaussian(1.5)), data))
    assert found.matrix.iloc[0, 0] == pytest.approx(limited.matrix.iloc[0, 0], rel=1e-6)
    merged = pf.fisher(
        level_model(pf.Gaussian(1.5), Q.table(np.arange(6) + 2.5)), {"x": [0, 1]}, at
    )
    found = pf.fisher(pf.fit(level_model(pf.Gaussian(1.5), Q.uniform(9, 1, 0)), data))
    assert found.matrix.iloc[0, 0] == pytest.approx(merged.matrix.iloc[0, 0], rel=1e-6)


def test_intervals_under_a_shared_error():
    shared = [pf.Correlation("group", by="sensor", sigma=1)]
    model = level_model(pf.Gaussian(1.5)).replace(correlation=shared)
    data = {"x": [0, 0], "sensor": ["A", "A"], "reading": ["<3", "5"]}
    given = stats.norm(4 + 1 / 3.25, np.sqrt(3.25 - 1 / 3.25))
    expected = stats.norm(4, np.sqrt(3.25)).logpdf(5) + given.logcdf(3)
    assert pf.loglik(model, data, {"level": 4}) == pytest.approx(expected, abs=1e-5)


def test_a_bare_non_detect_takes_the_models_limit():
    model = level_model(pf.LogNormal(0.5), Q.clip(2))
    found = pf.loglik(model, {"x": [0, 1], "reading": ["ND", "<2"]}, {"level": 4})
    assert found == pytest.approx(2 * LOGNORMAL.logcdf(2))


def test_a_sensors_range_is_no_interval():
    data = {"x": [0, 1], "reading": [4, None], "lower": 0, "upper": 5}
    assert pf.loglik(level_model(pf.Gaussian(1.5)), data, {"level": 4}) == pytest.approx(
        NORMAL.logpdf(4)
    )


def test_classes():
    model = level_model(pf.Gaussian(1.5), Q.uniform(12, 1, 1)).replace(
        data=pf.DataFormat(classes=True)
    )
    cells = ["0", "I", "iv", "III-IV", "3.5", "4.2", "felt"]
    edges = [(-INF, 1.5)] * 2 + [(3.5, 4.5), (2.5, 4.5), (2.5, 4.5), (3.5, 4.5), (1.5, INF)]
    found = pf.loglik(model, {"x": range(7), "reading": cells}, {"level": 4})
    assert found == pytest.approx(mass(NORMAL, *edges))


@pytest.mark.parametrize(
    ("chain", "cell", "message"),
    [
        ((pf.Gaussian(1),), "ND", "row 1.*needs its limit"),
        ((pf.Gaussian(1),), "5-3", "row 1.*Swap"),
        ((pf.Gaussian(1),), "low", "row 1.*non-detect as <0.005"),
        ((pf.Gaussian(1), Q.round(1)), "3.2-3.4", "row 1.*no level"),
        ((pf.Poisson(),), ">=0", "row 1.*every level"),
        ((pf.LogNormal(1),), "<0", "row 1.*impossible"),
        ((pf.Gaussian(1), Q.round(1), pf.AWGN(1)), "<3", "row 1.*awgn channel"),
    ],
)
def test_refusals(chain, cell, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(level_model(*chain), {"x": [0, 1], "reading": ["4", cell]})
