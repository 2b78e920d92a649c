"""Several sources: their labels, and their number."""

import numpy as np
import pytest

import pfield as pf
from pfield.inference.posterior.checks import summary
from pfield.model.model import resolved
from tests.support import TRUTH, bell_field, codes, scattered, scipy_loglik, warning

PAIR = {"peak_1": 5, "xc_1": 2, "yc_1": 4, "peak_2": 5, "xc_2": 6, "yc_2": 4}


@pytest.fixture(scope="module")
def narrow(bell):
    return bell.replace(parameters={"width": 1.0})


@pytest.fixture(scope="module")
def two(narrow):
    model = narrow.with_sources(2)
    return model, pf.simulate(model, scattered(120, 0), PAIR, seed=0)


def by_hand(model):
    """The same sum as one expression, with a user's own names."""
    text = " + ".join(f"a{n} * exp(-((x - x{n})**2 + (y - y{n})**2) / 2)" for n in (1, 2))
    free = {f"{name}{n}": pf.Free(0, 20 if name == "a" else 8) for n in (1, 2) for name in "axy"}
    return pf.Model(text, free, model.noise, model.quantizer, model.channel)


def test_sources_add_and_the_background_counts_once(bell, readings):
    expected = scipy_loglik(
        0.3 + bell_field(readings, 5, 2, 4) + bell_field(readings, 5, 6, 4), readings["reading"]
    ).sum()
    shape = "peak * exp(-((x - xc)**2 + (y - yc)**2) / (2 * width**2))"
    for field in ("gaussian_bell", shape, f"background + {shape}"):
        model = bell.replace(field=pf.Sources(field, 2), parameters={"background": 0.3})
        assert pf.loglik(model, readings, PAIR) == pytest.approx(expected)
        assert pf.loglik(model.with_sources(0), readings) == pytest.approx(
            scipy_loglik(0.3, readings["reading"]).sum()
        )


@pytest.mark.parametrize("seed", range(4))
def test_labels_agree_across_starts(two, seed):
    for model in (two[0], by_hand(two[0])):
        fit = pf.fit(model, two[1], seed=seed)
        assert not fit.warnings
        assert list(fit.estimates.values()) == pytest.approx(list(PAIR.values()), abs=1)
        assert list(fit.iterates.iloc[-2, :6]) == pytest.approx(
            list(fit.estimates.values()), abs=0.05
        )


def test_a_start_keeps_its_own_numbering(two):
    assert pf.fit(*two, start=PAIR | {"xc_1": 6, "xc_2": 2}).estimates["xc_1"] > 5


@pytest.mark.parametrize("sampler", ["auto", "smc"])
def test_labels_agree_across_chains(two, sampler):
    table = summary(pf.sample(by_hand(two[0]), two[1], seed=0, sampler=sampler))
    assert list(table.loc[["x1", "x2"], "mean"]) == pytest.approx([2, 6], abs=0.3)
    assert table["r_hat"].max() < 1.01


@pytest.mark.parametrize("seed", range(6))
def test_a_surplus_source_is_flagged(narrow, seed):
    data = pf.simulate(narrow, scattered(120, seed), TRUTH, seed=seed)
    for model in (narrow.with_sources(2), by_hand(narrow)):
        fit = pf.fit(model, data)
        flagged = warning(fit, "not_identifiable")
        assert "is surplus" in flagged.message
        assert np.isnan([fit.standard_errors[name] for name in flagged.parameters]).all()
    assert not pf.identify(fit).identifiable


def test_a_surplus_source_is_flagged_in_the_posterior_too(narrow):
    data = pf.simulate(narrow, scattered(60, 0), TRUTH, seed=0)
    with pytest.warns(pf.PfieldWarning) as caught:
        pf.sample(narrow.with_sources(2), data, seed=0, chains=2, pointwise=False)
    assert any("is surplus" in str(found.message) for found in caught)


@pytest.mark.parametrize("count", [0, 1, 2])
def test_the_number_of_sources_is_chosen_by_comparison(narrow, count):
    models = {n: narrow.with_sources(n) for n in range(4)}
    data = pf.simulate(models[count], scattered(120, 0), [{}, TRUTH, PAIR][count], seed=0)
    assert pf.rank_models(models, data).index[0] == count


def test_sources_in_a_model_file(tmp_path, two):
    model = pf.load_model("bell", {"field.sources": 2, "parameters.peak_2": 3})
    assert list(model.free) == ["peak_1", "xc_1", "yc_1", "xc_2", "yc_2"]
    assert resolved(model).numeric_settings == resolved(pf.load_model("bell")).numeric_settings
    model.save(tmp_path / "m.toml")
    assert str(pf.load_model(tmp_path / "m.toml")) == str(model)
    assert codes(pf.fisher(*two, at=PAIR)) == []


def test_a_difference_between_series_has_the_error_of_its_batch_means():
    reading = np.repeat(np.random.default_rng(0).normal(0.3, 1, 10), 20)
    models = {n: pf.Model("level", {"level": n}, pf.Gaussian(1)) for n in (0, 1)}
    table = pf.rank_models(models, {"time": range(200), "reading": reading})
    assert table["difference_se"].max() == pytest.approx(2 * 200 * reading.std() / np.sqrt(10))
