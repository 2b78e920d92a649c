"""A new noise and a new continuous channel, each one class, against SciPy."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, optimize, stats

import pfield as pf
from pfield.chain.channel import Channel
from pfield.chain.noise import Noise
from pfield.chain.normal import log_normal_density
from pfield.chain.stage import POSITIVE, Range
from pfield.compat import draw_with_rng
from tests.support import level_model


@dataclass(frozen=True, eq=False, repr=False)
class Logistic(Noise):
    width: Any
    kind = "logistic"
    ranges: ClassVar = {"width": Range(0.5, 10, "between 0.5 and 10")}

    def log_density(self, value, field):
        score = (value - field) / self.width
        return -pt.softplus(score) - pt.softplus(-score) - pt.log(self.width)

    def log_interval(self, lower, upper, field):
        a, b = ((pt.clip(edge, -1e6, 1e6) - field) / self.width for edge in (lower, upper))
        return -pt.softplus(a) - pt.softplus(-b) + pt.log1p(-pt.exp(a - b))

    def spread(self, field):
        return self.width

    def quantile(self, score, field):
        return field + self.width * pt.log(pt.erfc(-score / 2**0.5) / pt.erfc(score / 2**0.5))

    def draw(self, field, size, rng):
        return draw_with_rng(pt.random.logistic, field, self.width, size=size, rng=rng)


@dataclass(frozen=True, eq=False, repr=False)
class Laplace(Channel):
    blur: Any
    kind = "laplace"
    delivers_points = False
    ranges: ClassVar = {"blur": POSITIVE}

    def mismatch(self, reading, cells, quantizer):
        return reading - cells.point

    def log_weight(self, mismatch):
        return -pt.abs(mismatch) / self.blur - pt.log(2 * self.blur)

    def log_tails(self, mismatch):
        small = -pt.abs(mismatch) / self.blur - np.log(2)
        large = pt.log1p(-pt.exp(small))
        return pt.switch(mismatch < 0, small, large), pt.switch(mismatch < 0, large, small)

    def draw(self, sent, quantizer, size, rng):
        return draw_with_rng(pt.random.laplace, sent, self.blur, size=size, rng=rng)


class RenamedNormal(Laplace):
    def log_weight(self, mismatch):
        return log_normal_density(mismatch, self.blur)


TRUTH = {"level": 2.3, "width": 0.7, "blur": 0.2}
QUANTIZERS = {
    "uniform": (pf.Quantizer.uniform(6, 1, 0), np.arange(6.0)),
    "round": (pf.Quantizer.round(1), np.arange(-30.0, 35)),
}


@pytest.fixture(params=QUANTIZERS)
def case(request):
    """The model, 4,000 readings, and any function of the channel summed over the cells."""
    quantizer, points = QUANTIZERS[request.param]
    free = {"width": pf.Free(), "blur": pf.Free()}
    model = level_model(Logistic("width"), quantizer, Laplace("blur"), **free)

    def mixed(function, z, level, width, blur):
        cells = np.diff(stats.logistic.cdf(np.r_[-np.inf, points[1:] - 0.5, np.inf], level, width))
        return function(np.asarray(z)[..., None], points, blur) @ cells

    return model, pf.simulate(model, {"sensor": range(4000)}, TRUTH, seed=0), mixed


def test_simulation(case):
    _, data, mixed = case
    cdf = mixed(stats.laplace.cdf, data["reading"], *TRUTH.values())
    assert stats.kstest(cdf, "uniform").pvalue > 0.01


def test_fit_and_residuals(case):
    model, data, mixed = case
    z, fit = data["reading"], pf.fit(model, data, starts=2)
    best = optimize.minimize(
        lambda theta: -np.log(mixed(stats.laplace.pdf, z, *theta)).sum(),
        list(TRUTH.values()),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9},
    )
    assert list(fit.estimates.values()) == pytest.approx(best.x, abs=1e-5)
    assert (fit.loglik, fit.warnings) == (pytest.approx(-best.fun, abs=1e-6), [])
    expected = stats.norm.ppf(mixed(stats.laplace.cdf, z, *fit.estimates.values()))
    np.testing.assert_allclose(fit.residuals, expected, atol=1e-7)


def test_information(case):
    model, data, mixed = case
    theta, steps = np.array(list(TRUTH.values())), 1e-5 * np.eye(3)

    def integrand(z):
        density, *sides = (
            mixed(stats.laplace.pdf, z, *t) for t in [theta, *(theta + steps), *(theta - steps)]
        )
        change = np.subtract(sides[:3], sides[3:]) / 2e-5
        return np.outer(change, change) / density

    expected = integrate.quad_vec(integrand, -14, 18, epsrel=1e-8, points=range(-13, 18))[0]
    np.testing.assert_allclose(pf.fisher(model, data[:1], TRUTH).matrix, expected, atol=1e-5)


@pytest.mark.parametrize("name", QUANTIZERS)
def test_a_channel_is_known_by_its_mathematics_and_not_by_its_names(name):
    found, expected = (
        pf.fisher(
            level_model(pf.Gaussian(0.6), QUANTIZERS[name][0], channel), {"x": [0]}, {"level": 2}
        )
        for channel in (RenamedNormal(0.3), pf.AWGN(0.3))
    )
    np.testing.assert_allclose(found.matrix, expected.matrix, rtol=1e-7)
