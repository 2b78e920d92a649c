"""pfield's compiler against PyTensor's own evaluation, to two derivatives."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters
from scipy import optimize, stats

import pfield as pf
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import graph_function

X, WHOLE = np.linspace(-2, 3, 9), np.arange(9) - 3
UNARY = [
    *(pt.sin, pt.tanh, pt.arctan, pt.abs, pt.erf, pt.erfc, pt.sigmoid, pt.softplus, pt.arcsinh),
    *(pt.floor, pt.ceil, pt.sign, pt.round, pt.trunc, pt.square),
    lambda a: pt.exp(pt.cos(a)),
    lambda a: pt.log1p(a**2),
    lambda a: pt.sqrt(1 + a**2) ** -3,
    lambda a: pt.log1mexp(-1 - a**2),
    lambda a: pt.clip(a, -0.7, 0.9),
    lambda a: a.astype("int64") * a,
    lambda a: a * ~(a > 0.1),
]
# What the compiler must hand back.
OTHERS = [lambda a: a * (WHOLE & (a > 0).astype("int8")), lambda a: a - a.mean()]
BINARY = [
    *(pt.add, pt.sub, pt.mul, pt.maximum, pt.minimum),
    lambda a, b: a / (2 + pt.sin(b)),
    lambda a, b: pt.arctan2(a, 1 + b**2),
    lambda a, b: (1 + a**2) ** pt.cos(b),
    lambda a, b: a % (1.3 + b**2),
    lambda a, b: a // (1.3 + b**2) + b,
    lambda a, b: pt.switch(a > b, a * b, a - b),
    lambda a, b: ((a > 0.1) + (b > 0.1)) * a + b,
    lambda a, b: ((a > 0.1) * (b < 0.1) - 0.5) * a + ((a < 0.3) ^ (b < 0.3)) * b,
]


def random_field(seed, a, b):
    """Five seeds in a row use every operation once. The seeds from 10 on add one of the others."""
    rng, operations = np.random.default_rng(seed), [*UNARY, *BINARY]
    own = np.array_split(np.random.default_rng(seed // 5).permutation(len(operations)), 5)[seed % 5]
    chosen = [operations[n] for n in own] if seed < 10 else [operations[own[0]], OTHERS[seed % 2]]
    nodes = [a * X + b, b * WHOLE + a, pt.cos(a * b + X)]
    for operation in chosen:
        other = nodes[rng.integers(len(nodes))]
        made = operation(nodes[-1], other) if operation in BINARY else operation(nodes[-1])
        nodes.append(made + 0.3 * pt.sin(other))
    return nodes[-1]


def own_model(field, readings=0 * X):
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        pf.SensorChain("reading", field(a, b), pf.Gaussian(1), observed=readings)
    return model


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))]
)
def test_a_random_graph_gives_what_pytensor_gives(seed):
    theta = [pt.dscalar(), pt.dscalar()]
    value = (-(random_field(seed, *theta) ** 2) / 2 - np.log(2 * np.pi) / 2).sum()
    scores = pt.grad(value, theta)
    rows = [d for score in scores for d in pt.grad(score, theta, disconnected_inputs="ignore")]
    reference = graph_function(theta, [value, *scores, *rows])
    points = np.random.default_rng(seed).normal(size=(5, 2))
    objective = Objective(problem_of(own_model(lambda a, b: random_field(seed, a, b)), None))
    found = objective(points, np.zeros(5, int))
    ours = np.column_stack([found.value, found.gradient, -found.information.reshape(5, 4)])
    np.testing.assert_allclose(ours, [reference(*point) for point in points], rtol=1e-8, atol=1e-9)


def test_a_complex_constant_keeps_its_imaginary_part():
    def gain(x, a, b):
        return np.abs(a / (1 + 1j * b * x) + 0.5j)

    readings = gain(X, 3, 0.7) + np.random.default_rng(0).normal(0, 0.1, 9)
    model = own_model(lambda a, b: pt.abs(a / (1 + 1j * X * b) + 0.5j), readings)
    expected = stats.norm.logpdf(readings, gain(X, 2, 1)).sum()
    assert pf.loglik(model, at={"a": 2, "b": 1}) == pytest.approx(expected)
    best = optimize.curve_fit(gain, X, readings, [2, 1])[0]
    fit = pf.fit(model, start={"a": 2, "b": 1}, starts=1)
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-4)


def test_bits_of_an_integer_are_not_flags():
    model = own_model(lambda a, b: b * (WHOLE & (a > 0).astype("int8")))
    expected = stats.norm.logpdf(2 * (WHOLE & True)).sum()
    assert pf.loglik(model, at={"a": 1, "b": 2}) == pytest.approx(expected)


def test_a_check_in_a_potential_is_kept():
    model = own_model(lambda a, b: a + b * X)
    with model:
        pm.Potential("rule", check_parameters(-(model["b"] ** 2), model["a"] < 1, model["b"] > -5))
    inside = stats.norm.logpdf(X).sum() - 1
    assert pf.loglik(model, at={"a": 0, "b": 1}) == pytest.approx(inside)
    assert pf.loglik(model, at={"a": 2, "b": 1}) == -np.inf
