import numpy as np
import pytest

import pfield as pf
from tests.support import BELL_JSON, LINE, TRUTH


@pytest.fixture(scope="module")
def posterior(bell_fit):
    return pf.sample(bell_fit, seed=0, sampler="smc")


def test_on_a_dense_network_they_agree(bell_fit, posterior):
    both = pf.compare(bell_fit, posterior, probability=0.9)
    assert not both.disagreements
    assert "90% intervals" in str(both)
    row = both.table.loc["xc"]
    assert row["wald_upper"] == pytest.approx(3.98771 + 1.64485 * 0.1193, abs=1e-3)
    assert (row["profile_lower"], row["profile_upper"]) == pf.profile(bell_fit, "xc").interval(0.9)
    assert row["posterior_lower"] == pytest.approx(np.quantile(posterior.posterior["xc"], 0.05))
    assert row["bound"] == pytest.approx(BELL_JSON["standard_errors"]["xc"], rel=0.05)


def test_on_a_line_they_do_not(bell):
    data = pf.simulate(bell, LINE, TRUTH | {"yc": 2}, seed=0)
    both = pf.compare(pf.fit(bell, data), pf.sample(bell, data, seed=0))
    assert set(both.disagreements) == {"peak", "yc"}
    assert both.to_dict()["table"]["yc"]["bound"] is None


def test_other_readings_are_refused(bell, readings, posterior):
    with pytest.raises(pf.PfieldError, match="different readings"):
        pf.compare(pf.fit(bell, readings[1:]), posterior)
    with pytest.raises(pf.PfieldError, match="a fit and then a posterior"):
        pf.compare(posterior, posterior)


@pytest.mark.parametrize("by", ["aic", "bic", "loo"])
def test_the_true_form_ranks_first(bell, readings, by):
    models = {
        "none": bell.replace(parameters=TRUTH | {"peak": 0}),
        "wide": bell.replace(parameters={"width": 3}),
        "bell": bell,
    }
    table = pf.rank_models(models, readings, by=by)
    assert list(table.index) == ["bell", "wide", "none"]
    assert table.loc["bell", "aic"] == pytest.approx(6 - 2 * BELL_JSON["loglik"])
    assert table.loc["bell", "bic"] == pytest.approx(3 * np.log(40) - 2 * BELL_JSON["loglik"])
    if by == "loo":
        assert table.loc["bell", "elpd_loo"] == pytest.approx(BELL_JSON["loglik"] - 3, abs=1)


def test_a_probability_is_not_ranked_against_a_density(bell, readings):
    data = pf.simulate(bell.replace(channel=None), readings, TRUTH, seed=0)
    with pytest.raises(pf.PfieldError, match="cannot be compared"):
        pf.rank_models({"ideal": bell.replace(channel=None), "noisy": bell}, data)
