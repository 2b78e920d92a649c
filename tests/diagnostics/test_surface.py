"""The shortcuts that make a region quick, against a search at each point."""

import numpy as np
import pytest

import pfield as pf
from pfield.diagnostics.region import deficit_at
from tests.support import TRUTH, bell_field, scattered

FREE = {"peak": pf.Free(0, 20), "xc": pf.Free(0, 8), "yc": pf.Free(0, 8)}
BELL = pf.Model("peak * exp(-((x - xc)**2 + (y - yc)**2) / 8)", FREE, pf.Gaussian(0.5))


def least_squares_deficit(data, surface, covariance):
    """The profile of a bell's position in normal noise, in which the peak has a closed form."""
    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(surface.columns, surface.index))
    shapes, inverse = bell_field(data, 1, x, y), np.linalg.inv(covariance)
    match, size = shapes @ inverse @ data["reading"], (shapes @ inverse * shapes).sum(axis=1)
    peak = np.clip(match / size, 0, 20)
    gain = (peak * match - peak**2 * size / 2).reshape(surface.shape)
    return gain.max() - gain


@pytest.mark.parametrize("region", [None, [(0, 8), (0, 8)]])
@pytest.mark.parametrize("size", [61, 40])
def test_an_interpolated_surface_is_the_profile(region, size):
    data = pf.simulate(BELL, scattered(300, 0), TRUTH | {"peak": 1}, seed=0)
    surface = pf.confidence_region(BELL, data, region=region, size=size).surface
    exact = least_squares_deficit(data, surface, 0.25 * np.eye(300))
    np.testing.assert_allclose(surface.max(axis=None) - surface, exact, rtol=0.01, atol=0.02)


def test_a_slow_region_that_is_small_beside_its_grid_is_resolved():
    ground = pf.Correlation("exponential", over=["x", "y"], sigma=0.5, length=2)
    model, sensors = BELL.replace(correlation=[ground]), scattered(120, 0)
    data = pf.simulate(model, sensors, TRUTH, seed=0)
    distance = np.hypot(*(sensors.to_numpy()[:, None] - sensors.to_numpy()).T)
    found = pf.confidence_region(model, data, region=[(0, 8), (0, 8)])
    exact = least_squares_deficit(data, found.surface, 0.25 * (np.eye(120) + np.exp(-distance / 2)))
    inside = found.surface.to_numpy() >= found.level()
    assert 5 < inside.sum() < 100
    near = (found.surface.max(axis=None) - found.surface).to_numpy()[inside]
    np.testing.assert_allclose(near, exact[inside], atol=0.1)


@pytest.mark.parametrize(("count", "peak"), [(40, 8), (12, 1.5)], ids=["normal", "far from normal"])
def test_a_slow_field_gets_the_region_of_its_formula(count, peak):
    def field(x, y, peak, xc, yc):
        return bell_field({"x": x, "y": y}, peak, xc, yc)

    data = pf.simulate(BELL, scattered(count, 1), TRUTH | {"peak": peak}, seed=0)
    slow, quick = (
        pf.confidence_region(m, data) for m in (BELL.replace(field=pf.BlackBox(field)), BELL)
    )
    assert slow.area() == pytest.approx(quick.area(), rel=0.1)
    assert deficit_at(slow, 4, 4) == pytest.approx(deficit_at(quick, 4, 4), abs=0.01)
