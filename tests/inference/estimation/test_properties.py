"""What must hold for any chain, on seeded random ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pfield as pf
from pfield.engine.optimize.em import plain_em
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from tests.support import TRUTH, level_model, scattered

quick = settings(derandomize=True, deadline=None, database=None, max_examples=25)
scales = st.floats(0.05, 20)
noises = st.one_of(
    scales.map(pf.Gaussian),
    scales.map(pf.LogNormal),
    st.just(pf.Poisson()),
    scales.map(pf.NegativeBinomial),
    st.builds(pf.StudentT, scales, scales),
)
channels = st.none() | st.builds(
    pf.BinarySymmetric, st.floats(0, 0.5), st.sampled_from(["natural", "gray"])
)


@quick
@given(noises, st.lists(st.floats(1.01, 9), min_size=3, max_size=3), channels, st.floats(0.01, 60))
def test_probabilities_sum_to_one(noise, gaps, channel, level):
    model = level_model(noise, pf.Quantizer.table(np.cumsum(gaps)), channel)
    readings = problem_of(model, {"reading": range(4)}).chains[0].pointwise
    with np.errstate(all="ignore"):
        assert np.exp(readings.loglik(np.full((1, 4), level), np.arange(4))).sum() == pytest.approx(
            1, abs=1e-10
        )


@quick
@given(
    st.integers(0, 999),
    st.integers(3, 30),
    st.floats(0.2, 3),
    st.floats(0.05, 3),
    st.tuples(*[st.floats(0.5, 7.5)] * 3),
)
def test_em_never_falls(bell, seed, count, sigma, eta, start):
    model = bell.replace(noise=pf.Gaussian(sigma), channel=pf.AWGN(eta))
    data = pf.simulate(model, scattered(count, seed), TRUTH, seed)
    problem = problem_of(model, data)
    history = []
    plain_em(Objective(problem), np.array([start]), np.zeros(1, int), 30, history)
    objective = [
        pf.loglik(model, data, dict(zip(TRUTH, start, strict=True))),
        *(value[0] for _, _, value in history),
    ]
    assert np.diff(objective).min() > -1e-9


@quick
@given(st.integers(0, 999), st.integers(-12, 12), st.integers(-6, 6), st.floats(-1e5, 1e5))
def test_units_and_origin_change_nothing(bell, seed, reading_power, length_power, origin):
    unit, length = 10.0**reading_power, 10.0**length_power
    place = pf.Free(origin * length, (origin + 8) * length)
    model = bell.replace(
        parameters={"peak": pf.Free(0, 20 * unit), "xc": place, "yc": place, "width": 2 * length},
        noise=pf.Gaussian(bell.noise.sigma * unit),
        quantizer=pf.Quantizer.uniform(8, unit, unit / 2),
        channel=pf.AWGN(bell.channel.eta * unit),
    )
    data = pf.simulate(bell, scattered(25, seed), TRUTH, seed)
    plain = pf.fit(bell, data)
    fit = pf.fit(model, (data + np.array([origin, origin, 0])) * [length, length, unit])
    assert fit.estimates["xc"] / length - origin == pytest.approx(plain.estimates["xc"], abs=1e-5)
    assert fit.standard_errors["peak"] / unit == pytest.approx(
        plain.standard_errors["peak"], rel=1e-4
    )
    # A small network at some tens of units from the origin is meant to be asked about as degrees.
    found = [w.code for w in fit.warnings if w.code != "degrees_as_xy"]
    assert found == [w.code for w in plain.warnings]
