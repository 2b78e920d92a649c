from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pfield as pf
from tests.chain.workflow import check_every_method
from tests.support import TRUTH, level_model, scattered

SIGMA, LEVEL = 0.9, 1.3
LINKS = list(product(["bpsk", "ook"], [None, "rayleigh"]))


def one_sensor(channel, levels=4, **parameters):
    return level_model(
        pf.Gaussian(SIGMA), pf.Quantizer.uniform(levels, 1, 0), channel, **parameters
    )


def cell_probabilities(level, levels):
    return np.diff(stats.norm.cdf([-np.inf, *np.arange(levels - 1) + 0.5, np.inf], level, SIGMA))


def words(levels, code="natural"):
    cells = np.arange(levels)
    numbers = cells ^ (cells >> 1) if code == "gray" else cells
    return (numbers[:, None] >> np.arange((levels - 1).bit_length())[::-1]) & 1


def bit_density(received, bit, eta, gain=1.0, modulation="bpsk", fading=None):
    sent = gain * (bit if modulation == "ook" else 2 * bit - 1)
    if fading is None:
        return stats.norm.pdf(received, sent, eta)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    amplitude = 3.5 * (nodes + 1)
    given = stats.norm.pdf(np.asarray(received)[..., None], sent * amplitude, eta)
    return given @ (3.5 * weights * 2 * amplitude * np.exp(-(amplitude**2)))


def as_table(received):
    return pd.DataFrame(received, columns=[f"bit_{n + 1}" for n in range(np.shape(received)[1])])


def bell_with(channel):
    return pf.load_model("bell").replace(channel=channel)


@pytest.mark.parametrize(("modulation", "fading"), LINKS)
@pytest.mark.parametrize(("levels", "code", "eta"), [(8, "gray", 0.4), (5, "natural", "eta")])
def test_the_likelihood_agrees_with_an_independent_sum(modulation, fading, levels, code, eta):
    received, gains = np.random.default_rng(0).normal(0, 1.5, (6, 3)), np.linspace(0.3, 2, 6)
    channel = pf.SoftBits(eta, modulation, "gain", fading, code)
    at = {"level": LEVEL} | ({"eta": 0.4} if eta == "eta" else {})
    model = one_sensor(channel, levels, **dict.fromkeys(at, pf.Free()))
    expected = 0
    for row, gain in zip(received, gains, strict=True):
        each = np.array([bit_density(row, bit, 0.4, gain, modulation, fading) for bit in (0, 1)])
        weights = each[words(levels, code), np.arange(3)].prod(axis=1)
        expected += np.log(cell_probabilities(LEVEL, levels) @ weights)
    assert pf.loglik(model, as_table(received).assign(gain=gains), at) == pytest.approx(
        expected, rel=1e-11
    )


@pytest.mark.parametrize("received", [-0.3, -1.5, -40.0])
def test_fading_is_exact_where_the_sign_is_all_but_impossible(received):
    model = one_sensor(pf.SoftBits(0.02, fading="rayleigh"), 2)
    scaled = integrate.quad(
        lambda a: 2 * a * np.exp(-(a**2) - (a * a - 2 * a * received) / 0.0008),
        0, 0.02 / abs(received), epsabs=0, epsrel=1e-12,
    )[0]  # fmt: skip
    expected = np.log(scaled) + stats.norm.logpdf(received, 0, 0.02)
    # At this level the bit is 1 beyond all doubt.
    assert pf.loglik(model, {"bit_1": [received]}, {"level": 1e4}) == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("fading", [None, "rayleigh"])
def test_log_likelihood_ratios_give_the_fit_of_the_link_that_they_came_from(fading):
    link, ratios = (bell_with(pf.SoftBits(0.7, m, fading=fading)) for m in ("bpsk", "llr"))
    data = pf.simulate(link, scattered(40, 0), seed=0)
    bits = data.filter(like="bit")
    one, zero = (bit_density(bits.to_numpy(), bit, 0.7, fading=fading) for bit in (1, 0))
    demodulated = data.assign(**as_table(np.log(one / zero)))
    pd.testing.assert_frame_equal(pf.simulate(ratios, scattered(40, 0), seed=0), demodulated)
    ours, theirs = pf.fit(ratios, demodulated), pf.fit(link, data)
    assert ours.estimates == pytest.approx(theirs.estimates, abs=1e-5)
    assert ours.loglik == pytest.approx(theirs.loglik - np.log(one + zero).sum())
    assert ours.residuals.to_numpy() == pytest.approx(theirs.residuals.to_numpy(), abs=1e-4)


@pytest.mark.parametrize(("modulation", "fading"), LINKS)
def test_the_information_agrees_with_differences_on_a_fine_grid(modulation, fading):
    grid, step = np.arange(-8, 8, 0.02), 1e-5

    def density(level, eta):
        each = np.array([bit_density(grid, bit, eta, 1.2, modulation, fading) for bit in (0, 1)])
        return each.T @ cell_probabilities(level, 4).reshape(2, 2) @ each

    at = np.array([LEVEL, 0.45])
    slopes = [(density(*at + d) - density(*at - d)) / (2 * step) for d in step * np.eye(2)]
    expected = np.einsum("aij,bij,ij->ab", slopes, slopes, 0.02**2 / (density(*at) + 1e-300))
    model = one_sensor(pf.SoftBits("eta", modulation, 1.2, fading), eta=pf.Free(0))
    found = pf.fisher(model, {"x": [0]}, {"level": LEVEL, "eta": 0.45}).matrix
    assert found.to_numpy() == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("levels", [8, 32])
def test_the_information_of_a_long_word_is_the_mean_square_of_simulated_scores(levels):
    rng, bits, level = np.random.default_rng(0), words(levels), levels / 2 - 0.8
    sent = bits[rng.choice(levels, 200_000, p=cell_probabilities(level, levels))]
    weights = np.exp(rng.normal(2 * sent - 1, 0.7) @ (2 * bits.T - 1) / 0.7**2)
    higher, lower = (np.log(weights @ cell_probabilities(level + d, levels)) for d in (1e-5, -1e-5))
    squares = ((higher - lower) / 2e-5) ** 2
    found = pf.fisher(one_sensor(pf.SoftBits(0.7), levels), {"x": [0]}, {"level": level})
    assert found.matrix.iloc[0, 0] == pytest.approx(squares.mean(), abs=4 * stats.sem(squares))


@pytest.mark.parametrize("eta", [0.2, 0.6, 1.5])
def test_the_bound_lies_between_those_of_an_ideal_link_and_of_hard_decisions(eta):
    channels = [None, pf.SoftBits(eta), pf.BinarySymmetric(special.ndtr(-1 / eta))]
    ideal, soft, hard = (pf.fisher(bell_with(c), scattered(30, 0)) for c in channels)
    assert (
        ideal.location_bound < soft.location_bound * (1 + 1e-6) < hard.location_bound * (1 + 2e-6)
    )
    assert soft.budget.loc["quantized", "location"] ** 2 == pytest.approx(ideal.location_bound)


@pytest.mark.parametrize(("modulation", "fading"), [*LINKS, ("llr", None)])
def test_residuals_are_standard_normal(modulation, fading):
    model = one_sensor(pf.SoftBits(0.5, modulation, fading=fading, code="gray"), 7)
    fit = pf.fit(model, pf.simulate(model, {"x": np.zeros(4000)}, {"level": 2.7}, seed=0))
    assert stats.kstest(fit.residuals, "norm").pvalue > 1e-4
    assert fit.estimates["level"] == pytest.approx(2.7, abs=4 * fit.standard_errors["level"])


def test_an_snr_is_the_power_of_one_bit_over_that_of_the_noise():
    assert "so eta = 0.2" in repr(bell_with(pf.SoftBits(pf.SNR(20), gain=2)))


def test_a_pymc_model_takes_the_bits_along_the_last_axis():
    model = one_sensor(pf.SoftBits(0.5))
    data = pf.simulate(model, {"x": np.zeros(30)}, {"level": LEVEL}, seed=0)
    stages, bits = (model.noise, model.quantizer, model.channel), data.filter(like="bit")
    with pm.Model() as by_hand:
        pf.SensorChain("reading", pm.Flat("level"), *stages, observed=bits)
        with pytest.raises(pf.PfieldError, match="needs a last axis of 2"):
            pf.SensorChain("other", 0.0, *stages, observed=bits.T)
    fit = pf.fit(by_hand)
    assert fit.estimates == pytest.approx(pf.fit(model, data).estimates)
    assert list(pf.simulate(fit, seed=0)) == ["bit_1", "bit_2"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"bit_1": [1.0]}, "bit_2"),
        ({"bit_1": [1.0, 1.0], "bit_2": [1.0, None]}, "row 1.*bit_2"),
        ({"bit_1": [1.0], "bit_2": [1.0], "bit_3": [1.0]}, "bit_3"),
    ],
)
def test_a_table_with_the_wrong_bits_is_refused(data, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(one_sensor(pf.SoftBits(0.5)), data)


def test_a_link_that_cannot_be_is_refused():
    with pytest.raises(pf.PfieldError, match="up to 256 levels"):
        one_sensor(pf.SoftBits(0.5), 512)
    with pytest.raises(pf.PfieldError, match=r"channel\.eta cannot be estimated"):
        one_sensor(pf.SoftBits("eta", "llr"), eta=pf.Free(0))


@pytest.mark.slow
def test_every_method_takes_soft_bits_with_an_estimated_noise_level(tmp_path):
    model = bell_with(None).replace(
        noise=pf.Gaussian(0.6),
        channel=pf.SoftBits("eta", gain="gain"),
        parameters={"eta": pf.Free(0)},
    )
    sensors = scattered(80, 0).assign(gain=np.tile([1, 2], 40))
    check_every_method(model, pf.simulate(model, sensors, TRUTH | {"eta": 0.4}, seed=0), tmp_path)


@pytest.mark.slow
def test_the_simulated_error_of_100_sensors_is_within_a_tenth_of_the_bound():
    study = pf.Study(bell_with(pf.SoftBits(0.6)), sensors=100, networks=2000)
    runs = pf.run_study(study, workers=1, progressbar=False).runs
    assert runs.squared_error.mean() == pytest.approx(runs.location_bound.mean(), rel=0.1)


@pytest.mark.slow
def test_designed_thresholds_beat_even_ones_on_a_soft_link():
    model, at = bell_with(pf.SoftBits(0.6)), {"peak": 8, "xc": [3, 5], "yc": [3, 5]}
    design = pf.design_quantizer(model, scattered(30, 0), levels=4, at=at, trials=50)
    assert design.table.bound["design"] < design.table.bound["evenly spaced"]
    assert list(pf.simulate(design.model, scattered(3, 0), seed=0))[2:] == ["bit_1", "bit_2"]


def test_a_large_event_is_searched_on_a_sample_of_its_words(bell):
    model = bell.replace(channel=pf.SoftBits(0.5))
    fit = pf.fit(model, pf.simulate(model, scattered(20_000, 0), TRUTH, seed=0))
    assert all(abs(fit.estimates[n] - TRUTH[n]) < 5 * fit.standard_errors[n] for n in TRUTH)
