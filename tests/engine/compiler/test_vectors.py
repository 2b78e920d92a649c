"""Vector parameters, indexing and matrix products, against PyTensor's own derivatives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import pfield as pf
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import graph_function
from tests.support import basis_weights

X, GROUP = np.linspace(0, 3, 11), np.array([0, 3, 1, 1, 2, 0, 3, 3, 2, 1, 0])
BASIS = np.cos(np.outer(X, np.arange(4)))
FIELDS = {
    "product": lambda a, w: pt.exp(pt.dot(BASIS, a * w)),
    "product on the left": lambda a, w: a * (w**2 @ BASIS.T),
    "by group": lambda a, w: w[GROUP] * pt.sin(a * X) + w[0] ** 2,
    "by two groups": lambda a, w: (a * w)[GROUP] * w[GROUP[::-1]],
    "sum of sources": lambda a, w: (w[:2] * pt.exp(-a * (X[:, None] - w[2:]) ** 2)).sum(axis=1),
    "first fixed at zero": lambda a, w: pt.concatenate([[0.0], w[1:] * a])[GROUP] * w[0],
    "stacked": lambda a, w: pt.stack([a, w[1] * a, (w**2).sum(), w.mean()])[GROUP],
    "reshaped": lambda a, w: w.reshape((2, 2)).T[GROUP // 2, GROUP % 2] * (a * w).max(),
}


@pytest.fixture
def _no_fallback(monkeypatch):
    monkeypatch.setattr("pfield.engine.compiler.fallback.PyTensorFunction.__init__", None)


@pytest.mark.usefixtures("_no_fallback")
@pytest.mark.parametrize("name", FIELDS)
def test_the_posterior_has_pytensors_derivatives(name):
    with pm.Model() as model:
        a = pm.Normal("a", 1, 2)
        w = pm.Normal("w", 0, pt.exp(a), shape=4)
        pf.SensorChain("reading", FIELDS[name](a, w), pf.Gaussian(1), observed=X)
    theta = pt.dvector()
    value = pm.logp(pm.Normal.dist(FIELDS[name](theta[0], theta[1:])), X).sum()
    value += pm.logp(pm.Normal.dist(1, 2), theta[0])
    value += pm.logp(pm.Normal.dist(0, pt.exp(theta[0])), theta[1:]).sum()
    score = pt.grad(value, theta)
    hessian = pt.stack([pt.grad(score[n], theta) for n in range(5)])
    reference = graph_function([theta], [value, score, -hessian])
    problem, points = problem_of(model, None), np.random.default_rng(0).normal(size=(3, 5))
    found = Objective(problem, with_prior=True)(points, np.zeros(3, int))
    for member, point in enumerate(points):
        for ours, theirs in zip(found.take(member), reference(point), strict=False):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)
    chain = problem.chains[0]
    jacobian = chain.inputs.jacobian(points[:1], chain.events)[:, 0]
    slopes = optimize.approx_fprime(points[0], lambda p: chain.independent.values(p[None])[0])
    np.testing.assert_allclose(jacobian, slopes, atol=1e-5)


@pytest.mark.usefixtures("_no_fallback")
def test_new_data_moves_the_indices():
    with pm.Model() as model:
        group, readings = pm.Data("group", GROUP), pm.Data("readings", X)
        w = pm.Flat("w", shape=4)
        pf.SensorChain("reading", w[group], pf.Gaussian(1), observed=readings)
    for own in (GROUP, GROUP[::-1], np.array([3, 2, 1, 0, 0])):
        pm.set_data({"group": own, "readings": X[: len(own)]}, model)
        means = np.bincount(own, X[: len(own)]) / np.bincount(own)
        assert list(pf.fit(model).estimates.values()) == pytest.approx(means)


@pytest.mark.usefixtures("_no_fallback")
def test_twenty_weights_reach_scipys_maximum():
    model, basis, readings = basis_weights()

    def cost(w):
        edges = stats.norm.cdf(readings + np.array([[0.25], [-0.25]]), basis @ w, 0.3)
        return -np.log(edges[0] - edges[1] + 1e-300).sum()

    best = optimize.minimize(cost, np.linalg.lstsq(basis, readings)[0])
    assert pf.fit(model).loglik == pytest.approx(-best.fun, abs=1e-6)
    assert pf.identify(model).causes == {"tau": "prior"}
