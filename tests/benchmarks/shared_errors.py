"""The cost of shared errors, and GPBoost as an independent peer: parts of `make bench`."""

import resource
import sys
import time

import numpy as np

import pfield as pf
from tests.support import scattered

TRUTH = {"a": 0.3, "b": 0.8, "tau": 0.8, "reach": 1.5}
TERM = pf.Correlation("exponential", over=["x", "y"], sigma="tau", length="reach")
CHAINS = {
    "bernoulli_probit": ("a + b * w", pf.Gaussian(1), pf.Quantizer.table([0.0])),
    "poisson": ("exp(a + b * w)", pf.Poisson()),
    "gaussian": ("a + b * w", pf.Gaussian(0.5)),
}


def case(likelihood, count):
    field, *chain = CHAINS[likelihood]
    model = pf.Model(field, {name: pf.Free() for name in TRUTH}, *chain, correlation=[TERM])
    sensors = scattered(count, 0).assign(w=np.random.default_rng(1).normal(size=count))
    return model, pf.simulate(model, sensors, TRUTH, seed=0)


def by_gpboost(likelihood, data):
    import gpboost

    peer = gpboost.GPModel(
        gp_coords=data[["x", "y"]].to_numpy(),
        cov_function="exponential",
        likelihood=likelihood,
        num_parallel_threads=1,
    )
    peer.fit(data["reading"].to_numpy(), np.column_stack([np.ones(len(data)), data["w"]]))
    variance, reach = np.ravel(peer.get_cov_pars())[:2]
    return [*np.ravel(peer.get_coef())[:2], variance**0.5, reach]


if __name__ == "__main__":
    model, data = case("gaussian", int(sys.argv[1]))
    began = time.perf_counter()
    fit = pf.fit(model.replace(parameters={"reach": TRUTH["reach"]}), data, starts=1)
    assert fit.converged
    for name, estimate in fit.estimates.items():
        assert abs(estimate - TRUTH[name]) < 4 * fit.standard_errors[name]
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
