import pymc as pm
import pytest

import pfield as pf


def hyperprior():
    return pm.HalfNormal.dist(5)


def with_prior(prior):
    return pf.Model("offset", {"offset": pf.Free(per="sensor", prior=prior)}, pf.Gaussian(1))


@pytest.mark.parametrize(
    "nested",
    [
        lambda: pm.Normal.dist(0, hyperprior()),
        lambda: pm.StudentT.dist(4, mu=2 * hyperprior() + 1),
        lambda: pm.Truncated.dist(pm.Laplace.dist(0, hyperprior()), lower=0),
        lambda: pm.Censored.dist(pm.Normal.dist(0, hyperprior()), 0, 3),
        lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Normal.dist(0, hyperprior())]),
        lambda: pm.NormalMixture.dist(pm.Dirichlet.dist([1, 1]), mu=[0, 1]),
    ],
)
def test_a_hyperprior_inside_a_prior_is_refused_in_favour_of_random_effects(nested):
    with pytest.raises(pf.PfieldError, match=r"itself a distribution.*pf\.Random"):
        with_prior(nested())


def test_a_prior_that_is_made_of_plain_distributions_is_accepted():
    mixture = pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Normal.dist(3)])
    for prior in (mixture, pm.Truncated.dist(pm.Laplace.dist(0, 1), lower=0)):
        assert list(with_prior(prior).free) == ["offset"]


def test_a_flat_prior_of_pymc_takes_bounds():
    free = pf.Free(-1, 9, prior=pm.HalfFlat.dist())
    fit = pf.fit(pf.Model("a", {"a": free}, pf.Gaussian(1)), {"reading": [-3.0]}, method="map")
    assert fit.estimates["a"] == pytest.approx(0, abs=1e-9)
