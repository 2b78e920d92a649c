import numpy as np
import pytest
from scipy import stats

import pfield as pf
from tests.chain.test_distribution import draw, logp
from tests.inference.estimation.test_fisher import (
    ONE,
    assert_information_is_the_variance_of_the_score,
)
from tests.support import EDGES, POINTS, TRUTH, level_model, scattered

Q = pf.Quantizer
EIGHT = Q.uniform(8, 1, 0.5)
WORDS = {"natural": list(range(8)), "gray": [0, 1, 3, 2, 6, 7, 5, 4]}


def transitions(code, rate):
    flips = np.array([[(a ^ b).bit_count() for b in WORDS[code]] for a in WORDS[code]])
    return rate**flips * (1 - rate) ** (3 - flips)


@pytest.mark.parametrize("as_matrix", [False, True])
@pytest.mark.parametrize("code", WORDS)
def test_density_and_generator(code, as_matrix):
    channel = (
        pf.TransitionMatrix(transitions(code, 0.1)) if as_matrix else pf.BinarySymmetric(0.1, code)
    )
    chain = 2.7, pf.Gaussian(0.8), EIGHT, channel
    expected = np.diff(stats.norm.cdf(EDGES, 2.7, 0.8)) @ transitions(code, 0.1)
    assert np.exp(logp([*POINTS, 1.0], *chain)) == pytest.approx([*expected, 0])
    assert (
        stats.chisquare(np.bincount(draw(20_000, *chain).astype(int)), 20_000 * expected).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("rate", [0, 0.01, 0.2, 0.5])
def test_one_bit_keeps_the_published_share(rate):
    model = level_model(pf.Gaussian(1), Q.table([0]), pf.BinarySymmetric(rate))
    assert pf.fisher(model, ONE, {"level": 0}).matrix.iloc[0, 0] == pytest.approx(
        2 / np.pi * (1 - 2 * rate) ** 2, abs=1e-12
    )


def test_a_lost_reading_is_an_output_of_its_own():
    lossy = pf.TransitionMatrix([[0.7, 0, 0.3], [0, 0.7, 0.3]], outputs=[0, 1, -1])
    model = level_model(pf.Gaussian(1), Q.table([0]), lossy)
    assert pf.fisher(model, ONE, {"level": 0}).matrix.iloc[0, 0] == pytest.approx(0.7 * 2 / np.pi)
    assert pf.fit(model, {"reading": [0, 1, 1, 1, -1]}).estimates["level"] == pytest.approx(
        stats.norm.ppf(0.75)
    )
    assert_information_is_the_variance_of_the_score(model, {"level": 0.4})


@pytest.mark.parametrize("rate", [0.0, 0.05])
def test_the_error_rate_can_be_estimated(bell, rate):
    data = pf.simulate(
        bell.replace(channel=pf.BinarySymmetric(rate)), scattered(600, 0), TRUTH, seed=0
    )
    model = bell.replace(channel=pf.BinarySymmetric("rate"), parameters={"rate": pf.Free()})
    fit = pf.fit(model, data)
    assert fit.converged
    assert fit.estimates["rate"] == pytest.approx(rate, abs=0.015)
    assert fit.estimates["xc"] == pytest.approx(4, abs=4 * fit.standard_errors["xc"])
    assert_information_is_the_variance_of_the_score(
        level_model(bell.noise, EIGHT, model.channel, rate=pf.Free()), {"level": 3.3, "rate": 0.05}
    )


def test_dither_lets_one_bit_locate_a_source(bell):
    sensors = scattered(400, 0).assign(dither=np.random.default_rng(1).uniform(0, 8, 400))
    model = bell.replace(quantizer=Q.table(["dither"]), channel=pf.BinarySymmetric(0.02))
    fit = pf.fit(model, pf.simulate(model, sensors, TRUTH, seed=0))
    assert fit.standard_errors == pytest.approx(
        pf.fisher(model, sensors, TRUTH).standard_errors, rel=0.3
    )
    for name, value in TRUTH.items():
        assert fit.estimates[name] == pytest.approx(value, abs=4 * fit.standard_errors[name])
    assert pf.identify(fit).identifiable


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (Q.uniform(6, 1, 0), pf.BinarySymmetric(0.1)), "needs 2, 4, 8"),
        (lambda: (Q.round(1), pf.BinarySymmetric(0.1)), "uniform or table"),
        (lambda: (None, pf.TransitionMatrix([[1]])), "uniform or table"),
        (lambda: (EIGHT, pf.BinarySymmetric(0.6)), "from 0 to 0.5"),
        (lambda: (EIGHT, pf.BinarySymmetric(0.1, "grey")), "Did you mean 'gray'"),
        (lambda: (EIGHT, pf.TransitionMatrix(np.eye(4))), "is 4 by 4, and must be 8 by 8"),
        (lambda: (EIGHT, pf.TransitionMatrix([[0.9, 0.2], [0.1, 0.8]])), "row 0 .* sums to 1.1"),
        (lambda: (EIGHT, pf.BinarySymmetric(0.1)), "the reading 1 is not a point"),
        (
            lambda: (Q.table([0]), pf.TransitionMatrix([[1, 0], [1, 0]])),
            "the reading 1 is impossible",
        ),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(make, message):
    with pytest.raises(pf.PfieldError, match=message):
        pf.fit(level_model(pf.Gaussian(1), *make()), {"reading": [1]})
