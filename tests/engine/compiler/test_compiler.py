"""The fast paths against the graph, and against libraries."""

import numba
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core import event
from pytensor.tensor.elemwise import Elemwise
from scipy import special

import pfield as pf
from pfield.engine.compiler import vector_math
from pfield.engine.compiler.special import VECTORISED
from pfield.engine.problem.objective import Objective
from pfield.engine.problem.problem import problem_of
from pfield.evaluate import graph_function
from tests.support import TRUTH, level_model, scattered

Q = pf.Quantizer


@pytest.mark.parametrize(
    ("function", "exact", "arguments"),
    [
        (
            vector_math.exp,
            np.exp,
            np.r_[np.linspace(-708, 709, 9001), -np.inf, np.inf, np.nan, -800, 800],
        ),
        (
            vector_math.log,
            np.log,
            np.r_[
                np.geomspace(1e-320, 1e308, 9001),
                1 + np.linspace(-0.3, 0.5, 999),
                0,
                -1,
                np.inf,
                np.nan,
            ],
        ),
        (
            vector_math.mills_ratio,
            lambda y: np.sqrt(np.pi / 2) * special.erfcx(y / np.sqrt(2)),
            np.linspace(0, 40, 9001),
        ),
    ],
)
def test_vector_math_is_good_to_the_last_digits(function, exact, arguments):
    call = numba.njit(lambda x: function(x))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose([call(x) for x in arguments], exact(arguments), rtol=5e-15)


@pytest.mark.parametrize("eta", [None, 0.02, 0.6])
@pytest.mark.parametrize(
    "quantizer",
    [
        Q.uniform(2, 8, 0),
        Q.uniform(8, 1, 0.5),
        Q.uniform(300, 0.03, 0),
        Q.round(0.2),
        Q.table(np.geomspace(0.1, 9, 40)),
        Q.uniform(40, 0.2, "shift"),
    ],
    ids=repr,
)
def test_gaussian_shortcut_equals_the_graph(quantizer, eta):
    rng, count = np.random.default_rng(0), 600
    model = level_model(pf.Gaussian("sigma"), quantizer, eta and pf.AWGN(eta), sigma=pf.Free())
    data = pf.simulate(model, {"shift": rng.normal(size=count)}, {"level": 4, "sigma": 3}, seed=1)
    readings, rows = problem_of(model, data).chains[0].pointwise, rng.permutation(count)
    sigma = 10 ** rng.uniform(-1.5, 1.5, count)
    values = np.array([4 + rng.normal(size=count) * rng.choice([1, 5, 40], count), sigma])
    with np.errstate(all="ignore"):
        fast, exact = readings(values, rows), readings.from_graph(values, rows)
        assert np.isfinite(readings._from_shortcut(values, rows).value).mean() > 0.4
    np.testing.assert_allclose(fast.value, exact.value, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(fast.score * sigma, exact.score * sigma, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(
        fast.hessian * sigma**2, exact.hessian * sigma**2, rtol=1e-6, atol=1e-6
    )


def many_operations(x, y, a, b):
    smooth = pt.tanh(a * x) + pt.arctan2(y, b) + pt.log10(b + x) * pt.erf(a) + (x + 1) ** b
    kinked = pt.abs(x - 4 * a) ** 1.5 + pt.maximum(a, y / 8) * (x > 3) + pt.clip(b * y, 1, 4)
    return smooth + kinked + pt.where((x < 5) & (y > 2), pt.sigmoid(a * b), pt.softplus(b)) / b**3


def across_sensors(x, y, a, b):
    return a * (x - x.mean()) + pt.cumsum(pt.exp(-b * y)) / 10


@pytest.mark.parametrize("field", [many_operations, across_sensors])
def test_the_objective_equals_pymcs_own_log_density(field):
    free = {"a": pf.Free(), "b": pf.Free(), "s": pf.Free()}
    model = pf.Model(
        field, free, pf.Gaussian("s + b * y / 9"), Q.uniform(12, 1, 0), pf.AWGN("abs(s)")
    )
    at = {"a": 0.4, "b": 0.8, "s": 0.5}
    data = pf.simulate(model, scattered(30, 0), at, seed=0)
    built = model.to_pymc(data)
    slopes = pt.grad(built.datalogp, built.value_vars)
    bends = [pt.stack(pt.grad(slope, built.value_vars)) for slope in slopes]
    outputs = [built.datalogp, pt.stack(slopes), -pt.stack(bends)]
    expected = graph_function(built.value_vars, outputs)(*at.values())
    found = Objective(problem_of(model, data))(np.array([list(at.values())]), np.zeros(1, int))
    for mine, theirs in zip(found, expected, strict=False):
        np.testing.assert_allclose(mine[0], theirs, rtol=1e-8)


def test_new_data_and_new_constants_compile_nothing(bell, monkeypatch):
    first, second = (pf.simulate(bell, scattered(count, 0), TRUTH, seed=0) for count in (30, 47))
    pf.fit(bell, first)
    pf.fit_many(bell, first.assign(event=1))
    with event.install_recorder("numba:compile") as compilations:
        pf.fit(bell.replace(parameters={"width": 2.5}, noise=pf.Gaussian(0.9)), second)
        monkeypatch.setattr(pytensor, "function", None)
        assert pf.fit(bell, second).converged
        assert pf.fit_many(bell, second.assign(event=np.arange(47) % 2))["converged"].all()
    assert not compilations.buffer


@pytest.mark.parametrize(
    ("name", "exact", "x", "floor"),
    [
        ("erfcx", special.erfcx, np.r_[np.linspace(-25, 30, 999), 1e9, np.inf], 0),
        (
            "log1p",
            np.log1p,
            np.r_[-np.geomspace(1e-300, 0.999, 99), np.geomspace(1e-300, 1e300, 999), np.inf],
            0,
        ),
        (
            "gammaln",
            special.gammaln,
            np.r_[np.geomspace(1e-30, 1e30, 999), np.linspace(0.5, 12, 99)],
            2e-14,
        ),
        (
            "digamma",
            special.psi,
            np.r_[np.geomspace(1e-30, 1e30, 999), np.linspace(0.5, 12, 99)],
            1e-14,
        ),
        (
            "trigamma",
            lambda x: special.zeta(2, x),
            np.r_[np.geomspace(1e-30, 1e30, 999), np.linspace(0.5, 12, 99)],
            0,
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_vectorised_special_functions(name, exact, x, floor):
    function = getattr(vector_math, name)
    found = numba.njit(lambda values: [function(value) for value in values])(x)
    np.testing.assert_allclose(found, exact(x), rtol=2e-13, atol=floor)


@pytest.mark.parametrize(
    "chain",
    [
        (pf.LogNormal("s"), Q.clip(0.5)),
        (pf.NegativeBinomial("s"),),
        (pf.StudentT("s", 4), Q.round(0.5)),
        (pf.Gaussian("s"), Q.uniform(4, 1, 0), pf.BinarySymmetric(0.1)),
        (pf.Gaussian("s"), Q.uniform(32, 0.2, 0), pf.BinarySymmetric(0.0, "gray")),
    ],
    ids=repr,
)
def test_a_compiled_chain_equals_its_graph(chain):
    model, rng = level_model(*chain, s=pf.Free()), np.random.default_rng(0)
    data = pf.simulate(model, {"x": range(3000)}, {"level": 2, "s": 1.5}, seed=0)
    pointwise = problem_of(model, data).chains[0].pointwise
    values = 10 ** rng.uniform([[-6], [-0.3]], 1.3, (2, 3000))
    inputs = [pt.dvector(), pt.dvector()]
    key = pointwise.varying[1]
    stages = pointwise.stages.with_settings({key: inputs[1]})
    value = stages.logp(inputs[0], pt.as_tensor(pointwise.reading))
    scores = pt.grad(value.sum(), inputs)
    hessian = [pt.stack(pt.grad(score.sum(), inputs)) for score in scores]
    expected = graph_function(inputs, [value, pt.stack(scores), pt.stack(hessian)])(*values)
    for compiled, plain in zip(pointwise(values, np.arange(3000)), expected, strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("name", ["betainc", "gammainc", "gammaincc"])
def test_incomplete_functions_equal_scipys(name):
    rng = np.random.default_rng(0)
    a, b, x = 10 ** rng.uniform([[-2], [-2], [-4]], 3.5, (3, 20_000))
    a[::2], x[:2] = np.ceil(a[::2]), [0, np.inf]
    arguments = (a, b, 1 - 1 / (1 + x * a / b)) if name == "betainc" else (a, x * a ** (x < 3))
    with np.errstate(all="ignore"):
        found = VECTORISED[f"scipy.special.{name}"](*arguments)
    np.testing.assert_allclose(found, getattr(special, name)(*arguments), rtol=2e-11, atol=1e-290)


def test_a_new_formula_compiles_nothing(bell_fit):
    model = pf.Model(
        "a * sin(b * x) / (1 + y)**a", {"a": pf.Free(0, 3), "b": pf.Free(0, 1)}, pf.Gaussian(0.05)
    )
    data = pf.simulate(model, scattered(40, 0), {"a": 1.2, "b": 0.6}, seed=0)
    with event.install_recorder("numba:compile") as compilations:
        assert pf.fit(model, data).estimates == pytest.approx({"a": 1.2, "b": 0.6}, abs=0.1)
    assert not compilations.buffer


@pytest.mark.parametrize(
    "chain",
    [
        (pf.Poisson(),),
        (pf.NegativeBinomial(5), Q.uniform(6, 2, 0.5)),
        (pf.StudentT(1, 4), Q.round(0.5), pf.AWGN(0.3)),
        (pf.LogNormal(0.5), Q.clip(2, 6)),
        (pf.Poisson(), Q.uniform(8, 1, 0), pf.BinarySymmetric(0.05)),
        (pf.Gaussian(1), Q.table([2, 3, 5]), pf.BinarySymmetric(0.05, "gray")),
    ],
    ids=repr,
)
def test_no_fit_runs_pytensors_python_loop(chain, monkeypatch):
    perform, looped = Elemwise.perform, set()

    def watched(op, node, inputs, outputs):
        perform(op, node, inputs, outputs)
        if outputs[0][0].size >= 200 and not getattr(op.scalar_op, "nfunc_spec", None):
            looped.add(str(op))

    model = level_model(*chain)
    data = pf.simulate(model, {"x": range(200)}, {"level": 4}, seed=0)
    monkeypatch.setattr(Elemwise, "perform", watched)
    monkeypatch.setattr("pfield.chain.numeric._FUNCTIONS", {})
    assert pf.fit(model, data).converged
    assert not looped
