import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pfield as pf
from pfield.engine.problem.problem import problem_of
from tests.chain.workflow import check_every_method
from tests.support import codes, is_warned, level_model, scattered, warning


def truncated_at(limits, noise, quantizer=None):
    return level_model(noise, quantizer).replace(truncation=limits)


def loglik(model, readings, level):
    return pf.loglik(model, {"reading": readings}, {"level": level})


@pytest.mark.parametrize("level", [-60, 0.5, 3, 80])
def test_a_truncated_normal_agrees_with_scipy_far_into_both_tails(level):
    expected = stats.truncnorm((1 - level) / 2, (6 - level) / 2, level, 2).logpdf([1, 2.5, 6])
    found = loglik(truncated_at((1, 6), pf.Gaussian(2)), [1, 2.5, 6], level)
    assert found == pytest.approx(expected.sum(), rel=1e-10)


def test_limits_of_quantized_readings_keep_the_cells_whose_points_are_within_them():
    noise = stats.t(4, 0.25, 0.2)
    model = truncated_at((0.3, 0.58), pf.StudentT(0.2, 4), pf.Quantizer.round(0.1))
    cells = np.diff(noise.cdf([0.25, 0.35, 0.45, 0.55]))
    assert loglik(model, [0.3, 0.5], 0.25) == pytest.approx(np.log(cells / cells.sum())[::2].sum())


def test_truncation_goes_with_censoring_and_with_intervals():
    noise = stats.lognorm(0.5, scale=3)
    model = truncated_at((2, None), pf.LogNormal(0.5), pf.Quantizer.clip(upper=5))
    each = np.array([noise.pdf(3), noise.sf(5), noise.cdf(2.5) - noise.cdf(2)]) / noise.sf(2)
    assert loglik(model, ["3", "5", "<2.5"], 3) == pytest.approx(np.log(each).sum(), rel=1e-10)


def test_the_zero_truncated_poisson_has_its_textbook_estimate_and_information():
    counts = [1, 1, 2, 1, 3, 1, 2, 4]
    fit = pf.fit(truncated_at((1, None), pf.Poisson()), {"reading": counts})
    rate = fit.estimates["level"]
    mean = rate / -np.expm1(-rate)
    assert mean == pytest.approx(np.mean(counts), rel=1e-6)
    information = len(counts) * mean * (1 + rate - mean) / rate**2
    assert pf.fisher(fit).matrix.iloc[0, 0] == pytest.approx(information, rel=1e-8)


@pytest.mark.parametrize("level", [-9, 0, 4])
def test_the_information_is_the_variance_of_the_truncated_normal(level):
    found = pf.fisher(truncated_at((1, None), pf.Gaussian(1)), {"x": [0]}, {"level": level})
    assert found.matrix.iloc[0, 0] == pytest.approx(stats.truncnorm(1 - level, np.inf).var(), 1e-6)


def test_replicates_of_a_reported_row_lie_within_the_limits():
    def replicates(model, reading, level, count):
        likelihood = problem_of(model, {"reading": [reading]}).chains[0].likelihood
        return likelihood.draw(np.full((count, 1), level), np.zeros(count, int), 0)

    drawn = replicates(truncated_at((8, None), pf.Gaussian(1)), 9, 0.0, 2000)
    assert stats.kstest(drawn, stats.truncnorm(8, np.inf).cdf).pvalue > 1e-4
    counts = np.bincount(replicates(truncated_at((1, 3), pf.Poisson()), 1, 0.7, 4000).astype(int))
    shares = stats.poisson.pmf([1, 2, 3], 0.7)
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], 4000 * shares / shares.sum()).pvalue > 1e-4


def test_simulate_drops_the_rows_below_each_sensors_own_floor():
    rows = pd.DataFrame({"floor": np.tile([-1.0, 1.0], 50)})
    every = pf.simulate(level_model(pf.Gaussian(1)), rows, {"level": 0}, seed=1)
    model = truncated_at(("floor", None), pf.Gaussian(1))
    heard = pf.simulate(model, rows, {"level": 0}, seed=1)
    pd.testing.assert_frame_equal(heard, every[every.reading >= every.floor])
    again = pf.simulate(pf.fit(model, heard), seed=2)
    assert len(again) < len(heard)
    assert (again.reading >= again.floor).all()


def test_each_row_is_truncated_given_the_error_that_it_shares():
    effect = pf.Correlation("group", by="sensor", sigma=0.5)
    model = truncated_at((0, None), pf.Gaussian(1)).replace(correlation=[effect])
    data = {"sensor": ["a"] * 3, "reading": [0.2, 1.1, 0.6]}

    def joint(error):
        rows = stats.truncnorm(-0.3 - error, np.inf, 0.3 + error).pdf(data["reading"])
        return stats.norm.pdf(error, 0, 0.5) * rows.prod()

    expected = np.log(integrate.quad(joint, -5, 5)[0])
    assert pf.loglik(model, data, {"level": 0.3}) == pytest.approx(expected, abs=1e-3)


def survey(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 400, (2, 400))
    level = -40 - 28 * np.log10(np.sqrt((x - 150) ** 2 + (y - 220) ** 2 + 1))
    table = pd.DataFrame({"x": x, "y": y, "reading": level + rng.normal(0, 6, 400)})
    return table[table.reading > -95].assign(event=seed)


def test_truncation_restores_the_slope_of_a_survey_of_heard_packets():
    surveys = pd.concat(map(survey, range(30)))
    model = pf.load_model("radio", {"truncation.lower": -95})
    slopes = pf.fit_many(model, surveys, by="event")["slope"]
    assert slopes.mean() == pytest.approx(28, abs=4 * slopes.sem())
    assert slopes.sem() < 1


@pytest.mark.parametrize("quantizer", [None, pf.Quantizer.round(1)])
def test_radio_warns_of_readings_that_pile_up_at_a_floor(quantizer):
    radio, heard = pf.load_model("radio").replace(quantizer=quantizer), survey(0).round()
    notice = warning(pf.fit(radio, heard), "readings_at_floor")
    assert f"truncation=({heard.reading.min():g}, None)" in notice.message
    assert "readings_at_floor" not in codes(pf.fit(radio.replace(truncation=(-95, None)), heard))


@pytest.mark.slow
def test_a_survey_with_no_floor_is_seldom_said_to_have_one():
    radio, truth = pf.load_model("radio"), {"xc": 3, "yc": 4, "level": -40, "slope": 28, "sigma": 6}
    surveys = pf.simulate(radio, scattered(40, 0, events=300), truth, seed=0)
    assert is_warned(pf.fit_many(radio, surveys, workers=1), "readings_at_floor").sum() <= 4


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truncation": 3}, "must be .lower, upper."),
        ({"truncation": (3, 1)}, "must be below"),
        ({"truncation": ("level", None)}, "truncation.lower cannot be estimated"),
        ({"truncation": (0, None), "channel": pf.AWGN(1)}, "truncation does not go with the awgn"),
    ],
)
def test_wrong_limits_are_refused(changes, message):
    with pytest.raises(pf.PfieldError, match=message):
        level_model(pf.Gaussian(1)).replace(**changes)


def test_a_reading_beyond_the_limits_is_named():
    with pytest.raises(pf.PfieldError, match="reading -2 is outside the limits of `truncation`"):
        pf.fit(truncated_at((0, None), pf.Gaussian(1)), {"reading": [1, -2, 3]})


@pytest.mark.slow
def test_every_method_takes_truncation(tmp_path):
    free = {"a": pf.Free(), "b": pf.Free(), "sigma": pf.Free(0.1, 10)}
    model = pf.Model("a + b * x", free, pf.Gaussian("sigma"), truncation=(0, None))
    data = pf.simulate(model, {"x": np.linspace(0, 5, 500)}, {"a": -1, "b": 1, "sigma": 1}, seed=0)
    check_every_method(model, data, tmp_path)
