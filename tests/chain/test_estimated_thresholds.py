import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pfield as pf
from tests.chain.workflow import check_every_method
from tests.support import public_data, warning

CUTS = ["first", "second", "third", "fourth"]
TRUTH = {"slope": 1.0, "low": -1.0, "middle": 0.3, "high": 1.2}


def wine():
    table = pd.read_csv(public_data("mixed_models") / "wine.csv")
    columns = {"warm": table.temp == "warm", "contact": table.contact == "yes"}
    return pd.DataFrame({"reading": table.rating, "judge": table.judge, **columns}).astype(float)


def wine_model(noise):
    free = {name: pf.Free() for name in [*CUTS, "by_warmth", "by_contact"]}
    quantizer = pf.Quantizer.table(CUTS, [1, 2, 3, 4, 5])
    return pf.Model("by_warmth * warm + by_contact * contact", free, noise, quantizer)


def ordinal(**changes):
    free = {name: pf.Free() for name in TRUTH}
    quantizer = pf.Quantizer.table(["low", "middle", "high"])
    return pf.Model("slope * x", free, pf.Gaussian(1), quantizer).replace(**changes)


def rated(model, count=400):
    return pf.simulate(model, {"x": np.linspace(-2, 2, count)}, TRUTH, seed=0)


def cell_probabilities(x):
    return np.diff(stats.norm.cdf([-np.inf, -1, 0.3, 1.2, np.inf], np.asarray(x)[:, None]))


def test_the_wine_ratings_give_the_ordered_probit_of_r():
    fit = pf.fit(wine_model(pf.Gaussian(1)), wine())
    expected = [-0.77326, 0.73602, 2.04468, 2.94134, 1.49937, 0.86774]
    assert fit.loglik == pytest.approx(-85.76115, abs=1e-5)
    assert [*fit.estimates.values()] == pytest.approx(expected, abs=2e-5)
    assert fit.standard_errors["by_warmth"] == pytest.approx(0.29179, abs=1e-5)
    assert not fit.warnings


def test_the_wine_ratings_take_a_shared_error_for_each_judge():
    effect = pf.Correlation("group", by="judge", sigma="spread")
    model = wine_model(pf.Gaussian(1)).replace(
        correlation=[effect], parameters={"spread": pf.Free(0)}
    )
    fit = pf.fit(model, wine())
    expected = [-0.92633, 0.88935, 2.46733, 3.53636, 1.79987, 1.04811, 0.66303]
    assert [*fit.estimates.values()] == pytest.approx(expected, abs=2e-3)


def test_the_likelihood_through_a_noisy_channel_agrees_with_scipy():
    model = ordinal(channel=pf.AWGN(0.4))
    data = rated(model, 20)
    weights = stats.norm.pdf(data.reading.to_numpy()[:, None], np.arange(4), 0.4)
    expected = np.log((cell_probabilities(data.x) * weights).sum(axis=1)).sum()
    assert pf.loglik(model, data, TRUTH) == pytest.approx(expected, rel=1e-11)


def test_intervals_and_truncation_follow_the_estimated_thresholds():
    data = {"x": [0.0, 1.0], "reading": ["1-2", "3"]}
    each = cell_probabilities(data["x"])
    expected = np.log([each[0, 1:3].sum(), each[1, 3]] / each[:, 1:].sum(axis=1)).sum()
    found = pf.loglik(ordinal(truncation=(1, None)), data, TRUTH)
    assert found == pytest.approx(expected, rel=1e-11)


def test_the_information_about_a_threshold_is_that_of_a_binomial_share():
    model = pf.Model("0 * x", {"cut": pf.Free()}, pf.Gaussian(1), pf.Quantizer.table(["cut"]))
    expected = stats.norm.pdf(0.7) ** 2 / stats.norm.cdf(0.7) / stats.norm.sf(0.7)
    assert pf.fisher(model, {"x": [1]}, {"cut": 0.7}).matrix.iloc[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_dozen_thresholds_are_found_in_order_in_any_unit(unit):
    names, counts = [f"cut_{n}" for n in range(12)], np.arange(3, 16)
    model = pf.Model(
        "0 * x", dict.fromkeys(names, pf.Free()), pf.Gaussian(unit), pf.Quantizer.table(names)
    )
    fit = pf.fit(model, pd.DataFrame({"x": 1, "reading": np.repeat(np.arange(13), counts)}))
    expected = stats.norm.ppf(counts.cumsum()[:-1] / counts.sum())
    assert np.array([*fit.estimates.values()]) / unit == pytest.approx(expected, abs=1e-4)


def test_thresholds_out_of_order_are_refused_or_impossible():
    swapped = TRUTH | {"low": 0.5}
    with pytest.raises(pf.PfieldError, match=r"thresholds\[1\] - thresholds\[0\] is -0.2"):
        pf.simulate(ordinal(), {"x": [0.0]}, swapped)
    with pytest.raises(pf.PfieldError, match="has low twice"):
        ordinal(quantizer=pf.Quantizer.table(["low", "middle", "high", "low"]))


def test_a_level_with_no_reading_is_named():
    data = rated(ordinal(), 100).query("reading != 2")
    assert "level 2 have met" in warning(pf.fit(ordinal(), data), "empty_level").message


def test_a_threshold_is_kept_between_its_fixed_neighbours():
    model = ordinal(quantizer=pf.Quantizer.table(["low", 0, "middle", 2, "high"]))
    assert (model.free["middle"].lower, model.free["middle"].upper) == (0, 2)


def test_an_ordered_variable_of_a_pymc_model_serves_as_the_thresholds():
    data = rated(ordinal())
    with pm.Model() as model:
        cuts = pm.Flat("cuts", shape=3, transform=pm.distributions.transforms.ordered)
        field = pm.Flat("slope") * data.x.to_numpy()
        pf.SensorChain(
            "reading", field, pf.Gaussian(1), pf.Quantizer.table(cuts), observed=data.reading
        )
    assert pf.fit(model).loglik == pytest.approx(pf.fit(ordinal(), data).loglik, abs=1e-7)


@pytest.mark.slow
def test_every_method_takes_estimated_thresholds(tmp_path):
    check_every_method(ordinal(), rated(ordinal()), tmp_path)
